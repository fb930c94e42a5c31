"""What is known of the site at one moment, and how that corrects a bearing."""

from functools import cached_property
from typing import Any, Literal, NamedTuple

import msgspec
from msgspec.structs import asdict, astuple, replace

from tracker.config import Config
from tracker.messages import Bearing
from tracker.models.geodesy import Place, unproject

Status = Literal["learning", "ok", "suspect", "corrected"]
DOUBT_MARGIN = 2.0  # On a lasting miss. A track may side with any line, and err by more than a crossing.


class Correction(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """Beyond what the config states. Each has the sign of its setting. The shift is added to the place."""

    bias_deg: float = 0.0
    clock_offset_s: float = 0.0
    shift_x: float = 0.0  # Metres.
    shift_y: float = 0.0
    bias_elevation_deg: float = 0.0

    def __bool__(self) -> bool:
        return any(astuple(self))

    def found(self) -> dict[str, float]:
        """The values that are not zero, by name."""
        return {key: value for key, value in asdict(self).items() if value}

    def in_words(self) -> str:
        parts = (
            (self.bias_deg, f"its bearings read {self.bias_deg:+.3g} degrees off"),
            (self.bias_elevation_deg, f"its elevations read {self.bias_elevation_deg:+.3g} degrees off"),
            (self.clock_offset_s, f"its clock reads {self.clock_offset_s:+.3g} s off"),
            (
                self.shift_x or self.shift_y,
                f"it stands ({self.shift_x:+.3g}, {self.shift_y:+.3g}) m from its stated place",
            ),
        )
        return ", and ".join(words for value, words in parts if value)


class SensorReport(msgspec.Struct, frozen=True, gc=False):
    """One sensor. Its errors are None until they are measured, and are those left after its correction."""

    status: Status = "learning"
    white_deg: float | None = None
    persistent_deg: float | None = None
    correction: Correction = Correction()
    std: Correction = Correction()  # The standard error of each value of the correction.
    doubt_deg: float = 0.0  # A lasting error that it may have, which no correction explains.
    revision: int = 0  # Counts the changes of its correction that were larger than its errors.
    place: Place | None = None  # As stated, if it is fixed: (x, y), or (lat, lon) if `geographic`.
    geographic: bool = False


class Snapshot(msgspec.Struct, frozen=True, dict=True):
    """`groups` hold suspects among which the geometry cannot choose. Serial 0 knows nothing."""

    serial: int = 0
    time: float | None = None  # Of the newest bearing that it rests on.
    sensors: dict[str, SensorReport] = {}
    groups: tuple[tuple[str, ...], ...] = ()
    since: float | None = None  # When a sensor was last knocked or mended.
    unit_m: float = 1.0  # Of x and y in messages and in the config.

    def corrected(self, bearing: Bearing) -> Bearing:
        """As the sensor would have reported it without its faults: the same object if it has none."""
        report = self.sensors.get(bearing.sensor)
        if report is None or not (own := report.correction):
            return bearing
        changes: dict[str, Any] = {"time": bearing.time - own.clock_offset_s}
        if own.bias_deg and abs(bearing.bearing_deg) <= 720.0:  # Any other is for the track to refuse.
            changes["bearing_deg"] = (bearing.bearing_deg - own.bias_deg) % 360.0
        if bearing.elevation_deg is not None and abs(bearing.elevation_deg) <= 90.0:
            changes["elevation_deg"] = min(max(bearing.elevation_deg - own.bias_elevation_deg, -90.0), 90.0)
        if own.shift_x or own.shift_y:
            place, geographic = report.place, report.geographic
            if bearing.sensor_x is not None and bearing.sensor_y is not None:
                place, geographic = (bearing.sensor_x, bearing.sensor_y), False
            elif bearing.lat is not None and bearing.lon is not None and (bearing.lat or bearing.lon):
                place, geographic = (bearing.lat, bearing.lon), True
            if place is not None:
                keys = ("lat", "lon") if geographic else ("sensor_x", "sensor_y")
                changes |= zip(keys, self._shifted(place, geographic, own), strict=True)
        return replace(bearing, **changes)

    @cached_property
    def has_faults(self) -> bool:
        return any(each.correction or each.doubt_deg for each in self.sensors.values())

    @property
    def revisions(self) -> dict[str, int]:
        """Of the sensors that have ever been corrected."""
        return {name: each.revision for name, each in self.sensors.items() if each.revision}

    @property
    def lead_s(self) -> float:
        """The most by which a correction makes a bearing earlier."""
        return max([0.0, *(each.correction.clock_offset_s for each in self.sensors.values())])

    def as_tables(self, config: Config) -> dict[str, Any]:
        """The tables that state the corrections, to be laid over `config`."""
        sensors: dict[str, dict[str, float]] = {}
        for name, report in self.sensors.items():
            own, stated = report.correction, config.sensor(name)
            table = {
                key: round(getattr(stated, key, 0.0) + value, 6)
                for key, value in own.found().items()
                if not key.startswith("shift")
            }
            if report.place is not None and (own.shift_x or own.shift_y):
                keys, digits = (("lat", "lon"), 9) if report.geographic else (("x", "y"), 4)
                place = self._shifted(report.place, report.geographic, own)
                table |= {key: round(value, digits) for key, value in zip(keys, place, strict=True)}
            if table and name != "default":  # That table serves every sensor.
                sensors[name] = table
        return {"sensors": sensors} if sensors else {}

    def _shifted(self, place: Place, geographic: bool, own: Correction) -> Place:
        if geographic:
            return unproject(place, own.shift_x, own.shift_y)[0]
        return place[0] + own.shift_x / self.unit_m, place[1] + own.shift_y / self.unit_m


EMPTY_SITE = Snapshot()  # Shared, so that a track can tell by identity that nothing is new.


class Change(NamedTuple):
    """One event. It has a `sensor`, or else the `sensors` among which the geometry cannot choose."""

    event: Literal["sensor_suspect", "sensor_corrected"]
    message: str
    sensor: str | None = None
    sensors: tuple[str, ...] = ()
    correction: Correction = Correction()


def changes(old: Snapshot, new: Snapshot) -> list[Change]:
    """What an operator should hear of. A correction that is only refined is no news."""
    found, unknown = [], SensorReport()
    for name, report in new.sensors.items():
        if report.revision > old.sensors.get(name, unknown).revision:
            words = report.correction.in_words()
            message = f"is corrected: {words}" if words else "agrees with the others again, uncorrected"
            found.append(
                Change("sensor_corrected", f"Sensor {name!r} {message}.", name, (), report.correction)
            )
    for group in new.groups:
        if any(old.sensors.get(name, unknown).status != "suspect" for name in group):
            degrees = max(new.sensors[name].doubt_deg for name in group)
            message = (
                f"Sensors {', '.join(map(repr, group))} disagree by about {degrees:.2g} degrees, and the "
                "geometry cannot tell which is wrong. The ellipses allow for it."
            )
            found.append(Change("sensor_suspect", message, None, group))
    grouped = {name for group in new.groups for name in group}
    for name, report in new.sensors.items():
        if report.status == "suspect" != old.sensors.get(name, unknown).status and name not in grouped:
            message = (
                f"Sensor {name!r} disagrees with the others by about {report.doubt_deg:.2g} degrees, and no "
                "correction is certain. The ellipses allow for it."
            )
            found.append(Change("sensor_suspect", message, name))
    return found
