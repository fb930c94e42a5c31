"""Feed the learner, and fill in from it whatever the config leaves out."""

import math
from collections.abc import Sequence

from tracker.compiling.decorators import kernel, subroutine
from tracker.compiling.records import Table
from tracker.learning.elevations import ElevationLearner
from tracker.learning.learner import Calibration, LearnedSensor, index_of
from tracker.models.inputs import HeightInputs, StatedModel
from tracker.models.measurements.elevation import Sight, range_at
from tracker.models.measurements.measurement import Elevation
from tracker.models.measurements.noise import SensorModel, SensorNoise
from tracker.tracking.scan import Scan
from tracker.tracking.window_state import Settings, WindowState

AS_DRAWN, MOVED_ON, FOUND_SCALE = range(3)
"""What a calibration means for the scans before: nothing, a redraw from the start, or a new start."""

_BIAS_OUTLASTS = 30.0  # Times the drift. A bias that lasted for ever would be learned to a false precision.
_OFTEN_BEHIND = 0.1  # A sensor that points the opposite way more rarely than this just has outliers.
# A young track is drawn again when an error has changed by half, the scale twofold or the pace threefold, but
# only once it has a quarter more bearings, which holds all that work to five times the track's own.
_NEW_ERROR, _NEW_SCALE, _NEW_PACE, _MORE_BEARINGS = 1.5, 2.0, 3.0, 1.25
_WRONG_SCALE = 3.0  # An older track starts again only if its range prior missed by a deviation or more.


@kernel
def learn_newest(state: WindowState) -> int:
    """From the last reading of the newest scan, which has a scan before it and no elevations."""
    before, scan = state.scan(state.count - 2), state.scan(state.count - 1)
    known = scan if scan.is_calibrated else before
    was_calibrated = known.is_calibrated
    scale_m, crossed = known.calibration.scale_m, known.calibration.crossed
    if not scan.has_learned:
        resume(scan, before)
    learn_reading(scan, len(scan.readings) - 1)
    scan.learner.calibrate(scan.calibration)
    return review(state, scale_m, crossed) if was_calibrated else AS_DRAWN


@kernel
def resume(scan: Scan, before: Scan) -> None:
    """Start a scan's learner from that of the scan before, or afresh if that is the scan itself."""
    if before.has_learned and before.time < scan.time and not scan.moved:
        scan.learner.take(before.learner)
    else:
        scan.learner.forget()
    scan.has_learned = True


@kernel
def learn_reading(scan: Scan, index: int) -> None:
    reading, scan.is_calibrated = scan.readings[index], True
    sensor, (x, y, angle) = reading.sensor, reading.shown
    other_side = reading.mirror or math.pi * (sensor.noise.front_back >= _OFTEN_BEHIND)
    unseen = sensor.unseen if sensor.learns else max(sensor.unseen, 0.0)
    scan.learner.learn(sensor.key, scan.time, x, y, angle, other_side, not sensor.learns, unseen)


def learn_and_review(model: StatedModel, state: WindowState, scans: Sequence[Scan], index: int) -> int:
    """As `learn_newest`, for any scan that has gained a measurement."""
    known = next((scan.calibration for scan in reversed(scans) if scan.is_calibrated), None)
    before = known and (known.scale_m, known.crossed)
    learn(model, scans, index, one_is_new=True)
    return review(state, *before) if before else AS_DRAWN


def learn(model: StatedModel, scans: Sequence[Scan], index: int, one_is_new: bool) -> None:
    """Bring the scans from `index` on up to date. With `one_is_new`, that one has gained only its last."""
    for at in range(index, len(scans)):
        scan, before, start = scans[at], scans[max(at - 1, 0)], 0
        if at == index and one_is_new and scan.has_learned:
            start = len(scan.measurements) - 1
        else:
            resume(scan, before)
            scan.elevations = before.elevations if scan.learner.count else None
        for reading, each in enumerate(scan.measurements[start:], start):
            learn_reading(scan, reading)
            if each.elevation is not None:
                _learn_elevation(
                    model, scan, model.elevations_of(each.sensor, each.elevation.sigma), each.elevation
                )
        scan.learner.calibrate(scan.calibration)
        if scan.elevations is not None:
            scan.elevations.amend(scan.calibration)


def _learn_elevation(model: StatedModel, scan: Scan, sensor: SensorModel, own: Elevation) -> None:
    known = model.known_height
    scan.elevations = (scan.elevations or ElevationLearner.new()).after(
        scan.learner, sensor.key, scan.time, own.angle, own.z, own.curvature, not sensor.learns,
        (known.mean, known.std) if known else None, bool(known and range_at(own, 0.0, known)),
    )  # fmt: skip


@kernel
def review(state: WindowState, scale_m: float, crossed: bool) -> int:
    """What the newest calibration means. The arguments are from the one before the latest measurement."""
    settings, oldest, latest = state.settings, state.scan(0), state.scan(state.count - 1).calibration
    if state.is_young:
        has_left = state.history.dropped > 0
        first = state.opening if has_left else oldest.calibration
        return (
            MOVED_ON
            if (has_left or oldest.is_calibrated) and _has_moved_on(settings, first, latest)
            else AS_DRAWN
        )
    # A cloud over all scales has few particles at any.
    is_news = oldest.is_calibrated and (not scale_m or latest.crossed != crossed)
    found = settings.learns_scale and is_news and _differ(scale_m, latest.scale_m, _WRONG_SCALE)
    return FOUND_SCALE if found else AS_DRAWN


@subroutine
def _has_moved_on(settings: Settings, first: Calibration, latest: Calibration) -> bool:
    """Whether a young track would be drawn much differently now than its first scan was."""
    regrouped = first.alone != latest.alone or first.crossed != latest.crossed
    if latest.bearings < _MORE_BEARINGS * first.bearings and not regrouped:
        return False
    if settings.learns_scale and _differ(first.scale_m, latest.scale_m, _NEW_SCALE):
        return True
    if settings.motion.learned and (regrouped or _differ(first.pace, latest.pace, _NEW_PACE)):
        return True
    return _errors_differ(first.sensors, latest.sensors) or _errors_differ(
        first.elevations, latest.elevations
    )


@subroutine
def _errors_differ(olds: Table[LearnedSensor], news: Table[LearnedSensor]) -> bool:
    for each in olds:
        index = index_of(news, each.key)
        if index >= 0:
            old, new = each.errors, news[index].errors
            if _differ(old.white, new.white, _NEW_ERROR) or _differ(old.drift, new.drift, _NEW_ERROR):
                return True
    return False


@subroutine
def _differ(old: float, new: float, factor: float) -> bool:
    return old > factor * new or new > factor * old


def share_hindsight(scans: Sequence[Scan], latest: Calibration) -> None:
    """Have earlier scans drawn with what is known now."""
    for scan in scans:
        scan.calibration, scan.is_calibrated, scan.alert = latest.copy(), True, False


@kernel
def fill_inputs(settings: Settings, scan: Scan) -> None:
    """Give a scan's step its plane, its motion, and its lines with their noise. Every step gets them here."""
    step, known = scan.step, scan.calibration
    step.time, step.plane, step.motion = scan.time, scan.plane, settings.motion
    step.turn, step.lines.count = 0.0, 0
    for reading in scan.readings:
        line, sensor = step.lines.add(), reading.sensor
        (line.x, line.y, line.angle), line.mirror, line.noise = reading.placed, reading.mirror, sensor.noise
        if scan.is_calibrated and sensor.learns and len(known.sensors):
            _fill_noise(sensor, known.sensors, line.noise)
    if scan.is_calibrated and step.motion.learned:
        scene = step.motion.regimes
        scene.pace, scene.scale_m, scene.scale_spread = known.pace, known.scale_m, known.scale_spread
        scene.alone, scene.crossed, scene.alert = known.alone, known.crossed, scan.alert


def height_inputs(model: StatedModel, scan: Scan) -> HeightInputs:
    """As `fill_inputs`, for the elevations."""
    sights, learned = [], scan.calibration.elevations
    for index, each in enumerate(scan.measurements):
        if each.elevation is not None:
            sensor, unseen = model.elevations_of(each.sensor, each.elevation.sigma), 0.0
            noise = sensor.noise.copy()
            if scan.is_calibrated and sensor.learns and learned:
                unseen = _fill_noise(sensor, learned, noise)
            sights.append(Sight(index, each.sensor, each.elevation, noise, unseen))
    return HeightInputs(sights, model.known_height)


@subroutine
def _fill_noise(sensor: SensorModel, learned: Table[LearnedSensor], noise: SensorNoise) -> float:
    """The learned errors, shared out as the sensor's table says where it says anything.

    Returns the unseen error. Of more sensors than the learner remembers, the forgotten are like the last.
    """
    white, drift, bias, unseen, correlation_s = learned[index_of(learned, sensor.key)].errors
    stated = sensor.noise
    if sensor.states_bias:
        bias = stated.bias
    elif not sensor.robust:
        white, bias = math.hypot(white, bias), 0.0
    if sensor.states_share or not sensor.robust:
        scale = math.hypot(white, drift) / math.hypot(stated.white, stated.persistent)
        white, drift = scale * stated.white, scale * stated.persistent
    noise.white, noise.persistent, noise.bias, noise.learned = white, drift, bias, True
    noise.correlation_s = sensor.correlation_s or correlation_s
    noise.bias_s = math.inf if sensor.states_bias else _BIAS_OUTLASTS * correlation_s
    return unseen
