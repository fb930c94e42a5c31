"""Notice sensors that keep missing the prediction, and a track that is lost."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from tracker.models.measurements.measurement import Measurement

_MEMORY = 0.8  # Six misses in a row take a score past _MISSING, and eleven past _HOPELESS.
_MISSING, _HOPELESS = 0.7, 0.9
_HEARD_WITHIN = 32  # Scans. A sensor that has been silent for longer has no say in whether the track is lost.


class Score(NamedTuple):
    """A sensor's recent share of misses, and the track's age when it was last heard."""

    missed: float
    heard: int


class TrackHealth(msgspec.Struct, frozen=True):
    """How the measurements have fitted in the `age` scans since the track last started."""

    age: int = 0
    scores: dict[str, Score] = {}
    station: tuple[float, float] | None = None  # Where every bearing so far was taken, if in one place.
    sensor: str | None = None  # Which sensor took them all, if one did.

    def after(self, measurements: Sequence[Measurement], misses: Sequence[bool]) -> "TrackHealth":
        age, scores, first = self.age + 1, self.scores.copy(), measurements[0]
        if age % 8 == 0:  # Looking at every sensor each time would cost more than it is worth.
            scores = {name: score for name, score in scores.items() if age - score.heard <= _HEARD_WITHIN}
        station, sensor = (self.station, self.sensor) if self.age else (first.place, first.sensor)
        for each, missed in zip(measurements, misses, strict=True):
            before = scores[each.sensor].missed if each.sensor in scores else 0.0
            scores[each.sensor] = Score(_MEMORY * before + (1 - _MEMORY) * missed, age)
            station = station if each.place == station else None
            sensor = sensor if each.sensor == sensor else None
        return TrackHealth(age, scores, station, sensor)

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
