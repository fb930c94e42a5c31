"""Networks of fixed sensors with the errors that real ones have, and the faults that can be put into any."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from tracker.filters.model import Array
from tracker.formats.read.truth import TruthTrack
from tracker.messages import Bearing
from tracker.site.snapshot import Correction

RADIUS_M = 1000.0
_WAVES = 12  # Plane waves, whose sum is a smooth random field.


class Network(NamedTuple):
    """Sensors around a circle, which report in turn, and targets that wander inside it one after another.

    Each sensor has three errors: a white one, one that drifts over `drift_s`, and one tied to the target's
    place, which changes over `place_m`. With `together` the targets are all there at once.
    """

    sensors: int = 4
    white_deg: float = 1.0
    drift_deg: float = 0.0
    drift_s: float = 30.0
    place_deg: float = 0.0
    place_m: float = 300.0
    speed: float = 15.0
    seconds: float = 300.0  # For each target.
    tracks: int = 1
    together: bool = False
    elevations: bool = False

    def simulate(self, seed: int) -> tuple[list[Bearing], dict[str, TruthTrack]]:
        """One bearing a second from each sensor to each target, in time order, and the truths."""
        random = np.random.default_rng(seed)
        turns = (np.arange(self.sensors) + random.uniform(-0.3, 0.3, self.sensors)) / self.sensors
        places = RADIUS_M * random.uniform(0.9, 1.3, self.sensors) * np.exp(2j * np.pi * turns)
        waves = random.normal(size=(self.sensors, _WAVES, 2)) @ [1, 1j] / self.place_m
        phases = random.uniform(0, math.tau, (self.sensors, _WAVES))
        drifts = self._drifts(random)
        bearings, truths = [], {}
        for track in range(self.tracks):
            name, start = f"target{track + 1}", 0.0 if self.together else track * self.seconds
            times = start + np.arange(int(self.seconds * self.sensors)) / self.sensors
            path, own = self._path(random, times - start), np.arange(len(times)) % self.sensors
            field = np.cos((waves[own].conj() * path[:, None]).real + phases[own]).sum(axis=1)
            errors = self.white_deg * random.normal(size=len(times)) + drifts[times.astype(int), own]
            seen, heights = path - places[own], 150 + 50 * np.sin(times / 40)
            degrees = np.degrees(np.arctan2(seen.real, seen.imag)) + errors
            degrees += self.place_deg * field / math.sqrt(_WAVES / 2)
            raised = np.degrees(np.arctan2(heights, abs(seen))) + self.white_deg * random.normal(
                size=len(times)
            )
            for time, at, angle, up in zip(
                *(each.tolist() for each in (times, own, degrees, raised)), strict=True
            ):
                x, y = float(places[at].real), float(places[at].imag)
                elevation = up if self.elevations else None
                bearings.append(
                    Bearing(time, angle % 360, f"s{at}", x, y, track=name, elevation_deg=elevation)
                )
            truths[name] = TruthTrack(times, np.column_stack([path.real, path.imag]), False, heights)
        return sorted(bearings, key=lambda each: each.time), truths

    def _drifts(self, random: np.random.Generator) -> Array:
        """For each second and sensor, from a Gauss-Markov process."""
        drifts = random.normal(
            size=(int(self.seconds * (1 if self.together else self.tracks)) + 1, self.sensors)
        )
        kept = math.exp(-1 / self.drift_s)
        for at in range(1, len(drifts)):
            drifts[at] = kept * drifts[at - 1] + math.sqrt(1 - kept * kept) * drifts[at]
        return self.drift_deg * drifts

    def _path(self, random: np.random.Generator, times: Array) -> Array:
        """As x + iy: the sum of three circular motions."""
        rates = random.choice([-1, 1], 3) * random.uniform(0.4, 1.6, 3) * self.speed / (0.43 * RADIUS_M)
        return (
            0.25
            * RADIUS_M
            * np.exp(1j * (times[:, None] * rates + random.uniform(0, math.tau, 3))).sum(axis=1)
        )


def with_faults(
    bearings: Iterable[Bearing],
    faults: Mapping[str, Correction],
    start: float = -math.inf,
    end: float = math.inf,
) -> list[Bearing]:
    """As sensors would report them that need these corrections from `start` to `end`, in their time order."""
    found = []
    for each in bearings:
        if (own := faults.get(each.sensor)) and start <= each.time < end:
            assert each.sensor_x is not None and each.sensor_y is not None
            each = replace(
                each,
                time=each.time + own.clock_offset_s,
                bearing_deg=(each.bearing_deg + own.bias_deg) % 360,
                sensor_x=each.sensor_x - own.shift_x,
                sensor_y=each.sensor_y - own.shift_y,
                elevation_deg=each.elevation_deg and each.elevation_deg + own.bias_elevation_deg,
            )
        found.append(each)
    return sorted(found, key=lambda each: each.time)
