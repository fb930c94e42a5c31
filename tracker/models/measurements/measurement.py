"""Turn a message into a measurement: where the sensor stood, and the true direction that it gave."""

import functools
import math
from datetime import UTC, datetime
from typing import Any

import msgspec

from tracker.config.tracking import Sensor
from tracker.errors import BearingError, set_option
from tracker.messages import Bearing, check_bearing
from tracker.models.geodesy import curvature
from tracker.models.grid import Grid

_PLACE_KEYS = "x", "y", "lat", "lon"


class Elevation(msgspec.Struct, frozen=True, gc=False):
    """An angle up from the level of a sensor at height `z`, and the stated scale of its error, in radians."""

    angle: float
    sigma: float
    z: float
    curvature: float = 0.0  # Of the Earth along the bearing, per metre. A planar track's ground is flat.


class Measurement(msgspec.Struct, frozen=True, gc=False):
    """`place` is (x, y), or (lat, lon) if `geographic`. Angles are radians, clockwise from true north.

    `sigma` is the stated scale of the angle's error. Other kinds read their own fields in `message`.
    """

    sensor: str
    place: tuple[float, float]
    geographic: bool
    angle: float
    sigma: float
    message: Bearing
    mirror: float = 0.0  # For a linear array: what to add to `angle` for the direction on its other side.
    elevation: Elevation | None = None

    @property
    def own_centre(self) -> tuple[float, float] | None:
        """The centre of a plane around this sensor, or None if the track is planar."""
        return self.place if self.geographic else None


def measure(bearing: Bearing, settings: Sensor, grid: Grid | None = None) -> Measurement:
    """Place the sensor and apply its heading, declination and known bias. Raises `BearingError`.

    On a `grid`, the place and the angle are in the frame that it filters in.
    """
    check_bearing(bearing)
    if bearing.sensor_x is not None and bearing.sensor_y is not None:
        place, geographic = (float(bearing.sensor_x), float(bearing.sensor_y)), False
    else:
        place, geographic = _other_place(bearing, settings)
    lat_lon = place if geographic else None
    if grid is not None:
        (place, lat_lon), geographic = grid.place_sensor(place, geographic), grid.on_globe
    heading = bearing.heading_deg if bearing.heading_deg is not None else settings.heading_deg or 0.0
    declination = settings.declination_deg
    if declination == "auto":
        declination = _declination(bearing, lat_lon)
    degrees = bearing.bearing_deg + heading + declination - settings.bias_deg
    sigma = math.radians(bearing.sigma_deg or settings.sigma_deg)
    mirror = math.radians(-2 * (bearing.bearing_deg - settings.bias_deg)) if settings.mirror else 0.0
    elevation = (
        None if bearing.elevation_deg is None else _elevation(bearing, settings, sigma, lat_lon, degrees)
    )
    if grid is not None and lat_lon is not None:
        degrees = grid.direction(lat_lon, degrees)
    return Measurement(
        bearing.sensor, place, geographic, math.radians(degrees % 360.0), sigma, bearing, mirror, elevation
    )


def _elevation(
    bearing: Bearing, settings: Sensor, sigma: float, lat_lon: tuple[float, float] | None, true_deg: float
) -> Elevation:
    """A sensor whose height is not given is at 0. `sigma` is the bearing's."""
    assert bearing.elevation_deg is not None
    return Elevation(
        math.radians(min(max(bearing.elevation_deg - settings.bias_elevation_deg, -90.0), 90.0)),
        math.radians(settings.sigma_elevation_deg) if settings.sigma_elevation_deg else sigma,
        float(settings.z or 0.0 if bearing.sensor_z is None else bearing.sensor_z),
        curvature(lat_lon[0], true_deg) if lat_lon else 0.0,
    )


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


def _declination(bearing: Bearing, place: tuple[float, float] | None) -> float:
    """From the World Magnetic Model, whose editions here span 2010 to 2029."""
    start, end = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (2010, 2030))
    if place is None or not start <= bearing.time < end:
        raise BearingError(
            "no_declination",
            f'declination_deg = "auto" for sensor {bearing.sensor!r} needs lat, lon and a date from 2010 to '
            f"2029; otherwise give {set_option(('sensors', bearing.sensor, 'declination_deg'), 'DEGREES')}",
        )
    tenths = int(200 * (bearing.time - start) / (end - start))
    return _modelled_declination(round(place[0], 2), round(place[1], 2), 2010 + tenths / 10)


@functools.lru_cache(maxsize=1024)
def _modelled_declination(lat: float, lon: float, year: float) -> float:
    return float(_magnetic_model(int(year)).calculate(lat, lon, 0, year).d)


@functools.cache
def _magnetic_model(year: int) -> Any:
    from pygeomag import GeoMag

    return GeoMag(base_year=year)
