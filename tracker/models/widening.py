"""Widen an estimate, to allow for an error that its track does not know of."""

import math

from msgspec.structs import replace

from tracker.filters.model import Array
from tracker.messages import Estimate, Interval
from tracker.models.ellipse import ellipse_of, extremes

X, Y, Z = range(3)  # The rows of `cov_xyz`.
_NORMAL_95 = 1.96


def excess(cov: Array) -> tuple[float, float, float]:
    """xx, xy and yy of the part of a symmetric 2 by 2 matrix that is positive."""
    (xx, xy), (_, yy) = cov.tolist()
    least, most = extremes(xx, xy, yy)
    if least >= 0 or most <= 0:
        return (xx, xy, yy) if most > 0 else (0.0, 0.0, 0.0)
    share = most / (most - least)
    return share * (xx - least), share * xy, share * (yy - least)


def widened(estimate: Estimate, xx: float, xy: float, yy: float, zz: float = 0.0) -> Estimate:
    """With this covariance added to that of its position."""
    bands, cov, cov_xyz = estimate.bands, _plus(estimate.cov, xx, xy, yy), estimate.cov_xyz
    limits = {"x": _wider(bands.x, xx), "y": _wider(bands.y, yy)}
    if cov_xyz is not None and bands.z is not None:
        cov_xyz, limits["z"] = _plus(cov_xyz, xx, xy, yy), _wider(bands.z, zz)
        cov_xyz[Z][Z] += float(zz)
    return replace(
        estimate, cov=cov, cov_xyz=cov_xyz, bands=replace(bands, **limits), ellipse=ellipse_of(cov)
    )


def _plus(cov: list[list[float]], xx: float, xy: float, yy: float) -> list[list[float]]:
    cov = [row.copy() for row in cov]
    cov[X][X] += xx
    cov[Y][Y] += yy
    cov[X][Y] = cov[Y][X] = cov[X][Y] + xy
    return cov


def _wider(limits: Interval, variance: float) -> Interval:
    middle = (limits[0] + limits[1]) / 2
    half = math.hypot(limits[1] - middle, _NORMAL_95 * math.sqrt(max(variance, 0.0)))
    return middle - half, middle + half
