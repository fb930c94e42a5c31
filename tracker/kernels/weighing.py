"""Turn a chunk's log weights into weights and sums, and sums into moments.

Every estimate comes from these sums, so publishing one never needs another pass over the particles.
With d the deviation of the k reported rows from a centre, and u = (1, d), a table of sums holds

    rows 0 to k           sum of w u u'   (the upper triangle)
    FAMILIES more rows    sum of w u over each family
    CENTRE                (sum of w^2, the centre)
"""

import math
from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy.typing import NDArray

from tracker.compiling.arrays import clear
from tracker.compiling.decorators import inlined, kernel, require
from tracker.compiling.vectors import LANES, add_to_rows, added, count_of, load, singles, spread, where
from tracker.kernels.maths import ZERO, exp
from tracker.kernels.selection import FAMILIES, largest, total

Array = NDArray[Any]
CENTRE = -1
_TABLES = 4  # Copies of each family's sums: as many as the cycles that one addition takes.
_COPIES = (np.arange(LANES) % _TABLES * FAMILIES).astype(np.uint32)


@inlined
def check_sums(sums: Array) -> None:
    require(sums.shape[1] > 0 and len(sums) == sums.shape[1] + FAMILIES + 1)


@inlined
def _heaviest(log_weights: Array) -> int:
    """The index of the largest, ignoring NaN."""
    best, tops = 0, load(log_weights[:0], 0, -np.inf)
    for start in range(0, len(log_weights), LANES):
        values = load(log_weights, start, -np.inf)
        if count_of(values > tops):  # After the first few vectors it seldom is.
            for i in range(start, min(start + LANES, len(log_weights))):
                best = (
                    i
                    if log_weights[i] > log_weights[best] or log_weights[best] != log_weights[best]
                    else best
                )
            tops = spread(log_weights[best])
    return best


@inlined
def _exponentiate(log_weights: Array, shift: Any, weights: Array) -> f32:
    squares = ZERO
    for i in range(len(weights)):
        excess = f32(log_weights[i] - shift)
        # Flushing the negligible to zero keeps slow subnormal numbers out, and NaN fails the test too.
        weight = exp(excess) if excess > f32(-40) else ZERO
        weights[i] = weight
        squares += weight * weight
    return squares


@inlined
def _add_four_rows(states: Array, start: int, best: int, labels: Array, weights: Array, sums: Array) -> None:
    """All the sums in one pass. Relatives mostly sit together, and a run of them is summed as vectors."""
    ps, qs, rs, ss = states[0, start:], states[1, start:], states[2, start:], states[3, start:]
    centre = states[0, best], states[1, best], states[2, best], states[3, best]
    tables, family = np.zeros(_TABLES * FAMILIES * 8, f32), labels[0] >> 24
    pp = pq = pr = p_s = qq = qr = q_s = rr = r_s = s_s = mass = run_p = run_q = run_r = run_s = zero = (
        spread(ZERO)
    )
    for i in range(0, len(weights), LANES):
        weight, families = load(weights, i, 0), load(labels, i, 0) >> 24
        p, q = _deviations(ps, i, centre[0], weight), _deviations(qs, i, centre[1], weight)
        r, s = _deviations(rs, i, centre[2], weight), _deviations(ss, i, centre[3], weight)
        wp, wq, wr, ws = weight * p, weight * q, weight * r, weight * s
        pp, pq, pr, p_s = pp + wp * p, pq + wp * q, pr + wp * r, p_s + wp * s
        qq, qr, q_s = qq + wq * q, qr + wq * r, q_s + wq * s
        rr, r_s, s_s = rr + wr * r, r_s + wr * s, s_s + ws * s
        if count_of(families == family) == LANES:
            mass, run_p, run_q, run_r, run_s = mass + weight, run_p + wp, run_q + wq, run_r + wr, run_s + ws
        elif count_of(families == labels[i] >> 24) == LANES:
            _end_run(sums[5 + family], mass, run_p, run_q, run_r, run_s)
            family, mass, run_p, run_q, run_r, run_s = labels[i] >> 24, weight, wp, wq, wr, ws
        else:
            add_to_rows(tables, families + load(_COPIES, 0, 0), wp, wq, wr, ws, weight)
    _end_run(sums[5 + family], mass, run_p, run_q, run_r, run_s)
    for place, moment in enumerate(
        (pp, pq, pr, p_s, zero, qq, qr, q_s, zero, zero, rr, r_s, zero, zero, zero, s_s)
    ):
        sums[1 + place // 4, 1 + place % 4] = added(moment)
    for copy in range(1, _TABLES):
        other = tables[copy * FAMILIES * 8 :]
        for i in range(FAMILIES * 8):
            tables[i] += other[i]
    for family in range(FAMILIES):
        sums[5 + family, 0] += tables[8 * family + 4]
        for column in range(4):
            sums[5 + family, column + 1] += tables[8 * family + column]


@inlined
def _deviations(values: Array, start: int, centre: Any, weights: Any) -> Any:
    return where(weights > 0, singles(load(values, start, 0) - centre), 0)


@inlined
def _end_run(sums: Array, mass: Any, p: Any, q: Any, r: Any, s: Any) -> None:
    for column, run in enumerate((mass, p, q, r, s)):
        sums[column] += added(run)


@inlined
def _add_any_rows(block: Array, start: int, best: int, labels: Array, weights: Array, sums: Array) -> None:
    rows = sums.shape[1] - 1
    deviations = np.empty((rows, len(weights)))
    for i in range(len(weights)):
        sums[rows + 1 + (labels[i] >> 24), 0] += weights[i]
    for row in range(rows):
        values, own = block[row, start:], deviations[row]
        for i in range(len(weights)):
            own[i] = values[i] - block[row, best] if weights[i] > ZERO else 0.0
        for i in range(len(weights)):
            sums[rows + 1 + (labels[i] >> 24), row + 1] += weights[i] * own[i]
        for other in range(row + 1):
            others, moment = deviations[other], 0.0
            for i in range(len(weights)):
                moment += weights[i] * own[i] * others[i]
            sums[other + 1, row + 1] = moment


@kernel(nogil=True)
def weigh(states: Array, log_weights: Array, start: int, weights: Array, labels: Array, sums: Array) -> float:
    """Fill the weights and sums of a chunk stored at column `start`. Returns the log weight that became 1."""
    size, rows = len(log_weights), sums.shape[1] - 1
    check_sums(sums)
    require(
        rows <= len(states) and 0 <= start < start + size <= min(states.shape[1], len(weights), len(labels))
    )
    weights, labels = weights[start : start + size], labels[start : start + size]
    require(largest(labels) >> 24 < FAMILIES)
    heaviest = _heaviest(log_weights)
    best = start + heaviest
    clear(sums)
    sums[CENTRE, 0] = _exponentiate(log_weights, log_weights[heaviest], weights)
    if rows == 4:
        _add_four_rows(states, start, best, labels, weights, sums)
    else:
        _add_any_rows(states, start, best, labels, weights, sums)
    for column in range(rows + 1):
        sums[0, column] = total(sums[rows + 1 : CENTRE, column])
    for row in range(rows):
        sums[CENTRE, row + 1] = states[row, best]
    return float(log_weights[heaviest]) if sums[0, 0] > 0.0 else -math.inf


@kernel
def summarise(sums: Array, mean: Array, cov: Array, variance: Array) -> tuple[float, float]:
    """Fill the moments and the sum of squared family deviations. Returns effective size and families.

    Deviations are taken from the estimated mean, which a heavy family pulls towards itself; dividing by one
    less the family's share undoes that.
    """
    check_sums(sums)
    require(len(mean) == len(variance) == len(cov) == cov.shape[1] == sums.shape[1] - 1)
    width, mass = sums.shape[1], sums[0, 0]
    per_mass, concentration = 1 / mass, 0.0
    for row in range(1, width):
        offset, variance[row - 1] = sums[0, row] * per_mass, 0.0
        mean[row - 1] = sums[CENTRE, row] + offset
        for other in range(row, width):
            moment = (sums[row, other] - offset * sums[0, other]) * per_mass
            cov[row - 1, other - 1] = cov[other - 1, row - 1] = max(moment, 0.0) if other == row else moment
    for family in range(width, width + FAMILIES):
        share = sums[family, 0] * per_mass
        concentration, undoing = concentration + share * share, 1 / max(1.0 - share, 1e-3)
        for row in range(1, width if share else 0):
            deviation = (sums[family, row] - share * sums[0, row]) * per_mass
            variance[row - 1] += deviation * deviation * undoing
    return mass * mass / sums[CENTRE, 0], 1.0 / concentration
