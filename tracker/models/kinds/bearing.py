"""The bearing: the direction from a sensor to the target, in radians clockwise from the plane's +y."""

import functools
import math
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy import float32 as f32

from tracker.compiling.decorators import inlined
from tracker.config.tracking import Sensor
from tracker.errors import BearingError, set_option
from tracker.filters.model import Array
from tracker.kernels.maths import atan2, wrap
from tracker.models.geodesy import Place
from tracker.models.kinds.shared import RESIDUAL, Detection, KnownHeight, Station, Terms, Value
from tracker.models.motion.transition import LEAST, X, Y
from tracker.models.range_prior import RangePrior, ndtr

PERIOD = SPAN = math.tau
FROM_NORTH, USES_HEIGHT = True, False
_STRAY = 0.05  # The share of first particles that lie in any direction, in case the bearing is an outlier.


def read(message: Any, settings: Sensor, station: Station) -> Value | None:
    """With the sensor's heading, declination and known bias applied."""
    if getattr(message, "bearing_deg", None) is None:
        return None
    (lat_lon, grid), stated = station, message.sigma_deg
    degrees = true_degrees(message, settings, lat_lon)
    if grid is not None and lat_lon is not None:
        degrees = grid.direction(lat_lon, degrees)
    mirror = math.radians(-2 * (message.bearing_deg - settings.bias_deg)) if settings.mirror else 0.0
    return math.radians(degrees % 360.0), math.radians(stated or settings.sigma_deg), not stated, mirror, 0.0


def true_degrees(message: Any, settings: Sensor, lat_lon: Place | None) -> float:
    heading = message.heading_deg if message.heading_deg is not None else settings.heading_deg or 0.0
    declination = settings.declination_deg
    if declination == "auto":
        declination = _declination(message, lat_lon)
    return message.bearing_deg + heading + declination - settings.bias_deg


def stated_errors(settings: Sensor) -> tuple[float, float | None]:
    bias_deg = settings.bias_std_deg
    return math.radians(settings.sigma_deg), bias_deg and math.radians(bias_deg)


@inlined
def predict(sensor: Any, x: float, y: float, z: float) -> tuple[float, float, float, float]:
    east, north = x - sensor.x, y - sensor.y
    squared = east * east + north * north + LEAST**2
    return math.atan2(east, north), north / squared, -east / squared, 0.0


def predict_many(east: Array, north: Array) -> tuple[Array, Array, Array]:
    """`predict` for arrays of offsets from the sensor: the value, and its slopes in x and y."""
    squared = east * east + north * north + LEAST**2
    return np.arctan2(east, north), north / squared, -east / squared


@inlined
def nearest(detection: Detection, x: float, y: float, doubt: float, known: KnownHeight) -> Place:
    """On the ray, at the root mean square range of a position that has the variance `doubt`."""
    least_m = 1e3 * LEAST + 1e-12 * (abs(detection.x) + abs(detection.y))  # Rounding keeps its direction.
    range_m = math.sqrt((x - detection.x) ** 2 + (y - detection.y) ** 2 + doubt + least_m * least_m)
    return detection.x + range_m * math.sin(detection.value), detection.y + range_m * math.cos(
        detection.value
    )


@inlined
def fill_residuals(terms: Terms, states: Array, scratch: Array) -> None:
    """Turning each offset by the measured bearing leaves nothing to wrap."""
    sensor, xs, ys, residuals = terms.detection, states[X], states[Y], scratch[RESIDUAL]
    east, north = math.sin(sensor.value), math.cos(sensor.value)
    along, across = f32(-sensor.x * east - sensor.y * north), f32(sensor.y * east - sensor.x * north)
    sine, cosine = f32(east), f32(north)
    for i in range(len(residuals)):
        residuals[i] = -atan2(xs[i] * cosine - ys[i] * sine + across, xs[i] * sine + ys[i] * cosine + along)


def start(detection: Detection, prior: RangePrior, noise: Array) -> tuple[Array, Array, Array]:
    """Offsets east and north from the sensor, and the log of the prior's density over the proposal's.

    The prior is uniform in direction. Four proposals in five lie a little wider than the noise. The rest are
    strays, or thrice as wide for its tails.
    """
    turns, choices = noise[0], ndtr(noise[2])
    width, behind, mirror = min(1.3 * detection.sigma, 1.0), detection.noise.front_back, detection.mirror
    turns = np.where(
        choices < _STRAY, PERIOD * ndtr(turns), turns * np.where(choices < 0.2, 3 * width, width)
    )
    turns += np.pi * (choices > 1 - (1 - 0.2) * behind) + mirror * (noise[-1] > 0)
    density = np.full_like(turns, _STRAY / PERIOD)
    for side, share in [(0.0, 0.5), (mirror, 0.5)] if mirror else [(0.0, 1.0)]:
        density += share * (0.2 - _STRAY) * _wrapped_normal(turns - side, 3 * width)
        density += share * 0.8 * (1 - behind) * _wrapped_normal(turns - side, width)
        if behind:
            density += share * 0.8 * behind * _wrapped_normal(turns - side - np.pi, width)
    (ranges, log_ratios), angles = prior.draw(noise[1], noise[3]), detection.value + turns
    return ranges * np.sin(angles), ranges * np.cos(angles), log_ratios - np.log(PERIOD * density)


def _wrapped_normal(angles: Array, sigma: float) -> Array:
    turns, angles = range(-2, 3) if sigma > 0.5 else (0,), wrap(angles)
    terms = [np.exp(-0.5 * ((angles + PERIOD * turn) / sigma) ** 2) for turn in turns]
    return np.sum(terms, axis=0) / (sigma * math.sqrt(math.tau))


def _declination(bearing: Any, place: Place | None) -> float:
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
