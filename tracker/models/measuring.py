"""Turn a message into measurements: where the sensor stood, and one value of each kind that it gave."""

from typing import Any, NamedTuple

import msgspec

from tracker.compiling.records import Record
from tracker.config.tracking import Sensor
from tracker.errors import BearingError, set_option
from tracker.messages import Bearing, check_bearing
from tracker.models import kinds
from tracker.models.geodesy import Place, project_sensor
from tracker.models.grid import Grid
from tracker.models.kinds.shared import Detection, Station
from tracker.models.noise import SensorModel, SensorNoise

_PLACE_KEYS = "x", "y", "lat", "lon"
_READERS = [*enumerate(kind.read for kind in kinds.KINDS)]
_ON_A_PLANE = Station(None, None)


class Measurement(msgspec.Struct, frozen=True, gc=False):
    """`place` is (x, y), or (lat, lon) if `geographic`. A direction counts from true north."""

    sensor: str
    time: float
    place: Place
    geographic: bool
    z: float
    kind: int
    follows: bool  # The measurement before it came in the same message.
    value: float
    sigma: float  # The stated scale of its error.
    learnable: bool = True  # That is only the sensor's usual one, which a learned scale may replace.
    mirror: float = 0.0  # These two are as in a `Detection`.
    curvature: float = 0.0
    measured: tuple[float, float] | None = None  # Its white and persistent error, if the site knows them.

    @property
    def own_centre(self) -> Place | None:
        """The centre of a plane around this sensor, or None if the track is planar."""
        return self.place if self.geographic else None

    def placed(self, centre: Place | None) -> "Placed":
        """The sensor's x and y, and the value, in the plane around `centre`. A planar track has none."""
        if centre is None:
            return Placed(*self.place, self.value)
        x, y, turn = project_sensor(centre, self.place)
        return Placed(x, y, self.value + turn * kinds.FROM_NORTH[self.kind])

    def detection(self, centre: Place | None, noise: SensorNoise | None = None) -> Detection:
        (x, y, value), noise = self.placed(centre), noise or SensorNoise()
        return Detection(self.kind, x, y, self.z, value, self.mirror, self.curvature, noise.spread, noise)


class Placed(NamedTuple):
    """What `Measurement.placed` gives."""

    x: float = 0.0
    y: float = 0.0
    value: float = 0.0


class Reading(Record):
    """A measurement as a track's kernels take it."""

    sensor: SensorModel
    follows: bool
    place: Placed  # As in the measurement, which may be a latitude and a longitude.
    shown: Detection  # In the plane that the track's estimates count from, with no noise.
    placed: Placed  # In its step's plane.
    missed: bool  # It failed its gate, or another measurement of its message did.


def measure(message: Any, settings: Sensor, grid: Grid | None = None) -> list[Measurement]:
    """Of a `Bearing`, or of any message that has its other fields. Raises `BearingError`.

    On a `grid`, the place and directions are in the frame that it filters in. The default height is 0.
    """
    if isinstance(message, Bearing):
        check_bearing(message)
    if message.sensor_x is not None and message.sensor_y is not None:
        place, geographic = (float(message.sensor_x), float(message.sensor_y)), False
    else:
        place, geographic = _other_place(message, settings)
    station = Station(place, None) if geographic else _ON_A_PLANE
    if grid is not None:
        (place, lat_lon), geographic = grid.place_sensor(place, geographic), grid.on_globe
        station = Station(lat_lon, grid)
    z = float(settings.z or 0.0 if message.sensor_z is None else message.sensor_z)
    found: list[Measurement] = []
    for kind, read in _READERS:
        if value := read(message, settings, station):
            time, follows = float(message.time), bool(found)
            found.append(Measurement(message.sensor, time, place, geographic, z, kind, follows, *value))
    if not found:
        raise BearingError("missing_field", f"the message of sensor {message.sensor!r} holds no measurement")
    return found


def _other_place(bearing: Bearing, settings: Sensor) -> tuple[tuple[float, float], bool]:
    """Of a bearing without x and y."""
    no_fix = bearing.lat == 0 and bearing.lon == 0
    if bearing.lat is not None and bearing.lon is not None and not no_fix:
        return (float(bearing.lat), float(bearing.lon)), True
    if settings.x is not None and settings.y is not None:
        return (settings.x, settings.y), False
    if settings.lat is not None and settings.lon is not None:
        return (settings.lat, settings.lon), True
    x, y, lat, lon = (set_option(("sensors", bearing.sensor, key), key.upper()) for key in _PLACE_KEYS)
    if no_fix:
        cause = f"sensor {bearing.sensor!r} is at 0, 0, so it had no GPS fix; place it with {lat} {lon}"
        raise BearingError("no_fix", cause)
    raise BearingError(
        "no_position",
        f"sensor {bearing.sensor!r} has no position; give sensor_x and sensor_y or lat and lon, "
        f"or place it with {x} {y}, or {lat} {lon}",
    )
