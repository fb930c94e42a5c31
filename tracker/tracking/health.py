"""Notice sensors that keep missing the prediction, and a track that is lost."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from tracker.models.measurements.measurement import Measurement
from tracker.models.step import Step
from tracker.tracking.observability import Baseline

_MEMORY = 0.8  # Six misses in a row take a score past _MISSING, and eleven past _HOPELESS.
_MISSING, _HOPELESS = 0.7, 0.9
_HEARD_WITHIN = 32  # Scans. A sensor that has been silent for longer has no say in whether the track is lost.


class Score(NamedTuple):
    """A sensor's recent share of misses, and the track's age and range when it was last heard."""

    missed: float
    heard: int
    range_m: float = 0.0


class TrackHealth(msgspec.Struct, frozen=True):
    """How the measurements have fitted in the `age` scans since the track last started."""

    age: int = 0
    scores: dict[str, Score] = {}
    baseline: Baseline | None = None  # Of the sensors' places, until it has surely given a range.
    ranged: bool = True  # Whether those places can give a range.

    def after(self, measurements: Sequence[Measurement], misses: Sequence[bool], step: Step) -> "TrackHealth":
        age, scores = self.age + 1, self.scores.copy()
        if age % 8 == 0:  # Looking at every sensor each time would cost more than it is worth.
            scores = {name: score for name, score in scores.items() if age - score.heard <= _HEARD_WITHIN}
        baseline = self.baseline if self.age else Baseline(measurements[0].place, step.time)
        for each, missed, line in zip(measurements, misses, step.lines, strict=True):
            before = scores[each.sensor].missed if each.sensor in scores else 0.0
            range_m = line.range_m(*step.origin)
            scores[each.sensor] = Score(_MEMORY * before + (1 - _MEMORY) * missed, age, range_m)
            baseline = baseline and baseline.after(step.time, each)
        if step.height and step.height.gives_range:
            baseline = None
        if baseline and baseline.gives_range(line.noise.spread * range_m, step.motion.still):
            return TrackHealth(age, scores, None if baseline.is_settled else baseline, True)
        return TrackHealth(age, scores, baseline, baseline is None)

    @property
    def sensor_missing(self) -> bool:
        return bool(self.scores) and max(self.scores.values()).missed > _MISSING

    @property
    def lost(self) -> bool:
        """Most sensors keep missing. If just half do, they may be the ones at fault, so wait longer."""
        if not self.sensor_missing:
            return False
        missing = [score.missed for score in self.scores.values() if score.missed > _MISSING]
        if 2 * len(missing) == len(self.scores):
            return min(missing) > _HOPELESS
        return 2 * len(missing) > len(self.scores)
