"""Settings that describe a recording or a live feed. `docs/reference/recordings.md` explains each key."""

import functools
import re
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from msgspec import Meta, field
from msgspec.structs import asdict

from tracker.config.section import Positive, Section
from tracker.config.topics import TopicPattern
from tracker.errors import set_option

Column = str | Annotated[int, Meta(ge=1, le=10_000)]


class Columns(Section, frozen=True):
    """`[input.columns]`: the column of each field, by name or by number from 1. "" leaves a field out."""

    time: Column | Annotated[list[Column], Meta(min_length=1, max_length=7)] | None = None
    bearing_deg: Column | Annotated[dict[str, Column], Meta(min_length=1)] | None = None  # Or one by sensor.
    sensor: Column | None = None
    sensor_x: Column | None = None
    sensor_y: Column | None = None
    lat: Column | None = None
    lon: Column | None = None
    sigma_deg: Column | None = None
    heading_deg: Column | None = None
    track: Column | Annotated[list[Column], Meta(min_length=1, max_length=8)] | None = None
    seq: Column | None = None
    elevation_deg: Column | None = None
    sensor_z: Column | None = None

    def __post_init__(self) -> None:
        if isinstance(self.bearing_deg, dict) and self.sensor:
            raise ValueError("a table under bearing_deg names the sensors, so sensor takes no column")

    def stated(self) -> dict[str, list[str | int]]:
        """The columns of each field that has a setting. A field that is left out has none."""
        given = {key: names for key, names in asdict(self).items() if names is not None}
        if isinstance(self.bearing_deg, dict):
            given["bearing_deg"] = list(self.bearing_deg.values())
        return {
            key: [name for name in (names if isinstance(names, list) else [names]) if name != ""]
            for key, names in given.items()
        }


class Input(Section, frozen=True):
    """`[input]`. What is left out is worked out from the file, or asked for if the file is ambiguous."""

    format: Literal["auto", "kraken"] = "auto"
    columns: Columns = Columns()
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    time_zone: str = "UTC"
    time_unit: Literal["s", "ms", "us", "ns", "min", "h", "days", "spreadsheet"] | None = None
    angle_unit: Literal["degrees", "radians", "mils", "grads"] | None = None
    zero: Literal["north", "east", "south", "west"] = "north"
    direction: Literal["clockwise", "counterclockwise", "anticlockwise"] = "clockwise"
    compass_heading: bool = False
    declination_deg: Annotated[float, Meta(ge=-180, le=180)] = 0.0
    kraken_angle: Literal["compass", "raw"] | None = None
    kraken_heading: Literal["auto", "trusted"] = "auto"
    sheet: str | Annotated[int, Meta(ge=1, le=10_000)] | None = None
    at_least: dict[str, Annotated[float, Meta(ge=-1e300, le=1e300)]] = field(default_factory=dict)
    crs: str | Annotated[int, Meta(ge=1, le=10**6)] | None = None
    north: Literal["true", "grid"] = "true"
    pose_gap_s: Positive = 600.0
    pose_hold_s: Annotated[float, Meta(ge=0, le=1e12)] = 10.0
    arrival_time: bool = False
    topic: str | Annotated[list[str], Meta(max_length=16)] | None = None
    kraken_poll_s: Annotated[float, Meta(ge=0.02, le=3600)] = 0.1
    kraken_step_khz: Annotated[int, Meta(ge=0, le=500)] = (
        5  # The closest spacing of radio channels in common use.
    )

    @property
    def changes_bearings(self) -> bool:
        """Whether a row or message under the tracker's own names would be read otherwise, or skipped."""
        return any(getattr(self, key) != getattr(_DEFAULTS, key) for key in _CONVERTING)

    def topic_patterns(self) -> list[TopicPattern]:
        return list(map(TopicPattern, [self.topic] if isinstance(self.topic, str) else self.topic or []))

    def __post_init__(self) -> None:
        zone_named(self.time_zone)
        stated = (name for names in self.columns.stated().values() for name in names)
        known = {*Columns.__struct_fields__, *stated, *self.at_least}
        for name in (name for pattern in self.topic_patterns() for name in pattern.names):
            if name not in known:
                raise ValueError(
                    f"topic: {{{name:.40}}} is no field, such as {{track}} or {{sensor}}, and `columns` does "
                    "not name it; + stands for a level that is not used"
                )
        if self.crs is not None:
            crs_named(self.crs)
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except (LookupError, ValueError):
                raise ValueError(
                    f'encoding {self.encoding!r} is unknown; examples are "cp1252", "mac_roman" and "gbk"'
                ) from None


@functools.lru_cache(maxsize=16)
def crs_named(name: str | int) -> Any:
    """A projected `pyproj.CRS`, from its EPSG code or any text that PROJ knows. Raises `ValueError`."""
    from pyproj import CRS, Transformer
    from pyproj.exceptions import ProjError

    try:
        crs = CRS(name).to_2d()
        Transformer.from_crs("EPSG:4326", crs)
    except (ProjError, UnicodeError):
        raise ValueError(f'crs {name!r:.80} is unknown; UTM zone 21 north is "EPSG:32621"') from None
    if not crs.is_projected:
        options = (set_option(f"input.columns.{field}", "NAME") for field in ("lat", "lon"))
        raise ValueError(f"crs {name!r:.80} is no map grid; degrees need none, only {' '.join(options)}")
    return crs


def zone_named(name: str) -> tzinfo:
    """A zone from its IANA name or its offset from UTC. Raises `ValueError`."""
    if name.upper() in ("Z", "UTC", "GMT"):
        return UTC
    try:
        if offset := re.fullmatch(r"(?:UTC|GMT)? ?([+-])(\d\d?)(?::?([0-5]\d))?", name, re.IGNORECASE):
            span = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
            return timezone(-span if offset[1] == "-" else span)
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f'time_zone {name!r} is unknown; examples are "Europe/Paris" and "-03:30"') from None


_DEFAULTS = Input()
_CONVERTING = (
    *("columns", "at_least", "decimal", "date_order", "time_zone", "time_unit"),
    *("angle_unit", "zero", "direction", "declination_deg"),
)
