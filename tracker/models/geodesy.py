"""The plane that a track is filtered in.

A geographic track lives in an azimuthal equidistant plane whose centre follows the target. Geodesics through
the centre are straight and keep their length, so a bearing from any distance is exact near the target.
"""

import functools
import math
from typing import Any

import numpy as np
from geographiclib.geodesic import Geodesic

from tracker.kernels.compiling import rule

Place = tuple[float, float]
RECENTRE_M = 2000.0  # This near the centre, the plane's scale is true to one part in 50 million.
_EARTH = Geodesic.WGS84


def project(centre: Place, place: Place) -> tuple[float, float, float]:
    """x and y of a (lat, lon), and the angle to add to a true bearing taken there."""
    line = _EARTH.Inverse(*centre, *place)
    azimuth = math.radians(line["azi1"])
    return (
        line["s12"] * math.sin(azimuth),
        line["s12"] * math.cos(azimuth),
        azimuth - math.radians(line["azi2"]),
    )


project_sensor = functools.lru_cache(maxsize=16_384)(project)


def unproject(centre: Place, x: float, y: float) -> tuple[Place, float]:
    """The (lat, lon) of a point, and the angle to add to a direction in the plane to make it true there."""
    line = _EARTH.Direct(*centre, math.degrees(math.atan2(x, y)), math.hypot(x, y))
    return (line["lat2"], line["lon2"]), math.radians(line["azi2"] - line["azi1"])


def unproject_many(centre: Place, points: np.ndarray) -> np.ndarray:
    """Rows of (lat, lon) for rows of (x, y): `unproject`, through PROJ's compiled copy of GeographicLib."""
    from pyproj import Geod  # Slow to load, and tracking does without it.

    (x, y), (lat, lon) = points.T, (np.full(len(points), value) for value in centre)
    lon, lat, _ = Geod(a=_EARTH.a, f=_EARTH.f).fwd(lon, lat, np.degrees(np.arctan2(x, y)), np.hypot(x, y))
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
    eccentricity_squared = _EARTH.f * (2 - _EARTH.f)
    shrink = 1 - eccentricity_squared * math.sin(math.radians(lat)) ** 2
    east = math.sqrt(shrink) / _EARTH.a
    north = east * shrink / (1 - eccentricity_squared)
    return float(east + (north - east) * math.cos(math.radians(azimuth_deg)) ** 2)


@rule
def turned(x: Any, y: Any, angle: float) -> tuple[Any, Any]:
    """A vector, or arrays of them, turned clockwise."""
    sine, cosine = math.sin(angle), math.cos(angle)
    return x * cosine + y * sine, y * cosine - x * sine
