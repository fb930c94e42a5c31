"""How one component looks from a sensor, how well a bearing fits it, and the Kalman step that follows."""

import math
from typing import Any

import numpy as np

from tracker.association.kernels.records import X, Y, Z, wrap
from tracker.compiling.decorators import inlined, subroutine

LOOK = np.dtype(
    [
        ("angles", "f8", 2),
        ("slopes", "f8", (2, 3)),
        ("cov", "f8", (2, 2)),
        ("range_m", "f8"),
        ("error_scale", "f8"),
    ]
)
"""A component's bearing and elevation, their slopes in x, y and z, and their covariance."""

# One error in ten is three times as large: boxes that are cut off, or that hold two targets.
_WILD_SHARE, _WILD_VARIANCE = 0.1, 9.0
_GATE = 16.0  # Squared deviations of a wild error.
_LINEAR = 1e-4  # A step within a hundredth of the range needs no second look.


@subroutine
def look_at(look: Any, part: Any, x: float, y: float, z: float, bearing: Any, curvature: float) -> None:
    """With the angles taken as linear about the point x, y, z."""
    east, north = x - bearing.x, y - bearing.y
    squared = east * east + north * north + 1e-18
    range_m, up = math.sqrt(squared), z - bearing.z - curvature * squared
    slant, slopes = squared + up * up, look.slopes
    slopes[0, X], slopes[0, Y], slopes[0, Z] = north / squared, -east / squared, 0.0
    drop = -up / (slant * range_m)
    slopes[1, X], slopes[1, Y], slopes[1, Z] = drop * east, drop * north, range_m / slant
    look.angles[0], look.angles[1], look.range_m = math.atan2(east, north), math.atan2(up, range_m), range_m
    for a in range(2):
        look.angles[a] += slopes[a, X] * (part.state[X] - x) + slopes[a, Y] * (part.state[Y] - y)
        look.angles[a] += slopes[a, Z] * (part.state[Z] - z)
        for b in range(a + 1):
            total = 0.0
            for i in range(3):
                for j in range(3):
                    total += slopes[a, i] * part.cov[i, j] * slopes[b, j]
            look.cov[a, b] = look.cov[b, a] = total


@inlined
def residuals(look: Any, bearing: Any) -> tuple[float, float, float]:
    """In bearing, on the nearer side if the sensor has two; in elevation; and the chance of that side."""
    across, share = wrap(bearing.angle - look.angles[0]), 1 - bearing.other_share
    if bearing.other_share > 0 and abs(wrap(across + bearing.other_side)) < abs(across):
        across, share = wrap(across + bearing.other_side), bearing.other_share
    return across, 0.0 if math.isnan(bearing.elevation) else bearing.elevation - look.angles[1], share


@inlined
def _precision(look: Any, bearing: Any, stretch: float) -> tuple[float, float, float, float]:
    """Of the innovation, and the peak of its density. A missing elevation has no precision."""
    aa = max(look.cov[0, 0], 0.0) + stretch * (look.error_scale * bearing.sigma[0]) ** 2
    if math.isnan(bearing.elevation):
        return 1 / aa, 0.0, 0.0, 1 / math.sqrt(math.tau * aa)
    ae, ee = look.cov[0, 1], max(look.cov[1, 1], 0.0) + stretch * (look.error_scale * bearing.sigma[1]) ** 2
    determinant = max(aa * ee - ae * ae, 1e-9 * aa * ee)
    return ee / determinant, -ae / determinant, aa / determinant, 1 / (math.tau * math.sqrt(determinant))


@inlined
def gate_width(variance: float, sigma: float) -> float:
    return math.sqrt(_GATE * (max(variance, 0.0) + _WILD_VARIANCE * sigma**2))


@inlined
def may_fit(look: Any, bearing: Any) -> bool:
    """The gate in bearing alone, which most pairs fail, without a division."""
    variance = look.cov[0, 0] + _WILD_VARIANCE * (look.error_scale * bearing.sigma[0]) ** 2
    apart = abs(bearing.angle - look.angles[0])
    apart = abs(apart - math.tau) if apart > math.pi else apart
    return apart * apart < _GATE * variance or apart > math.pi or bearing.other_share > 0


@subroutine
def fit(look: Any, bearing: Any) -> tuple[float, float]:
    """The bearing's density, and how many times its usual variance its error is then taken to have."""
    across, up, share = residuals(look, bearing)
    aa, ae, ee, peak = _precision(look, bearing, _WILD_VARIANCE)
    squared = aa * across * across + 2 * ae * across * up + ee * up * up
    if not squared < _GATE or look.range_m > bearing.max_range_m:
        return 0.0, 1.0
    wild = _WILD_SHARE * peak * math.exp(-squared / 2)
    aa, ae, ee, peak = _precision(look, bearing, 1.0)
    usual = (
        (1 - _WILD_SHARE) * peak * math.exp(-(aa * across * across + 2 * ae * across * up + ee * up * up) / 2)
    )
    return share * (usual + wild), (usual + wild) / (usual + wild / _WILD_VARIANCE + 1e-300)


@subroutine
def correct(part: Any, look: Any, again: Any, bearing: Any, stretch: float, curvature: float) -> None:
    """An iterated Kalman update: after a long step the angles are linearised once more, in `again`."""
    for last in (False, True):
        across, up, _ = residuals(look, bearing)
        aa, ae, ee, _ = _precision(look, bearing, stretch)
        first, second = aa * across + ae * up, ae * across + ee * up
        by_angle, by_elevation = _cross_cov(part, look, 0), _cross_cov(part, look, 1)
        east = by_angle[X] * first + by_elevation[X] * second
        north = by_angle[Y] * first + by_elevation[Y] * second
        rise = by_angle[Z] * first + by_elevation[Z] * second
        step = (east * east + north * north + rise * rise) / look.range_m**2
        if last or not _LINEAR < step < 0.5:
            break
        look_at(
            again, part, part.state[X] + east, part.state[Y] + north, part.state[Z] + rise, bearing, curvature
        )
        again.error_scale = look.error_scale
        look = again
    for i in range(6):
        part.state[i] += by_angle[i] * first + by_elevation[i] * second
        angle_gain, elevation_gain = (
            aa * by_angle[i] + ae * by_elevation[i],
            ae * by_angle[i] + ee * by_elevation[i],
        )
        for j in range(i + 1):
            part.cov[i, j] -= angle_gain * by_angle[j] + elevation_gain * by_elevation[j]
            part.cov[j, i] = part.cov[i, j]


@inlined
def _cross_cov(part: Any, look: Any, which: int) -> tuple[float, float, float, float, float, float]:
    """Of the state with one of the two angles."""
    cov, a, b, c = part.cov, look.slopes[which, X], look.slopes[which, Y], look.slopes[which, Z]
    return (
        a * cov[0, X] + b * cov[0, Y] + c * cov[0, Z],
        a * cov[1, X] + b * cov[1, Y] + c * cov[1, Z],
        a * cov[2, X] + b * cov[2, Y] + c * cov[2, Z],
        a * cov[3, X] + b * cov[3, Y] + c * cov[3, Z],
        a * cov[4, X] + b * cov[4, Y] + c * cov[4, Z],
        a * cov[5, X] + b * cov[5, Y] + c * cov[5, Z],
    )
