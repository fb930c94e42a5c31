"""Find the sensors' biases from how their lines miss each other, where the geometry can tell whose they are.

A track's residuals are each sensor's bias, less the turn that the track's own error gives its line. Over a
short stretch that error is two unknowns, so each sensor beyond the second gives one equation in the biases.
Three sensors and a still target give the same equation every time, and any of the three could satisfy it.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from tracker.filters.model import Array

CLEAR = 3.0  # Standard errors: among a dozen sensors, a smaller bias is often chance.
_CHANCE = 0.003  # The same, as a tail.
_STRETCHES, _ROUNDS = 40, 4  # A stretch is a fortieth of a track, but has at least four bearings a sensor.
_WEAKEST = 0.1  # A still target's track wavers too, so a geometry that changes by less has not changed.
_WIDEST_DEG = 20.0  # The prior of a bias. It is wide, so that it blames no sensor by itself.
# Five lines rarely close by chance once one is set aside, so there it is enough that it explains nine tenths.
_MANY_SENSORS, _UNEXPLAINED = 5, 0.1


class Residual(NamedTuple):
    """One bearing less the track's direction, and how that direction turns as the track moves."""

    sensor: str
    degrees: float
    by_x: float
    by_y: float


class Biases(NamedTuple):
    """`known` holds the bias and standard error, in degrees, of each sensor whose bias the geometry shows.

    The `suspects` still miss each other by `disagreement_deg`, and any of them may be at fault.
    """

    known: dict[str, tuple[float, float]]
    suspects: tuple[str, ...] = ()
    disagreement_deg: float = 0.0

    @property
    def clear(self) -> dict[str, float]:
        return {name: bias for name, (bias, error) in self.known.items() if abs(bias) > CLEAR * error}


def find_biases(tracks: Iterable[Sequence[Residual]], independent: float) -> Biases:
    """`independent` is how many times the errors that drift are renewed in all the tracks together."""
    stretches = [each for track in tracks for each in _stretches(track) if len(each) > 2]
    names = sorted({name for each in stretches for name in each})
    if not stretches:
        return Biases({})
    design, misses = _equations(stretches, names)
    lefts, strengths, rights = np.linalg.svd(design, full_matrices=False)
    rank = int((strengths > _WEAKEST * strengths[0]).sum())
    design = lefts[:, :rank] * strengths[:rank] @ rights[:rank]
    if len(misses) < rank + 3:  # Too few are left to show their scatter.
        return Biases({})
    least = _squares(misses - design @ np.linalg.lstsq(design, misses, 1e-9)[0])
    noise = max(least / (len(misses) - rank), 1e-12) * max(len(stretches) / max(independent, 1.0), 1.0)
    by_chance = noise * chdtri(rank, _CHANCE)

    weights = (design * design).sum(axis=0) + 1e-12
    alone = design.T @ misses / weights
    (second, _), (gain, biased) = sorted(zip(alone * alone * weights, range(len(names)), strict=True))[-2:]
    explicable, crowded = _squares(misses) - least, max(map(len, stretches)) >= _MANY_SENSORS
    suffices = explicable - gain < max(by_chance, crowded * _UNEXPLAINED * explicable)
    if suffices and gain - second > CLEAR**2 * noise:
        known = {names[biased]: (float(alone[biased]), math.sqrt(noise / weights[biased]))}
    else:
        cov = np.linalg.inv(design.T @ design / noise + np.eye(len(names)) / _WIDEST_DEG**2)
        found = zip(
            names, (cov @ design.T @ misses / noise).tolist(), np.sqrt(cov.diagonal()).tolist(), strict=True
        )
        known = {name: (bias, error) for name, bias, error in found if error < _WIDEST_DEG / 10}
    known.pop("default", None)  # That table serves every sensor, so it can hold no one's bias.

    clear, suspects = Biases(known).clear, tuple(name for name in names if name not in known)
    left = _squares(misses - design @ [clear.get(name, 0.0) for name in names]) - least
    if suspects and left > by_chance:
        return Biases(known, suspects, math.sqrt(left / len(misses)))
    return Biases(known)


def _stretches(track: Sequence[Residual]) -> Iterator[dict[str, Array]]:
    """Each sensor's median residual and turns, which outliers do not move."""
    length = max(len(track) // _STRETCHES, _ROUNDS * len({each.sensor for each in track}), 1)
    for start in range(0, len(track), length):
        own = defaultdict(list)
        for sensor, *values in track[start : start + length]:
            own[sensor].append(values)
        yield {sensor: np.median(values, axis=0) for sensor, values in own.items()}


def _equations(stretches: list[dict[str, Array]], names: list[str]) -> tuple[Array, Array]:
    """The combinations of each stretch's residuals that no move of the track can change."""
    designs, misses = [], []
    for stretch in stretches:
        values = np.array(list(stretch.values()))
        unmoved = np.linalg.svd(values[:, 1:])[0][:, 2:].T
        designs.append(unmoved @ np.eye(len(names))[[names.index(name) for name in stretch]])
        misses.append(unmoved @ values[:, 0])
    return np.vstack(designs), np.concatenate(misses)


def _squares(values: Array) -> float:
    return float(values @ values)
