"""Signs that a readable recording does not mean what it was read to mean."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from tracker.errors import InputError, set_option
from tracker.formats.angles import EARTH_RADIUS_M
from tracker.formats.read.columns import ColumnMap
from tracker.formats.read.truth import surface_normals

JUMP_M = 1e6  # Beyond any one survey, and short of a lost sign or a position left from another cruise.
_FASTEST_SENSOR_M_PER_S = 1000.0  # Faster than any aircraft that takes bearings.

Array = NDArray[np.float64]


def check_columns(names: Sequence[str], column_map: ColumnMap) -> Iterator[str]:
    """Columns that were passed over and could change the track."""
    stated, fields, option = column_map.stated, column_map.fields, column_map.option

    def varies(column: int, pattern: str = "") -> bool:
        return len({value for value in column_map.values(column) if re.search(pattern, value)}) > 1

    if "heading_deg" not in fields and "heading_deg" not in stated:
        for column in column_map.unused(r"(sensor|buoy|platform|ship)?(heading|hdg|yaw)(rad)?")[:1]:
            yield (
                f"column {names[column]!r} is not used; if it is what bearings count from, give "
                f"{option('heading_deg', column)}, and if not, {option('heading_deg')}"
            )
    if "time" not in stated and len(time := fields.get("time", [])) == 1:
        for column in column_map.unused("date"):
            if varies(column) and not varies(time[0], r"[-/]\d|\d{9}"):
                both = option("time", column, *time)
                yield f"column {names[column]!r} is not used; if the times need it, give {both}"
    if "bearing_deg" in stated or column_map.by_sensor:
        return
    (own,) = fields["bearing_deg"]
    for column in [at for at in column_map.unused("") if 0 < at < max(map(max, fields.values()))][:1]:
        yield (
            f"column {column + 1} has values and no name, so the header may be out of step with the rows; "
            f"if column {own + 1} is the bearing, give {option('bearing_deg', own)}"
        )
    for column in column_map.unused(r".*(bearing|azimuth)(deg)?"):
        if len(column_map.values(column)) > len(column_map.values(own)):
            yield (
                f"{names[own]!r} is empty in rows where {names[column]!r} is not; to use that, give "
                f"{option('bearing_deg', column)}"
            )
    if re.search("mag|compass|difar", column_map.keys[own]):
        yield (
            f"{names[own]!r} is read as from true north; if it is magnetic, give "
            f"{set_option('input.declination_deg', 'DEGREES')}"
        )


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
            f"say which with {' or '.join(set_option('input.angle_unit', u) for u in ('radians', 'degrees'))}"
        )


def check_metres(file_name: str, column_map: ColumnMap, x: Array, y: Array) -> Iterator[str]:
    """Degrees taken for metres: in range, and named for a map or huddled with many decimals.

    Raises `InputError` where there is hardly a doubt, unless the config chose these columns.
    """
    if not len(x):
        return
    reach_x, reach_y = np.abs(x).max(), np.abs(y).max()
    if max(reach_x, reach_y) > 180 or min(reach_x, reach_y) > 90:
        return
    east, north = column_map.fields["sensor_x"] + column_map.fields["sensor_y"]
    named = bool(re.search("easting|utm|lon|lat", column_map.keys[east]))
    # Surveys in metres stop at millimetres, and sensors within one metre of each other locate nothing.
    spread, far = max(np.ptp(x), np.ptp(y)), math.hypot(x[0], y[0]) > 10
    fine = bool(np.any(np.abs(np.round([x, y], 3) - [x, y]) > 1e-9))
    huddled = spread < 1 and ((named and (fine or spread > 0)) or (fine and far and spread > 0))
    if not (named or huddled):
        return
    lon, lat = (north, east) if reach_y > 90 else (east, north)
    text = (
        f"{column_map.column_name('sensor_x')!r} and {column_map.column_name('sensor_y')!r} look like "
        f"degrees ({x[0]:g}, {y[0]:g}), not metres; if they are degrees, give "
        f"{column_map.option('lon', lon)} {column_map.option('lat', lat)}"
    )
    if "sensor_x" in column_map.stated:
        yield f"{text} in place of sensor_x and sensor_y"
    elif huddled:
        as_metres = f"{column_map.option('sensor_x', east)} {column_map.option('sensor_y', north)}"
        raise InputError(f"{file_name}: {text}, and if they are metres, {as_metres}")
    else:
        yield text


def sensor_jumps(times: Array, places: Array, geographic: bool) -> NDArray[np.bool_]:
    """Which of one sensor's rows lie far from most of the others, with no time to have travelled there.

    `times` is sorted, and `places` is (n, 2): x and y, or lat and lon.
    """
    if geographic:
        places = EARTH_RADIUS_M * surface_normals(places)
    far = np.linalg.norm(places - np.median(places, axis=0), axis=1) > JUMP_M
    if 2 * far.sum() >= len(far):
        return np.zeros_like(far)
    steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    stay = np.cumsum(np.r_[0, steps > np.maximum(JUMP_M, _FASTEST_SENSOR_M_PER_S * np.diff(times))])
    return ~np.isin(stay, stay[~far])
