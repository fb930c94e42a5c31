"""Times as recordings spell them, turned into seconds."""

import logging
import math
import re
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import Any

from tracker.config.input import Input, zone_named
from tracker.errors import BearingError, InputError, set_option
from tracker.formats.read.cells import Numbers, is_missing, plain_text
from tracker.formats.read.table import Table

log = logging.getLogger(__name__)

_DAY_S = 86_400
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_SPREADSHEET_DAYS = (25_569, 73_051)  # 1970 to 2100
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_SECONDS_IN = {"min": 60, "h": 3600, "days": _DAY_S}
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

CLOCK = re.compile(
    r"(?P<hour>\d{1,6}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?:(?P<half>[ap])\.? ?m\.?)? ?(?P<zone>Z|UTC|GMT|(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?)?",
    re.IGNORECASE,
)
_DATE_TIME = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    r"(?P<date>\d{8}|(?:\d{1,4}|[a-z]{3,9})[-/., ]+(?:\d\d?|[a-z]{3,9})[-/., ]+\d{1,4})\.?"
    rf"(?:(?:T|_|,? +){CLOCK.pattern})?",
    re.IGNORECASE,
)
_ISO = re.compile(
    r"(?!1899|190)\d{4}-\d\d-\d\d[T ](?:[01]\d|2[0-3]):\d\d:[0-5]\d(\.\d+)?(Z|[+-]\d\d:\d\d)?", re.ASCII
)
_PLAIN_NUMBER = re.compile(r"-?(\d{4,}\.\d+|\d+\.\d{4,})")
# No date, clock or group of thousands looks like this, so it needs no search.
_MERE_COUNT = re.compile(r"\d{1,3}(\.(\d\d?|\d{4,40}))?|(\d{4,7}|\d{9,11})(\.\d{1,40})?", re.ASCII)
# A time of 24 hours or more, as OpenDocument and Python spell it, and as readers of Excel's formats do.
_ISO_DURATION = re.compile(r"(-?)P(?:(\d{1,6})D)?T(?:(\d{1,7})H)?(?:(\d{1,9})M)?(?:(\d{1,9}(?:\.\d+)?)S)?")
_DAYS_AND_CLOCK = re.compile(
    r"(?:(-?\d{1,6}) days?,?|(1899-12-3[01]|190[04]-\d\d-\d\d))(?:[T ]\+?(\d\d?):(\d\d):(\d\d(?:\.\d+)?))?"
)
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)[T_ -]?([0-2]\d)([0-5]\d)(?:([0-5]\d)(\.\d+)?)?(Z?)")


class Times:
    """Reads a file's times. Show it every one with `notice`, call `settle`, then `read`.

    Each takes the cells that together hold one time, such as a date and a time of day.
    """

    def __init__(
        self, table: Table, settings: Input, numbers: Numbers, unit: str | None, dated: bool
    ) -> None:
        """`unit` is what the column's name states, and `dated` whether that name speaks of a date."""
        self._file_name, self._row_word = table.file_name, table.row_word
        self._numbers = numbers
        self._zone = zone_named(settings.time_zone)
        self._order: str | None = settings.date_order
        self._unit = settings.time_unit or unit
        self._dated = dated
        self._orders: Counter[tuple[str, ...]] = Counter()
        self._examples: dict[tuple[str, ...], tuple[int, str]] = {}
        self._day_and_month_differ = False
        self._clock_digits = 4
        self._may_be_days: bool | None = None
        self._whole_seconds_as_days = True
        self._most_decimals = 0
        self._previous = -math.inf
        self._midnights = 0
        self._day_zero = table.day_zero or _SPREADSHEET_EPOCH
        self._has_clocks = table.day_zero is not None  # If so, a date in 1900 is a clock past 24 hours.
        self._clock_runs_on = False  # Past 24 hours, so that it never starts again at midnight.
        self._last_past_24_hours, self._date_follows_clock = math.nan, False

    def notice(self, line: int, cells: Sequence[Any]) -> None:
        if len(cells) == 2 and (clock := str(cells[1]).strip()).isdigit():
            self._clock_digits = max(self._clock_digits, 6 if len(clock) > 4 else 4)
        if len(cells) == 1 and self._tells_nothing(str(cells[0])):
            return
        if len(cells) == 1 and self._may_be_days is False and _MERE_COUNT.fullmatch(str(cells[0])):
            self._numbers.notice("time", cells[0], small=False)
            return
        text = self._joined(cells)
        if match := _DATE_TIME.fullmatch(text):
            readings = _readings(match["date"])
            self._day_and_month_differ |= readings.get("dmy") != readings.get("mdy")
            if len(set(readings.values())) > 1 or 0 < len(readings) < 2:
                self._orders[orders := tuple(readings)] += 1
                self._examples.setdefault(orders, (line, match["date"]))
        elif match := CLOCK.fullmatch(text):
            self._has_clocks = True
            self._clock_runs_on |= int(match["hour"]) > 23 and not text.startswith("24:00:00")
        elif re.fullmatch(r"-?\d{1,20}([.,]\d{1,20})?", text):
            self._numbers.notice("time", cells[0], small=False)
            days, decimals = float(text.replace(",", ".")), len(re.sub(r"^-?\d+.?", "", text))
            self._may_be_days = self._may_be_days is not False and _is_spreadsheet_day(days)
            self._most_decimals = max(self._most_decimals, decimals)
            if abs(math.remainder(days * _DAY_S, 1)) > _DAY_S * 10.0**-decimals + 1e-3:
                self._whole_seconds_as_days = False

    def settle(self, *, quietly: bool = False) -> None:
        """Raise `InputError` if the file leaves the date order or the unit open."""
        if self._may_be_days and self._unit is None and self._dated:
            self._unit = "spreadsheet"
        elif self._may_be_days and self._unit is None:
            question = (
                f"{self._file_name}: the times may be seconds or a spreadsheet's day numbers; "
                f"say which with {set_option('input.time_unit', 's')} or "
                f"{set_option('input.time_unit', 'spreadsheet')}"
            )
            if self._whole_seconds_as_days and self._most_decimals > 3:
                raise InputError(question)
            if not quietly:
                log.warning("%s (seconds are assumed)", question)
        open_orders = [orders for orders in self._orders if orders != ("",)]
        if self._order or not open_orders:
            return
        fitting = [order for order in _ORDER_WORDS if all(order in orders for orders in open_orders)]
        if len(fitting) > 1:
            fitting = _customary(fitting, self._examples[open_orders[0]][1])
        if len(fitting) == 1 or (fitting == ["dmy", "mdy"] and not self._day_and_month_differ):
            self._order = fitting[0]
            return
        if fitting:
            line, example = self._examples[open_orders[0]]
            question = f"{self._row_word} {line}: the date {example!r} can be read in more than one way"
        else:
            first = min(open_orders, key=len)
            other = next(orders for orders in open_orders if first[0] not in orders)
            (line, example), (other_line, other_example) = self._examples[first], self._examples[other]
            question = (
                f"{self._row_word} {line}: {example!r} is in another order than {other_example!r} "
                f"on {self._row_word} {other_line}"
            )
        choices = " or ".join(
            f"{set_option('input.date_order', order)} ({_ORDER_WORDS[order]})"
            for order in fitting or _ORDER_WORDS
        )
        raise InputError(f"{self._file_name}, {question}; give the date order with {choices}")

    def read(self, cells: Sequence[Any]) -> float | None:
        """Seconds, or None if a cell is empty. Raises `BearingError`."""
        if len(cells) == 1 and self._unit != "spreadsheet" and _MERE_COUNT.fullmatch(text := str(cells[0])):
            self._previous = self._counted(float(text))
            return self._previous
        if any(map(is_missing, cells)):
            return None
        if len(cells) == 1 and isinstance(cells[0], timedelta):
            return cells[0].total_seconds()
        text = self._joined(cells)
        try:
            seconds = self._seconds(text, cells)
        except InputError as error:
            if not isinstance(error, BearingError):
                raise
            seconds = None
        except (ValueError, OverflowError):
            seconds = None
        if seconds is None:
            raise BearingError("bad_value", f"time is {text!r:.60}, neither a number nor a known date")
        self._previous = seconds
        return seconds

    def _tells_nothing(self, text: str) -> bool:
        """Most files have plain times, and need not pay for the search."""
        return bool(_ISO.fullmatch(text) or (self._may_be_days is False and _PLAIN_NUMBER.fullmatch(text)))

    def _seconds(self, text: str, cells: Sequence[Any]) -> float | None:
        if _ISO.fullmatch(text):
            moment = datetime.fromisoformat(text)
            return moment.timestamp() if moment.tzinfo else self._unix(moment, None)
        if _PLAIN_NUMBER.fullmatch(text):
            return self._counted(float(text))
        if match := _DATE_TIME.fullmatch(text):
            readings = _readings(match["date"])
            day = readings.get("") or readings.get(self._order or next(iter(readings), ""))
            if day:
                midnight, clock = datetime(day.year, day.month, day.day), _since_midnight(match)
                if len(cells) > 1 and clock.days:
                    return self._past_24_hours(midnight, clock, match["zone"])
                return self._unix(midnight + clock, match["zone"]) if clock <= timedelta(1) else None
            if not text.isdigit():
                return None
        if match := CLOCK.fullmatch(text):
            return self._time_of_day(_since_midnight(match).total_seconds())
        if len(cells) > 1:
            return None
        if "T" in text:
            moment = datetime.fromisoformat(text)
            return moment.timestamp() if moment.tzinfo else self._unix(moment, None)
        # A float would round away the last digits of a count of nanoseconds.
        count = int(text) if text.isdigit() else self._numbers.read("time", cells[0], small=False)
        return None if count is None else self._counted(count)

    def _past_24_hours(self, midnight: datetime, clock: timedelta, zone: str | None) -> float:
        """The clock adds to its date, unless the date moved on too when the clock passed 24 hours."""
        within_day = self._unix(midnight + clock % timedelta(1), zone)
        if self._previous != self._last_past_24_hours:
            self._date_follows_clock = 0 < within_day - self._previous < _DAY_S / 2
        self._last_past_24_hours = (
            within_day if self._date_follows_clock else self._unix(midnight + clock, zone)
        )
        return self._last_past_24_hours

    def _counted(self, count: float) -> float:
        unit = self._unit
        if unit == "spreadsheet":
            return self._unix(self._from_days(count), None)
        if unit in _SECONDS_IN:
            return float(count * _SECONDS_IN[unit])
        if unit is None:
            unit = "ns" if count >= 1e17 else "us" if count >= 1e14 else "ms" if count >= 1e11 else "s"
        return count / _PER_SECOND[unit]

    def _from_days(self, days: float) -> datetime:
        return self._day_zero + timedelta(milliseconds=round(days * _DAY_S * 1000))

    def _time_of_day(self, seconds: float) -> float:
        if not self._clock_runs_on and self._previous - (seconds + self._midnights * _DAY_S) > _DAY_S / 2:
            self._midnights += 1
            if self._midnights == 1:
                log.warning("%s: with no dates, a step back of over 12 h is a new day", self._file_name)
        return seconds + self._midnights * _DAY_S

    def _unix(self, moment: datetime, zone: str | None) -> float:
        moment = moment.replace(tzinfo=zone_named(zone.strip()) if zone else self._zone)
        seconds = moment.timestamp()
        if moment.tzinfo is not UTC and seconds < self._previous - 60:
            # When clocks go back an hour happens twice, and only the order of the rows tells which is meant.
            again = moment.replace(fold=1).timestamp()
            if again > seconds and self._previous < again + 3600:
                return again
        return seconds

    def _joined(self, cells: Sequence[Any]) -> str:
        """One text for the whole time. The pieces of a date and a clock are put in ISO 8601's order."""
        parts = [plain_text(str(cell))[:80] for cell in cells]
        if len(parts) > 1 or self._has_clocks or not parts[0].startswith(("1899-", "1900-", "1904-")):
            parts[len(parts) > 1] = _as_clock(parts[len(parts) > 1])
        if len(parts) == 1:
            compact = None if self._unit in _PER_SECOND else _COMPACT.fullmatch(parts[0])
            return (
                compact.expand(r"\1 \2:\3" + (r":\4\5\6" if compact[4] else r"\6")) if compact else parts[0]
            )
        if len(parts) == 2 and is_spreadsheet_pair(*parts):
            day, clock = parts
            moment = self._from_days(int(day) + (0 if ":" in clock else float(clock.replace(",", "."))))
            parts = [moment.date().isoformat(), clock if ":" in clock else moment.time().isoformat()]
        if len(parts) > 2 and all(part.isdigit() for part in parts[:3]):
            parts[:3] = ["-".join(parts[:3])]
        if len(parts) > 2 and parts[1].isdigit():
            hour, minute, *second = parts[1:4]
            whole, point, fraction = (second[0] if second else "0").replace(",", ".").partition(".")
            parts[1:4] = [f"{hour}:{minute:0>2}:{whole:0>2}{point}{fraction}"]
        if len(parts) > 1 and len(parts[1]) > 3:
            parts[0] = re.sub(r"[T ]0?0:00(:00(\.0+)?)?$", "", parts[0])
        if len(parts) == 2 and parts[1].isdigit() and ":" not in parts[0]:
            parts[1] = ":".join(re.findall("..?", parts[1].zfill(self._clock_digits)))
        if len(parts) > 1 and re.fullmatch(r"\d{1,3}", parts[-1]):
            milliseconds = parts.pop().zfill(3)
            parts[-1] = re.sub(r"(:\d\d:\d\d)(?![.,\d])", rf"\1.{milliseconds}", parts[-1], count=1)
        return " ".join(parts)


def is_clock(text: str) -> bool:
    """Whether this is a time of day, or a duration."""
    return bool(CLOCK.fullmatch(_as_clock(text)))


def is_calendar(text: str, may_be_unix: bool) -> bool:
    """Whether this is a date with a time of day, or, if that is allowed, a Unix time since 2001."""
    if re.fullmatch(r"\d{10,19}([.,]\d+)?", text):
        return may_be_unix
    match = _DATE_TIME.fullmatch(text)
    return bool(_COMPACT.fullmatch(text) or (match and match["hour"] and _readings(match["date"])))


def _customary(orders: list[str], example: str) -> list[str]:
    """Dates with points start with the day, and a short year comes first only before a hyphen."""
    if "." in example and "dmy" in orders:
        return ["dmy"]
    return orders if "-" in example else [order for order in orders if order != "ymd"]


def _is_spreadsheet_day(number: float) -> bool:
    return _SPREADSHEET_DAYS[0] <= number < _SPREADSHEET_DAYS[1]


def is_spreadsheet_pair(day: str, clock: str) -> bool:
    """A date that lost its format and shows as a day number, with a time of day or its share of the day."""
    is_time = ":" in clock or re.fullmatch(r"0[.,]\d+", clock)
    return bool(is_time and re.fullmatch(r"\d{5}", day) and _is_spreadsheet_day(int(day)))


def _as_clock(text: str) -> str:
    """A duration as hours, minutes and seconds, or as seconds if it is negative. Other text is kept."""
    if match := _ISO_DURATION.fullmatch(text):
        sign, days = -1 if match[1] else 1, int(match[2] or 0)
    elif match := _DAYS_AND_CLOCK.fullmatch(text):
        sign, days = 1, int(match[1] or 0)
        if day := match[2] and _readings(match[2]).get(""):
            # Excel's day 1 is 1 January 1900, and it counts a 29 February in that year.
            zero = date(1904, 1, 1) if day.year == 1904 else date(1899, 12, 31 - (day.month > 2))
            days = (day - zero).days if day.year > 1899 else 0
        elif match[2]:
            return text
    else:
        return text
    hours, minutes, seconds = (float(part or 0) for part in match.groups()[2:])
    total = sign * (days * _DAY_S + hours * 3600 + minutes * 60 + seconds)
    return (
        f"{total:.6f}" if total < 0 else f"{total // 3600:02.0f}:{total // 60 % 60:02.0f}:{total % 60:09.6f}"
    )


def _since_midnight(match: re.Match[str]) -> timedelta:
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"] in "pP")
    # Without seconds, 45:30 may be minutes and seconds.
    if ((hour, minute) > (24, 0) and not match["second"]) or minute > 59 or second > 60:
        raise ValueError("no such time of day")
    microseconds = int((match["fraction"] or "")[:6].ljust(6, "0"))
    return timedelta(0, 3600 * hour + 60 * minute + second, microseconds)


@lru_cache(maxsize=1024)
def _readings(text: str) -> dict[str, date]:
    """The date under each order that makes it valid. The key is "" where the spelling fixes the order."""
    parts = [text[:4], text[4:6], text[6:]] if text.isdigit() else re.split(r"[-/., ]+", text.lower())
    if text.isdigit() and not text.startswith(("19", "20")):
        return {}
    if len(parts[0]) == 4 and parts[0].isdigit():
        orders = {"": "ymd"}
    elif parts[0].isalpha():
        orders = {"": "mdy"}
    elif parts[1].isalpha():
        orders = {"": "dmy"}
    else:
        orders = {order: order for order in _ORDER_WORDS if order != "ymd" or len(parts[2]) <= 2}
    days = {key: _date(dict(zip(order, parts, strict=True))) for key, order in orders.items()}
    return {key: day for key, day in days.items() if day}


def _date(parts: dict[str, str]) -> date | None:
    try:
        named = [number for number, name in enumerate(_MONTHS, 1) if name.startswith(parts["m"])]
        year = int(parts["y"])
        if len(parts["y"]) == 2:
            year += 2000 if year < 69 else 1900
        elif len(parts["y"]) != 4:
            return None
        return date(year, named[0] if named else int(parts["m"]), int(parts["d"]))
    except ValueError:
        return None
