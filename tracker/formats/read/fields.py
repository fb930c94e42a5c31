"""A table's rows as named numbers, names and seconds. Recordings, truth and estimates all come this way."""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from tracker.config.input import Input
from tracker.errors import BearingError, InputError
from tracker.formats.read.cells import Numbers, is_missing, name_from
from tracker.formats.read.columns import ColumnMap, Schema
from tracker.formats.read.input_file import InputFile, legacy_text
from tracker.formats.read.readers import open_table
from tracker.formats.read.skipped import Skipped
from tracker.formats.read.table import column_key
from tracker.formats.read.times import Times
from tracker.formats.write.spreadsheet import from_text

log = logging.getLogger(__name__)

_NAMES = ("sensor", "track")
_TEXTS = ("engine", "reason", "mc_method", "flags", "final")
_ANGLES = ("bearing_deg", "sigma_deg", "heading_deg")
_MAY_BE_LEFT_OFF = ("sigma_deg", "seq")
_TOTALS = re.compile(r"\s*(grand |sub)?(totals?|sum|average|mean):?\s*", re.IGNORECASE)


class Fields:
    """Iterating gives each usable row's line number and its values by field. An empty cell is None."""

    def __init__(self, file: InputFile, schema: Schema, settings: Input, skipped: Skipped) -> None:
        self.table = table = open_table(file, schema.request(settings))
        self.column_map = column_map = ColumnMap(table, schema, settings.columns.stated(), skipped)
        self._skipped = skipped
        self._numbers = Numbers(settings.decimal, table.delimiter)
        dated = "date" in column_key(column_map.column_name("time"))
        self._times = Times(table.file_name, settings, self._numbers, column_map.unit("time"), dated)
        self._time = column_map.fields["time"]
        single = {field: columns[0] for field, columns in column_map.fields.items() if field != "time"}
        self._texts = {field: column for field, column in single.items() if field in _NAMES + _TEXTS}
        in_mils = "mils" in (settings.angle_unit, column_map.unit("bearing_deg"))
        small = ("lat", "lon") if in_mils else ("lat", "lon", *_ANGLES)
        self._numeric = [
            (field, at, field in small) for field, at in single.items() if field not in self._texts
        ]
        self._least_cells = 1 + max(
            max(columns) for field, columns in column_map.fields.items() if field not in _MAY_BE_LEFT_OFF
        )
        self._guessed_encoding = False

    def __iter__(self) -> Iterator[tuple[int, dict[str, Any]]]:
        labels: Counter[str] = Counter()
        last_unlabelled = 0
        for line, cells in self._rows():
            if isinstance(cells, list):
                if label := self._totals_label(cells):
                    labels[label] += 1
                else:
                    last_unlabelled = line
                self._times.notice(line, [cells[column] for column in self._time])
                for _, column, small in self._numeric:
                    self._numbers.notice(cells[column], small=small)
        self._times.settle()
        for line, cells in self._rows():
            try:
                if isinstance(cells, BearingError):
                    raise cells
                if labels and (label := self._totals_label(cells)):
                    is_footer = line > last_unlabelled and labels[label] == 1
                    self._refuse_totals(label, cells, is_footer=is_footer)
                values = self._values(line, cells)
            except BearingError as error:
                self._skipped.add(line, error)
            except InputError as error:
                raise InputError(f"{self.table.file_name}, line {line}: {error}") from None
            else:
                yield line, values

    def _totals_label(self, cells: list[Any]) -> str | None:
        """The row's first value, if it is a word such as Total."""
        first = cells[0] or next(filter(None, cells), None)
        return first if isinstance(first, str) and _TOTALS.fullmatch(first) else None

    def _refuse_totals(self, label: str, cells: list[Any], *, is_footer: bool) -> None:
        """Total may be a name. A row of totals lacks a time, or stands alone below the data."""
        column = cells.index(label)
        timeless = column in self._time or any(is_missing(cells[at]) for at in self._time)
        unnamed = any(is_missing(cells[at]) for field, at in self._texts.items() if field in _NAMES)
        is_track = column == self._texts.get("track") and not unnamed
        if timeless or (not is_track and (is_footer or label.lower().startswith(("sub", "grand")))):
            raise BearingError("totals", f"a row of totals ({label!r}), not data")

    def _rows(self) -> Iterator[tuple[int, list[Any] | BearingError]]:
        width = len(self.table.names)
        for line, cells in self.table.rows():
            if line == self.column_map.units_line:
                continue
            if isinstance(cells, BearingError) or len(cells) == width:
                yield line, cells
            elif len(cells) < self._least_cells:
                yield line, BearingError("ragged", f"only {len(cells)} of the {width} cells")
            else:
                yield line, cells + [None] * (width - len(cells))

    def _values(self, line: int, cells: list[Any]) -> dict[str, Any]:
        values: dict[str, Any] = {"time": self._times.read([cells[column] for column in self._time])}
        for field, column, small in self._numeric:
            cell = cells[column]
            # A counter may be too long for a float, and `bearing_from_fields` checks it.
            whole = field == "seq" and re.fullmatch(r"\d{1,19}", str(cell))
            values[field] = int(cell) if whole else self._numbers.read(field, cell, small=small)
        for field, column in self._texts.items():
            cell = cells[column]
            values[field] = name_from(field, from_text(cell) if cell and self.table.delimiter else cell)
            if not self._guessed_encoding and isinstance(cell, str) and legacy_text(cell) != cell:
                self._guessed_encoding = True
                log.warning(
                    "%s, line %d: the %s is not UTF-8 and was read as Windows-1252, %.60r; if that is wrong, "
                    'name the code page under [input] in the config, as in encoding = "cp1251"',
                    *(self.table.file_name, line, field, values[field]),
                )
        return values
