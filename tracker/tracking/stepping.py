"""The usual step and the usual refinement, as one compiled call that releases the GIL.

Where it meets anything unusual it stops, and `Window` takes that one thing on: a start, a new plane, heights,
SQMC, Metropolis steps, a fixed lag or a need for memory. It plans with the same kernels as the `Planner`, in
the same order, so either gives the same bytes.
"""

import math

from tracker.compiling.arrays import clear
from tracker.compiling.decorators import kernel, subroutine
from tracker.models import step_builder
from tracker.models.cloud import sample_size
from tracker.models.geodesy import RECENTRE_M
from tracker.models.motion import X, Y
from tracker.tracking import planning
from tracker.tracking.blocks import DRAWN, NO_ROOM, UNUSUAL, Job, draw_block
from tracker.tracking.describing import describe
from tracker.tracking.scan import BY_BANK, BY_SQMC, Scan
from tracker.tracking.variance_carryover import carry, hand_down
from tracker.tracking.window_state import NO_CLOUD, WindowState

DONE, NEEDS_PLAN, NEEDS_ANSWER, NEEDS_BLOCK, NEEDS_ROOM = range(5)
_FEWEST_AT_REST = 8192  # Fewer particles than this cannot show that `precision` is met.


@kernel(nogil=True)
def advance(state: WindowState, proposals: float, job: Job) -> int:
    """Answer every scan, refine by this many proposals, and sum up the newest. Returns what it needs."""
    history, schedule, state.worked = state.history, state.schedule, 0
    while state.is_answering or history.count < state.count:
        if not (state.is_answering or _plan(state)):
            return NEEDS_PLAN
        outcome = _answer(state, job)
        if outcome != DRAWN:
            return NEEDS_ROOM if outcome == NO_ROOM else NEEDS_ANSWER
    while state.worked < proposals and not _is_done(state):
        serial, count = schedule.next_block(history)
        state.cloud_serial = NO_CLOUD  # Whichever level gets the block, the newest's log likelihood changes.
        outcome = draw_block(state, serial - history.dropped, count, job)
        if outcome != DRAWN:
            return NEEDS_ROOM if outcome == NO_ROOM else NEEDS_BLOCK
        state.worked += count
    state.is_current, state.is_resting = True, _is_done(state)
    if state.count and (state.is_resting or not proposals):  # An estimate will be wanted next.
        scan, cloud = state.scan(state.count - 1), state.cloud
        if _take_cloud(state, scan) and not (
            state.is_described or scan.plane.is_geographic or scan.step.height_rows
        ):
            describe(scan, cloud, cloud.mean[X], cloud.mean[Y], 0.0, 0.0, (0.0, 0.0, 0.0), state.description)
            list_levels(state, state.count - 1)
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


@kernel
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
        if not first:
            step_builder.plan_look_ahead(state.cloud, scan.step)


@subroutine
def _answer(state: WindowState, job: Job) -> int:
    """Give the newest level its first particles. Returns what `draw_block` last did."""
    history, schedule, index = state.history, state.schedule, state.history.count - 1
    scan = state.scan(index)
    if scan.drawn_by == BY_SQMC:
        return UNUSUAL
    by_bank = scan.drawn_by == BY_BANK
    count = schedule.answer_block(history) if by_bank else min(scan.budget, schedule.max_particles)
    while count:
        outcome = draw_block(state, index, count, job)
        if outcome != DRAWN:
            return outcome
        count = schedule.answer_block(history) if by_bank else 0
    state.is_answering, state.first_proposals = False, state.first_proposals + scan.level.proposals
    return DRAWN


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


@kernel
def complete_cloud(state: WindowState, scan: Scan) -> None:
    """Once it has the summary and the sample of the scan's level."""
    state.cloud.complete(scan.step)
    carry(scan.carryover, state.cloud)
    state.cloud_serial, state.has_heights, state.is_described = scan.level.serial, False, False


@kernel
def list_levels(state: WindowState, index: int) -> None:
    """Note how many proposals each level has had, in the window that ends at this scan."""
    description = state.description
    count = description.level_count = min(index + 1, len(description.levels))
    for back in range(count):
        description.levels[-1 - back] = state.scan(index - back).level.proposals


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
