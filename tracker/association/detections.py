"""Turn the config and the measurements into the records that the kernels read."""

import math

import numpy as np

from tracker.association.kernels.records import Settings
from tracker.config import Config
from tracker.config.association import Area
from tracker.errors import BearingError, set_option
from tracker.models.geodesy import Place, project
from tracker.models.grid import Grid, grid_of
from tracker.models.inputs import noise_of
from tracker.models.measuring import Measurement
from tracker.models.motion.model import motion_of

_CURVATURE = 1 / 6.371e6  # The Earth's mean, since one forecast serves a frame's bearings in all directions.
_LEAST_SPEED = 1e-6  # A still target keeps a trace of motion, so that its covariance can be inverted.
_LEAST_HEIGHT_STD_M = 1e-3


def settings_of(config: Config, origin: Place | None) -> Settings:
    """`origin` is the centre of a geographic source's plane. Raises `BearingError` for a useless area."""
    own, stated, motion = config.association, config.motion, motion_of(config.motion)
    settings = Settings(
        range_m=config.start.range_m or 0.0,
        learns_motion=motion.has_regimes and not motion.speed,
        speed=max(motion.speed, _LEAST_SPEED),
        q=motion.q,
        decay_s=min(motion.decay_s, 1e12),
        detection=own.detection or 0.0,
        end_after_s=own.end_after_s or 0.0,
        has_height=stated.height_m is not None,
        height_m=stated.height_m or 0.0,
        height_std_m=max(stated.height_std_m or 0.0, _LEAST_HEIGHT_STD_M),
        max_targets=own.max_targets,
        max_tentative=own.max_tentative,
    )
    if own.area is not None:
        corners = np.array(_corners(own.area, origin, grid_of(config.input, flat=origin is None)))
        settings.has_area, settings.low, settings.high = True, corners.min(axis=0), corners.max(axis=0)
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
    measurements: list[Measurement], serial: int, sensor: int, config: Config, origin: Place | None
) -> tuple:
    """The fields of a `Detection`, from a bearing and perhaps an elevation."""
    bearing, last = measurements[0], measurements[-1]
    stated, (x, y, angle) = config.sensor(bearing.sensor), bearing.placed(origin)
    noises = [noise_of(stated, each.sigma, each.kind) for each in measurements]
    curvature = 0.0 if origin is None and config.input.crs is None else _CURVATURE
    other_side = (bearing.mirror, 0.5) if bearing.mirror else (math.pi, noises[0].front_back)
    return (
        *(serial, sensor, x, y, bearing.z, angle, curvature, *other_side),
        *(last.value if last.follows else math.nan, (bearing.sigma, last.sigma)),
        *((noises[0].bias, noises[-1].bias), stated.learns and bearing.learnable),
        *(noises[0].max_range_m or math.inf, -1),
    )
