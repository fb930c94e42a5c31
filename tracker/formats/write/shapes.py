"""Paths and ellipses in longitude and latitude, cut where a flat map ends."""

import itertools
import math
from typing import Any

import numpy as np
from geographiclib.geodesic import Geodesic

from tracker.messages import Ellipse

DECIMALS = 8  # About a millimetre.
_CORNERS = 48  # The outline then strays from the ellipse by 0.2% of its size at most.

Point = tuple[float, float]
"""Longitude, then latitude."""


def lines(points: list[tuple[float, ...]]) -> list[list[tuple[float, ...]]]:
    """A path, in one part for each side of the antimeridian that it visits. Its points may have heights."""
    parts = [[points[0]]]
    for start, end in itertools.pairwise(points):
        if abs(end[0] - start[0]) > 180:
            edge = math.copysign(180, start[0])
            beyond = end[0] + 2 * edge
            rest = [
                _crossing((start[0], a), (beyond, b), edge)[1]
                for a, b in zip(start[1:], end[1:], strict=True)
            ]
            parts[-1].append((edge, *rest))
            parts.append([(-edge, *rest)])
        parts[-1].append(end)
    return parts


def rings(centre: Point, ellipse: Ellipse) -> list[list[Point]]:
    """Closed, counter-clockwise rings: one, or one on each side of the antimeridian."""
    lon, lat = _outline(centre, ellipse)
    lon = np.unwrap(lon, period=360)
    ring = list(zip(lon.tolist(), lat.tolist(), strict=True))
    if abs(lon[-1] - lon[0]) > 180:
        # The outline went round a pole, so the area reaches up to it.
        pole = math.copysign(90, lon[-1] - lon[0])
        ring += [(ring[-1][0], pole), (ring[0][0], pole)]
    else:
        ring.pop()
    shifted = ([(east + shift, north) for east, north in ring] for shift in (0, -360, 360))
    parts = [ring] if np.abs(lon).max() <= 180 else [_clip(_clip(part, 180), -180) for part in shifted]
    return [[*part, part[0]] for part in parts if len(part) > 2]


def _outline(centre: Point, ellipse: Ellipse) -> tuple[Any, Any]:
    """Longitudes and latitudes round the ellipse, by the Earth's two curvatures at its centre."""
    lat = math.radians(centre[1])
    squashing = Geodesic.WGS84.f * (2 - Geodesic.WGS84.f)
    east_radius_m = Geodesic.WGS84.a / math.sqrt(1 - squashing * math.sin(lat) ** 2)
    north_radius_m = east_radius_m * (1 - squashing) / (1 - squashing * math.sin(lat) ** 2)
    turns = np.linspace(0, math.tau, _CORNERS + 1)
    # Beyond a quarter of the globe an outline could hold both poles, and would tell nothing anyway.
    major_m, minor_m = (min(axis, 9e6) for axis in (ellipse.major_m, ellipse.minor_m))
    tilt = np.exp(1j * math.radians(90 - ellipse.angle_deg))
    offsets = tilt * (major_m * np.cos(turns) + 1j * minor_m * np.sin(turns))
    east, north = offsets.real / east_radius_m, offsets.imag / north_radius_m
    arc = np.hypot(east, north)
    east, north, up = east * np.sinc(arc / math.pi), north * np.sinc(arc / math.pi), np.cos(arc)
    outward, polar = up * math.cos(lat) - north * math.sin(lat), up * math.sin(lat) + north * math.cos(lat)
    return centre[0] + np.degrees(np.arctan2(east, outward)), np.degrees(
        np.arctan2(polar, np.hypot(east, outward))
    )


def _clip(ring: list[Point], edge: float) -> list[Point]:
    """The part of a ring on Greenwich's side of the meridian `edge` (Sutherland and Hodgman)."""
    kept = []
    for start, end in zip(ring, ring[1:] + ring[:1], strict=True):
        if start[0] / edge <= 1:
            kept.append(start)
        if (start[0] - edge) * (end[0] - edge) < 0:
            kept.append(_crossing(start, end, edge))
    return kept


def _crossing(start: Point, end: Point, lon: float) -> Point:
    share = (lon - start[0]) / (end[0] - start[0]) if end[0] != start[0] else 0.0
    return lon, start[1] + share * (end[1] - start[1])
