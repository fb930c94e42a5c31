"""One source's window of bearings, and the beliefs that follow from them.

The beliefs are a function of the bearings alone. So a late bearing is put in its place, and the window's
scans are taken again from the beliefs before them.
"""

import bisect
import math
from collections.abc import Iterator
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from tracker.association.beliefs import Beliefs
from tracker.association.detections import detection_of, settings_of
from tracker.association.kernels.records import Detection
from tracker.config import Config
from tracker.errors import BearingError
from tracker.filters.model import Array
from tracker.messages import Bearing
from tracker.models.geodesy import Place, distance
from tracker.models.grid import grid_of
from tracker.models.measuring import measure

MAX_BEARINGS_AT_ONE_TIME = 8192  # Each may begin a target, of 7 kB, before the cap is applied.
MAX_SENSORS = 1024  # Every target keeps a view from each.
_FARTHEST_SENSOR_M = 2.5e6  # From the first. Any two are then as near as a track needs them to be.
_LONGEST_WINDOW = 512  # Scans. A late bearing has them all taken again.


class Arrivals(msgspec.Struct):
    """The bearings of one time, each with its serial: its place in the order of arrival."""

    time: float
    bearings: list[tuple[int, Bearing]]
    forgets_biases: bool = False


class Outcome(NamedTuple):
    """After one scan: the confirmed targets' records, and their bearings by serial, less the learned bias."""

    time: float
    confirmed: Array
    claims: dict[int, list[tuple[int, Bearing]]]
    biases: dict[str, tuple[float, float]]  # In degrees of bearing and elevation, by sensor.


class Memory(msgspec.Struct):
    """All that an associator must keep. `base` is what it believed before `scans`."""

    base: Beliefs
    scans: list[Arrivals] = []
    settled: float = -math.inf  # The time of the last scan that has gone into `base`.
    changed: float = math.inf  # The earliest time whose outcome is owed.
    sensors: dict[str, int] = {}
    serial: int = 0
    origin: Place | None = None  # The centre of a geographic source's plane.
    forgets_biases: bool = False  # At the next new time, since the site's corrections have changed.

    def check(self) -> None:
        self.base.check()
        named = sorted(self.sensors.values()) == list(range(len(self.sensors)))
        if not named or not all(scan.bearings for scan in self.scans):
            raise ValueError("its sensors, times and bearings do not match")


class Associator:
    """Takes bearings in any order within its window, and says which are whose."""

    def __init__(self, name: str, config: Config, memory: Memory | None = None) -> None:
        self.name, self.config, self.memory = name, config, memory or Memory(Beliefs.none())
        self.in_order = False  # A promise that no bearing will be late, so no window is kept.
        self.beliefs = self.memory.base.copy()
        flat = bool(self.memory.scans) and self.memory.origin is None
        self._grid, self._settings = grid_of(config.input, flat=flat), None
        self._taken = 0  # How many of the scans `beliefs` holds.
        self._before_newest: Beliefs | None = None  # So that each part of a frame costs one scan.
        self._rows: dict[int, tuple] = {}
        for scan in self.memory.scans:
            self._rows |= {serial: self._row(serial, bearing) for serial, bearing in scan.bearings}
        if self.memory.scans:
            self._settings = settings_of(config, self.memory.origin)
            self._catch_up(bisect.bisect_left(self.memory.scans, self.memory.changed, key=_time_of))

    @property
    def time(self) -> float | None:
        return self.memory.scans[-1].time if self.memory.scans else None

    @property
    def is_behind(self) -> bool:
        """Whether bearings have come since the last `outcomes`."""
        return self.memory.changed < math.inf

    @property
    def gap_s(self) -> float:
        """The usual time between two bearings of one target from one sensor."""
        return float(self.beliefs.scene["gap_s"][0])

    @property
    def memory_bytes(self) -> int:
        held = (self.memory.base, self.beliefs, self._before_newest)
        return sum(each.memory_bytes for each in held if each is not None)

    def admit(self, bearing: Bearing) -> None:
        """Raise `BearingError` for a bearing that cannot be used."""
        memory, (new, *_) = self.memory, measure(bearing, self.config.sensor(bearing.sensor), self._grid)
        if not memory.scans:
            self._settings = settings_of(self.config, new.own_centre)
            memory.origin = new.own_centre
        if new.geographic != (memory.origin is not None):
            frames = ("sensor_x and sensor_y", "lat and lon")
            cause = f"is placed by {frames[new.geographic]}, but source {self.name!r} is not"
            raise BearingError("mixed_frames", f"sensor {new.sensor!r} {cause}")
        if memory.origin and (apart_m := distance(new.place, memory.origin, True)) > _FARTHEST_SENSOR_M:
            cause = f"sensor {new.sensor!r} is {apart_m / 1000:,.0f} km from the first of {self.name!r}"
            raise BearingError("too_far", cause)
        if bearing.time <= memory.settled:
            cause = f"time {bearing.time!r} is not after {memory.settled!r}, where {self.name!r} is settled"
            raise BearingError("too_late", cause)
        if new.sensor not in memory.sensors and len(memory.sensors) >= MAX_SENSORS:
            raise BearingError("too_many_sensors", f"source {self.name!r} already has {MAX_SENSORS} sensors")
        at = bisect.bisect_left(memory.scans, bearing.time, key=_time_of)
        for scan in memory.scans[at : at + 1]:
            if scan.time == bearing.time and len(scan.bearings) >= MAX_BEARINGS_AT_ONE_TIME:
                cause = f"time {bearing.time!r} already has {MAX_BEARINGS_AT_ONE_TIME} bearings"
                raise BearingError("too_many", cause)

    def add(self, bearing: Bearing) -> None:
        """A bearing that `admit` has passed."""
        memory, scans, time = self.memory, self.memory.scans, float(bearing.time)
        memory.sensors.setdefault(bearing.sensor, len(memory.sensors))
        memory.serial += 1
        self._rows[memory.serial] = self._row(memory.serial, bearing)
        if not scans or time > scans[-1].time:
            self._trim()
            self._before_newest = None
        at = bisect.bisect_left(scans, time, key=_time_of)
        if at < self._taken:
            if at == len(scans) - 1 and self._before_newest is not None:
                self.beliefs, self._taken = self._before_newest, at
            else:
                self.beliefs, self._taken = memory.base.copy(), 0
            self._before_newest = None
        if at == len(scans) or scans[at].time != time:
            scans.insert(at, Arrivals(time, [], memory.forgets_biases))
            memory.forgets_biases = False
        scans[at].bearings.append((memory.serial, bearing))
        memory.changed = min(memory.changed, time)

    def outcomes(self) -> Iterator[Outcome]:
        """Of each scan from the earliest that has changed."""
        scans = self.memory.scans
        self._catch_up(bisect.bisect_left(scans, self.memory.changed, key=_time_of))
        self.memory.changed = math.inf
        while self._taken < len(scans):
            scan, biases = scans[self._taken], self.beliefs.sensors["bias"].tolist()
            rows, bearings, taken = self._take_next(), dict(scan.bearings), {}
            claims: dict[int, list[tuple[int, Bearing]]] = {}
            for serial, sensor, owner in rows[["serial", "sensor", "owner"]].tolist():
                if owner >= 0:
                    bias = biases[sensor] if sensor < len(biases) and not scan.forgets_biases else (0.0, 0.0)
                    taken[bearings[serial].sensor] = math.degrees(bias[0]), math.degrees(bias[1])
                    claims.setdefault(owner, []).append((serial, _less(bearings[serial], *bias)))
            yield Outcome(scan.time, self.beliefs.confirmed(), claims, taken)

    def _catch_up(self, count: int) -> None:
        while self._taken < count:
            self._take_next()

    def _take_next(self) -> Array:
        if 0 < self._taken == len(self.memory.scans) - 1:
            self._before_newest = self.beliefs.copy()
        self._taken += 1
        return self._take(self.beliefs, self.memory.scans[self._taken - 1])

    def _take(self, beliefs: Beliefs, scan: Arrivals) -> Array:
        if scan.forgets_biases:
            beliefs.sensors["bias"] = beliefs.sensors["bias_information"] = 0.0
        assert self._settings is not None
        ordered = sorted((self._rows[serial] for serial, _ in scan.bearings), key=_frame_of)
        rows = np.array(ordered, Detection.dtype)
        beliefs.take(scan.time, rows, self._settings)
        return rows

    def _trim(self) -> None:
        """Make room for a new scan. Lone bearings are shared among the targets, so more of them are kept."""
        memory, scans = self.memory, self.memory.scans
        sharers = int(self.beliefs.scene["confirmed"][0]) if scans and len(scans[-1].bearings) == 1 else 1
        kept = 0 if self.in_order else min(self.config.filter.window * max(sharers, 1), _LONGEST_WINDOW) - 1
        leaving = scans[: max(min(len(scans) - kept, self._taken), 0)]
        if leaving and len(leaving) == self._taken:
            memory.base = self.beliefs.copy()
        else:
            for scan in leaving:
                self._take(memory.base, scan)
        for scan in leaving:
            memory.settled = scan.time
            for serial, _ in scan.bearings:
                del self._rows[serial]
        del scans[: len(leaving)]
        self._taken -= len(leaving)

    def _row(self, serial: int, bearing: Bearing) -> tuple:
        measurements = measure(bearing, self.config.sensor(bearing.sensor), self._grid)
        sensor = self.memory.sensors[bearing.sensor]
        return detection_of(measurements, serial, sensor, self.config, self.memory.origin)


def _time_of(scan: Arrivals) -> float:
    return scan.time


def _frame_of(row: tuple) -> tuple:
    """By sensor and place, then by direction, so that the order of arrival within a frame does not count."""
    return row[1:6]


def _less(bearing: Bearing, bias: float, elevation_bias: float) -> Bearing:
    if not (bias or elevation_bias):
        return bearing
    elevation = bearing.elevation_deg
    if elevation is not None:
        elevation = min(max(elevation - math.degrees(elevation_bias), -90.0), 90.0)
    return replace(
        bearing, bearing_deg=(bearing.bearing_deg - math.degrees(bias)) % 360, elevation_deg=elevation
    )
