"""KrakenSDR logs, as tables with the usual column names.

The CSV log has no header: Unix milliseconds, angle, confidence, power, frequency in Hz, array, latency,
station, latitude, longitude, two headings, five words, and then the spectrum by raw angle. The true bearing
is the heading plus the angle, or the heading minus it where the angle is raw.
"""

import itertools
import logging
import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from tracker.errors import BearingError
from tracker.formats.read.input_file import InputFile
from tracker.formats.read.json_records import is_json, json_records
from tracker.formats.read.table import Request, Row, Table

log = logging.getLogger(__name__)

_NAMES = ["time", "bearing_deg", "track", "sensor", "lat", "lon", "heading_deg"]
_JSON_KEYS = ("tStamp", "radioBearing", "freq", "station_id", "latitude", "longitude", "gpsBearing")
_LOG_LINE = re.compile(r"\s*\d{13}(,\s*[^,]*){4},\s*(UCA|ULA|Custom)\s*,", re.IGNORECASE)
_SPECTRUM_START = 17
_RAW_FROM_MS, _RAW_UNTIL_MS = (
    1000 * datetime(year, month, 1, tzinfo=UTC).timestamp() for year, month in ((2023, 3), (2024, 8))
)


def kraken_table(file: InputFile, request: Request) -> Table | None:
    """None if the file is something else."""
    settings = request.settings
    top = [line for _, line in itertools.islice(file.lines(), 20) if isinstance(line, str)]
    if any('"radioBearing"' in line for line in top) and is_json(file):
        return Table(file.name, _NAMES, lambda: _json_rows(file))
    if settings.format != "kraken" and not any(_LOG_LINE.match(line) for line in top):
        return None
    if settings.kraken_angle is None:
        _warn_if_raw(file)
    return Table(file.name, _NAMES, lambda: _log_rows(file, settings.kraken_angle == "raw"))


def _log_rows(file: InputFile, raw: bool) -> Iterator[Row]:
    for number, line in file.lines():
        if isinstance(line, BearingError):
            yield number, line
        elif line.startswith("#"):
            continue
        elif len(cells := [cell.strip() for cell in line.split(",", 13)]) < 14:
            yield number, BearingError("cut_short", f"only {len(cells)} cells of a KrakenSDR line")
        else:
            heading = cells[11] if cells[12].lower() == "compass" else cells[10]
            yield number, _row(raw, cells[0], cells[1], cells[4], cells[7], cells[8], cells[9], heading)


def _json_rows(file: InputFile) -> Iterator[Row]:
    for line, record in json_records(file):
        yield line, _row(True, *map(record.get, _JSON_KEYS)) if isinstance(record, dict) else record


def _row(raw: bool, *cells: Any) -> list[Any]:
    time, angle, frequency_hz, station, lat, lon, heading = cells
    if raw and abs(_number(angle)) <= 720:
        angle = -_number(angle) % 360
    # Tuners land a few hundred hertz apart on one transmitter, so the name keeps whole kilohertz.
    track = f"{_number(frequency_hz) / 1e6:.3f}MHz" if math.isfinite(_number(frequency_hz)) else None
    # A station with no heading writes 0, which must not hide a heading in the config.
    return [time, angle, track, station, lat, lon, None if _number(heading) == 0 else heading]


def _warn_if_raw(file: InputFile) -> None:
    """The dates hint at the convention, and so does a spectrum that peaks at the angle and not its mirror."""
    in_raw_period, votes = False, 0
    for _, line in itertools.islice(file.lines(), 200):
        cells = str(line).split(",")
        in_raw_period |= _RAW_FROM_MS <= _number(cells[0]) < _RAW_UNTIL_MS
        spectrum = [_number(cell) for cell in cells[_SPECTRUM_START : _SPECTRUM_START + 360]]
        if len(spectrum) == 360 and _number(cells[0]) >= _RAW_FROM_MS and min(spectrum) < max(spectrum):
            peak, angle = spectrum.index(max(spectrum)), _number(cells[1])
            votes += (abs((peak - angle + 180) % 360 - 180) < 3) - (abs((peak + angle + 180) % 360 - 180) < 3)
    if votes > 0 or (in_raw_period and votes == 0):
        log.warning(
            "%s: %s, so its angles may be raw and the track mirrored; "
            'say which with kraken_angle = "raw" or "compass" under [input] (compass is assumed)',
            file.name,
            "the log's spectrum peaks at its angle" if votes else "the log is from March 2023 to July 2024",
        )


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return math.nan
