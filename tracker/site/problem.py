"""Turn the stretches that a site holds into its next snapshot."""

import math
from collections import Counter
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import astuple, replace

from tracker.config import Config
from tracker.config.tracking import Sensor
from tracker.filters.model import Array
from tracker.models import geodesy
from tracker.site import stretches as column
from tracker.site.diagnosis import Diagnosis, Diagnostician, Standing
from tracker.site.misses import CLOCK, Bearings, Elevations
from tracker.site.series import Sightings
from tracker.site.snapshot import DOUBT_MARGIN, EMPTY_SITE, Correction, SensorReport, Snapshot, Status
from tracker.site.stretches import Stretch

MOST_SENSORS = 64  # That one solution compares: those heard most. Twice as many have a report.
MOST_MOMENTS = 320
_UNITS = np.array([math.degrees(1.0), 1.0, 1.0, 1.0, math.degrees(1.0)])[
    :, None
]  # Of a `Correction`'s fields.
_GROUND, _RAISED = slice(4), slice(4, None)


class Solution(msgspec.Struct, frozen=True):
    """A snapshot, and what the next solution needs besides."""

    snapshot: Snapshot = EMPTY_SITE
    since: tuple[float, float] = (
        -math.inf,
        -math.inf,
    )  # The last change in the bearings, and the elevations.
    bases: dict[str, tuple[Correction, Correction]] = {}  # As in a `Standing`, with their standard errors.
    is_news: bool = False  # The next solution should come soon.


class Problem(NamedTuple):
    """All that a solution depends on. If `is_surveyed`, the stretches hold the target's true places."""

    stretches: tuple[Stretch, ...]
    last: Solution
    config: Config
    unit_m: float
    is_surveyed: bool = False
    most_moments: int = MOST_MOMENTS

    def solve(self) -> Solution:
        """Pure, and bounded by `MOST_SENSORS` and `most_moments`."""
        old, heard = self.last.snapshot, Counter(name for each in self.stretches for name in each.sensors)
        commonest = [name for name, _ in heard.most_common(MOST_SENSORS)]
        names = sorted(name for name in commonest if self._is_unambiguous(name))
        reports = self._earlier_reports(commonest)
        unchanged = Solution(
            replace(old, sensors=reports, unit_m=self.unit_m), self.last.since, self.last.bases
        )
        if len(names) < (1 if self.is_surveyed else 2):
            return unchanged
        sightings = Sightings.of(self.stretches, names)
        has_elevations = bool(np.isfinite(sightings.table[:, column.ELEVATION]).any())
        if len(sightings.table) < 3 or (len(names) == 2 and not (self.is_surveyed or has_elevations)):
            return unchanged
        standings, raised = self._standings(names, reports), None
        bearings = Bearings(sightings, standings[0].values[CLOCK], self.most_moments, self.is_surveyed)
        if ground := Diagnostician(bearings, standings[0], self.is_surveyed).diagnose():
            standings[0] = ground.standing
        if has_elevations and not (ground and ground.suspects):
            elevations = Elevations(bearings, standings[0].values, self._curvature())
            if raised := Diagnostician(elevations, standings[1], self.is_surveyed).diagnose():
                standings[1] = raised.standing
        found = [each for each in (ground, raised) if each]
        if not found:
            return unchanged
        values, std, base, base_std = (
            np.vstack([each[at] for each in standings]) * _UNITS for at in range(4)
        )
        bases = {
            name: each for name, each in self.last.bases.items() if name in reports and name not in names
        }
        bases |= {
            name: (_rounded(base[:, at], 5), _rounded(base_std[:, at], 2))
            for at, name in enumerate(names)
            if base[:, at].any()
        }
        for at, name in enumerate(names):
            report = replace(
                reports[name], correction=_rounded(values[:, at], 5), std=_rounded(std[:, at], 2)
            )
            reports[name] = self._placed(
                name, _reported(report, self.config.sensor(name), at, bearings, ground, found), bearings, at
            )
        groups = tuple(
            dict.fromkeys(
                tuple(names[at] for at in each.suspects) for each in found if len(each.suspects) > 1
            )
        )
        since = standings[0].since, standings[1].since
        snapshot = Snapshot(
            old.serial, float(sightings.table[:, column.TIME].max()), reports, groups,
            max(since) if max(since) > -math.inf else None, self.unit_m,
        )  # fmt: skip
        # Fresh doubt of a correction may show that the fault was of another kind.
        was_calm = not any(each.doubt_deg for each in old.sensors.values())
        is_doubted = (
            ground is not None
            and was_calm
            and bool(ground.standing.faults)
            and any(each.doubt_deg for each in reports.values())
        )
        return Solution(snapshot, since, bases, bool(is_doubted or any(each.revised.any() for each in found)))

    def _standings(self, names: list[str], reports: dict[str, SensorReport]) -> list[Standing]:
        """Of the bearings, and of the elevations."""
        rows = [
            (reports[name].correction, reports[name].std, *self.last.bases.get(name, (Correction(),) * 2))
            for name in names
        ]
        values, std, base, base_std = (
            np.array([[*map(astuple, row)] for row in rows]).transpose(1, 2, 0) / _UNITS
        )
        return [
            Standing(values[own], std[own], base[own], base_std[own], since)
            for own, since in zip((_GROUND, _RAISED), self.last.since, strict=True)
        ]

    def _is_unambiguous(self, name: str) -> bool:
        """A sighting does not say which side of a mirror was right."""
        return not self.config.sensor(name).mirror

    def _earlier_reports(self, heard: list[str]) -> dict[str, SensorReport]:
        """Of the sensors in the stretches, and of corrected ones that have left, whose doubt lapses."""
        old = self.last.snapshot.sensors
        gone = [name for name, each in old.items() if name not in heard and each.revision][-MOST_SENSORS:]
        reports = {name: old.get(name, SensorReport()) for name in sorted(heard)}
        for name in gone:
            reports[name] = replace(
                old[name], doubt_deg=0.0, status="corrected" if old[name].correction else "ok"
            )
        return reports

    def _curvature(self) -> float:
        origin = self.stretches[-1].origin
        return geodesy.curvature(origin[0], 45.0) if origin else 0.0

    def _placed(self, name: str, report: SensorReport, bearings: Bearings, at: int) -> SensorReport:
        """With the place that the config states, or else the one that a fixed sensor reports."""
        stated, origin = self.config.sensor(name), self.stretches[-1].origin
        x, y = (float(each[at]) for each in bearings.places)
        if stated.x is not None and stated.y is not None:
            return replace(report, place=(stated.x, stated.y), geographic=False)
        if stated.lat is not None and stated.lon is not None:
            return replace(report, place=(stated.lat, stated.lon), geographic=True)
        if not bearings.is_fixed[at]:
            return replace(report, place=None)
        if origin is None:
            return replace(
                report, place=(round(x / self.unit_m, 4), round(y / self.unit_m, 4)), geographic=False
            )
        (lat, lon), _ = geodesy.unproject(origin, x, y)
        return replace(report, place=(round(lat, 9), round(lon, 9)), geographic=True)


def _reported(
    report: SensorReport,
    stated: Sensor,
    at: int,
    bearings: Bearings,
    ground: Diagnosis | None,
    found: list[Diagnosis],
) -> SensorReport:
    """With its status, errors and revision, and any doubt beyond the error that its settings state."""
    is_checked = any(math.isfinite(each.lasting[at]) and each.is_settled for each in found)
    status: Status = "ok" if is_checked or report.status != "learning" else "learning"
    if any(at in each.suspects for each in found):
        status = "suspect"
    elif report.correction:
        status = "corrected"
    report = replace(
        report, status=status, revision=report.revision + any(each.revised[at] for each in found)
    )
    if math.isfinite(bearings.white[at]):
        report = replace(report, white_deg=_degrees(bearings.white[at]))
    if ground and math.isfinite(ground.lasting[at]):
        report = replace(report, persistent_deg=_degrees(ground.lasting[at]))
    if ground is None:
        return report
    allowed_deg = 0.0 if stated.learns else math.hypot(stated.sigma_deg, stated.unseen_deg or 0.0)
    is_doubted = math.degrees(ground.doubt[at]) > allowed_deg or status == "suspect"
    return replace(report, doubt_deg=_degrees(DOUBT_MARGIN * ground.doubt[at]) if is_doubted else 0.0)


def _degrees(radians: float) -> float:
    return float(f"{math.degrees(radians):.3g}")


def _rounded(values: Array, digits: int) -> Correction:
    return Correction(*(float(f"{value:.{digits}g}") for value in values.tolist()))
