"""Targets that come, cross and go, seen by sensors that do not name them, miss some and raise false alarms.

    world = crowd(seed=1, tracks=10, elevation=True)
    world.config, world.bearings, world.truth

`crowd` takes the keys of `Crowd`. The targets' disc grows with their number, so their density is constant.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sim.scenarios import ARRIVALS, Position, arrival_times, measured_deg, noise_table, ring
from sim.targets import PatrollingTarget
from tracker.config import Config, config_from_tables
from tracker.errors import InputError
from tracker.formats.read.truth import TruthPoint, TruthTrack, truth_tracks
from tracker.messages import Bearing

_RADIUS_M = 350.0  # Of one target's share of the disc. Paths then cross about once a minute.
_SPEEDS = (12.0, 25.0)
_MARGIN_M = 250.0  # A turn may carry a target this far past the disc.
_HEIGHTS_M, _SWING_M, _SWING_S = (80.0, 180.0), 20.0, 90.0
_SENSOR_Z = 10.0
STEP_S = 0.25  # Paths are drawn on this grid, so that they do not depend on when the sensors look.
_VACANT = 0.05  # Of a mean life: the wait before another target takes the place of one that left.

Event = tuple[Bearing, None] | tuple[None, TruthPoint]


@dataclass(frozen=True)
class Crowd:
    """A simulated world of unlabelled targets. Reading it twice gives the same stream."""

    seed: int = 0
    sensors: int = 4
    tracks: int = 5
    """The targets at one time. With none there are only false alarms."""
    length: int | None = 120
    """Frames, or as long as that many would last; None never ends."""
    rate: float = 2.0
    """Frames a second, or each sensor's chances a second to see each target."""
    together: bool = True
    """Whether the sensors report in frames, or each bearing has a time of its own."""
    arrivals: str | None = None
    """By default frames are regular, and lone bearings Poisson."""
    sigma_deg: float = 0.5
    outlier_rate: float = 0.0
    detection: float = 0.9
    clutter: float = 0.5
    """Each sensor's mean false alarms in a frame. They point at random places in the area."""
    life_s: float = 60.0
    """A target stays for a half to one and a half times this long."""
    elevation: bool = False

    def __post_init__(self) -> None:
        if self.arrivals not in (None, *ARRIVALS):
            raise InputError(f"arrivals is {self.arrivals!r}, not one of {', '.join(ARRIVALS)}")
        if self.sensors < 1 or not 0 < self.rate < math.inf or not self.life_s >= 1:
            raise InputError("sensors and rate must be above zero, and a life at least a second")
        if self.tracks < 0 or not 0 <= self.clutter <= 1e6 or self.tracks + self.clutter == 0:
            raise InputError("tracks and clutter cannot be negative, or both zero")
        if not 0 < self.detection <= 1:
            raise InputError(f"detection is {self.detection}, not a probability above zero")

    @property
    def radius_m(self) -> float:
        return _RADIUS_M * math.sqrt(max(self.tracks, 1))

    @property
    def reach_m(self) -> float:
        """Half the side of the square area, which is centred on the origin."""
        return float(round(self.radius_m + _MARGIN_M))

    @cached_property
    def places(self) -> dict[str, Position]:
        """The sensors, on a ring just outside the area's corners."""
        return ring(self.sensors, (0.0, 0.0), 1.45 * self.reach_m)

    @cached_property
    def config(self) -> Config:
        """States the noise, the speed, the area and the height, and leaves the rest to the tracker."""
        motion: dict[str, Any] = {"model": "manoeuvring", "speed": 15.0, "decay_s": 40.0}
        sensor = noise_table(self.sigma_deg, self.outlier_rate)
        if self.elevation:
            motion |= {"height_m": sum(_HEIGHTS_M) / 2, "height_std_m": 35.0}
            sensor |= {"sigma_elevation_deg": self.sigma_deg}
        area = dict.fromkeys("xy", (-self.reach_m, self.reach_m))
        association = {"enabled": True, "area": area}
        return config_from_tables(
            {"motion": motion, "sensors": {"default": sensor}, "association": association}
        )

    @cached_property
    def bearings(self) -> list[Bearing]:
        return [bearing for bearing, _ in self._whole if bearing]

    @cached_property
    def truth_points(self) -> list[TruthPoint]:
        """Every target at every frame, seen or not."""
        return [point for _, point in self._whole if point]

    @cached_property
    def truth(self) -> dict[str, TruthTrack]:
        return truth_tracks(self.truth_points)

    @cached_property
    def _whole(self) -> list[Event]:
        if self.length is None:
            raise InputError("this scenario never ends; give it a length, or use stream()")
        return list(self.stream())

    def stream(self) -> Iterator[Event]:
        """Bearings and points of the truth, in time order from time 0. Each pair holds one or the other."""
        return (self._frames if self.together else self._lone_bearings)(*self._begin())

    def snapshots(self) -> Iterator[list[TruthPoint]]:
        """The targets at time 0 and every `STEP_S` after, without end."""
        slots, _, _ = self._begin()
        return ([point for slot in slots if (point := slot.at(n * STEP_S))] for n in itertools.count())

    def _begin(self) -> tuple[list["_Slot"], np.random.Generator, np.random.Generator]:
        clock, noise, *motions = np.random.default_rng(self.seed).spawn(2 + self.tracks)
        return [_Slot(self, index, random) for index, random in enumerate(motions)], clock, noise

    def _frames(
        self, slots: list["_Slot"], clock: np.random.Generator, noise: np.random.Generator
    ) -> Iterator[Event]:
        for time in itertools.islice(
            arrival_times(self.arrivals or "regular", self.rate, clock), self.length
        ):
            points = [point for slot in slots if (point := slot.at(time))]
            yield from ((None, point) for point in points)
            for sensor in self.places:
                seen = [point for point in points if noise.random() < self.detection]
                seen += [self._phantom(time, noise) for _ in range(noise.poisson(self.clutter))]
                frame = [self._bearing(sensor, point, noise) for point in seen]
                # In the targets' order, a frame would give their names away.
                yield from ((bearing, None) for bearing in sorted(frame, key=lambda one: one.bearing_deg))

    def _lone_bearings(
        self, slots: list["_Slot"], clock: np.random.Generator, noise: np.random.Generator
    ) -> Iterator[Event]:
        sensors, sources = list(self.places), self.tracks + self.clutter
        times = arrival_times(self.arrivals or "poisson", self.rate * self.sensors * sources, clock)
        time = next(times)
        for tick in itertools.islice(itertools.count(), self.length):
            yield from ((None, point) for slot in slots if (point := slot.at(tick / self.rate)))
            while time < (tick + 1) / self.rate:
                source = int(noise.uniform(0, sources))
                if source >= self.tracks:
                    point = self._phantom(time, noise)
                else:
                    point = slots[source].at(time) if noise.random() < self.detection else None
                if point:
                    yield self._bearing(sensors[noise.integers(len(sensors))], point, noise), None
                time = next(times)

    def _phantom(self, time: float, random: np.random.Generator) -> TruthPoint:
        x, y = random.uniform(-self.reach_m, self.reach_m, 2).tolist()
        return TruthPoint(time, x, y, z=random.uniform(*_HEIGHTS_M) if self.elevation else None)

    def _bearing(self, sensor: str, point: TruthPoint, noise: np.random.Generator) -> Bearing:
        assert point.x is not None and point.y is not None
        x, y = self.places[sensor]
        east, north = point.x - x, point.y - y
        angle = measured_deg(math.degrees(math.atan2(east, north)), self.sigma_deg, self.outlier_rate, noise)
        if point.z is None:
            return Bearing(point.time, angle, sensor, x, y)
        up = math.degrees(math.atan2(point.z - _SENSOR_Z, math.hypot(east, north)))
        up = min(max(noise.normal(up, self.sigma_deg), -90.0), 90.0)
        return Bearing(point.time, angle, sensor, x, y, elevation_deg=up, sensor_z=_SENSOR_Z)


class _Slot:
    """Holds one target after another. It must be asked about times in order."""

    _steps: int

    def __init__(self, world: Crowd, index: int, random: np.random.Generator) -> None:
        self._world, self._random = world, random
        self._numbers = itertools.count(index + 1, world.tracks)
        self._admit(0.0)

    def at(self, time: float) -> TruthPoint | None:
        while time >= self._leaves:
            self._admit(self._leaves + _VACANT * self._world.life_s)
        age_s = time - self._enters
        if age_s < 0:
            return None
        while self._steps * STEP_S < age_s:
            self._before = self._target.state.copy()
            self._target.advance(STEP_S)
            self._steps += 1
        ahead = self._steps - age_s / STEP_S
        x, y, vx, vy = (self._target.state + ahead * (self._before - self._target.state)).tolist()
        z = self._height_m + _SWING_M * math.sin(math.tau * (age_s / _SWING_S + self._phase))
        return TruthPoint(time, x, y, vx, vy, track=self._name, z=z if self._world.elevation else None)

    def _admit(self, time: float) -> None:
        (own,) = self._random.spawn(1)
        self._name = f"target{next(self._numbers)}"
        self._enters, self._leaves = time, time + self._world.life_s * own.uniform(0.5, 1.5)
        self._height_m, self._phase = own.uniform(*_HEIGHTS_M), own.random()
        self._target = PatrollingTarget(own, self._world.radius_m, _SPEEDS)
        self._before = self._target.state.copy()
        self._steps = 0


def crowd(seed: int = 0, **changes: Any) -> Crowd:
    """Five unlabelled targets among four sensors, for a minute."""
    return Crowd(seed, **changes)
