"""Plan a scan from the cloud before it: predict, gate, work out the terms, and judge the track's health."""

import math

from tracker.compiling.arrays import clear
from tracker.compiling.decorators import kernel, subroutine
from tracker.models import geometry, kinds, step_builder
from tracker.models.geodesy import RECENTRE_M
from tracker.models.height_builder import plan_height
from tracker.models.kinds.shared import range_m
from tracker.models.motion.transition import X, Y
from tracker.models.step_builder import Prediction
from tracker.tracking.scans import recovery
from tracker.tracking.scans.scan import BY_BANK, BY_SQMC, Scan
from tracker.tracking.scans.variance_carryover import hand_down
from tracker.tracking.step.calibrating import fill_inputs
from tracker.tracking.step.state import DONE, NEEDS_PLANE, NEEDS_START, WindowState

_FORGOTTEN_RANGES = 10.0  # A gap that spreads the prediction over this many ranges leaves nothing to keep.
_WIDEST_STEP_M = 1e9  # Beyond this float32 holds no position, even for the textbook model.
_WIDEST_CLOUD_M = 1e10  # Jitter can widen a cloud that nothing bounds, until its squares overflow float32.
_BOTTLENECK, _DOUBTFUL_SCANS = 16, 16  # So few particles leave an error that genealogy is slow to see.
_RENEWAL_SCANS = 32  # Uneven gaps make one step's renewal a poor guide, so it is averaged.


@subroutine
def plan(state: WindowState) -> int:
    """The oldest scan that has no level. Returns what it needs, if it could not open one."""
    index, cloud, prediction = state.history.count, state.cloud, state.prediction
    before, scan, is_placed, state.is_placed = (
        state.scan(index - 1),
        state.scan(index),
        state.is_placed,
        False,
    )
    if not index or scan.restart or not state.take_cloud(before):
        return NEEDS_START
    if not (is_placed or scan.plane.equals(before.step.plane)):
        state.recentres = False
        return NEEDS_PLANE
    fill_inputs(state.settings, scan)
    step_builder.predict(cloud, before.step, scan.step, prediction)
    if not is_placed:
        if _is_lost(state, before, scan):
            return NEEDS_START
        if scan.plane.is_geographic and math.hypot(prediction.x, prediction.y) > RECENTRE_M:
            state.recentres = True
            return NEEDS_PLANE
        scan.step.turn = 0.0
    step_builder.follow(prediction, cloud, before.step, scan.step, state.settings.regularises)
    scan.renewal = before.renewal + (scan.step.renewal - before.renewal) / min(
        before.health.age, _RENEWAL_SCANS
    )
    narrowed = cloud.ess < _BOTTLENECK and cloud.is_collapsed
    scan.doubt, scan.reacquired = _DOUBTFUL_SCANS if narrowed else max(before.doubt - 1, 0), False
    scan.health.take(before.health)
    open_level(state, scan.time - before.time, False, True)
    return DONE


@subroutine
def _is_lost(state: WindowState, before: Scan, scan: Scan) -> bool:
    """Whether the cloud is of no more use. One that is spread over all ranges has few particles at any."""
    settings, cloud, step_m = state.settings, state.cloud, state.prediction.step_m
    if step_m > _WIDEST_STEP_M or cloud.spread_m > _WIDEST_CLOUD_M:
        return True
    reach_m = range_m(scan.step.detections[0], cloud.mean[X], cloud.mean[Y]) + cloud.spread_m
    gains_range = not (before.health.ranged or settings.has_prior) and scan.step.gives_range
    return settings.restarts and (step_m > _FORGOTTEN_RANGES * reach_m or before.health.lost or gains_range)


@kernel
def open_level(state: WindowState, gap_s: float, first: bool, is_predicted: bool) -> None:
    """For the next scan, whose step has its motion. Only a start without a prior is not predicted."""
    scan, prediction, cloud = state.scan(state.history.count), state.prediction, state.cloud
    step = scan.step
    scan.is_range_open = state.settings.learns_scale
    step_builder.add_place_errors(step)
    plan_height(cloud, step, gap_s, prediction)
    _gate(scan, prediction, is_predicted)
    step_builder.add_measurements(scan.readings, prediction, step)
    step_builder.complete(step, gap_s, first, not is_predicted)
    scan.health.note(scan.readings, step)
    scan.surprised = recovery.is_surprised(scan)
    state.history.open_level(first)
    state.is_answering, scan.is_shed = True, False
    clear(scan.carryover)
    if not first:
        lag_shortens = (
            scan.level.label_ages.renewed and not state.settings.has_fixed_lag and scan.drawn_by != BY_SQMC
        )
        hand_down(cloud, prediction, step, gap_s, lag_shortens, scan.carryover)
    if scan.drawn_by == BY_BANK:
        state.schedule.budget = scan.budget
        if not first:
            step_builder.plan_look_ahead(cloud, step)


@subroutine
def _gate(scan: Scan, prediction: Prediction, is_predicted: bool) -> None:
    step, height, message = scan.step, scan.step.height, scan.readings[0]
    for index in range(len(scan.readings)):
        reading, detection = scan.readings[index], step.detections[index]
        uses_height, message = kinds.USES_HEIGHT[detection.kind], message if reading.follows else reading
        reading.missed = (not height.fresh if uses_height else is_predicted) and geometry.misses(
            detection, step.origin_x, step.origin_y, prediction.z, prediction.position_cov
        )
        message.missed |= reading.missed
        if uses_height:
            height.miss_run = height.miss_run + 1 if reading.missed else 0
