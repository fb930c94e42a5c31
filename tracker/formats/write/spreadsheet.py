"""An estimate as one flat row, safe to open in a spreadsheet."""

import codecs
import csv
import io
import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

from msgspec.structs import astuple

from tracker.formats.write.lines import LineFormat
from tracker.formats.write.places import utc_text
from tracker.messages import Estimate

STATE = ("x", "y", "vx", "vy")
COVARIANCES = {
    f"cov_{STATE[row]}_{STATE[column]}": (row, column)
    for row, column in itertools.combinations_with_replacement(range(4), 2)
}
BANDS = (*STATE, "speed", "course_deg")
COLUMNS = (
    *("track", "time", "utc", *STATE, "lat", "lon", "speed", "course_deg"),
    *("major_m", "minor_m", "angle_deg", "flags", "final"),
    *(f"{name}_{end}" for name in BANDS for end in ("low", "high")),
    *COVARIANCES,
    *(f"mc_var_{name}" for name in STATE),
    *(f"mc_{name}_{end}" for name in STATE for end in ("low", "high")),
    *("mc_method", "mc_lag", "engine", "particles", "ess", "log_likelihood", "origin_lat", "origin_lon"),
    *("source", "existence", "status"),
    "v",
)
# A file that release 1 began keeps its columns when estimates are added to it.
_FIRST_COLUMNS = (*COLUMNS[: COLUMNS.index("origin_lon") + 1], "v")

_FORMULA_STARTS = tuple("=+-@'\uff1d\uff0b\uff0d\uff20")


def csv_row(estimate: Estimate) -> list[Any]:
    """The values of `COLUMNS`, for `csv.writer`."""
    origin = astuple(estimate.origin) if estimate.origin else (None, None)
    return [
        *(as_text(estimate.track), estimate.time, utc_text(estimate.time), *astuple(estimate.state)),
        *(estimate.lat, estimate.lon, estimate.speed, estimate.course_deg, *astuple(estimate.ellipse)),
        *(as_text(" ".join(estimate.flags)), "true" if estimate.final else "false"),
        *itertools.chain(*astuple(estimate.bands)),
        *(estimate.cov[row][column] for row, column in COVARIANCES.values()),
        *astuple(estimate.mc_var),
        *itertools.chain(*astuple(estimate.mc_interval)),
        *(as_text(estimate.mc_method), estimate.mc_lag, as_text(estimate.engine), estimate.particles),
        *(estimate.ess, estimate.log_likelihood, *origin),
        *(as_text(estimate.source or ""), estimate.existence, as_text(estimate.status or "")),
        estimate.v,
    ]


def csv_line(cells: Sequence[Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerow(cells)
    return text.getvalue().encode(errors="replace")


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
    # The last cell is the version, one character, so a row that has begun it is whole.
    return line.rpartition(b'"')[2].count(b",") >= width - 1 and not line.endswith(b",")


def _objection(header: bytes, start: bytes) -> str | None:
    first, ended, _ = start.removeprefix(codecs.BOM_UTF8).partition(b"\n")
    is_ours = first.rstrip() == header.rstrip() if ended else header.startswith(first)
    return None if is_ours else "has other columns than this version writes"


def _format(columns: Sequence[str], *earlier: LineFormat) -> LineFormat:
    header, width = csv_line(columns), len(columns)

    def line(estimate: Estimate) -> bytes:
        return csv_line([*csv_row(estimate)[: width - 1], estimate.v])

    return LineFormat(line, partial(_mend, width), partial(_objection, header), header, earlier)


CSV = _format(COLUMNS, _format(_FIRST_COLUMNS))
