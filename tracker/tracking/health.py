"""Notice bearings that miss the prediction, sensors that keep missing, and a track that is lost."""

import math
from collections.abc import Sequence

import msgspec

from tracker.models.cloud import Cloud
from tracker.models.frames import Place, look_from
from tracker.models.motion import VX, VY, Drift, X, Y
from tracker.models.planner import Planner
from tracker.models.sensors import Report

MISS_DEVIATIONS = 4.0
_MEMORY = 0.8  # Six misses in a row take a score past _MISSING, and eleven past _HOPELESS.
_MISSING, _HOPELESS = 0.7, 0.9
_HEARD_WITHIN = 32  # Observation times.


class Health(msgspec.Struct, frozen=True):
    """Since the track last started. `scores` holds each sensor's recent share of misses, and its last age."""

    age: int = 0
    scores: dict[str, tuple[float, int]] = {}
    station: tuple[float, float] | None = None  # Where every bearing so far was taken, if in one place.
    sensor: str | None = None  # Which sensor took them all, if one did.

    def after(self, reports: Sequence[Report], misses: Sequence[bool]) -> "Health":
        age = self.age + 1
        scores = self.scores.copy()
        if age % 8 == 0:
            scores = {name: entry for name, entry in scores.items() if age - entry[1] <= _HEARD_WITHIN}
        station, sensor = (self.station, self.sensor) if self.age else (reports[0].place, reports[0].sensor)
        for report, missed in zip(reports, misses, strict=True):
            score = scores[report.sensor][0] if report.sensor in scores else 0.0
            scores[report.sensor] = _MEMORY * score + (1 - _MEMORY) * missed, age
            station = station if report.place == station else None
            sensor = sensor if report.sensor == sensor else None
        return Health(age, scores, station, sensor)

    @property
    def sensor_missing(self) -> bool:
        return bool(self.scores) and max(self.scores.values())[0] > _MISSING

    @property
    def lost(self) -> bool:
        """Most sensors keep missing. If just half do, they may be the ones at fault, so wait longer."""
        if not self.sensor_missing:
            return False
        missing = [score for score, _ in self.scores.values() if score > _MISSING]
        if 2 * len(missing) == len(self.scores):
            return min(missing) > _HOPELESS
        return 2 * len(missing) > len(self.scores)


def find_misses(planner: Planner, cloud: Cloud, drift: Drift, reports: Sequence[Report]) -> list[bool]:
    """Which bearings lie far outside the spread of the prediction and of their own noise."""
    mean, cov = cloud.mean, cloud.cov
    reach, process = drift.reach, drift.xx * cloud.speed**2
    predicted = (
        mean[X] + reach * mean[VX],
        mean[Y] + reach * mean[VY],
        cov[X][X] + reach * (2 * cov[X][VX] + reach * cov[VX][VX]) + process,
        cov[X][Y] + reach * (cov[X][VY] + cov[Y][VX] + reach * cov[VX][VY]),
        cov[Y][Y] + reach * (2 * cov[Y][VY] + reach * cov[VY][VY]) + process,
    )
    return misses_of(planner, predicted, cloud.step.centre, reports)


def misses_of(
    planner: Planner, position: tuple[float, ...], centre: Place | None, reports: Sequence[Report]
) -> list[bool]:
    """`position` is x, y and the covariance xx, xy, yy."""
    x, y, xx, xy, yy = position
    misses = []
    for report in reports:
        look, noise = look_from(centre, report), planner.noise(report.sensor)
        sigma = noise.spread(report.sigma)
        east, north = x - look.x, y - look.y
        squared = east * east + north * north + 1e-30
        across = (north * north * xx - 2 * east * north * xy + east * east * yy) / (squared * squared)
        period = math.pi if noise.settings.front_back else math.tau
        residual = math.remainder(look.angle - math.atan2(east, north), period)
        misses.append(residual * residual > MISS_DEVIATIONS**2 * (sigma * sigma + across))
    return misses
