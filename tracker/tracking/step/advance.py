"""A track's step and its refinement, as one compiled call that releases the GIL.

It stops for what only Python can do, and `Window` then calls it again: start a track, ask PROJ for a new
plane, allocate memory, or run an engine that is written in Python.
"""

import math

from tracker.compiling.decorators import kernel, subroutine
from tracker.filters.step import chunk_count, draw_block
from tracker.models.motion.transition import X, Y
from tracker.tracking.estimates.figures import describe
from tracker.tracking.scans.scan import BY_BANK, BY_SQMC, Scan
from tracker.tracking.step.planning import plan
from tracker.tracking.step.proposal import CHUNK_SIZE, TrackProposal
from tracker.tracking.step.state import DONE, NEEDS_BLOCK, NO_CLOUD, WindowState

_FEWEST_AT_REST = 8192  # Fewer particles than this cannot show that `precision` is met.


@kernel(nogil=True)
def advance(proposal: TrackProposal, proposals: float) -> int:
    """Answer every scan, refine by this many proposals, and sum up the newest. Returns what it needs."""
    state = proposal.state
    history, schedule, state.worked = state.history, state.schedule, 0
    while True:
        need = plan(state) if not state.is_answering and history.count < state.count else DONE
        if need:
            return need
        if state.is_answering:
            index, count = history.count - 1, _answer_block(state)
        elif state.worked < proposals and not _is_done(state):
            serial, count = schedule.next_block(history)
            index, state.cloud_serial = serial - history.dropped, NO_CLOUD  # The log likelihood changes.
        else:
            break
        scan = state.scan(index)
        if not count:
            state.is_answering, state.first_proposals = False, state.first_proposals + scan.level.proposals
            continue
        if not (is_compiled(state, scan) and _has_room(scan, count)):
            state.block_index, state.block_count = index, count
            return NEEDS_BLOCK
        by_bank = scan.is_next_block_the_banks
        if by_bank:
            schedule.discount_stale(history, scan.level)
        draw_block(
            history, scan.level, count, not by_bank or schedule.fills_at_once(scan.level, count), proposal
        )
        state.worked += 0 if state.is_answering else count
    state.is_current, state.is_resting = True, _is_done(state)
    if state.count and (state.is_resting or not proposals):  # An estimate will be wanted next.
        _describe_newest(state)
    return DONE


@subroutine
def _answer_block(state: WindowState) -> int:
    """How many proposals the newest level's first answer gets next, or 0 once it is complete."""
    scan = state.scan(state.history.count - 1)
    if scan.drawn_by == BY_BANK:
        return state.schedule.answer_block(state.history)
    return 0 if scan.level.blocks else min(scan.budget, state.schedule.max_particles)


@subroutine
def is_compiled(state: WindowState, scan: Scan) -> bool:
    """Whether its next block is the kernel's. First particles, SQMC and Metropolis steps are Python's."""
    by_blocks = state.settings.steps_by_blocks if scan.is_next_block_the_banks else scan.drawn_by != BY_SQMC
    return by_blocks and not scan.level.first


@subroutine
def _has_room(scan: Scan, count: int) -> bool:
    level, memory = scan.level, scan.level.particles
    fits = level.size + count <= memory.room and len(memory.states) == scan.step.state_dim
    return fits and level.chunk_count + chunk_count(count, CHUNK_SIZE) <= len(level.chunk_room)


@subroutine
def _describe_newest(state: WindowState) -> None:
    """Unless Python must first place it on the globe, or trace a fixed lag."""
    scan, cloud = state.scan(state.count - 1), state.cloud
    if state.take_cloud(scan) and not (
        state.is_described or scan.step.plane.is_geographic or state.settings.has_fixed_lag
    ):
        describe(scan, cloud, cloud.mean[X], cloud.mean[Y], 0.0, 0.0, state.description)
        state.list_levels(state.count - 1)
        state.is_described = True


@kernel
def error(state: WindowState) -> float:
    """The Monte Carlo error of the newest position, as a share of its posterior spread."""
    level = state.history.newest
    level.sum_up()
    cov, mc_var = level.table[:-2], level.table[-1]
    share = 0.25 / level.ess  # A few families can agree by chance.
    for axis in (X, Y):
        if cov[axis, axis] > 0:
            share = max(share, mc_var[axis] / cov[axis, axis])
    return math.sqrt(share)


@subroutine
def _is_done(state: WindowState) -> bool:
    """Whether the newest scan can take no more work, or needs none."""
    if state.schedule.is_full(state.history) or state.scan(state.count - 1).drawn_by != BY_BANK:
        return True
    precision = state.settings.precision
    return precision > 0 and state.history.newest.size >= _FEWEST_AT_REST and error(state) <= precision
