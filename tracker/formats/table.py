"""Delimited text and JSON records as one kind of table: column names, and rows of cells."""

import csv
import itertools
import re
import unicodedata
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from tracker.errors import BearingError, InputError
from tracker.formats.json_records import json_records
from tracker.formats.source import Line, Source, legacy_text

MAX_COLUMNS = 2000
MAX_TITLE_LINES = 100
MAX_LINES_IN_A_ROW = 50

_DELIMITERS = (",", ";", "\t", "|", " ")
_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d\s*")

Row = tuple[int, list[Any] | BearingError]


@dataclass(frozen=True)
class Table:
    """`rows()` starts again at each call. A row may have fewer cells than there are names, never more."""

    file_name: str
    names: list[str]
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    headless: bool = False
    """No header was found, and the search stopped at its limit."""


@lru_cache(maxsize=4096)
def column_key(name: str) -> str:
    """What is left of a column's name without its case, spacing and punctuation."""
    plain = unicodedata.normalize("NFKC", legacy_text(name)).casefold()
    return "".join(filter(str.isalnum, plain)) or plain.strip()


def json_table(source: Source) -> Table:
    """The columns are the keys of all the records. A nested key is named `outer.inner`."""
    names: dict[str, str] = {}
    for _, record in json_records(source):
        if isinstance(record, dict):
            for name, _ in _flattened(record):
                if len(names) < MAX_COLUMNS:
                    names.setdefault(column_key(name), name)

    def rows() -> Iterator[Row]:
        for line, record in json_records(source):
            if isinstance(record, BearingError):
                yield line, record
            else:
                values = {column_key(name): value for name, value in _flattened(record)}
                yield line, [values.get(key) for key in names]

    return Table(source.name, list(names.values()), rows)


def delimited_table(source: Source, header_score: Callable[[Sequence[str]], int] | None) -> Table:
    """Find the delimiter and the header: the line and the split that `header_score` rates highest.

    Without `header_score` the file needs no header, and the columns are named by number.
    """
    top = list(itertools.islice(source.lines(), MAX_TITLE_LINES))
    readable = [(number, line) for number, line in top if isinstance(line, str)]
    if not readable:
        raise InputError(
            f"{source.name}, line {top[0][0]}: {top[0][1]}" if top else f"{source.name} is empty"
        )
    headless = False
    if header_score is None:
        delimiter, width = _commonest_split([line for _, line in readable])
        header_line, names = 0, [f"column {index + 1}" for index in range(width)]
    else:
        splits = (
            (number, delimiter, _split(line.lstrip("#%").lstrip(" "), delimiter)[:MAX_COLUMNS])
            if line[0] in "#%" and line[1:2] != delimiter.strip()
            else (number, delimiter, _split(line, delimiter)[:MAX_COLUMNS])
            for delimiter in _DELIMITERS
            for number, line in readable
        )
        # Words in a title are no match for a real header, however many of them sound like columns.
        header_line, delimiter, names = max(splits, key=lambda s: header_score(s[2]) - 3 * (s[1] == " "))
        if header_score(names) <= 0:
            headless = len(top) == MAX_TITLE_LINES
            header_line, (delimiter, _) = readable[0][0], _commonest_split([line for _, line in readable])
            names = _split(readable[0][1], delimiter)
        names = [legacy_text(name).strip() for name in names]
    return Table(
        source.name, names, lambda: _rows(source, header_line, delimiter, names), delimiter, headless
    )


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        if isinstance(value, dict) and value:
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _commonest_split(lines: list[str]) -> tuple[str, int]:
    # Commas come late, because a file with another delimiter may have decimal commas in every row.
    for delimiter in ("\t", ";", "|", ",", " "):
        widths = sorted(len(_split(line, delimiter)) for line in lines)
        if widths[len(widths) // 2] > 1:
            return delimiter, min(widths[len(widths) // 2], MAX_COLUMNS)
    return ",", 1


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip().replace("\t", " ") if delimiter == " " else line.rstrip("\n")
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            pass
    return line.split() if delimiter == " " else line.split(delimiter)


def _rows(source: Source, header_line: int, delimiter: str, names: list[str]) -> Iterator[Row]:
    lines = itertools.dropwhile(lambda line: line[0] <= header_line, source.lines())
    ahead: deque[Line] = deque()
    width = len(names)
    while (item := ahead.popleft() if ahead else next(lines, None)) is not None:
        number, line = item
        if isinstance(line, BearingError):
            yield number, line
            continue
        cells = _split(line, delimiter)
        if line.count('"') % 2:
            ahead.extend(itertools.islice(lines, MAX_LINES_IN_A_ROW - len(ahead)))
            cells = _over_several_lines(line, ahead, delimiter, width) or _with_stray_quotes(line, delimiter)
        elif (
            len(cells) < width and '"' in line and len(apart := _with_stray_quotes(line, delimiter)) == width
        ):
            cells = apart
        first = next(filter(None, map(str.strip, cells)), None)
        if first is None or (line.startswith(("#", "//", "```")) and len(cells) != width):
            continue
        if first in names and [cell.strip() for cell in cells] == names:
            continue
        if any(cell.strip() for cell in cells[width:]):
            hint = "; quote values that hold a comma" if delimiter == "," else ""
            hint = f"; the limit is {MAX_COLUMNS:,} columns" if width == MAX_COLUMNS else hint
            yield number, BearingError("ragged", f"{len(cells)} cells under {width} columns{hint}")
        elif len(cells) < width and line[-1] != "\n":
            yield number, BearingError("cut_short", "the last line is half written")
        else:
            yield number, cells[:width]


def _with_stray_quotes(line: str, delimiter: str) -> list[str]:
    """A quote opens a cell only if it has text after it, and another quote closes that cell."""
    line = " ".join(line.split()) if delimiter == " " else line.rstrip("\n")
    gap = re.escape(delimiter)
    cells = re.findall(rf'(?: *"(?! *{gap})((?:[^"]|"")*+)"|([^{gap}]*)){gap}', line + delimiter)
    return [quoted.replace('""', '"') or bare for quoted, bare in cells]


def _over_several_lines(line: str, ahead: deque[Line], delimiter: str, width: int) -> list[str] | None:
    """A row whose quoted cell holds line breaks. A stray quote must not swallow the rows after it."""
    following = (text for _, text in itertools.takewhile(lambda item: isinstance(item[1], str), ahead))
    reader = csv.reader([line, *map(str, following)], delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        return None
    # Two quotes in one column, such as ditto marks, enclose as many cells as a row has.
    enclosed = [piece for cell in cells if "\n" in cell for piece in re.split(f"[{delimiter}\n]", cell)]
    if len(cells) != width or (len(enclosed) > width and any(map(_NUMBER.fullmatch, enclosed))):
        return None
    for _ in range(reader.line_num - 1):
        ahead.popleft()
    return cells
