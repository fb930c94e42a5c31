"""The shapes of the plan view, for the report and the page alike.

A spot is a place on the chart: metres east and north on a plane, or else longitude and latitude.
A track on a projected grid is charted on its plane, or on the globe if that `grid` is given.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tracker.messages import Estimate
from tracker.models.ellipse import ellipse_of
from tracker.models.geodesy import project, unproject_many
from tracker.models.grid import Grid

MAX_SENSORS = 24  # More names than this would cover the track.
_REACH = 1.25  # A line of bearing runs a little past the target, so that its crossings show.
_TURN = np.linspace(0, math.tau, 73)  # In steps of 5 degrees an ellipse looks smooth.

Spot = Sequence[float]


class Ray(NamedTuple):
    """A line of bearing, from its sensor outward."""

    sensor: str
    outlier: bool
    ends: list[Spot]


def is_on_globe(estimate: Estimate, grid: Grid | None = None) -> bool:
    return estimate.lat is not None and (estimate.origin is not None or grid is not None)


def spots(estimate: Estimate, points: ArrayLike, grid: Grid | None = None) -> list[Spot]:
    """Of (x, y) points in the frame of the estimate's `state`."""
    pairs, origin = np.asarray(points, float).reshape(-1, 2), estimate.origin
    if origin is None and grid is not None and estimate.lat is not None:
        return grid.lon_lats(pairs).tolist()
    return (pairs if origin is None else unproject_many((origin.lat, origin.lon), pairs)[:, ::-1]).tolist()


def centre(estimate: Estimate, grid: Grid | None = None) -> Spot:
    if not is_on_globe(estimate, grid) or estimate.lat is None or estimate.lon is None:
        return estimate.state.x, estimate.state.y
    return estimate.lon, estimate.lat


def ring(estimate: Estimate, grid: Grid | None = None) -> list[Spot]:
    """The 95% ellipse. Its angle counts from north at the target, which is not north at the origin."""
    ellipse, middle = estimate.ellipse, centre(estimate, grid)
    if estimate.lat is not None and not is_on_globe(estimate, grid):
        ellipse = ellipse_of(estimate.cov)  # The chart is a map grid, whose north is not the true one.
    # As complex numbers north is real and east imaginary, so angles run clockwise from north.
    around = ellipse.major_m * np.cos(_TURN) + 1j * ellipse.minor_m * np.sin(_TURN)
    around *= np.exp(1j * math.radians(ellipse.angle_deg))
    offsets = np.column_stack([around.imag, around.real])
    if not is_on_globe(estimate, grid):
        return (offsets + middle).tolist()
    return unproject_many((middle[1], middle[0]), offsets)[:, ::-1].tolist()


def rays(estimate: Estimate, grid: Grid | None = None) -> list[Ray]:
    found = []
    for seen in estimate.bearings:
        reach = _REACH * math.hypot(estimate.state.x - seen.x, estimate.state.y - seen.y)
        angle = math.radians(seen.bearing_deg)
        ends = [(seen.x + far * math.sin(angle), seen.y + far * math.cos(angle)) for far in (0.0, reach)]
        found.append(Ray(seen.sensor, seen.outlier, spots(estimate, ends, grid)))
    return found


def sensors(estimates: Sequence[Estimate], grid: Grid | None = None) -> list[tuple[str, Spot]]:
    """Each sensor where it was last heard, the latest first."""
    latest: dict[str, Spot] = {}
    for estimate in reversed(estimates):
        for seen in estimate.bearings:
            if seen.sensor not in latest:
                latest[seen.sensor] = spots(estimate, (seen.x, seen.y), grid)[0]
    return list(latest.items())


def unit_m(estimate: Estimate) -> list[float]:
    """Metres in one unit of each axis near the estimate, which keep the chart at equal scale."""
    if estimate.origin is None:
        return [1.0, 1.0]
    lat = min(abs(centre(estimate)[1]), 89.9)
    return [1e3 * math.hypot(*project((lat, 0), end)[:2]) for end in ((lat, 1e-3), (lat + 1e-3, 0))]
