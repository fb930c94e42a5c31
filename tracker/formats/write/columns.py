"""An estimate as flat, named values: the one table behind the CSV's columns and `to_columns`."""

import itertools
from collections.abc import Callable
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

from tracker.formats.write.places import utc_text
from tracker.messages import Estimate

STATE, HEIGHT = ("x", "y", "vx", "vy"), ("z", "vz")
BANDS = (*STATE, "speed", "course_deg")
COVARIANCES = {
    f"cov_{STATE[row]}_{STATE[column]}": (row, column)
    for row, column in itertools.combinations_with_replacement(range(4), 2)
}
HEIGHT_COVARIANCES = {f"cov_{axis}_z": (row, 2) for row, axis in enumerate("xyz")}


class Column(NamedTuple):
    """One column. `value` gives None where an estimate has nothing for it."""

    name: str
    value: Callable[[Estimate], Any]
    kind: type = float


def _fields(*names: str, of: str = "", prefix: str = "", kind: type = float) -> list[Column]:
    return [Column(prefix + name, attrgetter(f"{of}.{name}" if of else name), kind) for name in names]


def _part(name: str, whole: str, pick: Callable[[Any], Any]) -> Column:
    get = attrgetter(whole)
    return Column(name, lambda estimate: None if (found := get(estimate)) is None else pick(found))


def _ends(*names: str, of: str, prefix: str = "") -> list[Column]:
    ends = {"low": itemgetter(0), "high": itemgetter(1)}
    return [_part(f"{prefix}{name}_{end}", f"{of}.{name}", ends[end]) for name in names for end in ends]


def _cell(name: str, matrix: str, row: int, column: int) -> Column:
    return _part(name, matrix, lambda rows: rows[row][column])


FIRST_COLUMNS = (
    *_fields("track", kind=str),
    *_fields("time"),
    Column("utc", lambda estimate: utc_text(estimate.time), str),
    *_fields(*STATE, of="state"),
    *_fields("lat", "lon", "speed", "course_deg"),
    *_fields("major_m", "minor_m", "angle_deg", of="ellipse"),
    Column("flags", lambda estimate: " ".join(estimate.flags), str),
    *_fields("final", kind=bool),
    *_ends(*BANDS, of="bands"),
    *(_cell(name, "cov", *at) for name, at in COVARIANCES.items()),
    *_fields(*STATE, of="mc_var", prefix="mc_var_"),
    *_ends(*STATE, of="mc_interval", prefix="mc_"),
    *_fields("mc_method", kind=str),
    *_fields("mc_lag", kind=int),
    *_fields("engine", kind=str),
    *_fields("particles", kind=int),
    *_fields("ess", "log_likelihood"),
    *(_part(f"origin_{name}", "origin", attrgetter(name)) for name in ("lat", "lon")),
    *_fields("v", kind=int),
)
"""What every version of the CSV starts with. A new column joins `TABLE`, after these and before `source`."""

TABLE = (
    *FIRST_COLUMNS,
    *_fields(*HEIGHT, of="state"),
    *_ends(*HEIGHT, of="bands"),
    *(_cell(name, "cov_xyz", *at) for name, at in HEIGHT_COVARIANCES.items()),
    *_fields(*HEIGHT, of="mc_var", prefix="mc_var_"),
    *_ends(*HEIGHT, of="mc_interval", prefix="mc_"),
    *_fields("source", kind=str),
    *_fields("existence"),
    *_fields("status", kind=str),
)
COLUMNS = tuple(column.name for column in TABLE)
