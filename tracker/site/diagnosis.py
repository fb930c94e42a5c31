"""Decide, for one kind of angle, which corrections are certain, who is suspect, and how much doubt is left."""

import math
from typing import NamedTuple

import numpy as np

from tracker.filters.model import Array
from tracker.site.misses import BIAS, SHIFT_X, Bearings, Elevations, Misses
from tracker.site.regression import (
    FOLDS,
    LEAST_LASTING,
    Fault,
    Faults,
    Fit,
    Regression,
    moment_weights,
    significance,
)

FEWEST_MOMENTS = 6
_DECISIVE, _UNRIVALLED = 5.0, 4.0  # Log odds of some faults against none, and of a sensor against any other.
_HELD_OUT_GAIN = 2.5  # True corrections cut real misses 4 to 40 times, and false ones at most 1.5 times.
_LARGE = 5.0  # In lasting errors. Every sensor is a little off, and only a larger effect is a fault.
_CLEAR = 3.0  # Standard errors.
_ROUNDS, _SETTLED = 5, 1.0  # Of linearising again, until the misses move by less than a white error.
_TRUST = 3.0  # A correction in force is a prior for the next, with this many times its standard error.
_CHANGE_RATIO, _CHANGE_SCORE = 1.6, 4.5  # Of the misses after a change to those before; in standard errors.
_RECENT = 24  # Moments, whose mean miss is the doubt.
_STILL_MOMENTS, _STRAY_DOF = 24, 8.0


class Standing(NamedTuple):
    """The corrections in force, a row for each kind, with their standard errors. They hold from `since`."""

    values: Array
    std: Array
    since: float = -math.inf


class Diagnosis(NamedTuple):
    """The arrays have a value for each sensor. Errors are radians, and NaN where nothing checks the sensor."""

    standing: Standing
    revised: Array  # Its correction changed by more than its errors.
    suspects: list[int]  # Any one of them may be at fault.
    lasting: Array
    doubt: Array
    is_settled: bool  # Enough places have been seen for a fault to have shown.


class _Explanation(NamedTuple):
    regression: Regression
    fit: Fit
    misses: Misses  # With its change made.
    is_certain: bool
    suspects: list[int]


class Diagnostician:
    """With `is_surveyed` the target's places are known, so that any error which is clear is worth correcting."""

    def __init__(self, angles: Bearings | Elevations, standing: Standing, is_surveyed: bool) -> None:
        self._angles, self._standing, self._is_surveyed = angles, standing, is_surveyed
        self._era = slice(int(np.searchsorted(angles.times, standing.since)), None)
        self._times, self._place = angles.times[self._era], angles.place[self._era]
        self._misses = self._misses_with(standing.values)
        self._large = 1.0 if is_surveyed else _LARGE

    def diagnose(self) -> Diagnosis | None:
        """None if too few lines have met to say anything."""
        if np.count_nonzero(self._misses.present.any(axis=1)) < FEWEST_MOMENTS:
            return None
        old, (start, rose) = self._standing, _change_point(self._misses)
        after = self._explain(start) if rose else None
        if after is not None and after.is_certain:
            found, since = after, float(self._times[start])
        else:
            found, since = self._explain(0), old.since
            if found.is_certain and start and not self._helps_after(found, start):
                found = found._replace(is_certain=False, suspects=[])
            if start and not rose and not found.is_certain:
                since = float(self._times[start])  # What was wrong has been mended.
        suspects = [] if found.is_certain else found.suspects or (after.suspects if after else [])
        # While a change is unexplained, the corrections in force are not refined across it.
        fit = found.fit if found.is_certain else found.regression.fit(frozenset())
        new = self._standing_after(fit, since) if found.is_certain or not start else old._replace(since=since)
        effects = _effects(self._misses, new.values - old.values)
        revised = (effects > self._large * fit.lasting) | ((new.values != 0) != (old.values != 0)).any(axis=0)
        misses = self._misses_with(new.values) if revised.any() else self._misses
        regression, scale = found.regression, self._angles.scale
        is_checked = regression.redundancy.sum(axis=0) > 0.1
        doubt = np.full(len(scale), _recent_miss(misses, start))
        if suspects and not found.is_certain:
            blamed = _effects(
                self._misses, (after if after and not found.suspects else found).fit.change
            ).max()
            doubt[suspects] = np.maximum(doubt[suspects], blamed / math.sqrt(len(suspects)))
        return Diagnosis(
            new, revised, suspects,
            np.where(is_checked, fit.lasting * scale, np.nan), doubt * scale,
            regression.dof.sum() >= _STRAY_DOF,
        )  # fmt: skip

    def _misses_with(self, values: Array) -> Misses:
        return self._angles.misses(values).of(self._era)

    def _explain(self, start: int) -> _Explanation:
        """By faults that act from the moment `start`. After a change, any correction in force may be stale."""
        (values, std, _), misses, usual = self._standing, self._misses, self._angles.usual
        held = np.divide(1, (_TRUST * std) ** 2, out=np.zeros(std.shape), where=(std > 0) & (not start))
        tried, faults = np.zeros(values.shape), Faults()
        for _ in range(_ROUNDS):
            regression = Regression(misses, self._place, start, usual, tried, held)
            fit, plain = regression.best(faults), regression.fit(frozenset())
            if not fit.faults and not tried.any():
                fit = self._likeliest_fault(regression, plain)
            if (
                _effects(misses, fit.change - tried).max() < _SETTLED * max(fit.lasting, 1.0)
                or not fit.faults
            ):
                break
            tried, faults = fit.change, fit.faults
            misses = _joined(self._misses, self._misses_with(values + tried), start)
        fit = self._without_small(regression, fit, misses.of(slice(start, None)))
        if not fit.faults or regression.held_out_gain(fit) < (1.0 if self._is_surveyed else _HELD_OUT_GAIN):
            return _Explanation(regression, fit, misses, False, _strays(regression, plain))
        is_decisive, rivals = fit.evidence - plain.evidence >= _DECISIVE, _rivals(regression, fit)
        if is_decisive and not rivals:
            return _Explanation(regression, fit, misses, True, [])
        # A still target can never tell a fault from an error of its place, so its misses speak for themselves.
        is_still = regression.places == 1 and misses.present[start:].any(axis=1).sum() >= _STILL_MOMENTS
        suspects = rivals or sorted({each.sensor for each in fit.faults})
        return _Explanation(regression, fit, misses, False, suspects if is_decisive or is_still else [])

    def _likeliest_fault(self, regression: Regression, plain: Fit) -> Fit:
        """Where the misses are large but the evidence prefers no fault, the best one is still worth a look."""
        ranked = [each for each in regression.ranked(plain) if each.kind == BIAS]
        is_large = plain.lasting > _LARGE / 2 and regression.places == 1
        return regression.fit(frozenset(ranked[:1])) if is_large else plain

    def _without_small(self, regression: Regression, fit: Fit, misses: Misses) -> Fit:
        """Drop the faults that any sensor might have, unless most sensors have a larger one of that kind."""
        while fit.faults:
            sizes = {each: _effect(misses, fit.change, each) / fit.lasting for each in sorted(fit.faults)}
            small = [each for each in sizes if sizes[each] < self._large]
            small = [each for each in small if not self._is_common(each.kind, sizes)]
            if not small:
                break
            fit = regression.fit(fit.faults - {min(small, key=sizes.__getitem__)})
        return fit

    def _is_common(self, kind: int, sizes: dict[Fault, float]) -> bool:
        faulty = {each.sensor for each, size in sizes.items() if each.kind == kind and size >= self._large}
        faulty |= {*np.flatnonzero(self._standing.values[kind]).tolist()}
        return len(faulty) > max(len(self._angles.scale) / 2, 2)

    def _helps_after(self, found: _Explanation, start: int) -> bool:
        """Whether corrections that fit the whole era also suit the time since its misses changed."""
        before, after = (_levels(each.of(slice(start, None)))[1] for each in (self._misses, found.misses))
        return bool(len(before) and len(after) and after.mean() < before.mean() + 2 * math.log(_CHANGE_RATIO))

    def _standing_after(self, fit: Fit, since: float) -> Standing:
        """A correction that has come back to nothing is withdrawn."""
        old = self._standing
        values, is_new = old.values + fit.change, np.zeros(old.values.shape, bool)
        for fault in fit.faults:
            is_new[fault.rows, fault.sensor] = True
        std = np.where(is_new, fit.std, np.where(fit.std > 0, np.minimum(fit.std, old.std), old.std))
        for kind, sensor in np.argwhere(old.std[: SHIFT_X + 1] > 0).tolist():
            fault = Fault(kind, sensor)
            is_small = _effect(self._misses, values, fault) < self._large / 2 * fit.lasting
            has_fallen = _effect(self._misses, values, fault) < _effect(self._misses, old.values, fault) / 2
            if significance(values, std, fault) < _CLEAR - 1 or (is_small and has_fallen):
                values[fault.rows, sensor] = std[fault.rows, sensor] = 0.0
        return Standing(values, std, since)


def _joined(before: Misses, after: Misses, start: int) -> Misses:
    if not start:
        return after
    early, late = before.of(slice(start)), after.of(slice(start, None))
    return Misses(*(np.concatenate(pair, axis=-2) for pair in zip(early, late, strict=True)))


def _effects(misses: Misses, change: Array) -> Array:
    """How far a change of the corrections moves each sensor's angles: the root mean square, in white errors."""
    moved = np.einsum("kes,ks->es", misses.slopes, change)
    return np.sqrt((moved * moved).sum(axis=0) / misses.present.sum(axis=0).clip(1))


def _effect(misses: Misses, values: Array, fault: Fault) -> float:
    moved = values[fault.rows, fault.sensor] @ misses.slopes[fault.rows, :, fault.sensor]
    return math.sqrt(moved @ moved / max(misses.present[:, fault.sensor].sum(), 1))


def _rivals(regression: Regression, fit: Fit) -> list[int]:
    """Each of its sensors that others could stand in for, with those others."""
    own, found = {each.sensor for each in fit.faults}, set()
    for sensor in sorted(own):
        rest = regression.fit(frozenset(each for each in fit.faults if each.sensor != sensor))
        ranked = [each for each in regression.ranked(rest, sensor) if each.sensor not in own]
        swaps = [*[each for each in ranked if each.kind == BIAS][:3], *ranked[:2]]
        others = [regression.fit(rest.faults | {each}) for each in swaps]
        if len(own) <= 2:
            others.append(regression.improved(rest, sensor))
        for other in others:
            stand_ins = {each.sensor for each in other.faults} - own
            if (
                stand_ins
                and other.evidence > fit.evidence - _UNRIVALLED
                and (len(own) == 1 or other.evidence > rest.evidence)
            ):
                found |= {sensor, *stand_ins}
    return sorted(found)


def _strays(regression: Regression, plain: Fit) -> list[int]:
    """The one sensor, if any, without which the rest mostly agree far better. Its error need not be steady."""
    if plain.lasting < _LARGE / 2:
        return []
    squares, spare = regression.left(plain) ** 2, regression.spare
    own = squares / spare.clip(0.05)
    rest_dof = spare.sum(axis=1, keepdims=True) - 1
    is_checked = (spare > 0.05) & (rest_dof > 0.5) & (regression.fold < FOLDS)[:, None]
    shares = (regression.redundancy / spare.clip(0.05)).clip(1e-9)
    rest = (squares.sum(axis=1, keepdims=True) - own).clip(0) / rest_dof.clip(0.5) + shares * LEAST_LASTING**2
    is_apart = is_checked & (own > _LARGE**2 * rest)
    dofs = shares * rest_dof
    apart, checked = (dofs * is_apart).sum(axis=0), (dofs * is_checked).sum(axis=0)
    found = np.flatnonzero((apart >= _STRAY_DOF) & (apart > checked * 2 / 3)).tolist()
    return found if len(found) == 1 else []


def _levels(misses: Misses) -> tuple[Array, Array]:
    """The moments that have a line to spare, and the logarithm of their mean square miss."""
    spare = misses.redundancy.sum(axis=1)
    used = np.flatnonzero(spare > 0.5)
    return used, np.log((misses.values[used] ** 2).sum(axis=1) / spare[used] + 0.5)


def _change_point(misses: Misses) -> tuple[int, bool]:
    """The moment from which the misses are clearly larger or smaller, or 0, and whether they are larger."""
    used, levels = _levels(misses)
    count = len(levels)
    earlier = np.arange(2 * FEWEST_MOMENTS, count - FEWEST_MOMENTS + 1)
    if not len(earlier):
        return 0, False
    sums = np.cumsum(levels - levels.mean())[earlier - 1]
    rises = -sums * count / (earlier * (count - earlier))
    explained = -sums * rises
    best = int(explained.argmax())
    variance = max(float(levels.var()) - explained[best] / count, 1e-9)
    if abs(rises[best]) < 2 * math.log(_CHANGE_RATIO) or explained[best] < _CHANGE_SCORE**2 * variance:
        return 0, False
    return int(used[earlier[best]]), bool(rises[best] > 0)


def _recent_miss(misses: Misses, start: int) -> float:
    """The lasting error, in white ones, that would give the newest moments' mean miss if every sensor had it."""
    used = np.flatnonzero(misses.present.any(axis=1))
    misses = misses.of(used[used >= start][-_RECENT:])
    weights = moment_weights(misses)
    heard = (weights @ misses.present).clip(1e-9)
    spare, means = weights @ misses.redundancy / heard, weights @ misses.values / heard
    by_chance = 2 * (weights**2 @ misses.redundancy) / heard**2
    lasting = math.sqrt(max(heard @ (means * means - by_chance), 0.0) / max(heard @ spare, 1e-9))
    return lasting if lasting > 2 * LEAST_LASTING else 0.0
