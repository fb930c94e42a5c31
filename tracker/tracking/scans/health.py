"""Notice sensors that keep missing the prediction, and a track that is lost."""

import math

from tracker.compiling.arrays import clear
from tracker.compiling.decorators import subroutine
from tracker.compiling.records import Record, Table, table
from tracker.learning.unseen_error import Latest
from tracker.models import kinds
from tracker.models.kinds.shared import range_m
from tracker.models.measuring import Reading
from tracker.models.noise import REMEMBERED_SENSORS
from tracker.models.step import Step
from tracker.tracking.scans.observability import Baseline

_MEMORY = 0.8  # Six misses in a row take a score past _MISSING, and eleven past _HOPELESS.
_MISSING, _HOPELESS = 0.7, 0.9
_HEARD_WITHIN = 32  # Scans. A sensor that has been silent for longer has no say in whether the track is lost.
_RANGED = 2.0  # Deviations of parallax, from which the range counts as known.
MOST_SCORED = 64  # Sensors. So many speak for any others.
MOST_LATEST = REMEMBERED_SENSORS * (len(kinds.KINDS) - 1)


class Score(Record):
    """A sensor's recent share of misses, and the track's age and range when it was last heard."""

    sensor: int
    missed: float
    heard: int
    range_m: float


class TrackHealth(Record):
    """How the measurements have fitted in the `age` scans since the track last started."""

    age: int
    scores: Table[Score] = table()
    latest: Table[Latest] = table()  # The longest silent first.
    baseline: Baseline
    has_range: bool  # A measurement has given one by itself.
    parallax: float  # See `Baseline.parallax`. It is infinite if no parallax is needed.

    @subroutine
    def start(self, first: Reading, time: float) -> None:
        clear(self.baseline)
        self.age, self.scores.count, self.latest.count, self.has_range = 0, 0, 0, False
        self.baseline.place, self.baseline.time, self.baseline.sensor = first.place, time, first.sensor.key

    @subroutine
    def take(self, before: "TrackHealth") -> None:
        """Carry on from the scan before, without the sensors that have fallen silent."""
        self.age, self.has_range, self.baseline = before.age, before.has_range, before.baseline
        self.scores.count = 0
        self.latest.take(before.latest)
        for score in before.scores:
            if (self.age + 1) % 8 or self.age + 1 - score.heard <= _HEARD_WITHIN:
                self.scores.add()
                self.scores[-1] = score

    @subroutine
    def note(self, readings: Table[Reading], step: Step) -> None:
        """Add a scan, whose readings have been gated."""
        self.age, last = self.age + 1, step.detections[0]
        for index in range(len(readings)):
            reading, detection = readings[index], step.detections[index]
            if detection.kind != kinds.BEARING:
                self._keep_latest(reading, step, index)
            if reading.follows:
                continue
            at = self.index_of(reading.sensor.key)
            if at == len(self.scores) < MOST_SCORED:
                clear(self.scores.add())
            if at < len(self.scores):
                score = self.scores[at]
                score.sensor, score.heard = reading.sensor.key, self.age
                score.range_m = range_m(detection, step.origin_x, step.origin_y)
                score.missed = _MEMORY * score.missed + (1 - _MEMORY) * reading.missed
            self.baseline.add(
                step.time, reading.sensor.key, reading.place, step.plane.is_geographic, step.motion.still
            )
            last = detection
        if len(self.latest) and step.gives_range:
            self.has_range = True
        nearest_m = math.inf
        for score in self.scores:
            nearest_m = min(nearest_m, score.range_m)
        self.parallax = (
            math.inf if self.has_range else self.baseline.parallax(nearest_m, last.noise, len(self.scores))
        )

    @property
    @subroutine
    def ranged(self) -> bool:
        return self.parallax > _RANGED

    @subroutine
    def _keep_latest(self, reading: Reading, step: Step, index: int) -> None:
        latest = self.latest
        for at in range(len(latest) - 1, -1, -1):
            is_own = (
                latest[at].sensor == reading.sensor.key and latest[at].detection.kind == reading.shown.kind
            )
            if is_own or (not at and len(latest) == MOST_LATEST):
                latest.remove(at)
        own = latest.add()
        own.sensor, own.time, own.detection, own.lever_m = (
            reading.sensor.key,
            step.time,
            reading.shown,
            step.measured[index].lever_m,
        )
        own.detection.noise, own.detection.sigma = step.detections[index].noise, step.detections[index].sigma

    @subroutine
    def index_of(self, sensor: int) -> int:
        """The number of scores, for a sensor that has none."""
        index = 0
        while index < len(self.scores) and self.scores[index].sensor != sensor:
            index += 1
        return index

    @subroutine
    def count_above(self, missed: float) -> int:
        count = 0
        for score in self.scores:
            count += score.missed > missed
        return count

    @property
    @subroutine
    def sensor_missing(self) -> bool:
        return self.count_above(_MISSING) > 0

    @property
    @subroutine
    def lost(self) -> bool:
        """Most sensors keep missing. If just half do, they may be the ones at fault, so wait longer."""
        missing = self.count_above(_MISSING)
        if missing and 2 * missing == len(self.scores):
            return self.count_above(_HOPELESS) == missing
        return 2 * missing > len(self.scores)
