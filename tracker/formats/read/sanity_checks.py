"""Signs that a readable recording does not mean what it was read to mean."""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from tracker.formats.read.cells import is_missing
from tracker.formats.read.columns import ColumnMap
from tracker.formats.read.table import Table, column_key
from tracker.formats.read.truth import surface_normals

JUMP_M = 1e6  # Beyond any one survey, and short of a lost sign or a position left from another cruise.
_FASTEST_SENSOR_M_PER_S = 1000.0  # Faster than any aircraft that takes bearings.
_EARTH_RADIUS_M = 6.371e6

Array = NDArray[np.float64]


def check_columns(table: Table, column_map: ColumnMap) -> Iterator[str]:
    """Columns that were passed over and could change the track."""
    stated = column_map.stated
    for field, pattern, meaning in (
        ("track", r"fre[cq](uency)?(mhz|khz|hz)?|individual(id)?|mmsi", "tells targets apart"),
        (
            "heading_deg",
            r"(sensor|buoy|platform|ship)?(heading|hdg|yaw)(rad)?",
            "is what bearings count from",
        ),
    ):
        if field not in column_map.fields and field not in stated:
            for column in column_map.unused(pattern)[:1]:
                if field != "track" or _varies(table, column):
                    name = table.names[column]
                    yield (
                        f"column {name!r} is not used; if it {meaning}, set columns.{field} = "
                        f'"{name}" under [input] in the config, and if not, set it to ""'
                    )
    if "time" not in stated and len(column_map.fields["time"]) == 1:
        for column in column_map.unused("date"):
            if _varies(table, column) and not _varies(table, column_map.fields["time"][0], r"[-/]\d|\d{9}"):
                yield (
                    f"column {table.names[column]!r} is not used; if the times need it, set columns.time = "
                    f'["{table.names[column]}", "{column_map.column_name("time")}"] under [input]'
                )
    name = column_map.column_name("bearing_deg")
    if "bearing_deg" not in stated:
        for column in column_map.unused(r".*(bearing|azimuth)(deg)?"):
            if len(_values(table, column)) > len(_values(table, column_map.fields["bearing_deg"][0])):
                yield (
                    f"{name!r} is empty in rows where {table.names[column]!r} is not; to use that, set "
                    f'columns.bearing_deg = "{table.names[column]}" under [input] in the config'
                )
    if "bearing_deg" not in stated and re.search("mag|compass|difar", column_key(name)):
        yield f"{name!r} is read as from true north; if it is magnetic, set declination_deg under [input]"


def check_names(field: str, names: Sequence[str]) -> Iterator[str]:
    """Names that are missing, or differ only as a slip of the hand would make them."""
    if "default" in names and len(names) > 1:
        yield f"some rows name a {field} and some do not; those count as the {field} 'default'"
    seen: dict[str, str] = {}
    for name in names:
        key = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        key = key.rstrip("0").rstrip(".") if re.fullmatch(r"\d+\.\d+", key) else key
        if seen.setdefault(key, name) != name:
            yield f"{seen[key]!r} and {name!r} count as two {field}s; spell them alike if they are one"
            return


def check_angles(bearings_deg: Array) -> Iterator[str]:
    if len(bearings_deg) >= 3 and np.abs(bearings_deg).max() <= math.tau + 0.01 and np.any(bearings_deg % 1):
        yield (
            "no bearing is above 6.3, so they may be radians; "
            'say which with angle_unit = "radians" or "degrees" under [input] in the config'
        )


def check_metres(column_map: ColumnMap, x: Array, y: Array) -> Iterator[str]:
    """Degrees taken for metres: in range, and named for a map or huddled with many decimals."""
    if (
        not len(x)
        or max(np.abs(x).max(), np.abs(y).max()) > 180
        or min(np.abs(x).max(), np.abs(y).max()) > 90
    ):
        return
    east, north = column_map.column_name("sensor_x"), column_map.column_name("sensor_y")
    named = re.search("easting|utm|lon|lat", column_key(east))
    huddled = 0 < max(np.ptp(x), np.ptp(y)) < 1 and np.any(np.abs(np.round(x, 4) - x) > 1e-9)
    if named or (huddled and math.hypot(x[0], y[0]) > 10):
        yield (
            f"{east!r} and {north!r} are read as metres but look like degrees ({x[0]:g}, {y[0]:g}); if they "
            f'are, set columns.lon = "{east}" and columns.lat = "{north}" under [input] in the config'
        )


def sensor_jumps(times: Array, places: Array, geographic: bool) -> NDArray[np.bool_]:
    """Which of one sensor's rows lie far from most of the others, with no time to have travelled there.

    `times` is sorted, and `places` is (n, 2): x and y, or lat and lon.
    """
    if geographic:
        places = _EARTH_RADIUS_M * surface_normals(places)
    far = np.linalg.norm(places - np.median(places, axis=0), axis=1) > JUMP_M
    if 2 * far.sum() >= len(far):
        return np.zeros_like(far)
    steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    stay = np.cumsum(np.r_[0, steps > np.maximum(JUMP_M, _FASTEST_SENSOR_M_PER_S * np.diff(times))])
    return ~np.isin(stay, stay[~far])


def _varies(table: Table, column: int, pattern: str = "") -> bool:
    """Whether the column's first rows hold two different values that match the pattern."""
    return len({value for value in _values(table, column) if re.search(pattern, value)}) > 1


def _values(table: Table, column: int) -> list[str]:
    rows = (cells for _, cells in itertools.islice(table.rows(), 10_000) if isinstance(cells, list))
    return [
        str(cells[column])[:100] for cells in rows if column < len(cells) and not is_missing(cells[column])
    ]
