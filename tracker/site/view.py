"""One track's use of the site: its sensors' known errors, the doubt in its ellipse, and `learned`."""

import math

import msgspec
import numpy as np
from msgspec.structs import replace

from tracker.messages import Estimate, Learned, LearnedErrors
from tracker.models import kinds
from tracker.models.geodesy import Place, project_sensor
from tracker.models.kinds import bearing
from tracker.models.measuring import Measurement
from tracker.models.widening import excess, widened
from tracker.site.snapshot import DOUBT_MARGIN, EMPTY_SITE, SensorReport, Snapshot

_RIDGE = 0.05  # Over the longest range squared. It bounds the doubt along parallel lines.
_MOST_HEARD, _TURNS = 64, 4  # A sensor counts while it is among the last four turns of all that were heard.
_WELL_ALIGNED = (
    1.0  # The most persistent error, in white ones, of a sensor whose errors a track takes as known.
)


class SiteView(msgspec.Struct):
    """`taken` holds each snapshot that a scan may still need, with the track's time when it was taken."""

    taken: list[tuple[float, Snapshot]] = []
    heard: dict[str, tuple[int, Place]] = {}  # Each sensor's latest bearing, by its number, and its place.
    count: int = 0
    inherits: bool = False  # The site had measured its sensors before the track began.
    revised: list[str] = []  # Sensors whose corrections have changed since the track learned their errors.

    @property
    def snapshot(self) -> Snapshot:
        return self.taken[-1][1] if self.taken else EMPTY_SITE

    def take(self, snapshot: Snapshot, time: float | None, oldest_time: float) -> None:
        """`time` is the track's newest, and it will publish none before `oldest_time` again."""
        old, after = self.snapshot, -math.inf if time is None else time
        if snapshot == old:
            self.taken[-1:] = [
                (when, snapshot) for when, _ in self.taken[-1:]
            ]  # The next check is by identity.
            return
        if time is None:
            self.inherits = any(each.status in ("ok", "corrected") for each in snapshot.sensors.values())
        self.revised = [
            name
            for name in self.heard
            if name in self.revised
            or snapshot.sensors.get(name, _UNKNOWN).revision != old.sensors.get(name, _UNKNOWN).revision
        ]
        self.taken = [*(each for each in self.taken if each[0] < after), (after, snapshot)]
        while len(self.taken) > 1 and self.taken[1][0] < oldest_time:
            del self.taken[0]

    def hear(self, measurements: list[Measurement]) -> None:
        """Note a message. Its bearing gets the errors that the site measured, if they are mostly white."""
        first, heard = measurements[0], self.heard
        self.count += 1
        heard[first.sensor] = self.count, first.place
        if len(heard) > _MOST_HEARD:
            del heard[min(heard, key=heard.__getitem__)]
        if self.inherits and first.kind == kinds.BEARING:
            report = self.snapshot.sensors.get(first.sensor, _UNKNOWN)
            if _is_well_aligned(report):
                white, persistent = (
                    math.radians(report.white_deg or 0),
                    math.radians(report.persistent_deg or 0),
                )
                measurements[0] = replace(first, measured=(white, persistent))

    def amended(self, estimate: Estimate) -> Estimate:
        """With the corrections that its bearings had, and an ellipse that holds the doubt."""
        if not self.taken:
            return estimate
        snapshot = next((each for after, each in reversed(self.taken) if after < estimate.time), EMPTY_SITE)
        if not (self.inherits or snapshot.has_faults):
            return estimate
        reports = {name: snapshot.sensors[name] for name in self.heard if name in snapshot.sensors}
        if _exceeds_learned(estimate, reports):
            least, origin = self.count - _TURNS * len(self.heard), estimate.origin
            places = {
                name: project_sensor((origin.lat, origin.lon), place)[:2] if origin else place
                for name, (number, place) in self.heard.items()
                if number > least
            }
            estimate = with_doubt(estimate, reports, places)
        return with_corrections(estimate, reports, self.inherits)


_UNKNOWN = SensorReport()


def _exceeds_learned(estimate: Estimate, reports: dict[str, SensorReport]) -> bool:
    """Whether any doubt is more than the persistent error that the track itself allows for."""
    learned = estimate.learned.sensors if estimate.learned else {}
    return any(
        each.doubt_deg > (DOUBT_MARGIN * learned[name].persistent_deg if name in learned else 0.0)
        for name, each in reports.items()
    )


def with_doubt(estimate: Estimate, reports: dict[str, SensorReport], places: dict[str, Place]) -> Estimate:
    """Its ellipse also holds the error that the doubt gives a least-squares fix from these places."""
    if not _exceeds_learned(estimate, reports):
        return estimate
    east, north = (estimate.state.planar[:2] - np.array([*places.values()])).T
    jacobian = np.array(bearing.predict_many(east, north)[1:])
    (xx, xy), (_, yy) = (jacobian @ jacobian.T).tolist()
    ridge = max(_RIDGE / max(float((east * east + north * north).max()), 1e-12), 1e-9 * (xx + yy))
    xx, yy = xx + ridge, yy + ridge
    gain = np.array([[yy, -xy], [-xy, xx]]) @ jacobian / (xx * yy - xy * xy)
    gain *= np.radians([reports.get(name, _UNKNOWN).doubt_deg for name in places])
    return widened(estimate, *excess(gain @ gain.T - np.array(estimate.cov)[:2, :2]))


def _is_well_aligned(report: SensorReport) -> bool:
    return (
        report.status in ("ok", "corrected")
        and not report.doubt_deg
        and (report.persistent_deg or math.inf) <= _WELL_ALIGNED * (report.white_deg or 0.0)
    )


def with_corrections(
    estimate: Estimate, reports: dict[str, SensorReport], inherits: bool = False
) -> Estimate:
    """Put them in `learned`. Where the track has learned no errors of its own, the site's stand there."""
    learned = estimate.learned or Learned({}, True)
    sensors, elevations, is_changed = dict(learned.sensors), learned.elevations, False
    for name, report in reports.items():
        if (own := report.correction) or (inherits and name not in sensors and _is_well_aligned(report)):
            known = sensors.get(name)
            white = known.white_deg if known else report.white_deg or 0.0
            persistent = known.persistent_deg if known else report.persistent_deg or 0.0
            is_shifted, is_changed = bool(own.shift_x or own.shift_y), True
            sensors[name] = LearnedErrors(
                white, persistent, own.bias_deg or None, own.clock_offset_s or None,
                own.shift_x if is_shifted else None, own.shift_y if is_shifted else None,
            )  # fmt: skip
            if own.bias_elevation_deg:
                raised = (elevations or {}).get(name) or LearnedErrors(white, persistent)
                elevations = (elevations or {}) | {name: replace(raised, bias_deg=own.bias_elevation_deg)}
    if not is_changed:
        return estimate
    return replace(estimate, learned=replace(learned, sensors=sensors, elevations=elevations))
