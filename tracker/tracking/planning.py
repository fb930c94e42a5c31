"""Decide how a scan is drawn, from the cloud before or a new start, and judge it against the prediction.

The kernels plan the usual scan. The `Planner` adds what is rare: starts, new planes and heights.
"""

import math

import numpy as np

from tracker.compiling.decorators import kernel, subroutine
from tracker.config.tracking import Prior
from tracker.filters.model import Array
from tracker.models import height_builder, initiation, regularise, step_builder
from tracker.models.climbing import ROWS, ZZ
from tracker.models.cloud import Cloud
from tracker.models.geodesy import RECENTRE_M, Place, turned, unproject
from tracker.models.height import jitter
from tracker.models.inputs import HeightInputs, StatedModel
from tracker.models.measurements import kinds
from tracker.models.measurements.bearing import LineOfBearing
from tracker.models.motion import X, Y
from tracker.models.step import Step, turn_states
from tracker.models.step_builder import Prediction
from tracker.tracking import recovery
from tracker.tracking.calibrating import fill_inputs, height_inputs
from tracker.tracking.fallback import collapsed
from tracker.tracking.scan import Scan
from tracker.tracking.window_state import Settings, WindowState

_FORGOTTEN_RANGES = 10.0  # A gap that spreads the prediction over this many ranges leaves nothing to keep.
_WIDEST_STEP_M = 1e9  # Beyond this float32 holds no position, even for the textbook model.
_WIDEST_CLOUD_M = 1e10  # Jitter can widen a cloud that nothing bounds, until its squares overflow float32.
_BOTTLENECK, _DOUBTFUL_SCANS = 16, 16  # So few particles leave an error that genealogy is slow to see.
_RENEWAL_SCANS = 32  # Uneven gaps make one step's renewal a poor guide, so it is averaged.


@kernel
def foresee(settings: Settings, before: Scan, cloud: Cloud, scan: Scan, prediction: Prediction) -> bool:
    """Predict the cloud, and gate the measurements. False if the track is lost or the gap too long."""
    fill_inputs(settings, scan)
    step_builder.predict(cloud, before.step, scan.step, prediction)
    gate(scan, prediction.x, prediction.y, prediction.cov)
    range_m = scan.step.lines[0].range_m(cloud.mean[X], cloud.mean[Y])
    forgotten = prediction.step_m > _FORGOTTEN_RANGES * (range_m + cloud.spread_m)
    has_run_away = prediction.step_m > _WIDEST_STEP_M or cloud.spread_m > _WIDEST_CLOUD_M
    return not (has_run_away or (settings.restarts and (forgotten or before.health.lost)))


@kernel
def gate(scan: Scan, x: float, y: float, cov: Array) -> None:
    for index in range(len(scan.readings)):
        reading = scan.readings[index]
        reading.missed = kinds.misses(reading, scan.step.lines[index], x, y, cov)


@kernel
def judge(before: Scan, cloud: Cloud, scan: Scan) -> None:
    """For a scan that follows the one before, whose cloud this is."""
    scan.renewal = before.renewal + (scan.step.renewal - before.renewal) / min(
        before.health.age, _RENEWAL_SCANS
    )
    narrowed = cloud.ess < _BOTTLENECK and collapsed(cloud)
    scan.doubt, scan.reacquired = _DOUBTFUL_SCANS if narrowed else max(before.doubt - 1, 0), False
    scan.health.take(before.health)
    _score(scan)


@kernel
def _judge_start(scan: Scan, reacquired: bool) -> None:
    scan.renewal, scan.doubt, scan.reacquired = 1.0, 0, reacquired
    scan.health.start(scan.readings[0], scan.time)
    _score(scan)


@subroutine
def _score(scan: Scan) -> None:
    scan.health.note(scan.readings, scan.step)
    scan.surprised = recovery.is_surprised(scan)


class Planner:
    """It keeps no state: all that a plan depends on is in the scans up to it and in the cloud before."""

    def __init__(self, model: StatedModel, state: WindowState) -> None:
        self._model, self._settings, self._prediction = model, state.settings, state.prediction

    def open(self, scan: Scan, reference: Place | None) -> None:
        """The track's very first scan."""
        if self._model.prior is None:
            self.start(scan, reacquired=False)
        else:
            self._start_from(self._model.prior, scan, reference)

    def follow(self, scans: list[Scan], cloud: Cloud) -> bool:
        """The last of `scans`, from the cloud before it. False if it had to start again."""
        (before, scan), step, prediction = scans[-2:], scans[-1].step, self._prediction
        if scan.plane.centre != before.step.centre:
            scan.place(before.step.centre)
        if not foresee(self._settings, before, cloud, scan, prediction):
            known_m = step.lines[0].range_m(*cloud.position) * (
                before.health.ranged and not scan.is_calibrated
            )
            self.start(scan, self._crossing_m(scans) or known_m)
            return False
        heights = height_inputs(self._model, scan)
        if heights.sights and not before.health.ranged and self._gains_range(heights):
            self.start(scan)
            return False
        if (centre := step.centre) is not None and math.hypot(prediction.x, prediction.y) > RECENTRE_M:
            centre, turn = unproject(centre, prediction.x, prediction.y)
            self._place(scan, centre)
            step.turn = turn
        step_builder.follow(prediction, cloud, before.step, step, self._settings.regularises)
        jitters = (
            _amend_jitter(cloud, step) if step.jitter.rows and not _is_flat(cloud, step) else jitter.NO_JITTER
        )
        step_builder.add_measurements(scan.readings, step, scan.time - before.time, False, False)
        if heights.sights or before.step.height:
            parent = height_builder.Parent(cloud, prediction.transition, prediction.cov, jitters)
            for index in height_builder.add_height(heights, step, parent).missed:
                scan.readings[index].missed = True
        judge(before, cloud, scan)
        return True

    def start(self, scan: Scan, hint_m: float | None = None, reacquired: bool = True) -> None:
        """Along the first bearing. `hint_m` is a likely range, and the scene's scale stands in for it."""
        hint_m = hint_m or (scan.is_calibrated and scan.calibration.scale_m) or None
        centre, heights = scan.measurements[0].own_centre, height_inputs(self._model, scan)
        fan = self._fan(scan, heights, centre, hint_m)
        line, typical_m = (
            fan.line,
            0.0 if fan.flat else math.exp(fan.focus[0] if fan.focus else fan.log_range),
        )
        origin = line.x + typical_m * math.sin(line.angle), line.y + typical_m * math.cos(line.angle)
        if centre is not None:
            fan, origin = self._fan(scan, heights, unproject(centre, *origin)[0], hint_m), (0.0, 0.0)
        scan.step.fan, scan.step.prior = fan, None
        step_builder.begin(scan.step, origin, scan.step.motion.speed**2)
        for reading in scan.readings:
            reading.missed = False
        self._complete_start(scan, heights, reacquired)

    def _start_from(self, prior: Prior, scan: Scan, reference: Place | None) -> None:
        """The prior's x and y count from `reference` if there is one."""
        centre, origin, step, std = None, (prior.mean.x, prior.mean.y), scan.step, prior.std
        if reference is not None:
            centre, origin = unproject(reference, *origin)[0], (0.0, 0.0)
        self._place(scan, centre)
        position, velocity = initiation.shared_spreads(prior, step.motion)
        step.fan, step.prior = None, prior
        step_builder.begin(step, origin, velocity**2, position, max(std.x, std.y))
        gate(scan, step.origin_x, step.origin_y, np.diag([std.x, std.y]).astype(float) ** 2)
        self._complete_start(scan, height_inputs(self._model, scan), reacquired=False)

    def _complete_start(self, scan: Scan, heights: HeightInputs, reacquired: bool) -> None:
        step_builder.add_measurements(scan.readings, scan.step, 0.0, True, scan.step.fan is not None)
        if heights.sights:
            height_builder.add_height(heights, scan.step, None)
        _judge_start(scan, reacquired)

    def _place(self, scan: Scan, centre: Place | None) -> None:
        scan.place(centre)
        fill_inputs(self._settings, scan)

    def _fan(
        self, scan: Scan, heights: HeightInputs, centre: Place | None, hint_m: float | None
    ) -> initiation.Fan:
        self._place(scan, centre)
        lines, hint_m = list(scan.step.lines), height_builder.likely_range_m(heights) or hint_m
        return initiation.make_fan(
            lines + height_builder.range_lines(heights, lines), self._model.start, hint_m
        )

    def _gains_range(self, heights: HeightInputs) -> bool:
        """Whether a known height gives a range to a cloud that is spread over all, and has few at any."""
        return (
            self._model.restarts
            and self._model.prior is None
            and height_builder.likely_range_m(heights) is not None
        )

    def _crossing_m(self, scans: list[Scan]) -> float | None:
        """How far along the last scan's first measurement the other sensors' latest ones cross it."""
        first = scans[-1].measurements[0]
        others = {
            each.sensor: each for scan in scans for each in scan.measurements if each.sensor != first.sensor
        }
        crossed = initiation.crossing_range([
            LineOfBearing.of(each, first.own_centre, self._model.bearings_of(each).noise)
            for each in (first, *others.values())
        ])  # fmt: skip
        return crossed[0] if crossed else None


def _is_flat(cloud: Cloud, step: Step) -> bool:
    return not step.turn and cloud.step.height is None


def _amend_jitter(cloud: Cloud, step: Step) -> Array:
    """Plan it again for a new plane or for heights. Returns the terms by which a free height follows it."""
    before, sample, own, jitters = cloud.step, cloud.sample.copy(), step.jitter, jitter.NO_JITTER
    turn_states(sample, step.turn)
    mean, tip = (turned(*place, step.turn) for place in step_builder.wedge_places(cloud, before))
    shape, height = (mean, tip, cloud.spread_m, own.owed), before.height
    if height and not height.known:
        plan = jitter.round_plan(sample, height.row, height.tip_z, *shape)
        jitters = jitter.take_terms(plan, height.row, height.tip_z, (step.moves.shift_x, step.moves.shift_y))
    else:
        plan = regularise.make_plan(sample, *shape)
    own.wedge, own.effects[: own.rows] = plan
    if height:
        own.effects[height.row + ZZ : height.row + ROWS] = 0  # A regression could push a variance below zero.
    step_builder.keep_regimes(before, step)
    return jitters
