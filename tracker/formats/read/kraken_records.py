"""KrakenSDR's records, one at a time, for its logs and its live page alike.

A log line has no header: Unix milliseconds, angle, confidence, power, frequency in Hz, array, latency,
station, latitude, longitude, two headings, five words, and then the spectrum by raw angle. The true bearing
is the heading plus the angle, or the heading minus it where the angle is raw.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from tracker.config import Config
from tracker.errors import BearingError, set_option
from tracker.formats.read.cells import number_in
from tracker.formats.read.kraken_channels import Channels, Tuning, whole_khz
from tracker.formats.read.parked import ParkedHeadings
from tracker.messages import MAX_TIME_S

log = logging.getLogger(__name__)

NAMES = ("time", "bearing_deg", "track", "sensor", "lat", "lon", "heading_deg", "confidence", "power")

_JSON_KEYS = ("tStamp", "radioBearing", "freq", "station_id", "latitude", "longitude", "gpsBearing")
SPECTRUM_START = 17
# The confidence is the spectrum's peak over its mean. Below this there is hardly a peak.
WEAK_CONFIDENCE_DB = 1.5
# No log before the release V1.6 is raw, although the spectrum of some peaks at their angle.
_FIRST_RAW_MS = 1000 * datetime(2023, 3, 1, tzinfo=UTC).timestamp()
# As shares of the spectrum's height: how far below the peak the angle may be, and how far above its mirror.
_NEAR_PEAK, _CLEAR_LEAD = 0.2, 0.1


@dataclass(frozen=True)
class KrakenRecord:
    """One record's fields as they were written, which may be text. `raw` is None if it does not show.

    `either_way` marks a format whose angle is raw in some releases and not in others.
    """

    time_ms: Any
    angle: Any
    frequency_hz: Any
    station: Any
    lat: Any
    lon: Any
    heading: Any
    confidence: Any
    power: Any
    raw: bool | None = True
    either_way: bool = False


def parse_log_line(line: str) -> KrakenRecord:
    """Raises `BearingError` for a line that is half written."""
    *head, rest = line.split(",", SPECTRUM_START)
    cells = [cell.strip() for cell in head]
    if len(cells) < 13:
        raise BearingError("cut_short", f"only {len(cells) + 1} cells of a KrakenSDR line")
    time, angle, confidence, power, hertz, _, _, station, lat, lon, gps, compass, source = cells[:13]
    heading = compass if source.lower() == "compass" else gps
    raw = _is_raw(number_in(angle), rest)
    return KrakenRecord(
        time, angle, hertz, station, lat, lon, heading, confidence, power, raw, either_way=True
    )


def parse_json_record(record: dict[str, Any]) -> KrakenRecord:
    """Kraken's JSON always carries the raw angle."""
    values: list[Any] = [record.get(key) for key in (*_JSON_KEYS, "conf", "power")]
    return KrakenRecord(*values)


class KrakenReader:
    """Turns records, in the order they were written, into objects with the keys in `NAMES`.

    `RecordReader` makes bearings of those. `name` is the file or the URL, for warnings.
    """

    def __init__(
        self, config: Config, name: str, warned: set[str] | None = None, channels: Channels | None = None
    ) -> None:
        """Receivers that hear the same transmitters share their `channels`."""
        self._channels = channels or Channels(config.input.kraken_step_khz)
        self._config = config
        self._name = name
        self._warned = set() if warned is None else warned
        self._raw: bool | None = None
        self._parked = ParkedHeadings()

    def preview(self, records: Sequence[KrakenRecord]) -> None:
        """Learn from the first records of a file what a live feed shows only later."""
        scout = ParkedHeadings()
        for record in records:
            self._raw = record.raw if self._raw is None else self._raw
            scout.trusts(*_pose(record))
        self._parked = ParkedHeadings(scout.wandered_from_the_start())
        self._channels.preview(map(_tuning, records))

    def read(self, record: KrakenRecord) -> dict[str, Any]:
        """Raises `BearingError` for a record whose heading is a parked car's."""
        angle, track = record.angle, self._track(record)
        if self._takes_as_raw(record) and abs(number_in(angle)) <= 720:
            angle = -number_in(angle) % 360
        place, strength = (record.lat, record.lon), (record.confidence, record.power)
        values = (record.time_ms, angle, track, record.station, *place, self._heading(record), *strength)
        return dict(zip(NAMES, values, strict=True))

    def _track(self, record: KrakenRecord) -> str | None:
        station, time, hertz = _tuning(record)
        if math.isnan(hertz):
            return None
        if (khz := self._channels.track_khz(station, time, hertz)) != whole_khz(hertz):
            self._warn(
                f"frequencies less than {self._config.input.kraken_step_khz} kHz apart are taken for one "
                f"transmitter, as in Auto VFO mode; part them with {set_option('input.kraken_step_khz', 0)}"
            )
        return f"{khz / 1000:.3f}MHz"

    def _takes_as_raw(self, record: KrakenRecord) -> bool:
        stated = self._config.input.kraken_angle
        if not record.either_way:
            return True
        self._raw = self._raw if record.raw is None else record.raw
        raw, compass = (set_option("input.kraken_angle", word) for word in ("raw", "compass"))
        if stated is not None:
            if record.raw is (stated == "compass"):
                other = raw if record.raw else compass
                self._warn(f"its angles are read as {stated}, but its spectrum speaks for {other}")
            return stated == "raw"
        if number_in(record.time_ms) < _FIRST_RAW_MS:
            if self._raw:
                self._warn(
                    "its spectrum speaks for raw angles, but it is dated before any release that wrote them, "
                    f"so they are read as compass angles; if the track is mirrored, give {raw}"
                )
            return False
        if self._raw is None and 5 < number_in(record.angle) % 180 < 175:
            self._warn(
                "no spectrum shows which way its angles turn, so they are read as compass angles; for the "
                f"releases V1.6 to V1.8.0 that mirrors the track, so give {raw}, or else {compass}"
            )
        return bool(self._raw)

    def _heading(self, record: KrakenRecord) -> Any:
        station, *pose = _pose(record)
        if self._config.input.kraken_heading == "trusted" or self._parked.trusts(station, *pose):
            # A station with no heading writes 0, which must not hide a heading in the config.
            return None if number_in(record.heading) == 0 else record.heading
        if self._config.sensor(station).heading_deg is not None:
            return None
        raise BearingError(
            "parked",
            f"station {station!r} stands still while its GPS heading wanders; if it is fixed, give "
            f"{set_option(('sensors', station, 'heading_deg'), 'DEGREES')}, and if the heading is a "
            f"compass's, {set_option('input.kraken_heading', 'trusted')}",
        )

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            log.warning("Warning: %s: %s", self._name, text)


def _pose(record: KrakenRecord) -> tuple[str, float, float, float, float]:
    """An impossible value is NaN here, and the record is then refused as any bearing with it would be."""
    station, time, _ = _tuning(record)
    place = number_in(record.lat, -90, 90), number_in(record.lon, -180, 360)
    return station, time, *place, number_in(record.heading, -720, 720)


def _tuning(record: KrakenRecord) -> Tuning:
    time = number_in(record.time_ms, 0, 1000 * MAX_TIME_S) / 1000
    return str(record.station or "default")[:256], time, number_in(record.frequency_hz, -1e15, 1e15)


def _is_raw(angle: float, spectrum_text: str) -> bool | None:
    """Whether the spectrum peaks at the angle, or at its mirror. None if at both, or at neither."""
    try:
        spectrum = list(map(float, spectrum_text.split(",", 360)[:360]))
    except ValueError:
        return None
    if len(spectrum) < 360 or not abs(angle) <= 720:
        return None
    top = max(spectrum)
    height = top - min(spectrum)
    own, mirror = (max(spectrum[(round(at) + step) % 360] for step in (-1, 0, 1)) for at in (angle, -angle))
    is_clear = max(own, mirror) >= top - _NEAR_PEAK * height and abs(own - mirror) > _CLEAR_LEAD * height
    return own > mirror if is_clear else None
