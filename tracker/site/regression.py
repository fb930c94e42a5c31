"""Weigh sets of faults against each other, by how well they explain the misses at each place.

Misses at one place share whatever error is tied to it, so they are averaged, and only distinct places count
as evidence. A place's mean miss is the faults' effect plus a lasting error, whose scale is unknown and whose
tails are Student's. The evidence for a set of faults is their marginal likelihood, by Laplace's method.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from tracker.filters.model import Array
from tracker.site.misses import BIAS, CLOCK, SHIFT_X, SHIFT_Y, Misses

FOLDS = 3
LEAST_LASTING = 0.35  # In white errors. No sensor is taken to be better, however many angles are averaged.
_SCALES = LEAST_LASTING * 1.25 ** np.arange(32.0)
_LOG_PRIOR = (
    -0.5 * (np.log(_SCALES) / 1.5) ** 2
)  # The lasting error is like the white, within a factor of 4.5.
_DOF = 4.0
_COLUMNS = {BIAS: (BIAS,), CLOCK: (CLOCK,), SHIFT_X: (SHIFT_X, SHIFT_Y)}
# Log odds against a fault of each kind, and against one more of a kind that the site has already shown.
_AGAINST, _AGAINST_ANOTHER = {BIAS: 3.0, CLOCK: 4.0, SHIFT_X: 4.0}, 1.5
_LOOSE = 0.003  # A precision that only keeps the equations regular, since a fault's prior has long tails.
_FEWEST_SPARE, _USUAL_MISS = 2.9, 3.0  # Degrees of freedom; lasting errors.
_NOTABLE = 6.0
_TRIED = 3  # Faults that are weighed at each step, of those that lower the squares most.


class Fault(NamedTuple):
    """`kind` is `BIAS`, `CLOCK` or `SHIFT_X`, which stands for both axes."""

    kind: int
    sensor: int

    @property
    def rows(self) -> tuple[int, ...]:
        return _COLUMNS[self.kind]


Faults = frozenset[Fault]


class Fit(NamedTuple):
    """`change` and `std` are shaped as corrections. `lasting` is the scale of the rest, in white errors."""

    faults: Faults
    evidence: float
    change: Array
    std: Array
    lasting: float
    weights: Array  # Of the cells.


def moment_weights(misses: Misses) -> Array:
    """A moment that misses far more than is usual, as at an outlier or on a ghost, counts for little."""
    spare = misses.redundancy.sum(axis=1)
    squares, is_used = (misses.values**2).sum(axis=1) / spare.clip(0.5), spare > 0.5
    usual = max(float(np.median(squares[is_used])), 1.0) if is_used.any() else 1.0
    return is_used / (1 + squares / (2 * _DOF * usual))


class Regression:
    """The misses by cell: one place in one fold of time. Faults act from the moment `start` on.

    `misses` are those left by a base of corrections plus `tried`, and fits count from the base. `held` is the
    precision of each correction in the base: it is always refined, and needs no evidence.
    """

    def __init__(
        self, misses: Misses, place: Array, start: int, usual: Array, tried: Array, held: Array
    ) -> None:
        self._usual, (kinds, self._count) = usual, usual.shape
        weights, acts = np.zeros(len(place)), np.arange(len(place)) >= start
        for part in (slice(start), slice(start, None)):
            weights[part] = moment_weights(misses.of(part))
        if len(np.unique(place[:start][weights[:start] > 0])) < FOLDS:
            weights[:start] = 0.0  # A place or two before a change may have agreed by chance.
        used = np.flatnonzero(weights)
        fold = np.where(acts[used], (np.cumsum(acts[used]) - 1) * FOLDS // max(acts[used].sum(), 1), FOLDS)
        spot = 2 * place[used] + acts[used]
        _, first, cell = np.unique(spot * (FOLDS + 1) + fold, return_index=True, return_inverse=True)
        self.fold, self._spot = fold[first], np.unique(spot[first], return_inverse=True)[1]
        misses, member = misses.of(used), (cell == np.arange(len(first))[:, None]) * weights[used]
        slopes = misses.slopes * usual[:, None, :] * acts[used, None]
        heard = member @ misses.present
        at_spot = ((self._spot == self._spot[:, None]) @ heard).clip(1e-9)
        # A mean of n misses has the variance of the lasting error, and 1 / n of the white one's.
        factor = np.sqrt(1 / (heard.clip(1e-9) * (at_spot + LEAST_LASTING**-2))) * (heard > 0)
        design: Array = np.zeros((len(first), self._count, kinds, self._count))
        own = np.arange(self._count)
        design[:, own, :, own] = (member @ slopes).transpose(2, 1, 0)
        by_cell = np.argsort(cell, kind="stable")
        ends = np.searchsorted(cell[by_cell], np.arange(len(first) + 1)).tolist()
        depth = len(misses.basis)
        basis = misses.basis.transpose(1, 0, 2)[by_cell]
        taken = (basis[:, :, None] * slopes.transpose(1, 0, 2)[by_cell, None]).reshape(
            -1, kinds * self._count
        )
        basis, design = (
            (basis * weights[used][by_cell, None, None]).reshape(-1, self._count),
            design.reshape(len(first), self._count, -1),
        )
        for at in range(len(first)):
            rows = slice(depth * ends[at], depth * ends[at + 1])
            design[at] -= basis[rows].T @ taken[rows]
        self.design = design * factor[:, :, None]
        self.misses = (member @ misses.values) * factor + self.design @ self._in_usual(tried)
        self.spare = (member @ misses.redundancy) / heard.clip(1e-9)
        self.redundancy = self.spare * heard / at_spot  # The folds of one place share its degrees of freedom.
        self.dof = np.bincount(self._spot, self.redundancy.sum(axis=1))
        self.places = len(np.unique(self._spot[self.fold < FOLDS]))
        self._held = (held * usual * usual).ravel()
        self._fits: dict[Faults, Fit] = {}
        self._free = [
            Fault(kind, sensor)
            for kind in _COLUMNS
            for sensor in range(self._count * (kind < kinds))
            if usual[kind, sensor] and not held[kind, sensor]
        ]

    def _in_usual(self, corrections: Array) -> Array:
        return np.divide(
            corrections, self._usual, out=np.zeros(self._usual.shape), where=self._usual > 0
        ).ravel()

    def _columns(self, faults: Faults) -> list[int]:
        new = [row * self._count + fault.sensor for fault in sorted(faults) for row in fault.rows]
        return [*np.flatnonzero(self._held).tolist(), *new]

    def _solved(self, columns: list[int], weights: Array, lasting: float) -> tuple[Array, Array]:
        """The change in units of the usual fault, and its information for a unit lasting error."""
        design = self.design[:, :, columns]
        weighted = (design * weights[:, None, None]).reshape(-1, len(columns)).T
        information = weighted @ design.reshape(-1, len(columns))
        information += np.diag(_LOOSE + self._held[columns] * lasting**2)
        return np.linalg.solve(information, weighted @ self.misses.ravel()), information

    def fit(self, faults: Faults) -> Fit:
        if faults in self._fits:
            return self._fits[faults]
        columns = self._columns(faults)
        change, std, left = np.zeros(self._usual.size), np.zeros(self._usual.size), self.misses
        known = len(columns) - sum(len(each.rows) for each in faults)
        start = self.fit(frozenset()) if faults else None
        weights, lasting = (start.weights, start.lasting) if start else (np.ones(len(left)), 1.0)
        for _ in range(2 if columns else 1):
            if columns:
                change[columns], information = self._solved(columns, weights, lasting)
                left = self.misses - self.design[:, :, columns] @ change[columns]
            squares = np.bincount(self._spot, (left * left).sum(axis=1))
            stretch = 1 + squares / (_DOF * _SCALES[:, None] ** 2)
            logs = _LOG_PRIOR - np.log(stretch) @ (_DOF + self.dof) / 2
            logs -= max(self.dof.sum() - len(columns), 0.0) * np.log(_SCALES)
            best = int(logs.argmax())
            shares = np.exp(logs - logs[best])
            lasting = math.exp(shares @ np.log(_SCALES) / shares.sum())
            weights = ((_DOF + self.dof) / (_DOF * stretch[best]))[self._spot]
        evidence = logs[best] + math.log(shares.sum())
        if columns:
            root = np.linalg.cholesky(information)
            std[columns] = lasting * np.sqrt((np.linalg.inv(root) ** 2).sum(axis=0))
            evidence -= np.log(root.diagonal()[known:].clip(lasting)).sum()
            evidence -= np.log1p(change[columns[known:]] ** 2).sum()
        for kind, count in Counter(each.kind for each in faults).items():
            evidence -= _AGAINST[kind] + _AGAINST_ANOTHER * (count - 1)
        shaped = (each.reshape(self._usual.shape) * self._usual for each in (change, std))
        found = self._fits[faults] = Fit(
            faults, float(evidence), next(shaped), next(shaped), lasting, weights
        )
        return found

    def left(self, fit: Fit) -> Array:
        return self.misses - self.design @ self._in_usual(fit.change)

    def ranked(self, fit: Fit, without: int = -1, notable: bool = False) -> list[Fault]:
        """The other faults, of sensors but `without`, by how much each would lower the squares.

        A `notable` one lowers them by more than chance would, or by a third.
        """
        root, columns = np.sqrt(fit.weights)[:, None], self._columns(fit.faults)
        design, left = (
            (self.design * root[:, :, None]).reshape(-1, self._usual.size),
            (self.left(fit) * root).ravel(),
        )
        if columns:
            own = design[:, columns]
            design = design - own @ np.linalg.solve(
                own.T @ own + _LOOSE * np.eye(len(columns)), own.T @ design
            )
        pulls, sizes = left @ design, np.einsum("rc,rc->c", design, design) + fit.lasting**2
        gains = (pulls * pulls / sizes).reshape(self._usual.shape)
        if len(gains) > SHIFT_X:
            x, y = (slice(row * self._count, (row + 1) * self._count) for row in (SHIFT_X, SHIFT_Y))
            cross = np.einsum("rc,rc->c", design[:, x], design[:, y])
            gains[SHIFT_X] += (pulls[y] - cross * pulls[x] / sizes[x]) ** 2 / (
                sizes[y] - cross * cross / sizes[x]
            )
        others = [each for each in self._free if each not in fit.faults and each.sensor != without]
        if notable:
            least = min(_NOTABLE * fit.lasting**2, float(left @ left) / 3)
            others = [each for each in others if gains[each] > least]
        return sorted(others, key=lambda each: -gains[each])

    def improved(self, fit: Fit, without: int = -1) -> Fit:
        """Add, drop or exchange one fault at a time, for as long as the evidence rises."""
        for _ in range(2 * self._count):
            ranked = self.ranked(fit, without, notable=True)
            tried = {*ranked[:_TRIED], *[each for each in ranked if each.kind == BIAS][:1]}
            weakest = sorted(sorted(fit.faults), key=lambda each: significance(fit.change, fit.std, each))
            weakest = [each for each in weakest if significance(fit.change, fit.std, each) < _NOTABLE]
            others = [fit.faults | {each} for each in sorted(tried)] + [
                fit.faults - {each} for each in weakest[:2]
            ]
            others += self._exchanges(fit.faults)
            best = max(map(self.fit, others), key=lambda each: each.evidence, default=fit)
            if best.evidence <= fit.evidence:
                break
            fit = best
        return fit

    def _exchanges(self, faults: Faults) -> list[Faults]:
        """With one sensor's faults replaced by any one. Over a short way a clock passes for a turn."""
        sensors = {each.sensor for each in faults}
        return [
            frozenset({new, *(each for each in faults if each.sensor != new.sensor)})
            for new in self._free
            if new.sensor in sensors and len(sensors) <= _TRIED
        ]

    def best(self, start: Faults) -> Fit:
        """Searched from these faults, and from every sensor being turned, which no one fault leads up to."""
        found = self.improved(self.fit(start))
        turned = frozenset(each for each in self._free if each.kind == BIAS)
        if (
            turned
            and self.dof.sum() > len(turned)
            and (every := self.fit(turned)).lasting < found.lasting / 1.5
        ):
            clear = frozenset(each for each in turned if significance(every.change, every.std, each) > 2)
            found = max(found, self.improved(self.fit(clear)), key=lambda each: each.evidence)
        return found

    def promising(self, fit: Fit) -> Fit:
        """With one more fault, if that takes a third off the squares. A large one is far from linear."""
        for fault in self.ranked(fit)[:1]:
            other = self.fit(fit.faults | {fault})
            before, after = (
                (fit.weights * (self.fold < FOLDS)) @ (self.left(each) ** 2).sum(axis=1)
                for each in (fit, other)
            )
            if after < before * 2 / 3:
                return other
        return fit

    def held_out_gain(self, fit: Fit, old: Fit, sensors: list[int]) -> float:
        """How many times smaller than with `old` these sensors' misses are, in folds that had no say."""
        columns, plain = self._columns(fit.faults), self.left(old)
        before, after = np.zeros(FOLDS), np.zeros(FOLDS)
        for fold in range(FOLDS):
            change, _ = self._solved(columns, fit.weights * (self.fold != fold), fit.lasting)
            own = fit.weights * (self.fold == fold)
            left = self.misses - self.design[:, :, columns] @ change
            before[fold], after[fold] = (own @ (each[:, sensors] ** 2).sum(axis=1) for each in (plain, left))
        return math.sqrt(before.sum() / (after.sum() + 1e-300))

    def is_borne_out(self, fit: Fit, sensors: list[int]) -> bool:
        """Whether these sensors have had checks to spare, and at most of them miss no more than is usual."""
        cells = (self.fold < FOLDS) & (self.redundancy[:, sensors].sum(axis=1) > 0)
        dofs, squares = self.redundancy[cells].sum(axis=1), (self.left(fit)[cells] ** 2).sum(axis=1)
        is_usual = squares <= dofs * (_USUAL_MISS * max(fit.lasting, 1.0)) ** 2
        spare = dofs.sum() - sum(len(each.rows) for each in fit.faults)
        return bool(spare >= _FEWEST_SPARE and dofs @ is_usual >= 0.75 * dofs.sum())


def significance(values: Array, std: Array, fault: Fault) -> float:
    """How many standard errors a fault lies from zero."""
    return math.hypot(*(values[row, fault.sensor] / (std[row, fault.sensor] + 1e-300) for row in fault.rows))
