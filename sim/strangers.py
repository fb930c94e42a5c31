"""Worlds drawn at random, with no config to go with them. The learned model's defaults are chosen on these.

Each seed draws a scale, a speed, a kind of motion, a number of sensors, and how large and how persistent
their errors are. None of it follows the tracker's own model: errors persist in time, not by place, and
targets fly straight legs, wander or stop.
"""

import math
from bisect import bisect
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tracker.messages import Bearing

MOTIONS = ("still", "steady", "wandering", "legs", "stop and go")
SENSOR_COUNTS = (1, 2, 3, 4, 6)
LAYOUTS = ("7 to 12 at once", "close together", "wandering places")
PERSISTENCES = ("white", "drifting", "biased")

Floats = NDArray[np.float64]
Points = NDArray[np.complex128]  # East is the real part, and north the imaginary.


@dataclass(frozen=True)
class Stranger:
    """One world. `truth` has the target's x and y at each bearing. A lone sensor moves."""

    motion: str
    sensors: int
    persistence: str
    scale_m: float
    sigma_deg: float
    bearings: list[Bearing]
    truth: Floats

    @property
    def kinds(self) -> dict[str, str]:
        """The groups that this world is scored in."""
        return {
            "motion": self.motion,
            "sensors": str(self.sensors),
            "errors": self.persistence,
            "noise": ("0.05° to 0.4°", "0.4° to 3°", "3° to 20°")[bisect((0.4, 3), self.sigma_deg)],
            "scale": ("3 m to 100 m", "100 m to 3 km", "3 km to 100 km")[bisect((100, 3e3), self.scale_m)],
        }


def stranger(seed: int, length: int = 300) -> Stranger:
    """Successive seeds take the kinds of motion, sensor counts and errors in turn, so 75 hold each once."""
    random = np.random.default_rng([13, seed])
    motion, count = MOTIONS[seed % 5], SENSOR_COUNTS[seed // 5 % 5]
    persistence = PERSISTENCES[seed // 25 % 3]
    scale_m, sigma_deg = _log_uniform(random, 3.0, 1e5), _log_uniform(random, 0.05, 20.0)
    crossing_s = scale_m / _log_uniform(random, 0.1, 30.0)

    # Until the end, lengths are in scales, and times in the time that the target takes to cover one.
    times = _times(random, length, _log_uniform(random, 0.5, 6.0))
    target = _path(random, motion, times)
    which = random.integers(count, size=length)
    places = _places(random, count, times, which)
    offsets = target - places
    errors = _errors(random, persistence, times, which) * sigma_deg
    wild = random.random(length) < random.choice([0.0, 0.01, 0.05])
    degrees = np.degrees(np.arctan2(offsets.real, offsets.imag)) + errors
    degrees = np.where(wild, random.uniform(0, 360, length), degrees % 360)

    rows = zip(
        *(each.tolist() for each in (times * crossing_s, degrees, which, places * scale_m)), strict=True
    )
    bearings = [Bearing(time, angle, f"s{index}", at.real, at.imag) for time, angle, index, at in rows]
    truth = np.column_stack((target.real, target.imag)) * scale_m
    return Stranger(motion, count, persistence, scale_m, sigma_deg, bearings, truth)


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _direction(random: np.random.Generator) -> complex:
    return complex(np.exp(1j * random.uniform(0, math.tau)))


def _times(random: np.random.Generator, length: int, span: float) -> Floats:
    """Regular, Poisson, or bursts with silences between."""
    gaps = random.exponential(size=length)
    kind = random.integers(3)
    if kind == 0:
        gaps[:] = 1.0
    elif kind == 1:
        gaps *= np.where(random.random(length) < 0.03, 40.0, 1.0)
    return np.cumsum(gaps) * span / gaps.sum()


def _path(random: np.random.Generator, motion: str, times: Floats) -> Points:
    start = 0.7 * math.sqrt(random.random()) * _direction(random)
    if motion == "still":
        return np.full(len(times), start)
    if motion == "steady":
        return start + _direction(random) * (times - times[-1] / 2) * min(1.0, 3.0 / times[-1])
    fine = np.linspace(0.0, times[-1], 2000)
    step, turning = fine[1], _log_uniform(random, 0.05, 0.5)
    position, velocity, wanted, leg_ends, path = start, 0j, 0j, 0.0, []
    for time, kick in zip(fine.tolist(), random.standard_normal((len(fine), 2)) @ [1, 1j], strict=True):
        if motion == "wandering":
            velocity += step * (-velocity / (2 * turning) - position) + math.sqrt(step / (2 * turning)) * kick
        else:
            if time >= leg_ends:
                ahead = random.random() ** 0.5 * _direction(random) - position
                stops = motion == "stop and go" and (wanted != 0 or time == 0)
                wanted, leg_ends = (
                    (0j if stops else ahead / abs(ahead)),
                    time + min(abs(ahead), times[-1] / 3),
                )
            velocity += (wanted - velocity) * min(step / (0.3 * turning), 1.0)
        position += step * velocity
        path.append(position)
    return np.interp(times, fine, np.array(path))


def _places(random: np.random.Generator, count: int, times: Floats, which: NDArray[np.int64]) -> Points:
    """Sensors stand roughly on an arc. A lone one zigzags around the scene, faster than the target."""
    first = random.uniform(0, math.tau)
    if count == 1:
        corners = np.linspace(0.0, times[-1], 4 + int(2 * times[-1]))
        turns = first + np.cumsum(random.uniform(0.3, 0.9, len(corners)))
        return np.interp(times, corners, (1.3 + 0.7 * (np.arange(len(corners)) % 2)) * np.exp(1j * turns))
    arc = random.uniform(1.5, math.tau) * (0.6 if count == 2 else 1.0)
    turns = first + arc * (np.arange(count) + random.uniform(-0.2, 0.2, count)) / count
    return (random.uniform(1.0, 1.8, count) * np.exp(1j * turns))[which]


def _errors(random: np.random.Generator, persistence: str, times: Floats, which: NDArray[np.int64]) -> Floats:
    """Of about unit spread. Sensors differ by up to a factor of two, and half the worlds have heavy tails."""
    count, length = int(which.max()) + 1, len(times)
    # Real sensors' persistent errors run from about their white ones to twenty times as much.
    share = 0.0 if persistence == "white" else 1 - 1 / (1 + _log_uniform(random, 0.5, 20.0) ** 2)
    lasts = math.inf if persistence == "biased" else times[-1] * _log_uniform(random, 0.02, 0.5)
    slow, history = random.standard_normal(count), np.empty((length, count))
    for index, kept in enumerate(np.exp(-np.diff(times, prepend=0.0) / lasts)):
        slow = history[index] = kept * slow + math.sqrt(1 - kept * kept) * random.standard_normal(count)
    white = random.standard_normal(length) if random.random() < 0.5 else random.standard_t(4, length) / 2**0.5
    errors = math.sqrt(share) * history[np.arange(length), which] + math.sqrt(1 - share) * white
    return errors * np.exp(random.uniform(-0.35, 0.35, count))[which]


def network(seed: int) -> Stranger:
    """Successive seeds take the `LAYOUTS` in turn, with the motions and errors of `stranger`."""
    random, layout = np.random.default_rng([14, seed]), LAYOUTS[seed % 3]
    motion, persistence = MOTIONS[seed // 3 % 5], PERSISTENCES[seed // 15 % 3]
    scale_m, sigma_deg = _log_uniform(random, 3.0, 1e5), _log_uniform(random, 0.5, 15.0)
    count = {"7 to 12 at once": int(random.integers(7, 13)), "close together": 2, "wandering places": 3}[
        layout
    ]
    times = np.repeat(_times(random, 80, _log_uniform(random, 0.5, 6.0)), count)
    target, which = np.repeat(_path(random, motion, times[::count]), count), np.tile(np.arange(count), 80)
    places = reported = _places(random, count, times, which)
    if layout == "close together":
        places = reported = places[0] + (places - places[0]) * _log_uniform(random, 1e-4, 0.03)
    elif layout == "wandering places":
        wander = _errors(random, "drifting", times, which) + 1j * _errors(random, "drifting", times, which)
        reported = places + wander * _log_uniform(random, 0.002, 0.05)
    degrees = (
        np.degrees(np.angle(1j * np.conj(target - places)))
        + _errors(random, persistence, times, which) * sigma_deg
    )
    rows = zip(
        *(each.tolist() for each in (times * scale_m / 3, degrees % 360, which, reported * scale_m)),
        strict=True,
    )
    bearings = [Bearing(time, angle, f"s{index}", at.real, at.imag) for time, angle, index, at in rows]
    truth = np.column_stack((target.real, target.imag)) * scale_m
    return Stranger(motion, count, persistence, scale_m, sigma_deg, bearings, truth)
