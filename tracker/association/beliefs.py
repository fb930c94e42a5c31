"""All that the associator believes after some scans, as arrays that one compiled call brings up to date."""

import msgspec
import numpy as np

from tracker.association.kernels.records import COMPONENT, MOST_COMPONENTS, SCENE, SENSOR, TARGET, VIEW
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
        mixtures, views = np.zeros((0, MOST_COMPONENTS), COMPONENT), np.zeros((0, 0), VIEW)
        return cls(np.zeros(1, SCENE), np.zeros(0, SENSOR), np.zeros(0, TARGET), mixtures, views)

    @property
    def count(self) -> int:
        return int(self.scene["targets"][0])

    def take(self, time: float, bearings: Array, settings: Array) -> None:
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
        rows = (array[: self.count] for array in (self.targets, self.mixtures, self.views))
        return Beliefs(*(_bytewise_copy(array) for array in (self.scene, self.sensors, *rows)))

    def packed(self, tentative: int | None, named: list[int]) -> "Beliefs":
        """For a checkpoint: with nothing left over in unused places, and only so many tentative targets."""
        packed = self.copy()
        packed.mixtures[np.arange(MOST_COMPONENTS) >= packed.targets["components"][:, None]] = 0
        if tentative is not None:
            kept = (packed.targets["confirmed"] != 0) | np.isin(packed.targets["serial"], named)
            kept[np.argsort(np.where(kept, 0.0, -packed.targets["existence"]), kind="stable")[:tentative]] = (
                True
            )
            packed.targets, packed.mixtures, packed.views = (
                packed.targets[kept],
                packed.mixtures[kept],
                packed.views[kept],
            )
            packed.scene["targets"] = len(packed.targets)
        return packed

    @property
    def memory_bytes(self) -> int:
        return sum(array.nbytes for array in msgspec.structs.astuple(self))

    def check(self) -> None:
        """Raise `ValueError` unless the kernels can safely be given these arrays."""
        kinds = [array.dtype for array in msgspec.structs.astuple(self)]
        if kinds != [SCENE, SENSOR, TARGET, COMPONENT, VIEW] or self.scene.shape != (1,):
            raise ValueError("its records are of other kinds")
        shapes, count = (self.targets.shape, self.mixtures.shape, self.views.shape), self.count
        if shapes != ((count,), (count, MOST_COMPONENTS), (count, *self.sensors.shape)):
            raise ValueError("its targets, mixtures and views do not match")
        sizes, modes = self.targets["components"], self.mixtures["mode"]
        if ((sizes < 1) | (sizes > MOST_COMPONENTS)).any() or ((modes < 0) | (modes > 2)).any():
            raise ValueError("a mixture is out of range")

    def _grow(self, rows: int, sensors: int) -> None:
        old, count = msgspec.structs.replace(self), self.count
        self.sensors, self.targets = np.zeros(sensors, SENSOR), np.zeros(rows, TARGET)
        self.mixtures, self.views = (
            np.zeros((rows, MOST_COMPONENTS), COMPONENT),
            np.zeros((rows, sensors), VIEW),
        )
        self.views["visible"], self.views["heard"] = np.nan, -np.inf
        self.sensors[: len(old.sensors)], self.targets[:count] = old.sensors, old.targets[:count]
        self.mixtures[:count], self.views[:count, : len(old.sensors)] = (
            old.mixtures[:count],
            old.views[:count],
        )


def _bytewise_copy(array: Array) -> Array:
    """NumPy copies records field by field, which is ten times slower."""
    return (
        np.frombuffer(bytearray(array.data), array.dtype).reshape(array.shape) if array.size else array.copy()
    )
