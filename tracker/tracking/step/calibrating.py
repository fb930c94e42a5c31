"""Feed the learner, and fill in from it whatever the config leaves out."""

import math

from tracker.compiling.decorators import kernel, subroutine
from tracker.compiling.records import Table
from tracker.learning import elevations
from tracker.learning.learner import Calibration, LearnedSensor, Learner, index_of
from tracker.models import kinds
from tracker.models.geometry import gives_range
from tracker.models.kinds.shared import KnownHeight
from tracker.models.measuring import Reading
from tracker.models.noise import SensorModel, SensorNoise
from tracker.tracking.scans.scan import Scan
from tracker.tracking.step.state import Settings, WindowState

AS_DRAWN, MOVED_ON, FOUND_SCALE = range(3)
"""What a calibration means for the scans before: nothing, a redraw from the start, or a new start."""

_BIAS_OUTLASTS = 30.0  # Times the drift. A bias that lasted for ever would be learned to a false precision.
# A persistent error that is not carried counts in part as white, and in part as one of the sensor's place,
# which keeps a sensor that is close to the target from outweighing the others.
_AS_WHITE, _AS_PLACE = 0.35, 0.27
_OFTEN_BEHIND = 0.1  # A sensor that points the opposite way more rarely than this just has outliers.
# A young track is drawn again when an error has changed by half, the scale twofold or the speed threefold,
# but only once it has a quarter more bearings, which holds all that work to five times the track's own.
_NEW_ERROR, _NEW_SCALE, _NEW_SPEED, _MORE_BEARINGS = 1.5, 2.0, 3.0, 1.25
_WRONG_SCALE = 3.0  # An older track starts again only if its range prior missed by a deviation or more.


@kernel
def learn(state: WindowState, index: int) -> int:
    """Learn from a scan's new readings, and again from all later scans. Returns what that means."""
    latest = state.count - 1
    while latest and not state.scan(latest).is_calibrated:
        latest -= 1
    known = state.scan(latest)
    was_calibrated, scale_m, crossed = (
        known.is_calibrated,
        known.calibration.scale_m,
        known.calibration.crossed,
    )
    for at in range(index, state.count):
        scan, before = state.scan(at), state.scan(max(at - 1, 0))
        if at > index or not scan.learned:
            scan.learned = 0
            _resume(scan.learner, before.learner, before.learned > 0 and not scan.moved)
            _resume(scan.elevations, before.elevations, before.learned > 0 and not scan.moved)
        for new in range(scan.learned, len(scan.readings)):
            learn_reading(scan.learner, scan.elevations, scan.readings[new], scan.time, state.settings.known)
        scan.learned, scan.is_calibrated = len(scan.readings), True
        scan.learner.calibrate(scan.calibration)
        if scan.elevations.count:
            elevations.amend(scan.elevations, scan.learner.has_range, scan.calibration)
    return _review(state, scale_m, crossed) if was_calibrated else AS_DRAWN


@subroutine
def _resume(learner: Learner, before: Learner, follows: bool) -> None:
    if follows:
        learner.take(before)
    else:
        learner.forget()


@kernel
def learn_reading(
    ground: Learner, raised: Learner, reading: Reading, time: float, known: KnownHeight
) -> None:
    """`ground` follows the bearings and `raised` the elevations. Of other kinds, the errors are as stated."""
    sensor, seen = reading.sensor, reading.shown
    if seen.kind == kinds.BEARING:
        other_side = seen.mirror or math.pi * (sensor.noise.front_back >= _OFTEN_BEHIND)
        unseen = sensor.unseen if sensor.learns else max(sensor.unseen, 0.0)
        ground.learn(sensor.key, time, seen.x, seen.y, seen.value, other_side, not sensor.learns, unseen)
        return
    ground.has_range |= gives_range(seen, known)
    ground.note_time(time)
    if seen.kind == kinds.ELEVATION:
        elevations.learn(raised, ground, sensor.key, time, seen, not sensor.learns, known)


@subroutine
def _review(state: WindowState, scale_m: float, crossed: bool) -> int:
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
    regrouped = (
        first.alone != latest.alone or first.crossed != latest.crossed or first.carries != latest.carries
    )
    if latest.bearings < _MORE_BEARINGS * first.bearings and not regrouped:
        return False
    if settings.learns_scale and _differ(first.scale_m, latest.scale_m, _NEW_SCALE):
        return True
    if (
        not settings.motion.speed
        and settings.motion.has_regimes
        and (regrouped or _differ(first.angular_speed, latest.angular_speed, _NEW_SPEED))
    ):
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


@kernel
def fill_inputs(settings: Settings, scan: Scan) -> None:
    """Give a scan's step its plane, its motion, and its detections with their noise."""
    step, known = scan.step, scan.calibration
    step.time, step.plane, step.motion, step.known = scan.time, scan.plane, settings.motion, settings.known
    step.detections.count = 0
    for reading in scan.readings:
        step.detections.add()
        step.detections[-1] = reading.shown
        own, sensor = step.detections[-1], reading.sensor
        (own.x, own.y, own.value), own.noise = reading.placed, sensor.noise
        learned = known.elevations if own.kind == kinds.ELEVATION else known.sensors
        if scan.is_calibrated and sensor.learns and len(learned):
            _fill_noise(
                sensor, learned, known.carries or own.kind == kinds.ELEVATION, known.scale_m, own.noise
            )
        own.sigma = own.noise.spread
    if scan.is_calibrated and step.motion.has_regimes:
        scene = step.motion.regimes
        scene.angular_speed, scene.scale_m, scene.scale_spread = (
            known.angular_speed,
            known.scale_m,
            known.scale_spread,
        )
        scene.alone, scene.crossed, scene.alert = known.alone, known.crossed, scan.alert


@subroutine
def _fill_noise(
    sensor: SensorModel, learned: Table[LearnedSensor], carries: bool, scale_m: float, noise: SensorNoise
) -> None:
    """The learned errors, shared out as the sensor's table says where it says anything.

    Of more sensors than the learner remembers, the forgotten are like the last.
    """
    white, drift, bias, noise.unseen, correlation_s = learned[index_of(learned, sensor.key)].errors
    stated = sensor.noise
    if sensor.states_bias:
        bias = stated.bias
    elif not sensor.robust:
        white, bias = math.hypot(white, bias), 0.0
    if sensor.states_share or not sensor.robust:
        scale = math.hypot(white, drift) / math.hypot(stated.white, stated.persistent)
        white, drift = scale * stated.white, scale * stated.persistent
    elif not (carries or sensor.states_bias):
        lasting = math.hypot(drift, bias)
        white, drift, bias = math.hypot(white, _AS_WHITE * lasting), 0.0, 0.0
        noise.unseen = math.hypot(noise.unseen, lasting)
        noise.place_m = noise.place_m or _AS_PLACE * lasting * scale_m
    noise.white, noise.persistent, noise.bias, noise.learned = white, drift, bias, True
    noise.correlation_s = sensor.correlation_s or correlation_s
    noise.bias_s = math.inf if sensor.states_bias else _BIAS_OUTLASTS * correlation_s
