"""Data frames, columns and rows that a program already holds, as the table that a file of them would give."""

import itertools
import logging
import math
import numbers
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, time, timedelta
from decimal import Decimal
from enum import Enum
from typing import Any

import msgspec
import numpy as np

from tracker.errors import BearingError, InputError
from tracker.formats.read.json_records import flattened
from tracker.formats.read.table import MAX_COLUMNS, Row, Table, column_key
from tracker.messages import MAX_NESTING, nests_beyond, shown

log = logging.getLogger(__name__)

MAX_ROWS = 20_000_000  # As many as a recording may hold. It stops an iterator that has no end.
_EXACT_FLOAT32 = 2**24  # Beyond this, 32 bits cannot tell one second or metre from the next.

Column = tuple[Any, Iterable[Any]]


def column_table(source: object) -> Table | None:
    """Of a data frame, a mapping of columns or a structured array. None for anything else."""
    if isinstance(source, Mapping):
        return _of_columns("the columns", list(source.items()))
    if isinstance(source, np.ndarray) and source.dtype.names:
        return _of_columns("the array", [(name, source[name]) for name in source.dtype.names])
    columns = _frame_columns(source)
    return None if columns is None else _of_columns("the data frame", columns)


def record_table(records: Iterable[object]) -> Table:
    """The columns are the keys of all the records, as in JSON Lines."""
    names: dict[str, int] = {}
    rows: list[Row] = []
    for number, record in enumerate(records):
        if number == MAX_ROWS:
            raise InputError(f"the rows go on past the limit of {MAX_ROWS:,}; give a stream as Bearings")
        if (fields := as_record(record)) is None:
            rows.append((number, BearingError("not_object", f"{shown(record)} is not a mapping")))
        elif isinstance(record, dict) and any(record.get(None) or ()):  # Where `csv.DictReader` puts them.
            rows.append((number, BearingError("ragged", "more cells than there are names")))
        elif nests_beyond(fields, MAX_NESTING):
            rows.append((number, BearingError("too_deep", f"it nests deeper than {MAX_NESTING} levels")))
        else:
            cells = {names.setdefault(name, len(names)): cell_of(value) for name, value in flattened(fields)}
            _check_width("the rows", len(names))
            rows.append((number, [cells.get(column) for column in range(len(names))]))
    for _, row in rows:
        if isinstance(row, list):
            row += [None] * (len(names) - len(row))
    return _respelled(list(names), rows)


def as_record(item: Any) -> dict[str, Any] | None:
    """The fields of a mapping, a named tuple, a message, or the row of a frame or a database."""
    if isinstance(item, msgspec.Struct):
        return msgspec.structs.asdict(item)
    if hasattr(item, "_asdict"):
        item = item._asdict()
    is_row = hasattr(item, "keys") and getattr(item, "ndim", 1) == 1  # A whole pandas frame has keys too.
    return {str(key): value for key, value in dict(item).items()} if is_row else None


def cell_of(value: Any) -> Any:
    """Text, a plain number, a `timedelta`, or None for every kind of missing value."""
    if value is None or type(value) is int:
        return value
    if isinstance(value, str):
        return str.replace(value, "\0", "")  # Fixed-width fields are padded with it.
    if isinstance(value, float | np.floating | Decimal):
        # The shortest text of a 32-bit 149.023 is what its writer meant; its exact value is 149.02299.
        number = float(value if isinstance(value, float) else str(value))
        # A column of years or IDs turns to floats once it has a gap.
        return (
            None if math.isnan(number) else int(number) if number % 1 == 0 and abs(number) < 2**53 else number
        )
    if value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, np.datetime64):
        return None if np.isnat(value) else str(np.datetime_as_string(value, "us"))
    if isinstance(value, np.timedelta64):
        return value.astype("timedelta64[us]").item()
    if isinstance(value, timedelta):
        return timedelta(value.days, value.seconds, value.microseconds)
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, Enum):
        return cell_of(value.value)
    if isinstance(value, numbers.Integral):
        return int(value)
    return cell_of(value.decode(errors="surrogateescape") if isinstance(value, bytes) else str(value))


def _frame_columns(frame: Any) -> list[Column] | None:
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(frame, pandas.DataFrame):
        return [*_index_columns(frame), *((name, _pandas_values(column)) for name, column in frame.items())]
    if isinstance(frame, Sequence | Iterator):
        return None
    import narwhals

    frame = narwhals.from_native(frame, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        return None
    return [
        (column.name, column.to_numpy() if column.dtype == narwhals.Float32 else column.to_list())
        for column in frame.iter_columns()
    ]


def _index_columns(frame: Any) -> Iterator[Column]:
    """pandas often keeps the time, or the track, in the index. One with no name and no times is a count."""
    taken = {column_key(str(name)) for name in frame.columns}
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is None and values.dtype.kind in "Mm":
            name = "index" if "time" in taken else "time"
        if name is not None and column_key(str(name)) not in taken:
            yield name, _pandas_values(values)


def _pandas_values(column: Any) -> Iterable[Any]:
    if str(column.dtype).lower() == "float32":
        return column.to_numpy(np.float32, na_value=np.nan)
    return column.tolist()


def _of_columns(name: str, columns: list[Column]) -> Table:
    _check_width(name, len(columns))
    names, cells = [str(key) for key, _ in columns], []
    for key, values in columns:
        if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
            raise TypeError(
                f"a mapping must hold a column under each name, but {key!r} is {shown(values)}; "
                "put a single row in a list"
            )
        cells.append([cell_of(value) for value in values])
        if len(cells[-1]) != len(cells[0]):
            raise InputError(f"{name}: {key!r} has {len(cells[-1])} values and {names[0]!r} {len(cells[0])}")
        if isinstance(values, np.ndarray) and values.dtype == np.float32 and (values > _EXACT_FLOAT32).any():
            log.warning("Warning: %s: %r is float32, which rounds values this large by over 1", name, key)
    return Table(name, names, lambda: enumerate(map(list, zip(*cells, strict=True))), row_word="row")


def _respelled(names: list[str], rows: list[Row]) -> Table:
    """Keys such as `Time` and `time` are one column, unless some row fills both."""
    alike: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        alike.setdefault(column_key(name), []).append(column)
    whole = [row for _, row in rows if isinstance(row, list)]
    for first, *others in alike.values():
        for other in others:
            if all(row[first] is None or row[other] is None for row in whole):
                for row in whole:
                    row[first] = row[other] if row[first] is None else row[first]
                names[other] = ""
    kept = list(map(bool, names))
    for row in whole:
        row[:] = itertools.compress(row, kept)
    return Table("the rows", list(filter(None, names)), lambda: iter(rows), row_word="row")


def _check_width(name: str, count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(f"{name}: over {MAX_COLUMNS:,} columns, the limit; each bearing should be a row")
