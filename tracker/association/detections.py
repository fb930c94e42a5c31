"""Turn the config and the measurements into the records that the kernels read."""

import math

import numpy as np

from tracker.association.kernels.records import SETTINGS
from tracker.config import Config
from tracker.config.association import Area
from tracker.errors import BearingError, set_option
from tracker.filters.model import Array
from tracker.messages import Bearing
from tracker.models.geodesy import Place, project
from tracker.models.grid import Grid, grid_of
from tracker.models.measuring import Measurement
from tracker.models.motion.model import motion_of

_EARTH_RADIUS_M = 6.371e6
_LEAST_SPEED = 1e-6  # A still target keeps a trace of motion, so that its covariance can be inverted.
_LEAST_HEIGHT_STD_M = 1e-3
_BIAS_SHARE = 0.25  # Of sigma, for robust noise, as a track assumes.


def settings_of(config: Config, origin: Place | None) -> Array:
    """`origin` is the centre of a geographic source's plane. Raises `BearingError` for a useless area."""
    settings, own, stated = np.zeros(1, SETTINGS), config.association, config.motion
    motion = motion_of(stated)
    values = {
        "range_m": config.start.range_m or 0.0,
        "learns_motion": motion.has_regimes and not motion.speed,
        "speed": max(motion.speed, _LEAST_SPEED),
        "q": motion.q,
        "decay_s": min(motion.decay_s, 1e12),
        "detection": own.detection or 0.0,
        "end_after_s": own.end_after_s or 0.0,
        "has_height": stated.height_m is not None,
        "height_m": stated.height_m or 0.0,
        "height_std_m": max(stated.height_std_m or 0.0, _LEAST_HEIGHT_STD_M),
        "curvature": 0.0 if origin is None and config.input.crs is None else 0.5 / _EARTH_RADIUS_M,
        "max_targets": own.max_targets,
        "max_tentative": own.max_tentative,
    }
    if own.area is not None:
        corners = np.array(_corners(own.area, origin, grid_of(config.input, flat=origin is None)))
        values |= {"has_area": True, "low": corners.min(axis=0), "high": corners.max(axis=0)}
    for name, value in values.items():
        settings[name] = value
    return settings


def _corners(area: Area, origin: Place | None, grid: Grid | None) -> list[Place]:
    if area.x is not None and area.y is not None and origin is None:
        unit_m = grid.unit_m if grid else 1.0
        return [(x * unit_m, y * unit_m) for x in area.x for y in area.y]
    places = [(lat, lon) for lat in area.lat or () for lon in area.lon or ()]
    if grid is not None:
        places += [grid.place_sensor((x, y), False)[1] for x in area.x or () for y in area.y or ()]
    if places and origin is not None:
        return [project(origin, place)[:2] for place in places]
    if places and grid is not None:
        return [grid.place_sensor(place, True)[0] for place in places]
    first, second = ("x", "y") if origin is None else ("lat", "lon")
    example = set_option("association.area", {first: [0, 1], second: [0, 1]})
    cause = f"the sensors are placed by {first} and {second}, so the area must be too, as in {example}"
    raise BearingError("mixed_frames", cause)


def detection_of(
    message: Bearing, measurement: Measurement, serial: int, sensor: int, config: Config, origin: Place | None
) -> tuple:
    """The fields of a `DETECTION`."""
    stated = config.sensor(measurement.sensor)
    line = measurement.detection(origin)
    height = message.sensor_z if message.sensor_z is not None else stated.z or 0.0
    elevation = (
        math.nan if message.elevation_deg is None else message.elevation_deg - stated.bias_elevation_deg
    )
    sigmas = measurement.sigma, math.radians(stated.sigma_elevation_deg or 0.0) or measurement.sigma
    share = _BIAS_SHARE if stated.noise == "robust" else 0.0
    biases = [
        share * sigma if given is None else math.radians(given)
        for sigma, given in zip(sigmas, (stated.bias_std_deg, stated.bias_std_elevation_deg), strict=True)
    ]
    other_side = (line.mirror, 0.5) if line.mirror else (math.pi, stated.front_back)
    learns = stated.learns and message.sigma_deg is None
    return (
        *(serial, sensor, line.x, line.y, height, line.value, *other_side, math.radians(elevation)),
        *(sigmas, biases, learns, stated.max_range_m or math.inf, -1),
    )
