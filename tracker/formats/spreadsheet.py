"""An estimate as one flat row, safe to open in a spreadsheet."""

import itertools
from typing import Any

from msgspec.structs import astuple

from tracker.formats.places import utc_text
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
    *("mc_method", "mc_lag", "engine", "particles", "ess", "log_likelihood", "origin_lat", "origin_lon", "v"),
)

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
        *(estimate.ess, estimate.log_likelihood, *origin, estimate.v),
    ]


def as_text(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    return "'" + text if _looks_like_formula(text) else text


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") and _looks_like_formula(cell[1:]) else cell


def _looks_like_formula(text: str) -> bool:
    return text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(_FORMULA_STARTS)
