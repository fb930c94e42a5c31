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

from tracker.kernels.arrays import clear
from tracker.kernels.compiling import brief_kernel, inlined, kernel, require
from tracker.kernels.maths import ZERO, exp
from tracker.kernels.selection import FAMILIES, largest, total
from tracker.kernels.vectors import RUN, add_four, add_run, run_differences

Array = NDArray[Any]
CENTRE = -1
TILE = 512  # Particles whose weighted deviations fit the first cache together.
_TABLES = 4  # Copies of each family's sums: as many as the cycles that one addition takes.


@inlined
def check_sums(sums: Array) -> None:
    require(sums.shape[1] > 0 and len(sums) == sums.shape[1] + FAMILIES + 1)


@inlined
def _heaviest(log_weights: Array) -> int:
    """The index of the largest, ignoring NaN. Integer order stands in for float order, which vectorises."""
    best, best_start = np.int32(-(2**31)), 0
    for start in range(0, len(log_weights), 256):
        tile, top = log_weights[start : start + 256], np.int32(-(2**31))
        for i in range(len(tile)):
            bits = f32(tile[i] if tile[i] == tile[i] else f32(-np.inf)).view(np.int32)
            top = max(top, np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF)))
        if top > best:
            best, best_start = top, start
    index = best_start
    for i in range(best_start, min(best_start + 256, len(log_weights))):
        if log_weights[i] > log_weights[index] or log_weights[index] != log_weights[index]:
            index = i
    return index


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
def _add_four_rows(block: Array, start: int, best: int, weights: Array, weighted: Array, sums: Array) -> None:
    """The moments of a tile in one pass. Leaves each particle's four weighted deviations side by side."""
    ps, qs, rs, ss = block[0, start:], block[1, start:], block[2, start:], block[3, start:]
    centre = block[0, best], block[1, best], block[2, best], block[3, best]
    pp = pq = pr = p_s = qq = qr = q_s = rr = r_s = s_s = ZERO
    for i in range(len(weights)):
        weight = weights[i]
        p, q, r, s = (
            f32(ps[i] - centre[0]),
            f32(qs[i] - centre[1]),
            f32(rs[i] - centre[2]),
            f32(ss[i] - centre[3]),
        )
        p, q, r, s = (p, q, r, s) if weight > ZERO else (ZERO, ZERO, ZERO, ZERO)
        wp, wq, wr, ws = weight * p, weight * q, weight * r, weight * s
        weighted[4 * i], weighted[4 * i + 1], weighted[4 * i + 2], weighted[4 * i + 3] = wp, wq, wr, ws
        pp, pq, pr, p_s = pp + wp * p, pq + wp * q, pr + wp * r, p_s + wp * s
        qq, qr, q_s, rr, r_s, s_s = (
            qq + wq * q,
            qr + wq * r,
            q_s + wq * s,
            rr + wr * r,
            r_s + wr * s,
            s_s + ws * s,
        )
    for place, moment in enumerate(
        (pp, pq, pr, p_s, ZERO, qq, qr, q_s, ZERO, ZERO, rr, r_s, ZERO, ZERO, ZERO, s_s)
    ):
        sums[1 + place // 4, 1 + place % 4] += moment


@inlined
def _add_four_to_families(labels: Array, weights: Array, weighted: Array, tables: Array) -> None:
    """Relatives mostly sit together, and a run of them is summed as vectors.

    In a mixed run neighbours use different tables, or each would wait for the last one's addition.
    """
    for start in range(0, len(labels), RUN):
        if start + RUN <= len(labels) and run_differences(labels, start) >> 24 == 0:
            add_run(tables, (labels[start] >> 24) * _TABLES * 8, weights, weighted, start)
            continue
        for i in range(np.uint32(start), np.uint32(min(start + RUN, len(labels)))):
            entry = np.uint64(((labels[i] >> 24) * _TABLES + (i & (_TABLES - 1))) * 8)
            tables[entry + np.uint64(4)] += weights[i]
            add_four(tables, entry, weighted, 4 * i)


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


@kernel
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
        weighted, tables = np.empty(4 * TILE, f32), np.zeros(FAMILIES * _TABLES * 8, f32)
        for low in range(0, size, TILE):
            _add_four_rows(states, start + low, best, weights[low : low + TILE], weighted, sums)
            _add_four_to_families(labels[low : low + TILE], weights[low : low + TILE], weighted, tables)
        for entry in range(FAMILIES * _TABLES):
            for column in range(4):
                sums[5 + entry // _TABLES, column + 1] += tables[8 * entry + column]
                sums[5 + entry // _TABLES, 0] += tables[8 * entry + 4 + column]
    else:
        _add_any_rows(states, start, best, labels, weights, sums)
    for column in range(rows + 1):
        sums[0, column] = total(sums[rows + 1 : CENTRE, column])
    for row in range(rows):
        sums[CENTRE, row + 1] = states[row, best]
    return float(log_weights[heaviest]) if sums[0, 0] > 0.0 else -math.inf


@brief_kernel
def summarise(sums: Array, mean: Array, cov: Array, variance: Array) -> tuple[float, float]:
    """Fill the moments and the sum of squared family deviations. Returns effective size and families.

    Deviations are taken from the estimated mean, which a heavy family pulls towards itself; dividing by one
    less the family's share undoes that.
    """
    check_sums(sums)
    require(len(mean) == len(variance) == len(cov) == cov.shape[1] == sums.shape[1] - 1)
    width, mass = sums.shape[1], sums[0, 0]
    concentration = 0.0
    for family in range(width, width + FAMILIES):
        concentration += (sums[family, 0] / mass) ** 2
    for row in range(1, width):
        offset = sums[0, row] / mass
        mean[row - 1] = sums[CENTRE, row] + offset
        for other in range(row, width):
            moment = sums[row, other] / mass - offset * sums[0, other] / mass
            cov[row - 1, other - 1] = cov[other - 1, row - 1] = max(moment, 0.0) if other == row else moment
        squares = 0.0
        for family in range(width, width + FAMILIES):
            deviation = (sums[family, row] - offset * sums[family, 0]) / mass
            squares += deviation * deviation / max(1.0 - sums[family, 0] / mass, 1e-3)
        variance[row - 1] = squares
    return mass * mass / sums[CENTRE, 0], 1.0 / concentration
