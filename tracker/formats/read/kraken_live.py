"""A KrakenSDR's live page, `DOA_value.html`, and its records as bearings.

The receiver rewrites the page in place after each frame, and leaves it alone while its squelch is closed.
So a reader sees each record many times, and now and then one that is half written, or the tail of an older
and longer one. The page holds a log line for each frequency, or else XML for the first frequency alone.
"""

import html
import logging
import re
from collections import Counter
from collections.abc import Iterator

from msgspec.structs import replace

from tracker.config import Config
from tracker.config.input import Input
from tracker.errors import BearingError, set_option
from tracker.formats.read.cells import number_in
from tracker.formats.read.kraken_channels import Channels
from tracker.formats.read.kraken_records import (
    NAMES,
    SPECTRUM_START,
    WEAK_CONFIDENCE_DB,
    KrakenReader,
    KrakenRecord,
    parse_log_line,
)
from tracker.formats.read.row_mapper import RecordReader
from tracker.formats.read.table import column_key
from tracker.messages import Bearing, Pose

log = logging.getLogger(__name__)

MOST_RECORDS = 64  # On one page. The receiver has at most 16 frequencies.
_LOG_LINE = re.compile(r"\s*\d{10,13}(?:\.\d+)?\s*,")
_ELEMENT = re.compile(r"<([A-Z_]+)>([^<]*)</\1>")
_JUDGED = 40  # Records, which take some seconds. Weak ones are noticed if they are over a twentieth.


def page_records(page: str) -> Iterator[KrakenRecord | BearingError]:
    """Each record, or the error that stands in its place."""
    page = page.removeprefix("\ufeff")
    if page.lstrip().startswith("<"):
        yield _xml_record(page)
        return
    for line in [line for line in page.splitlines(keepends=True) if line.strip()][:MOST_RECORDS]:
        try:
            yield _log_record(line)
        except BearingError as error:
            yield error


def _log_record(line: str) -> KrakenRecord:
    if not _LOG_LINE.match(line):
        raise BearingError("cut_short", f"a line begins {line.strip()!r:.40}, and not with a time")
    # The spectrum says which way the angle turns, so a line waits for it. Some writers send none.
    cells = line.rstrip(", \r\n").count(",") + 1
    if not (line.endswith("\n") or cells == SPECTRUM_START or cells >= SPECTRUM_START + 360):
        raise BearingError("cut_short", f"only {cells} cells of a KrakenSDR line")
    return parse_log_line(line)


def _xml_record(page: str) -> KrakenRecord | BearingError:
    """The XML is flat and its names are unique, so it needs no parser, with that parser's entities."""
    body, end, _ = page.partition("</DATA>")
    get = {name: html.unescape(text).strip() for name, text in _ELEMENT.findall(body)}.get
    if not (end and get("DOA")):
        return BearingError("cut_short", f"no whole DATA element with a DOA in {page.strip()!r:.40}")
    # For older programs, the XML has a hundred times the confidence, and the power raised by 100.
    confidence, power = number_in(get("CONF")) / 100, round(number_in(get("PWR")) - 100, 6)
    hertz = number_in(get("FREQUENCY")) * 1e6
    pose = get("LATITUDE"), get("LONGITUDE"), get("HEADING")
    fields = get("TIME"), get("DOA"), hertz, get("STATION_ID"), *pose, confidence, power
    # The Kerberos App's page has no time. Its angle is raw up to V1.8.0, and a compass angle since.
    return KrakenRecord(*fields) if get("TIME") else KrakenRecord(*fields, raw=None, either_way=True)


class KrakenBearings:
    """Turns records into bearings as they come, by the rules for a log. `name` is for warnings."""

    def __init__(self, config: Config, name: str, channels: Channels | None = None) -> None:
        self._name = name
        self._arrival_time = config.input.arrival_time
        self._records = KrakenReader(config, name, channels=channels)
        self._fields = RecordReader(replace(config, input=_for_kraken(config.input)), name)
        self._is_weak: Counter[bool] | None = None if config.input.at_least else Counter()

    def read(self, record: KrakenRecord, at: float) -> Bearing | Pose:
        """`at` is the Unix time of its arrival. Raises `BearingError`."""
        if not (record.time_ms or self._arrival_time):
            option = set_option("input.arrival_time", True)
            raise BearingError("missing_field", f"the record has no time; use its arrival with {option}")
        fields = self._records.read(record)
        if fields["bearing_deg"] in (None, ""):
            raise BearingError("missing_field", "the record has no angle")
        self._judge_strength(number_in(record.confidence))
        return self._fields.read(fields, {"time": at} if self._arrival_time else None)

    def _judge_strength(self, confidence: float) -> None:
        if (counts := self._is_weak) is None:
            return
        counts[confidence < WEAK_CONFIDENCE_DB] += 1
        if counts.total() < _JUDGED:
            return
        self._is_weak = Counter()
        if 20 * counts[True] > _JUDGED:
            self._is_weak = None
            log.warning(
                "Warning: %s: %d of the last %d records have a confidence below %g and may be noise, which "
                "the track would follow; skip them with %s",
                *(self._name, counts[True], _JUDGED, WEAK_CONFIDENCE_DB),
                set_option("input.at_least.confidence", WEAK_CONFIDENCE_DB),
            )


def _for_kraken(settings: Input) -> Input:
    """`[input]` as it applies to a log. If it names another key for the bearing, it is about another feed."""
    if settings.columns.bearing_deg in (None, "bearing_deg"):
        return replace(settings, time_unit="ms", angle_unit="degrees")
    at_least = {name: least for name, least in settings.at_least.items() if column_key(name) in NAMES}
    return Input(time_unit="ms", at_least=at_least)
