"""The filter's step, for every model: resample, propagate, weigh, accept.

This is the step of SIMCMC (Brockwell, Del Moral and Doucet, section 2.1), for a block of proposals at once.
On an empty level nothing is held, so every proposal keeps its weight, and that is a step of SMC.

Python interprets it for a user's model, and a track's kernel compiles it in.
"""

from typing import NamedTuple, Protocol

from tracker.compiling.decorators import kernel, require, subroutine
from tracker.filters.history import LevelHistory
from tracker.filters.level import Level
from tracker.filters.model import Array
from tracker.kernels import accepting, selection
from tracker.kernels.random import ACCEPT, PICK, RESAMPLE

MULTIPLE_TRY = -1.0  # As a `held_share`: let the weights decide it.
FROM_WEIGHTS, FROM_POOL, CHOSEN = range(3)


class Ancestry(NamedTuple):
    """Where a block of `size` proposals gets its ancestors, and the uniform number that places them."""

    size: int = 0
    source: int = CHOSEN
    offset: float = 0.0
    favoured: bool = False


class Proposal(Protocol):
    """A model as the step uses it. `Block` is one for a user's model, and `TrackProposal` for a track."""

    def favours(self, level: Level) -> bool:
        """Whether parents are resampled by other weights than their own, as in an auxiliary filter."""

    def favoured_weights(self, level: Level) -> tuple[Array, Array]:
        """Those weights, and their table of chunks."""

    def draw(self, level: Level, ancestry: Ancestry) -> tuple[Array, Array]:
        """For each chunk: `choose_ancestors`, propagate them, and weigh. Returns their sums and shifts."""


@subroutine
def draw_block(
    history: LevelHistory, level: Level, count: int, is_only_block: bool, proposal: Proposal
) -> None:
    """Add `count` proposals to a level that has room for them."""
    ancestry = resample(history, level, count, is_only_block, proposal)
    sums, shifts = proposal.draw(level, ancestry)
    chance = history.offset(level, ACCEPT, level.size)
    log_mean_weight = accept(level, level.particles.states, sums, shifts, count, MULTIPLE_TRY, chance)
    level.add_evidence(count, log_mean_weight)


@subroutine
def resample(
    history: LevelHistory, level: Level, count: int, is_only_block: bool, proposal: Proposal
) -> Ancestry:
    """Systematically. Several blocks pick from one pool, so that together they are a systematic sample."""
    if level.first:
        return Ancestry(count, CHOSEN, 0.0, False)
    parent, favoured, offset = (
        history.parent(level),
        proposal.favours(level),
        history.offset(level, RESAMPLE, 0),
    )
    weights, chunks = parent.particles.weights, parent.chunks
    if favoured and (is_only_block or not parent.pooled):
        weights, chunks = proposal.favoured_weights(level)
    if not is_only_block:
        if not parent.pooled:
            parent.fill_pool(weights, chunks, offset)
        return Ancestry(count, FROM_POOL, history.offset(level, PICK, 0), favoured)
    if favoured:
        selection.systematic(weights, chunks, 0, count, offset, level.particles.ancestors[:count])
    return Ancestry(count, CHOSEN if favoured else FROM_WEIGHTS, offset, favoured)


@subroutine
def choose_ancestors(history: LevelHistory, level: Level, ancestry: Ancestry, start: int, stop: int) -> None:
    """Of the level's columns from `start` to `stop`."""
    (count, source, offset, _), first, out = (
        ancestry,
        start - level.size,
        level.particles.ancestors[start:stop],
    )
    if source == FROM_POOL:
        selection.pick_balanced(history.parent(level).pool, level.size, first, count, offset, out)
    elif source == FROM_WEIGHTS:
        parent = history.parent(level)
        selection.systematic(parent.particles.weights, parent.chunks, first, count, offset, out)


@subroutine
def chunk_count(count: int, largest: int) -> int:
    """Even, so that two threads finish together. The thread count must not change a result."""
    return 1 if count <= largest else 2 * -(-count // (2 * largest))


@subroutine
def chunk_start(count: int, chunks: int, chunk: int) -> int:
    return count * chunk // chunks


@kernel
def accept(
    level: Level, states: Array, parts: Array, shifts: Array, count: int, held_share: float, chance: float
) -> float:
    """Add a weighed block to the level whose `states` these are, as `accepting.merge_block` says."""
    chunks, into = len(shifts), level.particles
    require(0 <= level.chunk_count <= len(level.chunk_room) - chunks)
    for chunk in range(chunks):
        level.chunk_room[level.chunk_count + chunk].stop = level.size + chunk_start(count, chunks, chunk + 1)
    level.chunk_count, level.pooled, level.is_summed = level.chunk_count + chunks, 0, False
    level.size, level.proposals, level.blocks = level.size + count, level.proposals + count, level.blocks + 1
    return accepting.merge_block(
        parts, shifts, count, held_share, chance,
        states, into.weights, into.labels, level.chunks, level.sums, level.chain_state,
    )  # fmt: skip
