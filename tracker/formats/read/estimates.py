"""Reads estimates back: ours, as JSON Lines or CSV, and any that hold a time and a position."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from tracker.config import Config
from tracker.config.input import Input
from tracker.errors import BearingError, InputError
from tracker.formats.read.column_names import Schema
from tracker.formats.read.fields import Fields
from tracker.formats.read.input_file import InputFile
from tracker.formats.read.json_records import Record, is_json, json_records
from tracker.formats.read.readers import Source, open_source
from tracker.formats.read.skipped import Skipped
from tracker.formats.read.table import Table, column_key
from tracker.formats.write.columns import BANDS, COLUMNS, COVARIANCES, HEIGHT, HEIGHT_COVARIANCES, STATE
from tracker.formats.write.located import GROUP_PREFIX, MODE_COLUMNS
from tracker.messages import ESTIMATE_VERSION, Estimate
from tracker.models.ellipse import ellipse_of

_NAMES = [name for name in (*COLUMNS, *MODE_COLUMNS) if name != "utc"]
_SCHEMA = Schema({name: (column_key(name),) for name in _NAMES}, required=("time",))
_PLANE_COVARIANCES = ("cov_x_x", "cov_x_y", "cov_y_y")
NO_COVARIANCE = "no_covariance"  # The flag of a bare position, whose `cov` is read as zero.
_Z_95 = 1.959964  # A Gaussian holds 95% within this many standard deviations.


def read_estimates(path: Source) -> list[Estimate]:
    """The last final for each track and time, in time order; "-" is standard input."""
    return last_of_each(iter_finals(path))


def last_of_each(estimates: Iterable[Estimate]) -> list[Estimate]:
    """The last estimate for each time, track and group, in that order."""
    last = {(one.time, one.track, *(one.group or {}).values()): one for one in estimates}
    return [last[key] for key in sorted(last)]


def iter_finals(path: Source) -> Iterator[Estimate]:
    """Every final in the file's order, one at a time.

    Bands, ellipse, speed and course that a record lacks are worked out from `state` and `cov`, and other
    missing fields are zero or empty. Bad records are summed up at the end; a file with no final is an error.
    """
    with open_source(path) as file:
        skipped = Skipped(file.name, row_word=file.row_word)
        nested = json_records(file) if isinstance(file, InputFile) and is_json(file) else None
        yield from finals_of(nested or _csv_records(file, skipped), skipped)


def finals_of(records: Iterable[Record], skipped: Skipped) -> Iterator[Estimate]:
    """The finals among numbered records, each in the shape of the JSON."""
    found = False
    for line, record in records:
        try:
            if isinstance(record, BearingError):
                raise record
            estimate = _estimate(record)
        except BearingError as error:
            skipped.add(line, error)
            continue
        if estimate.final:
            found = True
            yield estimate
    if not found:
        raise skipped.nothing_left("final estimates")
    skipped.report()


def _estimate(record: dict[str, Any]) -> Estimate:
    if record.get("type") in ("Feature", "FeatureCollection"):
        raise BearingError("not_estimate", "GeoJSON is for maps; write the estimates as .jsonl or .csv")
    if record.get("v") not in (None, ESTIMATE_VERSION):
        raise BearingError("version", f"v is {record['v']!r:.20}; this program reads {ESTIMATE_VERSION}")
    try:
        try:
            estimate = msgspec.convert(record, Estimate)
        except msgspec.ValidationError:
            estimate = msgspec.convert(_completed(record), Estimate, strict=False)
        numbers = [estimate.time, *estimate.state.planar, estimate.lon or 0.0]
        numbers += [estimate.cov[row][column] for row in range(4) for column in range(4)]
        if estimate.state.z is not None:
            numbers += [estimate.state.z, estimate.state.vz or 0.0]
        if estimate.cov_xyz is not None:
            numbers += [estimate.cov_xyz[row][column] for row in range(3) for column in range(3)]
    except KeyError as error:
        raise BearingError("missing_field", f"not an estimate: {error.args[0]} is missing") from None
    except (ValueError, TypeError, IndexError, AttributeError, OverflowError) as error:
        raise BearingError("bad_value", f"not an estimate: {error}") from None
    placed = (estimate.lat is None) == (estimate.lon is None) and abs(estimate.lat or 0.0) <= 90
    if not placed or not all(map(math.isfinite, numbers)):
        raise BearingError("out_of_range", "the time, position or covariance is not finite or out of range")
    return estimate


def _completed(record: dict[str, Any]) -> dict[str, Any]:
    given = {key: value for key, value in record.items() if value is not None}
    if "cov" not in given and _is_bare(given):
        given |= {"cov": [[0.0] * 2] * 2, "flags": [*given.get("flags", ()), NO_COVARIANCE]}
    if "state" not in given and "lat" in given and "lon" in given:
        given |= {"state": {"x": 0.0, "y": 0.0}, "origin": {"lat": given["lat"], "lon": given["lon"]}}
    elif "state" not in given and "x" in given and "y" in given:
        given["state"] = {name: given[name] for name in STATE + HEIGHT if name in given}
    state = {"vx": 0.0, "vy": 0.0} | given["state"]
    cov = [[float(value) for value in row] + [0.0] * (4 - len(row)) for row in given["cov"]]
    if len(cov) == 2:
        cov += [[0.0] * 4, [0.0] * 4]
    mc_var = dict.fromkeys(STATE, 0.0) | given.get("mc_var", {})
    speed = math.hypot(state["vx"], state["vy"])
    course_deg = math.degrees(math.atan2(state["vx"], state["vy"])) % 360
    velocity_variance = (cov[2][2] + cov[3][3]) / 2
    slowest, fastest = interval_95(speed, velocity_variance)
    swing_deg = math.degrees(math.asin((fastest - speed) / speed)) if slowest > 0 else 180.0
    derived: dict[str, Any] = {
        "v": ESTIMATE_VERSION,
        "track": "default",
        "final": True,
        "speed": speed,
        "course_deg": course_deg,
        **dict.fromkeys(("engine", "reason", "mc_method"), ""),
        **dict.fromkeys(("mc_lag", "mc_families", "particles", "ess", "acceptance", "log_likelihood"), 0),
        "group": None,
        "mode": None,
        "levels": [],
        "bearings": [],
        "flags": [],
        "ellipse": msgspec.structs.asdict(ellipse_of(cov)),
        "bands": {name: interval_95(state[name], cov[at][at]) for at, name in enumerate(STATE)}
        | {
            "speed": (max(slowest, 0.0), fastest),
            "course_deg": (course_deg - swing_deg, course_deg + swing_deg),
        },
        "mc_interval": {name: interval_95(state[name], mc_var[name]) for name in STATE},
    }
    completed = derived | given | {"state": state, "cov": cov, "mc_var": mc_var}
    # Another program may use these names for something else.
    for name, kind in _OPTIONAL.items():
        try:
            msgspec.convert(completed[name], kind, strict=False)
        except msgspec.ValidationError:
            completed[name] = derived[name]
    return completed


_OPTIONAL = {
    field.name: field.type
    for field in msgspec.structs.fields(Estimate)
    if field.name in ("bands", "ellipse", "mc_interval", "levels", "bearings", "flags", "group", "mode")
}


def _is_bare(names: Iterable[str]) -> bool:
    """Whether these fields hold a position alone. A recording also has places, but they are its sensors'."""
    return not any(re.match("cov_|.*(bearing(?!s)|azimuth)", name, re.IGNORECASE) for name in names)


def interval_95(mean: float, variance: float) -> tuple[float, float]:
    reach = _Z_95 * math.sqrt(max(variance, 0.0))
    return mean - reach, mean + reach


def _csv_records(file: InputFile | Table, skipped: Skipped) -> Iterator[Record]:
    fields = Fields.of_file(file, _SCHEMA, Config(input=Input(time_unit="s")), skipped)
    found = fields.column_map.fields
    is_bare = _is_bare(fields.table.names)
    place = ("lat", "lon") if is_bare and "lat" in found and "x" not in found else ("x", "y")
    needed = ("time", *place, *(() if is_bare else _PLANE_COVARIANCES))
    if missing := [name for name in needed if name not in found]:
        raise InputError(f"{file.name} holds no estimates: it lacks the columns {', '.join(missing)}")
    names = enumerate(fields.table.names)
    labels = {name[len(GROUP_PREFIX) :]: at for at, name in names if name.lower().startswith(GROUP_PREFIX)}
    for line, cells, values in fields.rows(skipped):
        if missing := [name for name in needed if values[name] is None]:
            yield line, BearingError("missing_field", f"{missing[0]} is missing or empty")
        else:
            texts = fields.texts(line, "group", cells, list(labels.values()))
            yield line, _nested(values) | {"group": dict(zip(labels, texts, strict=True)) or None}


def _nested(values: dict[str, Any]) -> dict[str, Any]:
    """A flat row in the shape of the JSON."""
    get = values.get
    cov = [[0.0] * 4 for _ in range(4)]
    for name, (row, column) in COVARIANCES.items():
        cov[row][column] = cov[column][row] = get(name) or 0.0
    origin = {"lat": get("origin_lat"), "lon": get("origin_lon")}
    mode = {name.removeprefix("mode_"): get(name) for name in MODE_COLUMNS}
    axes, cov_xyz = STATE if get("z") is None else STATE + HEIGHT, None
    if get("z") is not None and get("cov_z_z") is not None:
        xz, yz, zz = (get(name) or 0.0 for name in HEIGHT_COVARIANCES)
        cov_xyz = [[*cov[0][:2], xz], [*cov[1][:2], yz], [xz, yz, zz]]
    return values | {
        "cov_xyz": cov_xyz,
        **{name: get(name) or None for name in ("source", "status")},
        "track": get("track") or "default",
        "final": (get("final") or "true").lower(),
        "flags": (get("flags") or "").split(),
        "state": None if get("x") is None else {name: get(name) or 0.0 for name in axes},
        "cov": None if get("cov_x_x") is None else cov,
        "origin": None if origin["lat"] is None else origin,
        "mode": None if mode["x"] is None else mode,
        "bands": {name: (get(f"{name}_low"), get(f"{name}_high")) for name in BANDS + axes},
        "mc_var": {name: get(f"mc_var_{name}") or 0.0 for name in axes},
        "mc_interval": {name: (get(f"mc_{name}_low"), get(f"mc_{name}_high")) for name in axes},
    }
