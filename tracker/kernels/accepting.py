"""The accept step: share a block's mass between its proposals and the state that the level's chain holds.

Each level of the bank is a Markov chain. What it holds between blocks is one `CHAIN_STATE` record. SMC draws
a single block, when nothing is held, so its proposals get all the mass.
"""

import math

from tracker.compiling.decorators import inlined, kernel, require
from tracker.compiling.records import Record
from tracker.kernels.random import ACCEPT, uniform
from tracker.kernels.selection import FAMILIES, Array, check_chunks, skip
from tracker.kernels.weighing import CENTRE, check_sums


class ChainState(Record):
    """The held state's column (-1 if none) and log weight, and how many of the chain's steps were moves."""

    held: int
    log_weight: float
    moves: float
    steps: float


CHAIN_STATE = ChainState.dtype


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
    require(0 <= index < chunks[-1].stop and labels[index] >> 24 < FAMILIES)
    chunk, width = 0, sums.shape[1]
    while chunks[chunk].stop <= index:
        chunk += 1
    scale = chunks[chunk].scale
    before = weights[index] * scale
    weights[index] += mass / scale
    mass = weights[index] * scale - before
    chunks[chunk].mass += mass
    sums[CENTRE, 0] += mass * (mass + 2.0 * before)
    for row in range(width):
        deviation = states[row - 1, index] - sums[CENTRE, row] if row else 1.0
        sums[width + (labels[index] >> 24), row] += mass * deviation
        for other in range(max(row, 1), width):
            sums[row, other] += mass * deviation * (states[other - 1, index] - sums[CENTRE, other])
    sums[0, 0] += mass


@inlined
def _hold(weights: Array, chunks: Array, shifts: Array, target: float, chain: ChainState) -> None:
    """Move the chain to the proposal at which the last block's running mass passes `target`."""
    first = len(chunks) - len(shifts)
    for chunk in range(first, len(chunks)):
        if target < chunks[chunk].mass:
            start, stop = chunks[chunk - 1].stop if chunk else 0, chunks[chunk].stop
            start, position = skip(weights, start, stop, -target, chunks[chunk].scale)
            for i in range(start, stop):
                position += weights[i] * chunks[chunk].scale
                if position > 0.0:
                    chain.held, chain.log_weight = i, math.log(weights[i]) + shifts[chunk - first]
                    return
        target -= chunks[chunk].mass


@kernel
def merge_block(
    parts: Array, shifts: Array, size: int, held_share: float, chance: float,
    states: Array, weights: Array, labels: Array, chunks: Array, sums: Array, chain_state: Array,
) -> float:  # fmt: skip
    """Add a block of `size` proposals, whose chunks are the table's last, as a mass of `size`.

    `parts` and `shifts` hold what `weigh` gave for each chunk.
    With a negative `held_share` this is the multiple-try step: the held state and the proposals share the
    mass in proportion to their weights, and `chance` chooses the next held state in the same proportion.
    Otherwise the held state gets that share. Returns the log of the proposals' mean weight.
    """
    check_sums(sums)
    check_chunks(chunks, min(states.shape[1], len(weights), len(labels)))
    require(parts.shape == (len(shifts), len(sums), sums.shape[1]) and len(shifts) <= len(chunks))
    require(sums.shape[1] - 1 <= len(states) and len(chain_state) == 1)
    chain, top = chain_state[0], -math.inf
    for shift in shifts:
        top = max(top, shift)
    proposed = 0.0
    for chunk in range(len(shifts)):
        proposed += parts[chunk, 0, 0] * math.exp(shifts[chunk] - top) if shifts[chunk] > -math.inf else 0.0
    log_proposed = top + math.log(proposed) if proposed > 0.0 else -math.inf
    held, multiple_try = chain.held, held_share < 0.0
    if multiple_try:
        odds = math.exp(min(log_proposed - chain.log_weight, 700.0))
        held_share = 1.0 / (1.0 + odds) if held >= 0 else 0.0
        chain.moves += size * (1.0 - held_share)
        chain.steps += size
    for chunk in range(len(shifts)):
        scale = 0.0
        if shifts[chunk] > -math.inf:
            scale = size * (1.0 - held_share) * math.exp(shifts[chunk] - log_proposed)
            _fold(sums, parts[chunk], scale)
        row = len(chunks) - len(shifts) + chunk
        chunks[row].scale, chunks[row].mass = scale, scale * parts[chunk, 0, 0]
    if multiple_try:
        _hold(weights, chunks, shifts, chance * size, chain)
    if held_share > 0.0:
        _repeat(held, size * held_share, states, weights, labels, chunks, sums)
    return log_proposed - math.log(size)


@kernel
def discount(factor: float, chunks: Array, sums: Array) -> None:
    """Scale all the mass that a level holds."""
    check_sums(sums)
    for chunk in range(len(chunks)):
        chunks[chunk].scale *= factor
        chunks[chunk].mass *= factor
    for row in range(len(sums) - 1):
        for column in range(sums.shape[1]):
            sums[row, column] *= factor
    sums[CENTRE, 0] *= factor * factor


@kernel(nogil=True)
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
