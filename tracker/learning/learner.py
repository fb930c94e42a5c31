"""Take in bearings one at a time, and say what the track should assume: the `Calibration`."""

import math
from typing import NamedTuple

import numpy as np

from tracker.compiling.arrays import clear, copy
from tracker.compiling.decorators import inlined, kernel, require, subroutine
from tracker.compiling.records import Record, Table, inline, outside, table
from tracker.filters.model import Array
from tracker.kernels.maths import wrap
from tracker.learning import angle_filter, crossing, misclosure
from tracker.learning import scene as scenery
from tracker.learning.state import AGILITIES, ANGLE_FILTER, SCENE, SENSOR, Scene, SensorState

MOST_SENSORS = 16  # As many as a particle remembers. Beyond these, the longest silent is forgotten.
PLACE_RADIANS = 0.3  # An error tied to the place, as multipath is, changes over this share of the range.
TYPES = [ANGLE_FILTER, SENSOR, SCENE]

_MARGIN = 1.5  # On the persistent error. A filter that expects too little of it locks on to some sensors.
_LARGEST_PERSISTENT = 0.6  # Radians. Beyond this a Gaussian error no longer fits on the circle.
_UNSEEN = 0.6  # Of the error that shows. Real sensors share a compass, a clock or a room, so more errs alike.
_BIAS_SHARE = 0.4  # Of the persistent variance, that stays wherever the target goes.
_TOGETHER, _REMEMBERED_BEARINGS = 0.8, 1000.0  # See `Learner.carries`. The memory outlasts a burst.
# A lone observer's drift cannot be told from the target's motion, and to expect much would hide the range.
_LONE_DRIFT, _LONE_BIAS = 0.2, 0.1
# The agile filters take noise for motion. Nothing corrects a lone observer, so a calmer one sets its floor.
_CALM = int(np.searchsorted(AGILITIES, 1.0))
_SENSORS_DIFFER = 0.2**2  # The variance of log white error among one track's sensors.
# Real sensors' persistent error is several times their white one, and a few lines may close by chance. So the
# ellipse allows for 5 degrees at a white error of 1, and comes down only as misclosures gather.
_PRIOR_ERROR, _PRIOR_POWER, _LARGEST_PRIOR = math.radians(5.0), 0.8, math.radians(13.0)
_LEAST_PRIOR_ALONE = math.radians(1.0)  # Until lines cross, sensors are no better than a compass.
_CHANCE_CHECKS, _CHECKED, _CONVINCING_CHECKS = 2.5, 6.0, 15.0  # In degrees of freedom.
_LOG_BY_CHANCE = (
    4.0  # Lines with k spare degrees of freedom close e^(4/k) times too well about once in fifty.
)


class SensorErrors(NamedTuple):
    """One sensor's learned errors in radians. The particles carry `drift` and `bias`, and not `unseen`."""

    white: float = 0.0
    drift: float = 0.0
    bias: float = 0.0
    unseen: float = 0.0  # It only shifts the crossing, so that no misclosure shows it; see `unseen_error`.
    correlation_s: float = 0.0  # Of the drift.

    @property
    def persistent(self) -> float:
        return math.hypot(self.drift, self.bias, self.unseen)


_FIELDS = len(SensorErrors._fields)
WHITE, DRIFT, BIAS, UNSEEN, CORRELATION_S = range(_FIELDS)


class LearnedSensor(Record):
    """The errors of the sensor with this key."""

    key: int
    errors: SensorErrors


class Calibration(Record):
    """What `bearings` bearings have shown, which is nothing while there are none."""

    bearings: int
    angular_speed: float  # The target's usual speed, in ranges a second.
    scale_m: float  # The usual range, or 0 while nothing shows it.
    scale_spread: float  # Of the logarithm of the range.
    alone: bool  # Whether one sensor gave them all.
    crossed: bool  # Whether sensors have crossed bearings at one time. If not, the scale is from parallax.
    carries: bool  # Whether the particles are to carry the drift and the bias.
    checked: bool  # Whether misclosures have measured the persistent errors, or they are mostly a guess.
    sensors: Table[LearnedSensor] = table(MOST_SENSORS)
    elevations: Table[LearnedSensor] = table()


@subroutine
def index_of(sensors: Table[LearnedSensor], key: int) -> int:
    """-1 for a sensor that is not there."""
    index = len(sensors) - 1
    while index >= 0 and sensors[index].key != key:
        index -= 1
    return index


class Learner(Record):
    """What some bearings have taught. Its arrays have a row for each of `count` sensors, and some spare."""

    count: int
    has_range: bool  # A measurement has given a range by itself.
    scene: Array = inline(SCENE, 1)
    sensors: Array = outside(SENSOR)
    filters: Array = outside(ANGLE_FILTER, 2)
    errors: Array = outside(float, 2)  # Rows of `SensorErrors`.

    def reserve(self, sensors: int) -> None:
        if min(sensors, MOST_SENSORS) > len(self.sensors):
            self._resize(min(sensors, MOST_SENSORS))

    def twin(self, spare: int = 0) -> "Learner":
        """A copy with arrays of its own."""
        twin = self.copy()
        twin._resize(min(self.count + spare, MOST_SENSORS))
        return twin

    def _resize(self, room: int) -> None:
        old, self.sensors = self.copy(), np.zeros(room, SENSOR)
        self.filters, self.errors = np.zeros((room, len(AGILITIES)), ANGLE_FILTER), np.zeros((room, _FIELDS))
        if old.count:
            self.take(old)

    @property
    def heard(self) -> Array:
        return self.sensors[: self.count]

    def check(self) -> None:
        """Raises `ValueError` unless the arrays, which may come from a checkpoint, fit each other."""
        count, arrays = self.count, (self.filters, self.sensors, self.errors)
        shapes = [(count, len(AGILITIES)), (count,), (count, _FIELDS)]
        if [(each.dtype, each.shape) for each in arrays] != [
            *zip((ANGLE_FILTER, SENSOR, float), shapes, strict=True)
        ]:
            raise ValueError("what it has learned does not match its sensors")

    def forget_misses(self, keys: list[int]) -> None:
        """Forget how the lines have missed each other. These sensors' angles are about to jump."""
        if self.count:
            for name in ("misclosures", "checks", "checks_now", "log_likelihood", "log_likelihood_now"):
                self.scene[name] = 0.0
            heard = self.heard
            heard["missed"] = heard["expected"] = 0.0
            heard["time"] -= np.isin(heard["key"], keys) * 2 * angle_filter.BREAK_GAPS * heard["gap_s"]

    @property
    @subroutine
    def carries(self) -> bool:
        """Whether the particles are to carry the persistent errors. That pays where sensors take turns.

        Where three or more report together, it only lets those errors absorb real motion.
        """
        return self.scene[0].together < _TOGETHER

    @subroutine
    def forget(self) -> None:
        self.count, self.has_range = 0, False
        clear(self.scene)

    @kernel
    def take(self, other: "Learner") -> None:
        """Become a copy of the other."""
        count, self.count, self.has_range = other.count, other.count, other.has_range
        copy(other.scene, self.scene)
        copy(other.sensors[:count], self.sensors[:count])
        copy(other.filters[:count], self.filters[:count])
        copy(other.errors[:count], self.errors[:count])

    @kernel
    def learn(
        self,
        key: int,
        time: float,
        x: float,
        y: float,
        angle: float,
        other_side: float,
        stated: bool,
        unseen: float,
    ) -> int:
        """Take in an angle, and return its sensor's row. `other_side` is as in `SensorState`.

        A sensor whose error is `stated` helps to learn the others', and is left out of the calibration.
        Its `unseen` error is learned if that is negative.
        """
        require(0 <= self.count <= len(self.sensors) == len(self.filters) == len(self.errors))
        require(self.filters.shape[1] == len(AGILITIES) and self.errors.shape[1] == _FIELDS)
        if not self.count:
            clear(self.scene)
        index = _row_of(self, key)
        scene, sensors = self.scene[0], self.sensors[: self.count]
        sensors[index].stated, sensors[index].unseen = stated, unseen
        _learn(scene, sensors, self.filters, index, time, x, y, angle, other_side)
        _fill_errors(scene, sensors, self.errors)
        return index

    @subroutine
    def note_time(self, time: float) -> None:
        """Of a measurement that it cannot follow. Until there are bearings, the gaps suggest the speed."""
        if not self.count:
            scene = self.scene[0]
            scene.start, scene.time, scene.count = scene.start if scene.count else time, time, scene.count + 1
            scene.angular_speed = scenery.angular_speed(scene, self.sensors[:0])

    @kernel
    def calibrate(self, known: Calibration) -> None:
        """Say what the track should assume."""
        require(
            0 <= self.count <= min(len(self.sensors), len(self.errors)) and self.errors.shape[1] == _FIELDS
        )
        scene = self.scene[0]
        known.bearings, known.angular_speed, known.scale_m = (
            int(scene.count),
            scene.angular_speed,
            scene.scale_m,
        )
        known.alone, known.crossed = self.count == 1, scene.crossings > 0
        known.carries = self.carries
        known.checked, known.scale_spread = scene.checks + scene.checks_now >= _CHECKED, 1.1
        # Parallax gives the scale to a factor of 3. Crossings give it only to 1.6, since targets roam.
        if scene.crossings:
            known.scale_spread = math.sqrt(scene.log_range_variance + 0.5**2 + 0.6 / scene.crossings)
        if self.has_range and not known.crossed:
            # A range that is measured needs no help from parallax, nor from a belief in a steady course.
            known.alone, known.scale_m = False, 0.0
        known.sensors.count = known.elevations.count = 0
        for index in range(self.count):
            if not self.sensors[index].stated:
                own, row = known.sensors.add(), self.errors[index]
                own.key = self.sensors[index].key
                own.errors = SensorErrors(row[WHITE], row[DRIFT], row[BIAS], row[UNSEEN], row[CORRELATION_S])


@subroutine
def _row_of(learner: Learner, key: int) -> int:
    """A new sensor gets a blank row at the end, for which the longest silent may have to go."""
    sensors, filters, count, silent = learner.sensors, learner.filters, learner.count, 0
    for index in range(count):
        if sensors[index].key == key:
            return index
        silent = index if sensors[index].time < sensors[silent].time else silent
    if count == MOST_SENSORS:
        copy(sensors[silent + 1 : count], sensors[silent : count - 1])
        copy(filters[silent + 1 : count], filters[silent : count - 1])
        count -= 1
    require(count < len(sensors))
    clear(sensors[count : count + 1])
    clear(filters[count])
    sensors[count].key, learner.count = key, count + 1
    return count


@inlined
def _learn(
    scene: Scene, sensors: Array, filters: Array, index: int,
    time: float, x: float, y: float, angle: float, other_side: float,
) -> None:  # fmt: skip
    """Follow the sensor's angle, measure the speed, cross the lines, and weigh their misclosure."""
    sensor = sensors[index]
    if scene.count == 0:
        scene.start = scene.time = time
    gap_s, scene.time, scene.count = time - scene.time, time, scene.count + 1
    moved_m = math.hypot(x - sensor.x, y - sensor.y) if sensor.count else 0.0
    if sensor.count and abs(wrap(angle + other_side - sensor.angle)) < abs(wrap(angle - sensor.angle)):
        angle, other_side = angle + other_side, -other_side
    sensor.other_side = other_side
    angle_filter.follow(sensor, filters[index], time, x, y, angle, scene.scale_m)
    if len(sensors) == 1:
        sensor.white = max(sensor.white, math.exp(filters[index, _CALM].log_white))
    scene.log_white = _pooled_log_white(sensors)
    scene.persistent = scene.persistent or misclosure.persistent_error(scene)

    scenery.note_place(scene, sensor)
    scenery.note_travel(scene, sensor, len(sensors), moved_m)
    scene.angular_speed = scenery.angular_speed(scene, sensors)
    scene.unchecked += gap_s * scene.angular_speed / PLACE_RADIANS

    lines = np.empty(len(sensors), crossing.LINE)
    lines = lines[: crossing.present_lines(sensors, scene, lines)]
    scene.together += ((len(lines) > 2) - scene.together) / min(scene.count, _REMEMBERED_BEARINGS)
    variance = crossing.best_crossing(lines) if len(lines) > 1 else math.inf
    if len(lines) > 1 and variance == math.inf:  # Sensors in one place: an earlier crossing was chance.
        scene.crossings = max(scene.crossings - 1, 0.0)
    if variance < math.inf and scenery.note_crossing(scene, lines, variance) and len(lines) > 2:
        misclosure.note_misses(scene, sensors, lines)
    scene.persistent, scene.scale_m = misclosure.persistent_error(scene), scenery.scale_m(scene, sensor)


@inlined
def _pooled_log_white(sensors: Array) -> float:
    total = weights = 0.0
    for sensor in sensors:
        weight = 1 / (sensor.log_white_variance + _SENSORS_DIFFER)
        total, weights = total + weight * math.log(sensor.white), weights + weight
    return total / weights


@inlined
def _white(sensor: SensorState, scene: Scene) -> float:
    """A sensor of which little is known is taken to be like the others, unless it is far from them."""
    differ = _SENSORS_DIFFER + (math.log(sensor.white) - scene.log_white) ** 2 / 4  # A Student prior.
    borrowed = sensor.log_white_variance / (sensor.log_white_variance + differ)
    return math.exp((1 - borrowed) * math.log(sensor.white) + borrowed * scene.log_white)


@inlined
def _fill_errors(scene: Scene, sensors: Array, errors: Array) -> None:
    """A row of `SensorErrors` for each sensor."""
    prior = min(_PRIOR_ERROR * math.degrees(math.exp(scene.log_white)) ** _PRIOR_POWER, _LARGEST_PRIOR)
    prior, checks = max(prior, _LEAST_PRIOR_ALONE * (not scene.crossings)), scene.checks + scene.checks_now
    prior_share = math.exp(-max(checks - _CHANCE_CHECKS, 0.0) / _CONVINCING_CHECKS)
    log_excess = min(prior_share * math.log(prior / scene.persistent), _LOG_BY_CHANCE / checks)
    unproven = max(scene.persistent**2 * (math.exp(2 * log_excess) - 1), 0.0)
    for index in range(len(sensors)):
        sensor = sensors[index]
        persistent = scene.persistent * math.sqrt(misclosure.variance_share(sensor))
        white, persistent = _white(sensor, scene), min(_MARGIN * persistent, _LARGEST_PERSISTENT)
        drift, bias = persistent * math.sqrt(1 - _BIAS_SHARE), persistent * math.sqrt(_BIAS_SHARE)
        if len(sensors) == 1:
            drift, bias = min(drift, _LONE_DRIFT * white), min(bias, _LONE_BIAS * white)
        unseen = math.sqrt(unproven + _UNSEEN**2 * (drift * drift + bias * bias))
        unseen = unseen if sensor.unseen < 0 else sensor.unseen
        turning = scene.angular_speed + (sensor.speed / scene.scale_m if scene.scale_m else 0.0)
        row = errors[index]
        row[WHITE], row[DRIFT], row[BIAS] = white, drift, bias
        row[UNSEEN], row[CORRELATION_S] = unseen, PLACE_RADIANS / turning
