"""All that the associator believes after some scans, as arrays that one compiled call brings up to date."""

import msgspec
import numpy as np

from tracker.association.kernels.records import MOST_COMPONENTS, STORED, Settings
from tracker.filters.model import Array


class Beliefs(msgspec.Struct):
    """`targets`, `mixtures` and `views` have a row for each possible target, and spare rows after them."""

    scene: Array
    sensors: Array
    targets: Array
    mixtures: Array
    views: Array

    @classmethod
    def none(cls) -> "Beliefs":
        return cls(*_zeros(0, 0))

    @property
    def count(self) -> int:
        return int(self.scene["targets"][0])

    def take(self, time: float, bearings: Array, settings: Settings) -> None:
        """One scan, sorted by sensor. Each bearing is given its owner."""
        from tracker.association.kernels.step import take_scan

        rows, sensors = self.count + len(bearings), int(bearings["sensor"][-1]) + 1
        if rows > len(self.targets) or sensors > len(self.sensors):
            self._grow(rows + rows // 2, max(sensors, len(self.sensors)))
        take_scan(self.scene, settings, self.sensors, self.targets, self.mixtures, self.views, bearings, time)

    def confirmed(self) -> Array:
        """A copy of the confirmed targets' records."""
        held = self.targets[: self.count]
        return held[held["confirmed"] != 0]

    def copy(self) -> "Beliefs":
        """Without the spare rows."""
        return Beliefs(*(_bytewise_copy(array) for array in (self.scene, self.sensors, *self._rows())))

    def packed(self, tentative: int | None, named: list[int]) -> "Beliefs":
        """For a checkpoint: with nothing left over in unused places, and only so many tentative targets."""
        packed = self.copy()
        packed.mixtures[np.arange(MOST_COMPONENTS) >= packed.targets["components"][:, None]] = 0
        if tentative is not None:
            kept = (packed.targets["confirmed"] != 0) | np.isin(packed.targets["serial"], named)
            likeliest = np.argsort(np.where(kept, 0.0, -packed.targets["existence"]), kind="stable")
            kept[likeliest[:tentative]] = True
            packed = Beliefs(packed.scene, packed.sensors, *(rows[kept] for rows in packed._rows()))
            packed.scene["targets"] = len(packed.targets)
        return packed

    @property
    def memory_bytes(self) -> int:
        return sum(array.nbytes for array in msgspec.structs.astuple(self))

    def check(self) -> None:
        """Raise `ValueError` unless the kernels can safely be given these arrays."""
        kinds = [array.dtype for array in msgspec.structs.astuple(self)]
        if kinds != list(STORED) or self.scene.shape != (1,):
            raise ValueError("its records are of other kinds")
        shapes, count = (self.targets.shape, self.mixtures.shape, self.views.shape), self.count
        if shapes != ((count,), (count, MOST_COMPONENTS), (count, *self.sensors.shape)):
            raise ValueError("its targets, mixtures and views do not match")
        sizes, modes = self.targets["components"], self.mixtures["mode"]
        if ((sizes < 1) | (sizes > MOST_COMPONENTS)).any() or ((modes < 0) | (modes > 2)).any():
            raise ValueError("a mixture is out of range")

    def _rows(self) -> list[Array]:
        return [array[: self.count] for array in (self.targets, self.mixtures, self.views)]

    def _grow(self, rows: int, sensors: int) -> None:
        old = self.sensors, *self._rows()
        new = self.sensors, self.targets, self.mixtures, self.views = _zeros(rows, sensors)[1:]
        self.views["visible"], self.views["heard"] = np.nan, -np.inf
        for larger, array in zip(new, old, strict=True):
            larger[tuple(map(slice, array.shape))] = array


def _zeros(rows: int, sensors: int) -> list[Array]:
    shapes = (1,), (sensors,), (rows,), (rows, MOST_COMPONENTS), (rows, sensors)
    return [np.zeros(shape, dtype) for shape, dtype in zip(shapes, STORED, strict=True)]


def _bytewise_copy(array: Array) -> Array:
    """NumPy copies records field by field, which is ten times slower."""
    return (
        np.frombuffer(bytearray(array.data), array.dtype).reshape(array.shape) if array.size else array.copy()
    )
