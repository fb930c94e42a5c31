"""The messages: a bearing or a pose in, an estimate out."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import msgspec

from tracker.errors import BearingError

ESTIMATE_VERSION = 1
MAX_MESSAGE_BYTES = 16_384
MAX_NESTING = 16
MAX_NAME_LENGTH = 256
MAX_TIME_S = 1e13
MAX_COORDINATE_M = 1e9
MIN_SIGMA_DEG = 1e-4

Interval = tuple[float, float]


class Bearing(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """The direction from a sensor to a target, in degrees clockwise from north, at `time` seconds."""

    time: float
    bearing_deg: float
    sensor: str = "default"
    sensor_x: float | None = None
    sensor_y: float | None = None
    lat: float | None = None
    lon: float | None = None
    sigma_deg: float | None = None
    heading_deg: float | None = None
    track: str = "default"
    seq: int | None = None
    elevation_deg: float | None = None  # Up from the horizontal.
    sensor_z: float | None = None
    subtracted_s: float = 0.0  # The `clock_offset_s` that the tracker has already taken from `time`.


class Pose(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """Where a sensor was, or which way it faced, from a row or message that has no bearing."""

    time: float
    sensor: str = "default"
    sensor_x: float | None = None
    sensor_y: float | None = None
    lat: float | None = None
    lon: float | None = None
    heading_deg: float | None = None
    sensor_z: float | None = None


class Vector(msgspec.Struct, frozen=True, omit_defaults=True, repr_omit_defaults=True, gc=False):
    """One number for each component of the state: metres and metres a second, east, north and up.

    Only a track that has had an elevation has `z` and `vz`.
    """

    x: float
    y: float
    vx: float
    vy: float
    z: float | None = None
    vz: float | None = None

    @property
    def planar(self) -> tuple[float, float, float, float]:
        """In the order of the rows of `cov`."""
        return self.x, self.y, self.vx, self.vy


class _HeightIntervals(
    msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, repr_omit_defaults=True, gc=False
):
    """Keyword-only, so that they follow the fields of every subclass."""

    z: Interval | None = None
    vz: Interval | None = None


class Intervals(_HeightIntervals, frozen=True, gc=False):
    """A 95% interval for each component of the state."""

    x: Interval
    y: Interval
    vx: Interval
    vy: Interval

    @property
    def planar(self) -> tuple[Interval, Interval, Interval, Interval]:
        return self.x, self.y, self.vx, self.vy


class Bands(Intervals, frozen=True, gc=False):
    """95% posterior bands. The course band surrounds `course_deg`, so it may pass 0 or 360."""

    speed: Interval
    course_deg: Interval


class Ellipse(msgspec.Struct, frozen=True, gc=False):
    """The 95% error ellipse: semi-axes, and the major axis clockwise from north, in [0, 180)."""

    major_m: float
    minor_m: float
    angle_deg: float


class Sighting(msgspec.Struct, frozen=True, omit_defaults=True, repr_omit_defaults=True, gc=False):
    """A bearing as it was used, in the frame of `state`. The residual is measured minus estimated."""

    sensor: str
    x: float
    y: float
    bearing_deg: float
    residual_deg: float
    outlier: bool
    z: float | None = None  # These three come with an elevation.
    elevation_deg: float | None = None
    elevation_residual_deg: float | None = None
    less_deg: float | None = None  # With association: the biases that the source has learned and taken off.
    less_elevation_deg: float | None = None


class Origin(msgspec.Struct, frozen=True, gc=False):
    """The centre of the azimuthal equidistant plane that holds a geographic track's x and y."""

    lat: float
    lon: float


class LearnedErrors(msgspec.Struct, frozen=True, omit_defaults=True, repr_omit_defaults=True, gc=False):
    """The scales of one sensor's error: the part that is new in each bearing, and the part that persists.

    The rest are the site's corrections, while they apply. The shift is added to the sensor's place.
    """

    white_deg: float
    persistent_deg: float
    bias_deg: float | None = None
    clock_offset_s: float | None = None
    shift_x: float | None = None
    shift_y: float | None = None


class LearnedMotion(msgspec.Struct, frozen=True, gc=False):
    """The chance of each kind of motion."""

    still: float
    steady: float
    manoeuvring: float


class Learned(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """What the track has learned, of that which the config leaves out.

    Until the persistent errors are `checked` against three or more sensors, they are mostly a guess.
    """

    sensors: dict[str, LearnedErrors]
    checked: bool
    scale_m: float | None = None
    motion: LearnedMotion | None = None
    elevations: dict[str, LearnedErrors] | None = None


class Mode(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """The most probable point, in the frame of `state`, and on the globe if the estimate is."""

    x: float
    y: float
    lat: float | None = None
    lon: float | None = None


class Estimate(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    """Where a target may be at one time, and how far this run may lie from the exact answer."""

    v: int
    track: str
    time: float
    final: bool
    engine: str
    reason: str
    state: Vector
    lat: float | None = None
    lon: float | None = None
    origin: Origin | None = None
    group: dict[str, str] | None = None
    mode: Mode | None = None
    cov: list[list[float]]
    cov_xyz: list[list[float]] | None = None
    bands: Bands
    ellipse: Ellipse
    speed: float
    course_deg: float
    mc_var: Vector
    mc_interval: Intervals
    mc_method: str
    mc_lag: int
    mc_families: float
    particles: int
    ess: float
    acceptance: float
    log_likelihood: float
    levels: list[int]
    bearings: list[Sighting]
    flags: list[str]
    learned: Learned | None = None
    source: str | None = None  # With association: the `track` of the bearings that this target was found in.
    existence: float | None = None
    status: str | None = None  # "confirmed", or "ended" on a target's last estimate.


encode = msgspec.json.Encoder().encode
_decode_json = msgspec.json.Decoder().decode
_decode_bearing = msgspec.json.Decoder(Bearing).decode


def parse_bearing(message: bytes | str) -> Bearing:
    """Read one JSON bearing, or raise `BearingError`. Unknown fields are ignored."""
    data = message.encode(errors="replace") if isinstance(message, str) else message
    is_small = len(data) <= MAX_MESSAGE_BYTES and data.count(b"{") + data.count(b"[") <= MAX_NESTING
    if is_small and (bearing := _ready_bearing(data)) is not None:
        check_bearing(bearing)
        return bearing
    return bearing_from_fields(parse_object(data))


def parse_object(data: bytes) -> dict[str, Any]:
    """Read one JSON object within a message's limits, or raise `BearingError`."""
    if len(data) > MAX_MESSAGE_BYTES:
        raise BearingError(
            "too_large", f"the message has {len(data)} bytes; the limit is {MAX_MESSAGE_BYTES}"
        )
    try:
        fields = _decode_json(data)
    except RecursionError:
        raise BearingError("too_deep", f"the message nests deeper than {MAX_NESTING} levels") from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise BearingError("not_json", f"not JSON: {error}") from None
    if data.count(b"{") + data.count(b"[") > MAX_NESTING and nests_beyond(fields, MAX_NESTING):
        raise BearingError("too_deep", f"the message nests deeper than {MAX_NESTING} levels")
    if not isinstance(fields, dict):
        raise BearingError("not_object", "a bearing must be a JSON object")
    return fields


def _ready_bearing(data: bytes) -> Bearing | None:
    """The usual message, in one step. None if a field needs converting, or a fault needs naming."""
    try:
        bearing = _decode_bearing(data)
    except (msgspec.DecodeError, UnicodeDecodeError):
        return None
    return bearing if data.isascii() and _has_usual_labels(bearing) else None


def _has_usual_labels(bearing: Bearing) -> bool:
    sensor, track = bearing.sensor, bearing.track
    named = 0 < len(sensor) <= MAX_NAME_LENGTH and 0 < len(track) <= MAX_NAME_LENGTH
    return named and type(sensor) is type(track) is str and 0 <= (bearing.seq or 0) < 2**63


def bearing_from_fields(fields: Mapping[str, Any]) -> Bearing:
    """Build a checked bearing from named values, which may be numbers or text. Empty means absent."""
    try:
        bearing = msgspec.convert(fields, Bearing)
    except (msgspec.ValidationError, UnicodeError, OverflowError):
        bearing = _converted(fields)
    else:
        bearing = bearing if _has_usual_labels(bearing) else _converted(fields)
    check_bearing(bearing)
    return bearing


def _converted(fields: Mapping[str, Any]) -> Bearing:
    get = fields.get
    time = _seconds(get("time"))
    bearing_deg = _number("bearing_deg", get("bearing_deg"))
    if time is None or bearing_deg is None:
        raise BearingError(
            "missing_field", f"{'time' if time is None else 'bearing_deg'} is missing or empty"
        )
    return Bearing(
        time,
        bearing_deg,
        checked_name("sensor", get("sensor")),
        _number("sensor_x", get("sensor_x")),
        _number("sensor_y", get("sensor_y")),
        _number("lat", get("lat")),
        _number("lon", get("lon")),
        _number("sigma_deg", get("sigma_deg")),
        _number("heading_deg", get("heading_deg")),
        checked_name("track", get("track")),
        _counter(get("seq")),
        _number("elevation_deg", get("elevation_deg")),
        _number("sensor_z", get("sensor_z")),
        _number("subtracted_s", get("subtracted_s")) or 0.0,
    )


def check_bearing(bearing: Bearing) -> None:
    """Raise `BearingError` unless every number is finite and in range. NaN fails each comparison."""
    time, x, y = bearing.time, bearing.sensor_x, bearing.sensor_y
    # The fields that nearly every bearing has are tested before `_within` is asked to name a fault.
    if not (
        type(time) is type(bearing.bearing_deg) is float
        and abs(time) <= MAX_TIME_S
        and abs(bearing.bearing_deg) <= 720.0
    ):
        _within("time", time, -MAX_TIME_S, MAX_TIME_S)
        _within("bearing_deg", bearing.bearing_deg, -720.0, 720.0)
    if bearing.heading_deg is not None:
        _within("heading_deg", bearing.heading_deg, -720.0, 720.0)
    if bearing.sigma_deg is not None:
        _within("sigma_deg", bearing.sigma_deg, MIN_SIGMA_DEG, 180.0)
    if (x is None) != (y is None) or not abs(x or 0.0) <= MAX_COORDINATE_M >= abs(y or 0.0):
        _within("sensor_x", x, -MAX_COORDINATE_M, MAX_COORDINATE_M)
        _within("sensor_y", y, -MAX_COORDINATE_M, MAX_COORDINATE_M)
    if bearing.lat is not None or bearing.lon is not None:
        _within("lat", bearing.lat, -90.0, 90.0)
        _within("lon", bearing.lon, -180.0, 360.0)
    if bearing.elevation_deg is not None:
        _within("elevation_deg", bearing.elevation_deg, -90.0, 90.0)
    if bearing.sensor_z is not None:
        _within("sensor_z", bearing.sensor_z, -MAX_COORDINATE_M, MAX_COORDINATE_M)
    if bearing.subtracted_s:
        _within("subtracted_s", bearing.subtracted_s, -MAX_TIME_S, MAX_TIME_S)


def plain_bearing(bearing: Bearing) -> Bearing:
    """With Python's own numbers and text in place of NumPy's, which JSON cannot hold."""
    fields = msgspec.structs.astuple(bearing)
    return Bearing(*(each.item() if hasattr(each, "item") else each for each in fields))


def _within(field: str, value: float | None, low: float, high: float) -> None:
    if value is None:
        raise BearingError("missing_field", f"{field} is missing, and a position needs both coordinates")
    if not low <= value <= high:
        if isinstance(value, int) and abs(value) > 1e300:
            raise BearingError("out_of_range", f"{field} is {shown(value)}, outside {low:g} to {high:g}")
        if not math.isfinite(value):
            raise BearingError("not_finite", f"{field} is {value}, not a finite number")
        raise BearingError("out_of_range", f"{field} is {value:g}, outside {low:g} to {high:g}")


def _number(field: str, value: Any) -> float | None:
    if value is None or type(value) is float:
        return value
    if isinstance(value, str) and not value.strip():
        return None
    try:
        if not isinstance(value, bool):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise BearingError("bad_value", f"{field} is {shown(value)}, not a number")


def _seconds(value: Any) -> float | None:
    """A calendar time without a zone is UTC, so the machine's own zone never changes a result."""
    try:
        return _number("time", value)
    except BearingError:
        pass
    try:
        moment = datetime.fromisoformat(value.strip())
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (AttributeError, TypeError, ValueError, OverflowError):
        raise BearingError("bad_value", f"time is {shown(value)}, neither seconds nor ISO 8601") from None


def checked_name(field: str, value: Any) -> str:
    """A sensor's or a track's name as text; "default" if it is empty."""
    if value is None or value == "":
        return "default"
    if type(value) is str and len(value) <= MAX_NAME_LENGTH:
        return value
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise BearingError("bad_value", f"{field} is {shown(value)}, not a name")
    if isinstance(value, int) and abs(value) >= 10**MAX_NAME_LENGTH:
        raise BearingError("too_large", f"{field} is beyond the limit of {MAX_NAME_LENGTH} characters")
    name = str(value)
    if len(name) > MAX_NAME_LENGTH:
        raise BearingError("too_large", f"{field} has {len(name)} characters; the limit is {MAX_NAME_LENGTH}")
    return name


def _counter(value: Any) -> int | None:
    number = value if type(value) is int else _number("seq", value)
    if number is None:
        return None
    if not 0 <= number < 2**63 or number != int(number):
        raise BearingError("bad_value", f"seq is {shown(value)}, not a whole number from 0 to 2^63")
    return int(number)


def shown(value: Any) -> str:
    """A value for an error message. Python refuses to spell an integer of thousands of digits."""
    try:
        return f"{value!r:.60}"
    except ValueError:
        return "a number of thousands of digits"


def nests_beyond(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    children = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(nests_beyond(child, levels - 1) for child in children)
