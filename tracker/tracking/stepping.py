"""The usual step and the usual refinement, as one compiled call that releases the GIL.

It calls the same kernels as the engines and the `Planner` do, in the same order, so either side gives the
same bytes. Where it meets anything unusual it stops, and `Window` takes that one thing on: a start, a new
plane, heights, SQMC, Metropolis steps, a fixed lag, a block for several threads, or a need for memory.
"""

import math

import numpy as np

from tracker.filters.block import COMPILED_CHUNK_SIZE, MULTIPLE_TRY, accept, chunk_count, chunk_start
from tracker.kernels import selection
from tracker.kernels.arrays import clear
from tracker.kernels.compiling import brief_kernel, kernel, subroutine
from tracker.kernels.random import ACCEPT, PICK, RESAMPLE
from tracker.models import step_builder
from tracker.models.cloud import sample_size
from tracker.models.geodesy import RECENTRE_M
from tracker.models.motion import X, Y
from tracker.models.step import propagate_and_weigh
from tracker.tracking import planning
from tracker.tracking.describing import describe
from tracker.tracking.scan import BY_BANK, BY_SMC, BY_SQMC, Scan
from tracker.tracking.variance_carryover import carry, hand_down
from tracker.tracking.window_state import NO_CLOUD, WindowState

DONE, NEEDS_PLAN, NEEDS_ANSWER, NEEDS_BLOCK = range(4)
_FEWEST_AT_REST = 8192  # Fewer particles than this cannot show that `precision` is met.
_FEWEST_SHARED = 4 * COMPILED_CHUNK_SIZE  # A smaller block is over before a second thread has woken.


@kernel
def advance(state: WindowState, proposals: float) -> int:
    """Answer every scan, refine by this many proposals, and sum up the newest. Returns what it needs."""
    history, schedule, state.worked = state.history, state.schedule, 0
    while state.is_answering or history.count < state.count:
        if not (state.is_answering or _plan(state)):
            return NEEDS_PLAN
        if not _answer(state, state.scan(history.count - 1)):
            return NEEDS_ANSWER
    while state.worked < proposals and not _is_done(state):
        serial, count = schedule.next_block(history)
        state.cloud_serial = NO_CLOUD  # Whichever level gets the block, the newest's log likelihood changes.
        if not _draw_block(state, state.scan(serial - history.dropped), count):
            return NEEDS_BLOCK
        state.worked += count
    state.is_current, state.is_resting = True, _is_done(state)
    if state.count and (state.is_resting or not proposals):  # An estimate will be wanted next.
        scan, cloud = state.scan(state.count - 1), state.cloud
        if _take_cloud(state, scan) and not (
            state.is_described or scan.plane.is_geographic or scan.step.height_rows
        ):
            describe(scan, cloud, cloud.mean[X], cloud.mean[Y], 0.0, 0.0, (0.0, 0.0, 0.0), state.description)
            state.is_described = True
    return DONE


@subroutine
def _plan(state: WindowState) -> bool:
    """Predict, gate the measurements, work out the terms, and judge the track's health."""
    index, settings, cloud, prediction = state.history.count, state.settings, state.cloud, state.prediction
    if not index:
        return False
    before, scan = state.scan(index - 1), state.scan(index)
    if (
        scan.restart
        or scan.has_elevations
        or before.step.height_rows
        or not scan.plane.equals(before.step.plane)
    ):
        return False
    if not (_take_cloud(state, before) and planning.foresee(settings, before, cloud, scan, prediction)):
        return False
    if scan.plane.is_geographic and math.hypot(prediction.x, prediction.y) > RECENTRE_M - 1:
        return False
    step_builder.follow(prediction, cloud, before.step, scan.step, settings.regularises)
    step_builder.add_measurements(scan.readings, scan.step, scan.time - before.time, False, False)
    planning.judge(before, cloud, scan)
    open_level(state, False)
    return True


@brief_kernel
def open_level(state: WindowState, first: bool) -> None:
    """For the scan that has just been planned."""
    scan, settings = state.scan(state.history.count), state.settings
    state.history.open_level(first)
    state.is_answering = True
    clear(scan.carryover)
    if not first:
        lag_shortens = (
            scan.level.label_ages.renewed and not settings.has_fixed_lag and scan.drawn_by != BY_SQMC
        )
        gap_s = scan.time - state.scan(state.history.count - 2).time
        hand_down(state.cloud, state.prediction, scan.step, gap_s, lag_shortens, scan.carryover)
    if scan.drawn_by == BY_BANK:
        state.schedule.budget = scan.budget


@subroutine
def _answer(state: WindowState, scan: Scan) -> bool:
    """Give the newest level its first particles."""
    if scan.drawn_by == BY_BANK:
        count = state.schedule.answer_block(state.history)
        while count:
            if not _draw_block(state, scan, count):
                return False
            count = state.schedule.answer_block(state.history)
    elif scan.drawn_by != BY_SMC or not _draw_block(
        state, scan, min(scan.budget, state.schedule.max_particles)
    ):
        return False
    state.is_answering, state.first_proposals = False, state.first_proposals + scan.level.proposals
    return True


@subroutine
def _draw_block(state: WindowState, scan: Scan, count: int) -> bool:
    """Resample, propagate, weigh and accept. The bank balances its blocks, and SMC has only one."""
    history, level, chunks = state.history, scan.level, chunk_count(count, COMPILED_CHUNK_SIZE)
    by_bank = scan.drawn_by == BY_BANK or level.size > 0
    if not _is_usual(state, scan, count, chunks) or (by_bank and not state.settings.steps_by_blocks):
        return False
    parent, offset, chance = history.parent(level), history.offset(level, RESAMPLE, 0), 0.0
    if by_bank:
        state.schedule.discount_stale(history, level)
        parent.fill_pool(offset)
        offset, chance = history.offset(level, PICK, 0), history.offset(level, ACCEPT, level.size)
    sums, shifts = np.empty((chunks, len(level.sums), level.sums.shape[1])), np.empty(chunks)
    for chunk in range(chunks):
        low, high = chunk_start(count, chunks, chunk), chunk_start(count, chunks, chunk + 1)
        ancestors = level.particles.ancestors[level.size + low : level.size + high]
        if by_bank:
            selection.pick_balanced(parent.pool, level.size, low, count, offset, ancestors)
        else:
            selection.systematic(parent.particles.weights, parent.chunks, low, count, offset, ancestors)
        shifts[chunk] = propagate_and_weigh(
            history, level, scan.step, level.size + low, level.size + high, sums[chunk]
        )
    level.add_evidence(
        count, accept(level, level.particles.states, sums, shifts, count, MULTIPLE_TRY, chance)
    )
    return True


@subroutine
def _is_usual(state: WindowState, scan: Scan, count: int, chunks: int) -> bool:
    level = scan.level
    if level.first or not scan.step.is_usual or (state.settings.threads > 1 and count >= _FEWEST_SHARED):
        return False
    has_rows = len(level.particles.states) == scan.step.state_dim
    return (
        has_rows
        and level.size + count <= level.particles.room
        and level.chunk_count + chunks <= len(level.chunk_room)
    )


@subroutine
def _take_cloud(state: WindowState, scan: Scan) -> bool:
    level = scan.level
    if state.cloud_serial != level.serial:
        needed = len(level.particles.states) * sample_size(level)
        if state.settings.has_fixed_lag or not level.has_weight or needed > len(state.cloud.room):
            return False
        state.cloud.take_level(state.history, level)
        complete_cloud(state, scan)
    return True


@brief_kernel
def complete_cloud(state: WindowState, scan: Scan) -> None:
    """Once it has the summary and the sample of the scan's level."""
    state.cloud.complete(scan.step)
    carry(scan.carryover, state.cloud)
    state.cloud_serial, state.has_heights, state.is_described = scan.level.serial, False, False


@brief_kernel
def error(state: WindowState) -> float:
    """The Monte Carlo error of the newest position, as a share of its posterior spread."""
    level = state.history.newest
    level.sum_up()
    cov, mc_var, share = (
        level.table[:-2],
        level.table[-1],
        0.25 / level.ess,
    )  # A few families can agree by chance.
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
