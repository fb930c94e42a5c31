"""The extended Kalman filter of one component: its predicted measurement, a likelihood, and the update."""

import math

from tracker.association.kernels.records import Component, Detection, X, Y, Z
from tracker.compiling.decorators import inlined, subroutine
from tracker.compiling.records import Record, inline
from tracker.filters.model import Array
from tracker.kernels.maths import wrap
from tracker.models.kinds import bearing as bearing_kind
from tracker.models.kinds import elevation as elevation_kind

# One error in ten is three times as large: boxes that are cut off, or that hold two targets.
# Two Gaussians stand in for a track's Student noise, under which a component would not stay Gaussian.
_WILD_SHARE, _WILD_VARIANCE = 0.1, 9.0
_GATE = 16.0  # Squared deviations of a wild error.
_LINEAR = 1e-4  # A step within a hundredth of the range is not linearised again.


class Forecast(Record):
    """A component's predicted bearing and elevation, their Jacobian in x, y and z, and their covariance."""

    angles: Array = inline(float, 2)
    jacobian: Array = inline(float, 2, 3)
    cov: Array = inline(float, 2, 2)
    range_m: float
    error_scale: float


@subroutine
def linearise(forecast: Forecast, part: Component, x: float, y: float, z: float, bearing: Detection) -> None:
    """About the point x, y, z."""
    rows = bearing_kind.predict(bearing, x, y, z), elevation_kind.predict(bearing, x, y, z)
    east, north, up, jacobian = part.state[X] - x, part.state[Y] - y, part.state[Z] - z, forecast.jacobian
    forecast.range_m = math.sqrt((x - bearing.x) ** 2 + (y - bearing.y) ** 2 + 1e-18)
    for a in range(2):
        angle, jacobian[a, X], jacobian[a, Y], jacobian[a, Z] = rows[a]
        forecast.angles[a] = angle + jacobian[a, X] * east + jacobian[a, Y] * north + jacobian[a, Z] * up
        by_x, by_y, by_z = _cross_cov(part, forecast, a)[:3]
        for b in range(a + 1):
            forecast.cov[a, b] = by_x * jacobian[b, X] + by_y * jacobian[b, Y] + by_z * jacobian[b, Z]
    forecast.cov[0, 1] = forecast.cov[1, 0]


@inlined
def residuals(forecast: Forecast, bearing: Detection) -> tuple[float, float, float]:
    """In bearing, on the nearer side if the sensor has two; in elevation; and the chance of that side."""
    across, share = wrap(bearing.angle - forecast.angles[0]), 1 - bearing.other_share
    if bearing.other_share > 0 and abs(wrap(across + bearing.other_side)) < abs(across):
        across, share = wrap(across + bearing.other_side), bearing.other_share
    return across, 0.0 if math.isnan(bearing.elevation) else bearing.elevation - forecast.angles[1], share


@inlined
def _precision(forecast: Forecast, bearing: Detection, stretch: float) -> tuple[float, float, float, float]:
    """Of the innovation, and the peak of its density. A missing elevation has no precision."""
    aa = max(forecast.cov[0, 0], 0.0) + stretch * (forecast.error_scale * bearing.sigma[0]) ** 2
    if math.isnan(bearing.elevation):
        return 1 / aa, 0.0, 0.0, 1 / math.sqrt(math.tau * aa)
    ee = max(forecast.cov[1, 1], 0.0) + stretch * (forecast.error_scale * bearing.sigma[1]) ** 2
    ae = forecast.cov[0, 1]
    determinant = max(aa * ee - ae * ae, 1e-9 * aa * ee)
    return ee / determinant, -ae / determinant, aa / determinant, 1 / (math.tau * math.sqrt(determinant))


@inlined
def gate_width(variance: float, sigma: float) -> float:
    return math.sqrt(_GATE * (max(variance, 0.0) + _WILD_VARIANCE * sigma**2))


@inlined
def may_fit(forecast: Forecast, bearing: Detection) -> bool:
    """The gate in bearing alone, which most pairs fail."""
    variance = forecast.cov[0, 0] + _WILD_VARIANCE * (forecast.error_scale * bearing.sigma[0]) ** 2
    return wrap(bearing.angle - forecast.angles[0]) ** 2 < _GATE * variance or bearing.other_share > 0


@subroutine
def fit(forecast: Forecast, bearing: Detection) -> tuple[float, float]:
    """The bearing's density, and how many times its usual variance its error is then taken to have."""
    across, up, share = residuals(forecast, bearing)
    aa, ae, ee, peak = _precision(forecast, bearing, _WILD_VARIANCE)
    squared = aa * across * across + 2 * ae * across * up + ee * up * up
    if not squared < _GATE or forecast.range_m > bearing.max_range_m:
        return 0.0, 1.0
    wild = _WILD_SHARE * peak * math.exp(-squared / 2)
    aa, ae, ee, peak = _precision(forecast, bearing, 1.0)
    squared = aa * across * across + 2 * ae * across * up + ee * up * up
    usual = (1 - _WILD_SHARE) * peak * math.exp(-squared / 2)
    return share * (usual + wild), (usual + wild) / (usual + wild / _WILD_VARIANCE + 1e-300)


@subroutine
def correct(part: Component, forecast: Forecast, again: Forecast, bearing: Detection, stretch: float) -> None:
    """An iterated Kalman update: after a long step the angles are linearised once more, in `again`."""
    for last in (False, True):
        across, up, _ = residuals(forecast, bearing)
        aa, ae, ee, _ = _precision(forecast, bearing, stretch)
        first, second = aa * across + ae * up, ae * across + ee * up
        by_angle, by_elevation = _cross_cov(part, forecast, 0), _cross_cov(part, forecast, 1)
        east = by_angle[X] * first + by_elevation[X] * second
        north = by_angle[Y] * first + by_elevation[Y] * second
        rise = by_angle[Z] * first + by_elevation[Z] * second
        step = (east * east + north * north + rise * rise) / forecast.range_m**2
        if last or not _LINEAR < step < 0.5:
            break
        linearise(again, part, part.state[X] + east, part.state[Y] + north, part.state[Z] + rise, bearing)
        again.error_scale = forecast.error_scale
        forecast = again
    for i in range(6):
        part.state[i] += by_angle[i] * first + by_elevation[i] * second
        angle_gain = aa * by_angle[i] + ae * by_elevation[i]
        elevation_gain = ae * by_angle[i] + ee * by_elevation[i]
        for j in range(i + 1):
            part.cov[i, j] -= angle_gain * by_angle[j] + elevation_gain * by_elevation[j]
            part.cov[j, i] = part.cov[i, j]


@inlined
def _cross_cov(part: Component, forecast: Forecast, which: int) -> tuple[float, ...]:
    """Of the state with one of the two angles."""
    cov, jacobian = part.cov, forecast.jacobian
    a, b, c = jacobian[which, X], jacobian[which, Y], jacobian[which, Z]
    return (
        a * cov[0, X] + b * cov[0, Y] + c * cov[0, Z],
        a * cov[1, X] + b * cov[1, Y] + c * cov[1, Z],
        a * cov[2, X] + b * cov[2, Y] + c * cov[2, Z],
        a * cov[3, X] + b * cov[3, Y] + c * cov[3, Z],
        a * cov[4, X] + b * cov[4, Y] + c * cov[4, Z],
        a * cov[5, X] + b * cov[5, Y] + c * cov[5, Z],
    )
