"""Decide, for one kind of angle, which corrections are certain, who is suspect, and what doubt is left."""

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
_DECISIVE, _UNRIVALLED = 7.0, 4.0  # Log odds of some faults against none, and of a sensor against any other.
_HELD_OUT_GAIN = 2.5  # True corrections cut real misses 4 to 40 times, and false ones at most 1.5 times.
# Several unknowns can mimic a smooth error of place, so the gain must grow as the root of their number.
_LARGE = 5.0  # In lasting errors: a miss or a change that chance does not give.
_LEAST_FAULT = 8.0  # The same for a new fault, whose fit to a smooth error of place understates that error.
_GROSS = 30.0  # In lasting errors.
_ALARMING = 8.0  # White errors. A lasting miss of this size is a fault, though nothing shows whose.
_CLEAR = 3.0  # Standard errors.
_ROUNDS, _SETTLED = 5, 1.0  # Of linearising again, until the misses move by less than a white error.
_TRUST = 3.0  # A correction in force is a prior for the next, with this many times its standard error.
_CHANGE_RATIO, _CHANGE_SCORE = 1.6, 4.5  # Of the misses after a change to those before; in standard errors.
_RECENT = 24  # Moments, whose mean miss is the doubt.
_SETTLED_DOF = 8.0
_BETTER = 1.0  # Log odds, to exchange the kind of a sensor's fault or to withdraw one.
_MENDED = 0.25  # The misses after a change over those before.
_FADED = 3.0  # The growth of a correction's standard error which shows that its evidence has gone.
_PROBATION_S = 80.0  # A fault that is not gross must last so long, since a slow drift looks the same.
_PATIENCE_S = 45.0  # A suspicion is no news before this, since the target's own motion often resolves it.


class Standing(NamedTuple):
    """The corrections in force, a row for each kind, with their standard errors. They hold from `since`.

    `base` is the part whose evidence the site no longer holds. The rest is found anew each time.
    """

    values: Array
    std: Array
    base: Array
    base_std: Array
    since: float = -math.inf

    @property
    def faults(self) -> Faults:
        is_found = (self.std > 0) & (self.base_std == 0)
        return frozenset(Fault(*each) for each in np.argwhere(is_found[: SHIFT_X + 1]).tolist())


class Diagnosis(NamedTuple):
    """Arrays have a value for each sensor. Errors are radians, and NaN where nothing checks it."""

    standing: Standing
    revised: Array  # Its correction changed by more than its errors.
    suspects: list[int]  # Any one of them may be at fault.
    lasting: Array
    doubt: Array
    is_settled: bool  # Enough places have been seen for a fault to have shown.


class _Explanation(NamedTuple):
    """`fit` counts from the base of `standing`. Unless it `is_new`, it only refines what is in force."""

    standing: Standing
    regression: Regression
    fit: Fit
    misses: Misses  # With its change made.
    is_new: bool = False
    suspects: list[int] = []  # noqa: RUF012


class Diagnostician:
    """With `is_surveyed` the target's places are known, so any clear error is worth correcting."""

    def __init__(self, angles: Bearings | Elevations, standing: Standing, is_surveyed: bool) -> None:
        self._angles, self._standing, self._is_surveyed = angles, standing, is_surveyed
        self._era = slice(int(np.searchsorted(angles.times, standing.since)), None)
        self._times, self._place = angles.times[self._era], angles.place[self._era]
        self._misses = self._misses_with(standing.values)
        self._large, self._least_fault = (1.0, 1.0) if is_surveyed else (_LARGE, _LEAST_FAULT)

    def diagnose(self) -> Diagnosis | None:
        """None if too few lines have met to say anything."""
        if np.count_nonzero(self._misses.present.any(axis=1)) < FEWEST_MOMENTS:
            return None
        old, (start, ratio) = self._standing, _change_point(self._misses)
        found = self._explain(old, 0)
        if found.is_new and start and not _suits(found.misses, self._misses, start, ratio):
            found = _Explanation(old, found.regression, found.regression.fit(old.faults), self._misses)
        if start and not found.is_new and ratio > 1:
            since = float(self._times[start])
            after = self._explain(Standing(old.values, old.std, old.values, old.std, since), start)
            found = after if after.is_new else found._replace(suspects=found.suspects or after.suspects)
        is_steady = _MENDED <= ratio < 1 / _MENDED or (ratio > 1 and 2 * start < len(self._times))
        if found.is_new or is_steady:
            new = self._standing_after(found)
        elif ratio < _MENDED:  # The doubt of the time before is dropped with its evidence.
            new, found = old._replace(since=float(self._times[start])), found._replace(suspects=[])
        else:
            new = old  # A large and recent change is unexplained, so nothing is refined across it.
        revised = _effects(self._misses, new.values - old.values) > 2 * self._large * found.fit.lasting
        revised |= ((new.std > 0) != (old.std > 0)).any(axis=0) | (found.is_new & _differing(found, old))
        misses = self._misses_with(new.values) if revised.any() else self._misses
        regression, scale = found.regression, self._angles.scale
        lasting = np.where(regression.redundancy.sum(axis=0) > 0.1, found.fit.lasting * scale, np.nan)
        doubt = _recent_miss(misses, start) * scale
        return Diagnosis(new, revised, found.suspects, lasting, doubt, regression.dof.sum() >= _SETTLED_DOF)

    def _misses_with(self, values: Array) -> Misses:
        return self._angles.misses(values).of(self._era)

    def _regression(self, standing: Standing, misses: Misses, start: int, tried: Array) -> Regression:
        """After a change any correction in force may be stale, so none is held."""
        std = standing.base_std * (not start)
        held = np.divide(1, (_TRUST * std) ** 2, out=np.zeros(std.shape), where=std > 0)
        return Regression(misses, self._place, start, self._angles.usual, tried, held)

    def _explain(self, standing: Standing, start: int) -> _Explanation:
        """By faults that act from the moment `start`."""
        misses, tried = self._misses, standing.values - standing.base
        regression = self._regression(standing, misses, start, tried)
        if (kept := _with_fading_in_base(standing, regression)) is not standing:
            standing, tried = kept, kept.values - kept.base
            regression = self._regression(standing, misses, start, tried)
        as_now = _Explanation(standing, regression, regression.fit(standing.faults), misses)
        fit = regression.best(standing.faults)
        if fit.faults == standing.faults and (start or fit.lasting > _LARGE / 2):
            fit = regression.promising(fit)
        for _ in range(_ROUNDS):
            if _effects(misses, fit.change - tried).max() < _SETTLED * max(fit.lasting, 1.0):
                break
            tried = fit.change
            misses = _joined(self._misses, self._misses_with(standing.base + tried), start)
            if misses.present[start:].sum() < self._misses.present[start:].sum() / 2:
                fit, misses, regression = as_now.fit, as_now.misses, as_now.regression
                break  # Lines that no longer meet explain nothing.
            regression = self._regression(standing, misses, start, tried)
            if (fit := regression.best(fit.faults)).faults == standing.faults:
                break
        fit = self._without_small(regression, fit, misses.of(slice(start, None)), standing.faults)
        if fit.faults != standing.faults:
            is_certain, suspects = self._verdict(regression, fit, regression.fit(standing.faults))
            if is_certain and (
                self._is_surveyed
                or standing.faults
                or _is_gross(fit, misses, start)
                or self._has_lasted(start, _PROBATION_S)
            ):
                return _Explanation(standing, regression, fit, misses, True)
            if suspects and self._has_lasted(start):
                return as_now._replace(suspects=suspects)
        return as_now._replace(suspects=self._unexplained(as_now, start) if self._has_lasted(start) else [])

    def _verdict(self, regression: Regression, fit: Fit, old: Fit) -> tuple[bool, list[int]]:
        """Whether these faults are certainly better than the old ones, and if not, who is suspect."""
        accused = {each.sensor for each in fit.faults} - {each.sensor for each in old.faults}
        accused = accused or {each.sensor for each in fit.faults - old.faults if fit.faults > old.faults}
        if fit.evidence - old.evidence < (_DECISIVE if accused else _BETTER):
            return False, []
        if self._is_surveyed or not accused:
            return True, []
        unknowns = sum(len(each.rows) for each in fit.faults - old.faults)
        if regression.held_out_gain(fit, old, sorted(accused)) < _HELD_OUT_GAIN * math.sqrt(unknowns):
            return False, []
        rivals = _rivals(regression, fit, accused)
        if regression.is_borne_out(fit, sorted(accused)):
            return not rivals, rivals
        return False, (rivals or sorted(accused)) if _recent_miss(self._misses, 0) >= _ALARMING else []

    def _has_lasted(self, start: int, seconds: float = _PATIENCE_S) -> bool:
        times = self._times[start:][self._misses.present[start:].any(axis=1)]
        return len(times) >= 2 * FEWEST_MOMENTS and times[-1] - times[0] >= seconds

    def _unexplained(self, as_now: _Explanation, start: int) -> list[int]:
        """The suspects, when no faults are likely enough.

        One place can never tell a fault from an error of that place, so a still target's misses need only be
        large and steady.
        """
        regression, old = as_now.regression, as_now.fit
        if regression.places > 1 or _recent_miss(self._misses, start) < _ALARMING:
            return _strays(regression, old)
        turned = [each for each in regression.ranked(old) if each.kind == BIAS][:1]
        fit, accused = regression.fit(old.faults | {*turned}), {each.sensor for each in turned}
        if not turned or regression.held_out_gain(fit, old, sorted(accused)) < 2 * _HELD_OUT_GAIN:
            return []
        return _rivals(regression, fit, accused) or sorted(accused)

    def _without_small(self, regression: Regression, fit: Fit, misses: Misses, kept: Faults) -> Fit:
        """Drop new faults that any sensor might have, unless most sensors have a large one of that kind."""
        while fit.faults - kept:
            # Most of the least lasting error is only an allowance, so it does not count here.
            usual = math.sqrt(fit.lasting**2 - (0.75 * LEAST_LASTING) ** 2)
            sizes = {each: _effect(misses, fit.change, each) / usual for each in sorted(fit.faults)}
            small = [each for each in sizes if sizes[each] < self._least_fault and each not in kept]
            small = [each for each in small if not self._is_common(each.kind, sizes)]
            if not small:
                break
            fit = regression.fit(fit.faults - {min(small, key=sizes.__getitem__)})
        return fit

    def _is_common(self, kind: int, sizes: dict[Fault, float]) -> bool:
        faulty = {
            each.sensor for each, size in sizes.items() if each.kind == kind and size >= self._least_fault
        }
        return len(faulty) > max(len(self._angles.scale) / 2, 2)

    def _standing_after(self, found: _Explanation) -> Standing:
        """A correction that has come back to nothing is withdrawn."""
        (_, _, base, base_std, since), fit = found.standing, found.fit
        values, base, base_std = base + fit.change, base.copy(), base_std.copy()
        for fault in fit.faults:
            base_std[fault.rows, fault.sensor] = 0.0
        std = np.where(base_std > 0, np.minimum(np.where(fit.std > 0, fit.std, np.inf), base_std), fit.std)
        for kind, sensor in np.argwhere(base[: SHIFT_X + 1]).tolist():
            fault = Fault(kind, sensor)
            size, before = (_effect(self._misses, each, fault) for each in (values, base))
            is_nothing = size < self._large * fit.lasting or significance(values, std, fault) < _CLEAR
            if not std[kind, sensor]:  # Its change is no longer believed.
                base_std[fault.rows, sensor] = std[fault.rows, sensor] = self._standing.std[
                    fault.rows, sensor
                ]
            elif size < before / 2 and is_nothing:
                for each in (values, std, base, base_std):
                    each[fault.rows, sensor] = 0.0
        return Standing(values, std, base, base_std, since)


def _with_fading_in_base(standing: Standing, regression: Regression) -> Standing:
    """A correction stays as it is when the stretches that showed it have gone."""
    fit = regression.fit(standing.faults)
    fading = [
        each for each in standing.faults if fit.std[each] > _FADED * standing.std[each] * max(fit.lasting, 1)
    ]
    if not fading:
        return standing
    base, base_std = standing.base.copy(), standing.base_std.copy()
    for fault in fading:
        own = fault.rows, fault.sensor
        base[own], base_std[own] = standing.values[own], standing.std[own]
    return standing._replace(base=base, base_std=base_std)


def _differing(found: _Explanation, old: Standing) -> Array:
    """For each sensor, whether its faults are others than before."""
    before = old.faults if found.standing.since == old.since else frozenset()
    return np.isin(np.arange(old.values.shape[1]), [each.sensor for each in found.fit.faults ^ before])


def _is_gross(fit: Fit, misses: Misses, start: int) -> bool:
    """A smaller change may be a passing error, such as a reflection or a few late frames."""
    return bool(_effects(misses.of(slice(start, None)), fit.change).max() > _GROSS * fit.lasting)


def _suits(new: Misses, old: Misses, start: int, ratio: float) -> bool:
    """Whether corrections that were fitted across a change in the misses leave neither side of it worse.

    After a rise they must also bring the later misses down to the earlier ones.
    """
    early, late, was_early, was_late = (
        float(np.mean(levels)) if len(levels := _levels(each.of(part))[1]) else math.inf
        for each in (new, old)
        for part in (slice(start), slice(start, None))
    )
    slack = 2 * math.log(_CHANGE_RATIO)
    return early < was_early + slack and late < (
        was_late + slack if ratio < 1 else (was_early + was_late) / 2
    )


def _joined(before: Misses, after: Misses, start: int) -> Misses:
    if not start:
        return after
    early, late = before.of(slice(start)), after.of(slice(start, None))
    return Misses(*(np.concatenate(pair, axis=-2) for pair in zip(early, late, strict=True)))


def _effects(misses: Misses, change: Array) -> Array:
    """How far a change moves each sensor's angles: the root mean square, in white errors."""
    moved = np.einsum("kes,ks->es", misses.slopes, change)
    return np.sqrt((moved * moved).sum(axis=0) / misses.present.sum(axis=0).clip(1))


def _effect(misses: Misses, values: Array, fault: Fault) -> float:
    moved = values[fault.rows, fault.sensor] @ misses.slopes[fault.rows, :, fault.sensor]
    return math.sqrt(moved @ moved / max(misses.present[:, fault.sensor].sum(), 1))


def _rivals(regression: Regression, fit: Fit, accused: set[int]) -> list[int]:
    """Each of the accused that other sensors could stand in for, with those others."""
    own, found = {each.sensor for each in fit.faults}, set()
    for sensor in sorted(accused):
        rest = regression.fit(frozenset(each for each in fit.faults if each.sensor != sensor))
        ranked = [each for each in regression.ranked(rest, sensor) if each.sensor not in own]
        swaps = [*[each for each in ranked if each.kind == BIAS][:3], *ranked[:2]]
        others = [regression.fit(rest.faults | {each}) for each in swaps]
        if len(accused) <= 2:
            others.append(regression.improved(rest, sensor))
        for other in others:
            stand_ins = {each.sensor for each in other.faults} - own
            is_needed = len(own) == 1 or other.evidence > rest.evidence
            if stand_ins and is_needed and other.evidence > fit.evidence - _UNRIVALLED:
                found |= {sensor, *stand_ins}
    return sorted(found)


def _strays(regression: Regression, plain: Fit) -> list[int]:
    """The one sensor, if any, without which the rest agree far better. Its error need not be steady."""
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
    found = np.flatnonzero((apart >= _SETTLED_DOF) & (apart > checked * 2 / 3)).tolist()
    return found if len(found) == 1 else []


def _levels(misses: Misses) -> tuple[Array, Array]:
    """The moments that have a line to spare, and the logarithm of their mean square miss."""
    spare = misses.redundancy.sum(axis=1)
    used = np.flatnonzero(spare > 0.5)
    return used, np.log((misses.values[used] ** 2).sum(axis=1) / spare[used] + 0.5)


def _change_point(misses: Misses) -> tuple[int, float]:
    """The last moment at which the misses clearly changed, or 0, and their size after over before."""
    (used, levels), found = _levels(misses), (0, 1.0)
    while len(earlier := np.arange(2 * FEWEST_MOMENTS, (count := len(levels)) - FEWEST_MOMENTS + 1)):
        sums = np.cumsum(levels - levels.mean())[earlier - 1]
        rises = -sums * count / (earlier * (count - earlier))
        explained = -sums * rises
        best = int(explained.argmax())
        variance = max(float(levels.var()) - explained[best] / count, 1e-9)
        if abs(rises[best]) < 2 * math.log(_CHANGE_RATIO) or explained[best] < _CHANGE_SCORE**2 * variance:
            break
        used, levels, ratio = used[earlier[best] :], levels[earlier[best] :], math.exp(rises[best] / 2)
        if (
            ratio > 1 or found[1] <= 1 or ratio * found[1] < _CHANGE_RATIO
        ):  # A rise stands until it is undone.
            found = int(used[0]), ratio
    return found


def _recent_miss(misses: Misses, start: int) -> float:
    """The lasting error, in white ones, that would give the newest mean misses if every sensor had it."""
    used = np.flatnonzero(misses.present.any(axis=1))
    misses = misses.of(used[used >= start][-_RECENT:])
    weights = moment_weights(misses)
    heard = (weights @ misses.present).clip(1e-9)
    spare, means = weights @ misses.redundancy / heard, weights @ misses.values / heard
    by_chance = 2 * (weights**2 @ misses.redundancy) / heard**2
    lasting = math.sqrt(max(heard @ (means * means - by_chance), 0.0) / max(heard @ spare, 1e-9))
    return lasting if lasting > 2 * LEAST_LASTING else 0.0
