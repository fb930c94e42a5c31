"""Which column holds which field: the config's word first, then the usual names."""

import difflib
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from tracker.config.input import Input
from tracker.errors import BearingError, InputError
from tracker.formats.read.cells import is_missing, plain_text
from tracker.formats.read.skipped import Skipped
from tracker.formats.read.table import MAX_COLUMNS, MAX_TITLE_LINES, Request, Table, column_key
from tracker.formats.read.times import CLOCK

Stated = Mapping[str, list[str | int]]

_ANGLE_UNITS = {
    **dict.fromkeys(("deg", "degs", "degree", "degrees", "degtrue", "degt", "°"), "degrees"),
    **dict.fromkeys(("rad", "rads", "radian", "radians"), "radians"),
    **dict.fromkeys(("mil", "mils"), "mils"),
    **dict.fromkeys(("gon", "grads"), "grads"),
}
_TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "usec", "μs", "microseconds"), "us"),
    **dict.fromkeys(("ns", "nanoseconds"), "ns"),
    **dict.fromkeys(("min", "mins", "minutes"), "min"),
    **dict.fromkeys(("h", "hours"), "h"),
    "days": "days",
}
_DATES = ("date", "dateutc", "utcdate", "day")
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


def _spellings(stems: str, endings: Sequence[str] = (), owners: str = "") -> tuple[str, ...]:
    combinations = itertools.product(owners.split() or [""], stems.split(), ["", *endings])
    return tuple(dict.fromkeys("".join(parts) for parts in combinations))


def _place(stems: str, endings: Sequence[str], owners: str) -> tuple[str, ...]:
    return _spellings(stems, endings, owners) + _spellings(stems, endings)


_METRES, _DEGREES = ("m", "metres", "meters"), ("deg", "degrees", "dd")
_SENSORS, _TARGETS = "sensor station observer obs receiver rx buoy tower", "target true truth state"
_X, _Y = "x easting east utmx utme utmeasting", "y northing north utmy utmn utmnorthing"
_LAT, _LON = "lat latitude", "lon longitude long lng"
_TIME = _spellings(
    "time timestamp datetime utc utctime gmt unixtime epochtime epoch unix t ts elapsed seconds",
    ["utc", "gmt", *_TIME_UNITS],
)
_TRACK = _spellings("track target animal tag transmitter collar emitter", ["id", "name"])


@dataclass(frozen=True)
class Schema:
    """The fields of one kind of file, each with its column names, the most telling first."""

    names: Mapping[str, tuple[str, ...]]
    required: tuple[str, ...]
    plane: tuple[str, str] | None = None
    """The fields that stand in place of lat and lon, if a file holds one pair or the other."""

    @cached_property
    def _fields(self) -> dict[str, str]:
        dates = dict.fromkeys((*_DATES, "year"), "time")
        return dates | {name: field for field, names in self.names.items() for name in names}

    def request(self, settings: Input) -> Request:
        stated = settings.columns.stated()
        named = {column_key(n): field for field, names in stated.items() for n in names if isinstance(n, str)}

        def header_score(cells: Sequence[str]) -> int:
            keys = {column_key(cell) for cell in cells if len(cell) < 200}
            found = {known[key] for known in (self._fields, named) for key in keys if key in known}
            # One required field outweighs all the others, which the words of a title may resemble.
            return len(found) + 10 * len(found.intersection(self.required))

        by_number = stated and not named and set(self.required) <= set(stated)
        return Request(settings, None if by_number else header_score)


BEARINGS = Schema(
    {
        "time": _TIME,
        "bearing_deg": _spellings(
            "bearing truebearing bearingtrue azimuth az azi brg doa aoa lob relativebearing angle",
            list(_ANGLE_UNITS),
        ),
        "sensor": _spellings(
            "sensor station receiver buoy tower observer site node channel", ["id", "name", "number"]
        ),
        "sensor_x": _place(_X, _METRES, _SENSORS),
        "sensor_y": _place(_Y, _METRES, _SENSORS),
        "lat": _place(_LAT, _DEGREES, _SENSORS),
        "lon": _place(_LON, _DEGREES, _SENSORS),
        "sigma_deg": _spellings("sigma bearingsigma bearingstd bearingsd", list(_ANGLE_UNITS)),
        "heading_deg": ("headingdeg",),
        "track": _TRACK,
        "seq": ("seq", "sequence"),
    },
    required=("time", "bearing_deg"),
    plane=("sensor_x", "sensor_y"),
)
POSITIONS = Schema(
    {
        "time": _TIME,
        "x": _place(_X, _METRES, _TARGETS),
        "y": _place(_Y, _METRES, _TARGETS),
        "lat": _place(_LAT, _DEGREES, _TARGETS),
        "lon": _place(_LON, _DEGREES, _TARGETS),
        "track": (*_TRACK, "mmsi"),
    },
    required=("time",),
    plane=("x", "y"),
)


class ColumnMap:
    """One table's columns. `fields` maps a field to its column numbers; only a time has several."""

    def __init__(self, table: Table, schema: Schema, stated: Stated, skipped: Skipped) -> None:
        self._table = table
        self.stated = stated
        self._keys = [column_key(name) for name in table.names]
        self.units_line: int | None = None
        self._units: list[str] = []
        self._samples = self._sample()
        if not self._samples:
            for line, error in table.rows():
                if isinstance(error, BearingError):
                    skipped.add(line, error)
            if skipped.counts or not table.names:
                raise skipped.nothing_left(f"rows under {self.listed()}" if table.names else "rows")
        self.fields = {field: self._stated(field, names) for field, names in stated.items() if names}
        for field, names in schema.names.items():
            if field not in stated and (columns := self._usual(field, names)):
                self.fields[field] = columns
        if schema.plane:
            self._keep_one_frame(*schema.plane, stated)
        for field in schema.required:
            if field not in self.fields:
                raise InputError(
                    f"{table.file_name}: no column for {field} among {self.listed()}; name it under [input] "
                    f'in the config, as in columns = {{ {field} = "..." }}, or by number if it has no header'
                )

    def listed(self) -> str:
        shown = ", ".join(repr(name[:40]) for name in self._table.names[:30])
        shown += ", ..." * (len(self._table.names) > 30)
        if len(self._table.names) == MAX_COLUMNS:
            return f"{shown} (the limit is {MAX_COLUMNS:,} columns)"
        return shown + f" (a header must be within the first {MAX_TITLE_LINES} lines)" * self._table.headless

    def column_name(self, field: str) -> str:
        return " + ".join(self._table.names[column] for column in self.fields[field])

    def unused(self, pattern: str) -> list[int]:
        """The columns that hold values and no field, and whose key matches the pattern."""
        used = {column for columns in self.fields.values() for column in columns}
        return [
            column
            for column, key in enumerate(self._keys)
            if column not in used and column in self._samples and re.fullmatch(pattern, key)
        ]

    def unit(self, field: str) -> str | None:
        """The unit that the field's column states, in its name or in a row of units below it."""
        if len(self.fields.get(field, ())) != 1:
            return None
        (column,) = self.fields[field]
        units = _TIME_UNITS if field == "time" else _ANGLE_UNITS
        words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self._table.names[column]).lower())
        below = self._units[column] if column < len(self._units) else ""
        return units.get(below) or units.get(column_key(words[-1]) if words else "")

    def _sample(self) -> dict[int, Any]:
        """The first value in each column that has one. Notes a row of units on the way."""
        samples: dict[int, Any] = {}
        empty = list(range(len(self._keys)))
        rows = ((line, cells) for line, cells in self._table.rows() if isinstance(cells, list))
        for index, (line, cells) in enumerate(rows):
            if index == 0 and self._table.delimiter and _is_wordy(cells):
                self.units_line, self._units = line, [column_key(cell) for cell in cells]
                continue
            samples |= {at: cells[at] for at in empty if at < len(cells) and not is_missing(cells[at])}
            if not (empty := [column for column in empty if column not in samples]):
                break
        return samples

    def _stated(self, field: str, names: list[str | int]) -> list[int]:
        columns = []
        for name in names:
            if isinstance(name, int):
                found = [name - 1] if name <= len(self._keys) else []
            else:
                found = [at for at, own in enumerate(self._table.names) if own == name] or self._named(name)
            if not found:
                nearest = difflib.get_close_matches(str(name), self._table.names, n=1)
                hint = f"did you mean {nearest[0]!r}?" if nearest else f"the columns are {self.listed()}"
                raise InputError(
                    f"{self._table.file_name}: input.columns.{field}: no column {name!r}; {hint}"
                )
            columns.append(self._only(field, found))
        return columns

    def _named(self, name: str) -> list[int]:
        return [column for column, key in enumerate(self._keys) if key == column_key(name)]

    def _usual(self, field: str, names: Sequence[str]) -> list[int]:
        used = {column for columns in self.fields.values() for column in columns}
        free = [at for at, key in enumerate(self._keys) if key in names and at not in used]
        ranked = sorted(free, key=lambda column: names.index(self._keys[column]))
        filled = [column for column in ranked if column in self._samples]
        if field == "bearing_deg":
            exact = [column for column in filled if self._keys[column] in ("bearingdeg", "truebearing")]
            filled = exact or filled or self.unused(r".+(bearing|azimuth)(deg)?")
        else:
            filled = [column for column in filled if self._keys[column] == self._keys[filled[0]]]
        best = [self._only(field, filled)] if filled else []
        if field == "time":
            best = self._whole_time(best)
        return best or ranked[:1]

    def _whole_time(self, time: list[int]) -> list[int]:
        """Add the date to a time of day, and the milliseconds that some loggers keep apart."""
        dates = self.unused("|".join(_DATES))[:1]
        calendar = list(itertools.takewhile(bool, (self.unused(f"{part}s?") for part in _CALENDAR)))
        sample = plain_text(str(self._samples[time[0]])) if time else ""
        if len(calendar) >= 3:
            if not time or self._keys[time[0]] == "seconds":
                return [columns[0] for columns in calendar]
            dates = [columns[0] for columns in calendar[:3]]
        if not time:
            return dates
        fraction = (
            self.unused(f"({self._keys[time[0]]})?(milliseconds?|millis|msec)")[:1] if ":" in sample else []
        )
        if CLOCK.fullmatch(sample) or re.fullmatch(r"[0-2]?\d[0-5]\d([0-5]\d)?", sample):
            return dates + time + fraction
        return time + fraction

    def _only(self, field: str, columns: list[int]) -> int:
        if len(columns) > 1:
            choices = " and ".join(f"{self._table.names[at]!r} (column {at + 1})" for at in columns[:4])
            raise InputError(
                f"{self._table.file_name}: {choices} could each be {field}; choose under [input] in the "
                f"config, as in columns = {{ {field} = {columns[0] + 1} }}"
            )
        return columns[0]

    def _keep_one_frame(self, east: str, north: str, stated: Stated) -> None:
        """Of metres and degrees side by side, keep what the config names, or else the sensor's own."""
        if east not in self.fields or "lat" not in self.fields:
            return

        def merit(field: str) -> tuple[bool, bool, bool]:
            (column,) = self.fields[field]
            owned = self._keys[column].startswith(tuple(_SENSORS.split()))
            return field in stated, column in self._samples, owned

        for field in ("lat", "lon") if merit(east) > merit("lat") else (east, north):
            self.fields.pop(field, None)


def _is_wordy(cells: list[str]) -> bool:
    """A row of units, or the header of a file whose columns go by number, holds no number."""
    return not any(re.match(r"[-+(]?\.?\d", plain_text(cell)) for cell in cells)
