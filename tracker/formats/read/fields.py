"""A table's rows as named numbers, names and seconds. Recordings, truth and estimates all come this way."""

import functools
import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from msgspec.structs import replace

from tracker.config import Config
from tracker.config.input import Input
from tracker.errors import BearingError, InputError, set_option
from tracker.formats.read.cells import Numbers, is_missing, is_no_name, name_from
from tracker.formats.read.column_names import Schema
from tracker.formats.read.columns import ColumnMap
from tracker.formats.read.input_file import InputFile, legacy_text
from tracker.formats.read.readers import open_table
from tracker.formats.read.skipped import Skipped
from tracker.formats.read.table import Row, Table, column_key
from tracker.formats.read.times import Times
from tracker.formats.write.spreadsheet import from_text
from tracker.messages import checked_name

log = logging.getLogger(__name__)

_NAMES = ("sensor", "track")
_TEXTS = ("engine", "reason", "mc_method", "flags", "final", "source", "status")
_ANGLES = ("bearing_deg", "sigma_deg", "heading_deg", "elevation_deg")
_MAY_BE_LEFT_OFF = ("sigma_deg", "seq", "elevation_deg")
# The same few short names fill most rows. A live feed keeps this many for each kind of message.
_KNOWN_TEXTS, _KNOWN_LENGTH = 256, 64
_COUNTER = re.compile(r"\d{1,19}")
_TOTALS = re.compile(r"\s*(grand |sub)?(totals?|sum|average|mean):?\s*", re.IGNORECASE)

Values = dict[str, Any]
"""One row by field, with None for an empty cell. "at_least" holds the numbers that have thresholds."""


class Fields:
    """Reads the cells of a table's rows, by its column map."""

    def __init__(self, table: Table, column_map: ColumnMap, settings: Input, *, alone: bool = False) -> None:
        """`alone` is for rows that come one at a time: each is read as if it were the only one."""
        self.table = table
        self.column_map = column_map
        angle_unit = settings.angle_unit or column_map.unit("bearing_deg") or "degrees"
        compass = (angle_unit, settings.zero, settings.direction) == ("degrees", "north", "clockwise")
        self._numbers = Numbers(settings.decimal, table.delimiter, compass=compass)
        time_key = column_key(column_map.column_name("time"))
        if re.search("^(utc|gmt)|(utc|gmt)$", time_key) and "time" not in column_map.stated:
            settings = replace(settings, time_zone="UTC")
        unit, dated = column_map.unit("time"), "date" in time_key
        self._new_times = functools.partial(Times, table, settings, self._numbers, unit, dated)
        self._times, self._alone = self._new_times(), alone
        self._time = column_map.fields.get("time", [])
        others = {field: columns for field, columns in column_map.fields.items() if field != "time"}
        self._texts = {field: columns for field, columns in others.items() if field in _NAMES + _TEXTS}
        small = ("lat", "lon") if angle_unit == "mils" else ("lat", "lon", *_ANGLES)
        self._numeric = [
            (field, at[0], field in small) for field, at in others.items() if field not in self._texts
        ]
        optional = _MAY_BE_LEFT_OFF + ("bearing_deg",) * bool(column_map.by_sensor)
        needed = [max(at) for field, at in column_map.fields.items() if field not in optional]
        self._least_cells = 1 + max(needed, default=0)
        # Messages and estimates keep every name that a program gave them.
        self._may_be_missing = () if alone or "cov_x_x" in column_map.fields else ("track", "group")
        self._guessed_encoding = False
        self._known_texts: dict[str, Any] = {}

    @classmethod
    def of_file(
        cls,
        file: InputFile | Table,
        schema: Schema,
        config: Config,
        skipped: Skipped,
        keep: Sequence[str] = (),
    ) -> "Fields":
        table = open_table(file, schema.request(config))
        column_map = ColumnMap(table, schema, config.input, skipped, sensors=config.sensors, keep=keep)
        return cls(table, column_map, config.input)

    def rows(self, skipped: Skipped) -> Iterator[tuple[int, list[Any], Values]]:
        """Each usable row's line number, cells and values. A first pass settles dates and decimal marks."""
        labels: Counter[str] = Counter()
        last_unlabelled = 0
        for line, cells in self._rows():
            if isinstance(cells, list):
                if label := _totals_label(cells):
                    labels[label] += 1
                else:
                    last_unlabelled = line
                self._notice(line, cells)
        self._times.settle()
        for line, cells in self._rows():
            try:
                if isinstance(cells, BearingError):
                    raise cells
                if labels and (label := _totals_label(cells)):
                    self._refuse_totals(label, cells, is_footer=line > last_unlabelled and labels[label] == 1)
                values = self.values(line, cells)
            except BearingError as error:
                skipped.add(line, error)
            except InputError as error:
                raise InputError(f"{self.table.file_name}, {self.table.row_word} {line}: {error}") from None
            else:
                if self.column_map.by_sensor:
                    values["sensor"] = cells[-1]
                yield line, cells, values

    def _notice(self, line: int, cells: list[Any]) -> None:
        """Learn from a row how the table spells its dates and numbers."""
        if self._time:
            self._times.notice(line, [cells[column] for column in self._time])
        if self._numbers.is_settled:
            return
        for field, column, small in self._numeric:
            self._numbers.notice(field, cells[column], small=small)
        for column in self.column_map.thresholds.values():
            self._numbers.notice("at_least", cells[column], small=False)

    def values(self, line: int, cells: list[Any]) -> Values:
        """One row. Raises `BearingError`, or `InputError` if the table is ambiguous."""
        time = [cells[column] for column in self._time]
        if self._alone and time:
            self._times = self._new_times()
            if not isinstance(time[0], int | float) or len(time) > 1:
                self._times.notice(line, time)
                self._times.settle(quietly=True)
        values: Values = {"time": self._times.read(time) if time else None}
        for field, column, small in self._numeric:
            cell = cells[column]
            # A counter may be too long for a float, and `bearing_from_fields` checks it.
            whole = field == "seq" and _COUNTER.fullmatch(str(cell))
            values[field] = int(cell) if whole else self._numbers.read(field, cell, small=small)
        for field, columns in self._texts.items():
            if len(columns) == 1:
                values[field] = self._text(line, field, cells[columns[0]])
            else:
                parts = [part.replace("|", r"\|") for part in self.texts(line, field, cells, columns)]
                values[field] = "|".join(parts) if any(parts) else None
        if thresholds := self.column_map.thresholds:
            read = self._numbers.read
            values["at_least"] = {name: read(name, cells[at], small=False) for name, at in thresholds.items()}
        return values

    def texts(self, line: int, field: str, cells: list[Any], columns: list[int]) -> tuple[str, ...]:
        """These cells as names; "" for an empty one."""
        names = (self._text(line, field, cells[column]) for column in columns)
        return tuple("" if name in (None, "") else checked_name(field, name) for name in names)

    def _text(self, line: int, field: str, cell: Any) -> Any:
        if field in self._may_be_missing and is_no_name(cell):
            return None
        if type(cell) is str and cell in self._known_texts:
            return self._known_texts[cell]
        text = name_from(field, from_text(cell) if cell and self.table.delimiter else cell)
        if type(cell) is str and len(cell) <= _KNOWN_LENGTH and len(self._known_texts) < _KNOWN_TEXTS:
            self._known_texts[cell] = text
        if not self._guessed_encoding and isinstance(cell, str) and legacy_text(cell) != cell:
            self._guessed_encoding = True
            log.warning(
                "%s, %s %d: the %s is not UTF-8 and was read as Windows-1252, %.60r; if that is wrong, "
                "name the code page, as in %s",
                *(self.table.file_name, self.table.row_word, line, field, text),
                set_option("input.encoding", "cp1251"),
            )
        return text

    def _refuse_totals(self, label: str, cells: list[Any], *, is_footer: bool) -> None:
        """Total may be a name. A row of totals lacks a time, or stands alone below the data."""
        column = cells.index(label)
        timeless = column in self._time or any(is_missing(cells[at]) for at in self._time)
        unnamed = any(is_missing(cells[at]) for field in _NAMES for at in self._texts.get(field, ()))
        is_track = column in self._texts.get("track", ()) and not unnamed
        if timeless or (not is_track and (is_footer or label.lower().startswith(("sub", "grand")))):
            raise BearingError("totals", f"a row of totals ({label!r}), not data")

    def _rows(self) -> Iterator[Row]:
        width = len(self.table.names)
        for line, cells in self.table.rows():
            if line == self.column_map.units_line:
                continue
            if isinstance(cells, list) and len(cells) < width:
                if len(cells) < self._least_cells:
                    cells = BearingError("ragged", f"only {len(cells)} of the {width} cells")
                else:
                    cells = cells + [None] * (width - len(cells))
            if self.column_map.by_sensor and isinstance(cells, list):
                yield from ((line, own) for own in self._for_each_sensor(cells))
            else:
                yield line, cells

    def _for_each_sensor(self, cells: list[Any]) -> Iterator[list[Any]]:
        """A row for each sensor that has a bearing: that bearing in the first's column, and its name last."""
        first = self.column_map.fields["bearing_deg"][0]
        for sensor, column in self.column_map.by_sensor.items():
            if not is_missing(cells[column]):
                yield [*cells[:first], cells[column], *cells[first + 1 :], sensor]


def _totals_label(cells: list[Any]) -> str | None:
    """The row's first value, if it is a word such as Total."""
    first = cells[0] or next(filter(None, cells), None)
    return first if isinstance(first, str) and _TOTALS.fullmatch(first) else None
