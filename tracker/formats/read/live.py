"""Live messages as bearings and poses, by `[input]`. `docs/reference/live-feeds.md` gives the rules."""

import logging
import re
from typing import Any

from msgspec.structs import replace

from tracker.config import Config
from tracker.config.input import Input
from tracker.errors import BearingError, set_option
from tracker.formats.read.column_names import BEARINGS
from tracker.formats.read.json_records import flattened
from tracker.formats.read.kraken_live import KrakenBearings
from tracker.formats.read.kraken_records import parse_json_record
from tracker.formats.read.live_poses import Tell, parts_of
from tracker.formats.read.row_mapper import RecordReader
from tracker.formats.read.table import column_key
from tracker.messages import Bearing, Pose, bearing_from_fields, encode, parse_bearing, parse_object

_CONVERTED = "converted"
_OWN_NAMES = frozenset(Bearing.__struct_fields__)
_LEAST_MILLISECONDS = 1e11  # From here on, a file's times count in a smaller unit than seconds.
_NOT_FINITE = re.compile(rb"(?<=[:,\[]) ?-?(?:NaN|Infinity)(?=\s*[,}\]])")
_MAY_BE_VENDORS = ("missing_field", "bad_value", "out_of_range", "not_json")
# Plain bearings are searched for keys that matter only now and then, so that they stay fast. The gap is
# prime, so that sensors which take turns are all seen.
_FIRST_CHECKED, _CHECK_GAP = 16, 251
_MOST_NOTICES = 64  # A sender that invents keys must not fill the log.


def encode_converted(bearing: Bearing) -> bytes:
    """A message to which `[input]` has been applied, and will not be applied again."""
    return b'%s,"%s":true}' % (encode(bearing)[:-1], _CONVERTED.encode())


def as_refusal(error: Exception) -> BearingError:
    """A reader's own fault costs only the message that it was reading. The fault stays as the cause."""
    if isinstance(error, BearingError):
        return error
    refusal = BearingError("reader_failed", f"the reader failed on it: {error!r:.200}")
    refusal.__cause__ = error
    return refusal


class MessageReader:
    """Reads one JSON message at a time. `tell` is given each guess or doubt once."""

    def __init__(self, config: Config, tell: Tell) -> None:
        settings = self._settings = config.input
        self._tell = tell
        self._told: set[str] = set()
        self._patterns = settings.topic_patterns()
        self._is_plain = not settings.changes_bearings
        self._bearing_keys = {column_key(str(n)) for n in settings.columns.stated().get("bearing_deg", ())}
        self._mapped = RecordReader(config, tell=self.notice)
        self._unmapped = RecordReader(replace(config, input=Input()), tell=self.notice)
        self._kraken = KrakenBearings(config, "KrakenSDR messages")
        self._plain_count = 0
        self._most_sensors = config.limits.sensors
        self._newest: dict[str, Bearing] = {}  # By sensor.

    def read(self, message: bytes, at: float, topic: str | None = None) -> Bearing | Pose:
        """`at` is the Unix time of its arrival. Raises `BearingError`, and nothing else."""
        try:
            item = self._read(message, at, topic)
        except BearingError:
            raise
        except Exception as error:
            raise as_refusal(error) from error
        if isinstance(item, Bearing):
            self._newest[item.sensor] = item
            if len(self._newest) > self._most_sensors:
                self._newest.clear()
        return item

    def _read(self, message: bytes, at: float, topic: str | None) -> Bearing | Pose:
        if self._is_plain and not (topic and self._patterns):
            try:
                bearing = parse_bearing(message)
            except BearingError as error:
                if error.cause not in _MAY_BE_VENDORS:
                    raise
            else:
                if bearing.time < _LEAST_MILLISECONDS:
                    self._plain_count += 1
                    if self._plain_count <= _FIRST_CHECKED or not self._plain_count % _CHECK_GAP:
                        self._check_ignored(parse_object(message))
                    return bearing
        # Windows' tools begin with a byte-order mark, and a C string ends with a zero.
        data = message.removeprefix(b"\xef\xbb\xbf").rstrip(b"\0")
        try:
            return self._read_object(parse_object(data), at, topic)
        except BearingError as error:
            if error.cause != "not_json" or not _NOT_FINITE.search(data):
                raise
            # Python writes NaN, which is no JSON. As a list it spoils only a field that is used.
            try:
                return self._read_object(parse_object(_NOT_FINITE.sub(b"[]", data)), at, topic)
            except BearingError as other:
                raise (error if other.cause == "bad_value" else other) from None

    def _read_object(self, record: dict[str, Any], at: float, topic: str | None) -> Bearing | Pose:
        if record.get(_CONVERTED) is True:
            return bearing_from_fields(record)
        if "radioBearing" in record and not self._bearing_keys:
            return self._kraken.read(parse_json_record(record), at)
        fields = self.topic_fields(topic) if topic else None
        item = self._read_record(record, fields or {}, at)
        if topic and self._patterns and fields is None:
            self._require_names(item, topic)
        return item

    def topic_fields(self, topic: str) -> dict[str, str] | None:
        """By the first pattern of `input.topic` that fits. None if none does."""
        return next(filter(None, (pattern.fields(topic) for pattern in self._patterns)), None)

    def _read_record(self, record: dict[str, Any], fields: dict[str, str], at: float) -> Bearing | Pose:
        flat, reader = dict(flattened(record)), self._mapped
        if fields:
            taken = set(map(column_key, fields))
            flat = {key: value for key, value in flat.items() if column_key(key) not in taken} | fields
        if "bearing_deg" in flat and (self._is_plain or self._is_for_another_feed(flat)):
            reader = self._unmapped
            if "time" in flat:
                self._check_ignored(flat)
                flat = {key: value for key, value in record.items() if key in _OWN_NAMES} | fields
                # Only its time may be spelled as in a file. Elsewhere "NaN" is a fault, and no empty cell.
                angle = flat["bearing_deg"]
                bearing_from_fields(
                    flat | {"time": 0.0, "bearing_deg": 0.0 if angle in (None, "") else angle}
                )
        try:
            item = reader.read(flat, {"time": at} if self._settings.arrival_time else None)
        except BearingError as error:
            raise self._advised(error, flat) from None
        if isinstance(item, Pose):
            self._refuse_failed_attempt(item, flat)
        return item

    def _refuse_failed_attempt(self, pose: Pose, flat: dict[str, Any]) -> None:
        """As in a file: an empty bearing is no pose if its sensor's bearings bring their own."""
        newest = self._newest.get(pose.sensor)
        if newest and set(parts_of(pose)) <= set(parts_of(newest)):
            keys = {"bearingdeg", *(self._bearing_keys or BEARINGS.names["bearing_deg"])}
            if not keys.isdisjoint(map(column_key, flat)):
                raise BearingError("missing_field", "bearing_deg is missing or empty")

    def _is_for_another_feed(self, flat: dict[str, Any]) -> bool:
        """`[input]` describes messages whose bearing has a key that this one lacks."""
        return bool(self._bearing_keys) and self._bearing_keys.isdisjoint(map(column_key, flat))

    def _advised(self, error: BearingError, flat: dict[str, Any]) -> BearingError:
        field, _, rest = str(error).partition(" ")
        if error.cause != "missing_field" or rest != "is missing or empty":
            return error
        advice = f"name its key with {set_option(f'input.columns.{field}', 'KEY')}"
        if field == "time" and not self._settings.arrival_time:
            advice += f", or use the time of arrival with {set_option('input.arrival_time', True)}"
        return BearingError(error.cause, f"{error} among the keys {list(flat)!r:.200}; {advice}")

    def _require_names(self, item: Bearing | Pose, topic: str) -> None:
        """Without the names that the topic was to give, all targets or sensors would be taken for one."""
        wanted = {name for pattern in self._patterns for name in pattern.names}
        if any(getattr(item, name, None) == "default" for name in wanted) or not wanted <= _OWN_NAMES:
            patterns = " or ".join(repr(pattern.text) for pattern in self._patterns)
            option = set_option("input.topic", "PATTERN")
            raise BearingError(
                "wrong_topic", f"{topic!r:.80} does not fit {patterns}; change it with {option}"
            )

    def _check_ignored(self, record: dict[str, Any]) -> None:
        for key in record.keys() - _OWN_NAMES:
            for field in ("track", "sensor"):
                if field not in record and column_key(key) in BEARINGS.names[field]:
                    option = set_option(f"input.columns.{field}", key[:80])
                    doubt = f"the key {key!r:.80} is not used; if it names the {field}, give {option}"
                    self.notice(logging.WARNING, doubt)

    def notice(self, level: int, text: str) -> None:
        """Tell it, unless it has been told."""
        if text not in self._told and len(self._told) < _MOST_NOTICES:
            self._told.add(text)
            self._tell(level, text)
