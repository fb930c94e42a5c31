"""Turn a chunk's log weights into weights and sums, and fold finished blocks into a level's sums.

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

from tracker.kernels.compiling import brief_kernel, inlined, kernel, require
from tracker.kernels.maths import ZERO, exp
from tracker.kernels.random import ACCEPT, uniform
from tracker.kernels.selection import FAMILIES, MASS, SCALE, STOP, check_chunks, largest, skip, total
from tracker.kernels.vectors import RUN, add_four, add_run, run_differences

Array = NDArray[Any]
CENTRE = -1
HELD, HELD_LOG_WEIGHT, MOVES, STEPS = range(4)
TILE = 512
_TABLES = 4


@inlined
def _check_sums(sums: Array) -> None:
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
def _add_any_rows(block: Array, best: int, labels: Array, weights: Array, sums: Array) -> None:
    rows = sums.shape[1] - 1
    deviations = np.empty((rows, len(weights)))
    for i in range(len(weights)):
        sums[rows + 1 + (labels[i] >> 24), 0] += weights[i]
    for row in range(rows):
        values, own = block[row], deviations[row]
        for i in range(len(weights)):
            own[i] = values[i] - values[best] if weights[i] > ZERO else 0.0
        for i in range(len(weights)):
            sums[rows + 1 + (labels[i] >> 24), row + 1] += weights[i] * own[i]
        for other in range(row + 1):
            others, moment = deviations[other], 0.0
            for i in range(len(weights)):
                moment += weights[i] * own[i] * others[i]
            sums[other + 1, row + 1] = moment


@kernel
def weigh(
    block: Array, log_weights: Array, start: int, states: Array, weights: Array, labels: Array, sums: Array
) -> float:
    """Store a chunk at column `start` and fill its sums. Returns the log weight that became weight 1."""
    size, rows = len(log_weights), sums.shape[1] - 1
    _check_sums(sums)
    require(rows <= len(block) <= len(states) and block.shape[1] == size)
    require(0 <= start < start + size <= min(states.shape[1], len(weights), len(labels)))
    weights, labels = weights[start : start + size], labels[start : start + size]
    require(largest(labels) >> 24 < FAMILIES)
    for row in range(len(block)):
        source, stored = block[row], states[row, start : start + size]
        for i in range(size):
            stored[i] = source[i]
    best = _heaviest(log_weights)
    sums.reshape(-1)[:] = 0.0
    sums[CENTRE, 0] = _exponentiate(log_weights, log_weights[best], weights)
    if rows == 4:
        weighted, tables = np.empty(4 * TILE, f32), np.zeros(FAMILIES * _TABLES * 8, f32)
        for low in range(0, size, TILE):
            _add_four_rows(block, low, best, weights[low : low + TILE], weighted, sums)
            _add_four_to_families(labels[low : low + TILE], weights[low : low + TILE], weighted, tables)
        for entry in range(FAMILIES * _TABLES):
            for column in range(4):
                sums[5 + entry // _TABLES, column + 1] += tables[8 * entry + column]
                sums[5 + entry // _TABLES, 0] += tables[8 * entry + 4 + column]
    else:
        _add_any_rows(block, best, labels, weights, sums)
    for column in range(rows + 1):
        sums[0, column] = total(sums[rows + 1 : CENTRE, column])
    for row in range(rows):
        sums[CENTRE, row + 1] = block[row, best]
    return float(log_weights[best]) if sums[0, 0] > 0.0 else -math.inf


@inlined
def _fold(sums: Array, part: Array, scale: float) -> None:
    """Add a chunk's sums, moved to the level's centre."""
    width = sums.shape[1]
    if sums[0, 0] == 0.0:
        for row in range(1, width):
            sums[CENTRE, row] = part[CENTRE, row]
    sums[0, 0] += scale * part[0, 0]
    sums[CENTRE, 0] += scale * scale * part[CENTRE, 0]
    for family in range(width, width + FAMILIES):
        sums[family, 0] += scale * part[family, 0]
    for row in range(1, width):
        move = part[CENTRE, row] - sums[CENTRE, row]
        first = part[0, row] + move * part[0, 0]
        sums[0, row] += scale * first
        for other in range(row, width):
            other_move = part[CENTRE, other] - sums[CENTRE, other]
            sums[row, other] += scale * (part[row, other] + move * part[0, other] + other_move * first)
        for family in range(width, width + FAMILIES):
            sums[family, row] += scale * (part[family, row] + move * part[family, 0])


@inlined
def _repeat(
    index: int, mass: float, states: Array, weights: Array, labels: Array, chunks: Array, sums: Array
) -> None:
    """Give a stored particle more mass, so that the repeats of one state stay one family."""
    require(0 <= index < chunks[-1, STOP] and labels[index] >> 24 < FAMILIES)
    chunk, width = 0, sums.shape[1]
    while chunks[chunk, STOP] <= index:
        chunk += 1
    scale = chunks[chunk, SCALE]
    before = weights[index] * scale
    weights[index] += mass / scale
    mass = weights[index] * scale - before
    chunks[chunk, MASS] += mass
    sums[CENTRE, 0] += mass * (mass + 2.0 * before)
    for row in range(width):
        deviation = states[row - 1, index] - sums[CENTRE, row] if row else 1.0
        sums[width + (labels[index] >> 24), row] += mass * deviation
        for other in range(max(row, 1), width):
            sums[row, other] += mass * deviation * (states[other - 1, index] - sums[CENTRE, other])
    sums[0, 0] += mass


@inlined
def _hold(weights: Array, chunks: Array, shifts: Array, target: float, ledger: Array) -> None:
    """Move the chain to the proposal at which the last block's running mass passes `target`."""
    first = len(chunks) - len(shifts)
    for chunk in range(first, len(chunks)):
        if target < chunks[chunk, MASS]:
            start, stop = int(chunks[chunk - 1, STOP]) if chunk else 0, int(chunks[chunk, STOP])
            start, position = skip(weights, start, stop, -target, chunks[chunk, SCALE])
            for i in range(start, stop):
                position += weights[i] * chunks[chunk, SCALE]
                if position > 0.0:
                    ledger[HELD], ledger[HELD_LOG_WEIGHT] = i, math.log(weights[i]) + shifts[chunk - first]
                    return
        target -= chunks[chunk, MASS]


@brief_kernel
def merge_block(
    parts: Array,
    shifts: Array,
    size: int,
    held_share: float,
    chance: float,
    states: Array,
    weights: Array,
    labels: Array,
    chunks: Array,
    sums: Array,
    ledger: Array,
) -> float:
    """Add a block of `size` proposals, whose chunks are the table's last, as a mass of `size`.

    With a negative `held_share` this is the multiple-try step: the held state and the proposals share the
    mass in proportion to their weights, and `chance` chooses the next held state in the same proportion.
    Otherwise the held state gets that share. Returns the log of the proposals' mean weight.
    """
    _check_sums(sums)
    check_chunks(chunks, min(states.shape[1], len(weights), len(labels)))
    require(parts.shape == (len(shifts), len(sums), sums.shape[1]) and len(shifts) <= len(chunks))
    require(sums.shape[1] - 1 <= len(states) and len(ledger) > STEPS)
    top = -math.inf
    for shift in shifts:
        top = max(top, shift)
    proposed = 0.0
    for chunk in range(len(shifts)):
        proposed += parts[chunk, 0, 0] * math.exp(shifts[chunk] - top) if shifts[chunk] > -math.inf else 0.0
    log_proposed = top + math.log(proposed) if proposed > 0.0 else -math.inf
    held, multiple_try = int(ledger[HELD]), held_share < 0.0
    if multiple_try:
        odds = math.exp(min(log_proposed - ledger[HELD_LOG_WEIGHT], 700.0))
        held_share = 1.0 / (1.0 + odds) if held >= 0 else 0.0
        ledger[MOVES] += size * (1.0 - held_share)
        ledger[STEPS] += size
    for chunk in range(len(shifts)):
        scale = 0.0
        if shifts[chunk] > -math.inf:
            scale = size * (1.0 - held_share) * math.exp(shifts[chunk] - log_proposed)
            _fold(sums, parts[chunk], scale)
        row = len(chunks) - len(shifts) + chunk
        chunks[row, SCALE], chunks[row, MASS] = scale, scale * parts[chunk, 0, 0]
    if multiple_try:
        _hold(weights, chunks, shifts, chance * size, ledger)
    if held_share > 0.0:
        _repeat(held, size * held_share, states, weights, labels, chunks, sums)
    return log_proposed - math.log(size)


@brief_kernel
def discount(factor: float, chunks: Array, sums: Array) -> None:
    """Scale all the mass that a level holds."""
    _check_sums(sums)
    require(chunks.shape[1] == 3)
    for chunk in range(len(chunks)):
        chunks[chunk, SCALE] *= factor
        chunks[chunk, MASS] *= factor
    for row in range(len(sums) - 1):
        for column in range(sums.shape[1]):
            sums[row, column] *= factor
    sums[CENTRE, 0] *= factor * factor


@kernel
def metropolis(
    log_weights: Array, first: int, key: int, level: int, held_log_weight: float, visits: Array
) -> tuple[int, int, int]:
    """The paper's step (2.5), once for each proposal. Counts the steps that the chain spends at each.

    Returns the steps spent at the state held before, the moves, and the proposal held now (-1 if none).
    """
    require(len(visits) == len(log_weights))
    stayed, moves, held = 0, 0, -1
    for i in range(len(log_weights)):
        if math.log(uniform(key, level, ACCEPT, first + i) + 1e-300) + held_log_weight < log_weights[i]:
            held, held_log_weight, moves = i, log_weights[i], moves + 1
        if held < 0:
            stayed += 1
        else:
            visits[held] += 1
    return stayed, moves, held


@brief_kernel
def summarise(sums: Array, mean: Array, cov: Array, variance: Array) -> tuple[float, float]:
    """Fill the moments and the sum of squared family deviations. Returns effective size and families.

    Deviations are taken from the estimated mean, which a heavy family pulls towards itself; dividing by one
    less the family's share undoes that.
    """
    _check_sums(sums)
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
