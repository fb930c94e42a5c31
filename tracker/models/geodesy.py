"""The plane that a track is filtered in.

A geographic track lives in an azimuthal equidistant plane whose centre follows the target. Geodesics through
the centre are straight and keep their length, so a bearing from any distance is exact near the target.
"""

import functools
import math
from typing import Any

import numpy as np

from tracker.compiling.decorators import subroutine

Place = tuple[float, float]
RECENTRE_M = 2000.0  # This near the centre, the plane's scale is true to one part in 50 million.
_RADIUS_M, _FLATTENING = 6_378_137.0, 1 / 298.257223563  # WGS 84.


@functools.cache
def _solver() -> Any:
    """PROJ's compiled copy of GeographicLib. It is slow to load, and a planar track does without it."""
    from pyproj import Geod

    return Geod(a=_RADIUS_M, f=_FLATTENING)


def project(centre: Place, place: Place) -> tuple[float, float, float]:
    """x and y of a (lat, lon), and the angle to add to a true bearing taken there."""
    leaving, arriving, metres = _solver().inv(
        centre[1], centre[0], place[1], place[0], return_back_azimuth=False
    )
    azimuth = math.radians(leaving)
    return metres * math.sin(azimuth), metres * math.cos(azimuth), azimuth - math.radians(arriving)


project_sensor = functools.lru_cache(maxsize=16_384)(project)


def unproject(centre: Place, x: float, y: float) -> tuple[Place, float]:
    """The (lat, lon) of a point, and the angle to add to a direction in the plane to make it true there."""
    leaving = math.degrees(math.atan2(x, y))
    lon, lat, arriving = _solver().fwd(
        centre[1], centre[0], leaving, math.hypot(x, y), return_back_azimuth=False
    )
    return (lat, lon), math.radians(arriving - leaving)


def unproject_many(centre: Place, points: np.ndarray) -> np.ndarray:
    """Rows of (lat, lon) for rows of (x, y)."""
    (x, y), (lat, lon) = points.T, (np.full(len(points), value) for value in centre)
    lon, lat, _ = _solver().fwd(lon, lat, np.degrees(np.arctan2(x, y)), np.hypot(x, y))
    return np.column_stack([lat, lon])


def distance(a: Place, b: Place, geographic: bool) -> float:
    """Metres between two places, to 0.5% if they are geographic."""
    if not geographic:
        return math.dist(a, b)
    lat_a, lon_a, lat_b, lon_b = map(math.radians, (*a, *b))
    haversine = math.sin((lat_b - lat_a) / 2) ** 2
    haversine += math.cos(lat_a) * math.cos(lat_b) * math.sin((lon_b - lon_a) / 2) ** 2
    return 2 * 6.371e6 * math.asin(min(math.sqrt(haversine), 1.0))


def curvature(lat: float, azimuth_deg: float) -> float:
    """One over the Earth's radius at this latitude and in this direction, by Euler's formula."""
    eccentricity_squared = _FLATTENING * (2 - _FLATTENING)
    shrink = 1 - eccentricity_squared * math.sin(math.radians(lat)) ** 2
    east = math.sqrt(shrink) / _RADIUS_M
    north = east * shrink / (1 - eccentricity_squared)
    return float(east + (north - east) * math.cos(math.radians(azimuth_deg)) ** 2)


@subroutine
def turned(x: Any, y: Any, angle: float) -> tuple[Any, Any]:
    """A vector, or arrays of them, turned clockwise."""
    sine, cosine = math.sin(angle), math.cos(angle)
    return x * cosine + y * sine, y * cosine - x * sine


@subroutine
def turned_cov(xx: float, xy: float, yy: float, angle: float) -> tuple[float, float, float]:
    """The covariance of such a vector."""
    (xx, xy), (yx, yy) = turned(xx, xy, angle), turned(xy, yy, angle)
    (xx, _), (xy, yy) = turned(xx, yx, angle), turned(xy, yy, angle)
    return xx, xy, yy
