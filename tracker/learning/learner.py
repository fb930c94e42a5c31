"""Take in bearings one at a time, and say what the track should assume: the `Calibration`."""

import math
from typing import Any, NamedTuple

import msgspec
import numpy as np

from tracker.filters.model import Array
from tracker.kernels.compiling import brief_kernel, inlined, require
from tracker.learning import angle_filter, crossing, misclosure
from tracker.learning import scene as scenery
from tracker.learning.state import AGILITIES, ANGLE_FILTER, SCENE, SENSOR, wrap

MOST_SENSORS = 16  # As many as a particle remembers. Beyond these, the longest silent is forgotten.
PLACE_RADIANS = 0.3  # An error tied to the place, as multipath is, changes over this share of the range.
TYPES = [ANGLE_FILTER, SENSOR, SCENE]

_MARGIN = 1.5  # On the persistent error. A filter that expects too little of it locks on to some sensors.
_LARGEST_PERSISTENT = 0.6  # Radians. Beyond this a Gaussian error no longer fits on the circle.
_UNSEEN = 0.6  # Of the error that shows. Real sensors share a compass, a clock or a room, so more errs alike.
_BIAS_SHARE = 0.4  # Of the persistent variance, that stays wherever the target goes.
_WHITE_FLOOR = 0.3  # Of the drift. Real errors jump, and a filter that expects none calls a jump an outlier.
# A lone observer's drift cannot be told from the target's motion, and to expect much would hide the range.
_LONE_DRIFT, _LONE_BIAS = 0.2, 0.1
# The agile filters take noise for motion. Nothing corrects a lone observer, so a calmer one sets its floor.
_CALM = int(np.searchsorted(AGILITIES, 1.0))
_SENSORS_DIFFER = 0.5**2  # The variance of log white error among one track's sensors.
# Real sensors' persistent error is several times their white one, and a few lines may close by chance. So the
# ellipse allows for 5 degrees at a white error of 1, and comes down only as misclosures gather.
_FEARED, _FEARED_POWER, _MOST_FEARED = math.radians(5.0), 0.8, math.radians(13.0)
_LEAST_FEARED_ALONE = math.radians(1.0)  # A moving observer is no better than its compass.
_CHANCE_CHECKS, _CHECKED, _CONVINCING_CHECKS = 2.5, 6.0, 15.0  # In degrees of freedom.
_LOG_FLUKE = 4.0  # Lines with k spare degrees of freedom close e^(4/k) times too well about once in fifty.


class SensorErrors(NamedTuple):
    """One sensor's learned errors in radians. The particles carry `drift` and `bias`, and not `unseen`."""

    white: float
    drift: float
    bias: float
    unseen: float  # Error that only shifts the crossing, so that no misclosure shows it; see `unseen_error`.
    correlation_s: float  # Of the drift.

    @property
    def persistent(self) -> float:
        return math.hypot(self.drift, self.bias, self.unseen)


_FIELDS = len(SensorErrors._fields)
WHITE, DRIFT, BIAS, UNSEEN, CORRELATION_S = range(_FIELDS)
Found = tuple[int, float, float, float, bool, bool, bool]  # The fields of a `Calibration` after `sensors`.


class Calibration(msgspec.Struct, frozen=True):
    """What `bearings` bearings have shown. `scale_m` is the usual range, or 0 while nothing shows it."""

    sensors: dict[str, SensorErrors]
    bearings: int
    pace: float  # The target's usual speed, in ranges a second.
    scale_m: float
    scale_spread: float  # Of the logarithm of the range.
    alone: bool  # Whether one sensor gave them all.
    crossed: bool  # Whether sensors have crossed bearings at one time. If not, the scale is from parallax.
    checked: bool  # Whether misclosures have measured the persistent errors, or they are mostly a guess.
    elevations: dict[str, SensorErrors] | None = None


class Learner(msgspec.Struct, frozen=True):
    """The learner after some bearings. It never changes, so a late bearing can go back to an earlier one."""

    names: tuple[str, ...]
    scene: Array
    sensors: Array
    filters: Array
    errors: Array  # A row of `SensorErrors` for each sensor.
    found: Found = 0, 0.0, 0.0, 0.0, True, False, False

    @classmethod
    def new(cls) -> "Learner":
        filters = np.zeros((0, len(AGILITIES)), ANGLE_FILTER)
        return cls((), np.zeros(1, SCENE), np.zeros(0, SENSOR), filters, np.zeros((0, _FIELDS)))

    def after(
        self, sensor: str, time: float, x: float, y: float, angle: float,
        other_side: float = 0.0, stated: bool = False, unseen: float = -1.0,
    ) -> "Learner":  # fmt: skip
        """`other_side` is what to add to the angle for a second direction that it may mean.

        A sensor whose error is `stated` helps to learn the others', and is left out of the calibration.
        Its `unseen` error is learned if that is negative.
        """
        names, scene, sensors, filters = self.names, *map(_copied, (self.scene, self.sensors, self.filters))
        if sensor not in names:
            kept = np.arange(len(names))
            if len(names) == MOST_SENSORS:
                kept = np.delete(kept, sensors["time"].argmin())
            names = (*(names[index] for index in kept), sensor)
            sensors, filters = _with_blank(sensors[kept]), _with_blank(filters[kept])
        errors, index = np.empty((len(names), _FIELDS)), names.index(sensor)
        found = _learn(scene, sensors, filters, errors, index, time, x, y, angle, other_side, stated, unseen)
        return Learner(names, scene, sensors, filters, errors, found)

    def calibration(self) -> Calibration:
        rows = zip(self.names, self.errors.tolist(), self.sensors["stated"].tolist(), strict=True)
        learned = {name: SensorErrors._make(row) for name, row, stated in rows if not stated}
        return Calibration(learned, *self.found)

    def check(self) -> None:
        """Raises `ValueError` unless the arrays, which may come from a checkpoint, fit each other."""
        count, arrays = len(self.names), (self.filters, self.sensors, self.scene, self.errors)
        shapes = [(count, len(AGILITIES)), (count,), (1,), (count, _FIELDS)]
        if [each.dtype for each in arrays] != [*TYPES, float] or [each.shape for each in arrays] != shapes:
            raise ValueError("what it has learned does not match its sensors")


def _copied(records: Array) -> Array:
    """Many times as fast as `copy`, which goes field by field."""
    return np.ndarray(records.shape, records.dtype, bytearray(records.tobytes()))


def _with_blank(records: Array) -> Array:
    longer = np.zeros((len(records) + 1, *records.shape[1:]), records.dtype)
    longer[:-1] = records
    return longer


@brief_kernel
def _learn(
    scenes: Array, sensors: Array, filters: Array, errors: Array, index: int,
    time: float, x: float, y: float, angle: float, other_side: float, stated: bool, unseen: float,
) -> Found:  # fmt: skip
    """Follow the sensor's angle, measure the pace, cross the lines, and weigh their misclosure."""
    require(len(scenes) == 1 and 0 <= index < len(sensors))
    require(filters.shape == (len(sensors), len(AGILITIES)) and errors.shape == (len(sensors), _FIELDS))
    scene, sensor = scenes[0], sensors[index]
    if scene.count == 0:
        scene.start = scene.time = time
    gap_s, scene.time, scene.count = time - scene.time, time, scene.count + 1
    moved_m = math.hypot(x - sensor.x, y - sensor.y) if sensor.count else 0.0
    if sensor.count and abs(wrap(angle + other_side - sensor.angle)) < abs(wrap(angle - sensor.angle)):
        angle, other_side = angle + other_side, -other_side
    sensor.other_side, sensor.stated, sensor.unseen = other_side, stated, unseen
    angle_filter.follow(sensor, filters[index], time, x, y, angle, scene.scale_m)
    if len(sensors) == 1:
        sensor.white = max(sensor.white, math.exp(filters[index, _CALM].log_white))
    scene.log_white = _pooled_log_white(sensors)
    scene.persistent = scene.persistent or misclosure.persistent_error(scene)

    scenery.note_place(scene, sensor, moved_m)
    scenery.note_travel(scene, sensor, len(sensors), moved_m)
    scene.pace = scenery.pace(scene, sensors)
    scene.unchecked += gap_s * scene.pace / PLACE_RADIANS

    lines = np.empty(len(sensors), crossing.LINE)
    lines = lines[: crossing.present_lines(sensors, scene, lines)]
    variance = crossing.best_crossing(lines) if len(lines) > 1 else math.inf
    if variance < math.inf and scenery.note_crossing(scene, lines, variance) and len(lines) > 2:
        misclosure.note_misses(scene, sensors, lines)
    scene.persistent, scene.scale_m = misclosure.persistent_error(scene), scenery.scale_m(scene, sensor)
    return _calibrate(scene, sensors, errors)


@inlined
def _pooled_log_white(sensors: Array) -> float:
    total = weights = 0.0
    for sensor in sensors:
        weight = 1 / (sensor.log_white_variance + _SENSORS_DIFFER)
        total, weights = total + weight * math.log(sensor.white), weights + weight
    return total / weights


@inlined
def _white(sensor: Any, scene: Any, persistent: float) -> float:
    """A sensor of which little is known is taken to be like the others."""
    borrowed = sensor.log_white_variance / (sensor.log_white_variance + _SENSORS_DIFFER)
    white = math.exp((1 - borrowed) * math.log(sensor.white) + borrowed * scene.log_white)
    return min(white, misclosure.WHITE_PER_PERSISTENT * persistent / math.sqrt(sensor.gain))


@inlined
def _calibrate(scene: Any, sensors: Array, errors: Array) -> Found:
    """Fill a row of `SensorErrors` for each sensor, and return the rest of a `Calibration`."""
    feared = min(_FEARED * math.degrees(math.exp(scene.log_white)) ** _FEARED_POWER, _MOST_FEARED)
    feared, checks = max(feared, _LEAST_FEARED_ALONE * (len(sensors) == 1)), scene.checks + scene.checks_now
    fear = math.exp(-max(checks - _CHANCE_CHECKS, 0.0) / _CONVINCING_CHECKS)
    log_excess = min(fear * math.log(feared / scene.persistent), _LOG_FLUKE / checks)
    unproven = max(scene.persistent**2 * (math.exp(2 * log_excess) - 1), 0.0)
    for index in range(len(sensors)):
        sensor = sensors[index]
        persistent = scene.persistent * math.sqrt(misclosure.variance_share(sensor))
        white, persistent = _white(sensor, scene, persistent), min(_MARGIN * persistent, _LARGEST_PERSISTENT)
        drift, bias = persistent * math.sqrt(1 - _BIAS_SHARE), persistent * math.sqrt(_BIAS_SHARE)
        if len(sensors) == 1:
            drift, bias = min(drift, _LONE_DRIFT * white), min(bias, _LONE_BIAS * white)
        unseen = math.sqrt(unproven + _UNSEEN**2 * (drift * drift + bias * bias))
        unseen = unseen if sensor.unseen < 0 else sensor.unseen
        turning = scene.pace + (sensor.speed / scene.scale_m if scene.scale_m else 0.0)
        row = errors[index]
        row[WHITE], row[DRIFT], row[BIAS] = math.hypot(white, _WHITE_FLOOR * drift), drift, bias
        row[UNSEEN], row[CORRELATION_S] = unseen, PLACE_RADIANS / turning
    # Parallax gives the scale to a factor of 3. Crossings give it no better than to 1.6, since targets roam.
    spread = math.sqrt(scene.log_range_variance + 0.5**2 + 0.6 / scene.crossings) if scene.crossings else 1.1
    alone, crossed = len(sensors) == 1, scene.crossings > 0
    return int(scene.count), scene.pace, scene.scale_m, spread, alone, crossed, checks >= _CHECKED
