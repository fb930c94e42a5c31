"""An estimate as one flat row, safe to open in a spreadsheet."""

import codecs
import math
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

from msgspec import Raw

from tracker.formats.write.columns import COLUMNS as COLUMNS
from tracker.formats.write.columns import FIRST_COLUMNS, TABLE, Column
from tracker.formats.write.lines import LineFormat
from tracker.messages import Estimate, encode

_AFTER_SOURCE = re.compile(rb",[-.\de]+,(confirmed|ended)\r?")
_NEEDS_QUOTES = re.compile('[,"\r\n]')
_EMPTY = Raw(b"")
_FORMULA_STARTS = tuple("=+-@'\uff1d\uff0b\uff0d\uff20")


def csv_row(estimate: Estimate, table: Sequence[Column] = TABLE) -> list[Any]:
    """The values of `COLUMNS`, for `csv_line`."""
    return [value(estimate) if kind is float else _cell(value(estimate)) for _, value, kind in table]


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return "true" if value else "false"
    return as_text(value) if isinstance(value, str) else value


def csv_line(cells: Sequence[Any]) -> bytes:
    """As a JSON array without its brackets, since msgspec spells numbers ten times as fast as `csv` does."""
    spelled = [
        _EMPTY
        if cell is None
        else cell
        if type(cell) is float and math.isfinite(cell)
        else _quoted(str(cell))
        for cell in cells
    ]
    return encode(spelled)[1:-1] + b"\r\n"


def _quoted(text: str) -> Raw:
    if _NEEDS_QUOTES.search(text):
        text = '"' + text.replace('"', '""') + '"'
    return Raw(text.encode(errors="replace"))


def as_text(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    return "'" + text if _looks_like_formula(text) else text


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") and _looks_like_formula(cell[1:]) else cell


def _looks_like_formula(text: str) -> bool:
    return text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(_FORMULA_STARTS)


def _mend(width: int, tail: bytes) -> bytes:
    """Drop a half-written row, with the earlier lines of a quoted name that holds line breaks."""
    *lines, last = tail.split(b"\n")
    if _ends_row(width, last):
        return tail.removesuffix(b"\r") + b"\r\n"
    whole = max((count for count, line in enumerate(lines, 1) if _ends_row(width, line)), default=0)
    in_name = whole < len(lines) and lines[whole].startswith(b'"')
    return b"".join(line + b"\n" for line in (lines[:whole] if in_name else lines))


def _ends_row(width: int, line: bytes) -> bool:
    """Whether a line has all its cells, the last of them whole."""
    cells = (unquoted := line.rpartition(b'"')[2]).split(b",")
    if width == len(FIRST_COLUMNS):  # It ends with the version, which is one character.
        return len(cells) >= width and bool(cells[-1])
    if b'"' in line and _AFTER_SOURCE.fullmatch(unquoted):
        return True
    # Only a target that has an existence has a status.
    return len(cells) >= width and line.endswith((b"\r", b",,", b",confirmed", b",ended", b",status"))


def _objection(header: bytes, start: bytes) -> str | None:
    first, ended, _ = start.removeprefix(codecs.BOM_UTF8).partition(b"\n")
    is_ours = first.rstrip() == header.rstrip() if ended else header.startswith(first)
    return None if is_ours else "has other columns than this version writes"


def _format(table: Sequence[Column], *earlier: LineFormat) -> LineFormat:
    header = csv_line([column.name for column in table])

    def line(estimate: Estimate) -> bytes:
        return csv_line(csv_row(estimate, table))

    return LineFormat(line, partial(_mend, len(table)), partial(_objection, header), header, earlier)


# A file that release 1 began keeps its columns when estimates are added to it.
CSV = _format(TABLE, _format(FIRST_COLUMNS))
