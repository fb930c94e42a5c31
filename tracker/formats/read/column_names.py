"""The fields of each kind of file, and the names that their columns usually have."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from tracker.config import Config
from tracker.formats.read.table import Request, column_key

ANGLE_UNITS = {
    **dict.fromkeys(("deg", "degs", "degree", "degrees", "degtrue", "degt", "°"), "degrees"),
    **dict.fromkeys(("rad", "rads", "radian", "radians"), "radians"),
    **dict.fromkeys(("mil", "mils"), "mils"),
    **dict.fromkeys(("gon", "grads"), "grads"),
}
TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "usec", "μs", "microseconds"), "us"),
    **dict.fromkeys(("ns", "nanoseconds"), "ns"),
    **dict.fromkeys(("min", "mins", "minutes"), "min"),
    **dict.fromkeys(("h", "hours"), "h"),
    "days": "days",
}
DATES = ("date", "dateutc", "utcdate", "day")
CALENDAR = ("year", "month", "day", "hour", "minute", "second")


def _spellings(stems: str, endings: Sequence[str] = (), owners: str = "") -> tuple[str, ...]:
    combinations = itertools.product(owners.split() or [""], stems.split(), ["", *endings])
    return tuple(dict.fromkeys("".join(parts) for parts in combinations))


def _place(stems: str, endings: Sequence[str], owners: str) -> tuple[str, ...]:
    return _spellings(stems, endings, owners) + _spellings(stems, endings)


_METRES, _DEGREES = ("m", "metres", "meters"), ("deg", "degrees", "dd")
SITES = "sensor station receiver buoy tower observer anchor locator camera site node"
SENSORS, _TARGETS = "sensor station observer obs receiver rx buoy tower", "target true truth state"
_X, _Y = "x easting east utmx utme utmeasting", "y northing north utmy utmn utmnorthing"
_LAT, _LON = "lat latitude", "lon longitude long lng"
_TIME = _spellings(
    "time timestamp datetime utc utctime gmt unixtime epochtime epoch unix t ts elapsed seconds",
    ["utc", "gmt", *TIME_UNITS],
)
_TRACK = _spellings("track target animal tag transmitter collar emitter", ["id", "name"])


@dataclass(frozen=True)
class Schema:
    """The fields of one kind of file, each with its column names, the most telling first."""

    names: Mapping[str, tuple[str, ...]]
    required: tuple[str, ...]
    plane: tuple[str, str] | None = None
    """The fields that stand in place of lat and lon, if a file holds one pair or the other."""

    @cached_property
    def _fields(self) -> dict[str, str]:
        dates = dict.fromkeys((*DATES, "year"), "time")
        return dates | {name: field for field, names in self.names.items() for name in names}

    def request(self, config: Config) -> Request:
        stated = config.input.columns.stated()
        sensors = {column_key(name) for name in config.sensors} - {"default"}
        named = {column_key(n): field for field, names in stated.items() for n in names if isinstance(n, str)}

        def header_score(cells: Sequence[str]) -> int:
            keys = {column_key(cell) for cell in cells if len(cell) < 200}
            found = {known[key] for known in (self._fields, named) for key in keys if key in known}
            if "bearing_deg" in self.names and len(keys & sensors) >= min(len(sensors), 2) > 0:
                found.add("bearing_deg")
            # One required field outweighs all the others, which the words of a title may resemble.
            return len(found) + 10 * len(found.intersection(self.required))

        by_number = stated and not named and set(self.required) <= set(stated)
        return Request(config, None if by_number else header_score)


BEARINGS = Schema(
    {
        "time": _TIME,
        "bearing_deg": _spellings(
            "bearing truebearing bearingtrue azimuth az azi brg doa aoa lob relativebearing relaz angle",
            list(ANGLE_UNITS),
        ),
        "sensor": _spellings(f"{SITES} channel", ["id", "name", "number"]),
        "sensor_x": _place(_X, _METRES, SENSORS),
        "sensor_y": _place(_Y, _METRES, SENSORS),
        "lat": _place(_LAT, _DEGREES, SENSORS),
        "lon": _place(_LON, _DEGREES, SENSORS),
        "sigma_deg": _spellings("sigma bearingsigma bearingstd bearingsd", list(ANGLE_UNITS)),
        "heading_deg": ("headingdeg",),
        "track": _TRACK,
        "seq": ("seq", "sequence"),
        # A column named "Elevation" or "Altitude" is as often the ground's as the target's or the sensor's.
        "elevation_deg": ("elevationdeg",),
        "sensor_z": ("sensorz",),
    },
    required=("time", "bearing_deg"),
    plane=("sensor_x", "sensor_y"),
)
POSITIONS = Schema(
    {
        "time": _TIME,
        "x": _place(_X, _METRES, _TARGETS),
        "y": _place(_Y, _METRES, _TARGETS),
        "lat": _place(_LAT, _DEGREES, _TARGETS),
        "lon": _place(_LON, _DEGREES, _TARGETS),
        "z": _place("z", _METRES, _TARGETS),
        "track": (*_TRACK, "mmsi"),
    },
    required=(),
    plane=("x", "y"),
)
