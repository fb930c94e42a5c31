"""What follows from any kind's prediction and Jacobian: the gate, lines of position, and where they cross."""

import math
from typing import Any, NamedTuple

from tracker.compiling.decorators import inlined, subroutine
from tracker.filters.model import Array
from tracker.kernels.maths import wrap
from tracker.models import kinds
from tracker.models.kinds.shared import MISS_DEVIATIONS, Detection, KnownHeight, range_m

MISS_DOF = 8.0  # Of the Student loss on a line's miss of a crossing.
_MOST_ITERATIONS, _CONVERGED = 8, 0.01  # The change in a crossing, or in its variance, over that variance.


@subroutine
def residual(detection: Detection, x: float, y: float, z: float, either_way: bool) -> float:
    """Measured less predicted, on a mirror's nearer side. With `either_way`, front and back are alike."""
    period = kinds.PERIODS[detection.kind] / (2 if either_way else 1)
    own = wrap(detection.value - kinds.predict(detection, x, y, z)[0], period)
    other = -wrap(own + detection.mirror, period) if detection.mirror else own
    return other if abs(other) < abs(own) else own


@subroutine
def misses(detection: Detection, x: float, y: float, z: float, cov: Array) -> bool:
    """The gate: whether it lies far outside its noise and a prediction whose x, y and z have this `cov`."""
    jacobian, variance = kinds.predict(detection, x, y, z)[1:], detection.sigma**2
    for row in range(3):
        for column in range(3):
            variance += jacobian[row] * cov[row, column] * jacobian[column]
    return residual(detection, x, y, z, detection.noise.front_back > 0) ** 2 > MISS_DEVIATIONS**2 * variance


class Line(NamedTuple):
    """A line of position: the tangent at (x, y) to the places that give a measured value.

    The value grows along the unit normal, by one in `lever_m`. `variance` is the value's, with that of an
    uncertain height. It is infinite if the measurement gives no line.
    """

    x: float
    y: float
    normal_x: float
    normal_y: float
    lever_m: float
    variance: float


@subroutine
def line_of_position(detection: Detection, x: float, y: float, doubt: float, known: KnownHeight) -> Line:
    """Near a position that has the variance `doubt`. Either side of a mirror may be right, so it has none."""
    x, y = kinds.nearest(detection, x, y, doubt, known)
    if detection.mirror or math.isnan(x):
        return Line(detection.x, detection.y, 0.0, 0.0, 1.0, math.inf)
    _, by_x, by_y, by_z = kinds.predict(detection, x, y, known.mean)
    lever_m = 1 / (math.sqrt(by_x * by_x + by_y * by_y) + 1e-30)
    variance = detection.sigma**2 + ((by_z * known.std) ** 2 if by_z else 0.0)
    return Line(x, y, by_x * lever_m, by_y * lever_m, lever_m, variance)


@subroutine
def gives_range(detection: Detection, known: KnownHeight) -> bool:
    """Whether one such measurement bounds the range, as its line of position passes wide of its sensor."""
    line = line_of_position(detection, detection.x, detection.y, 1.0, known)
    return 2 * abs(distance_m(line, detection.x, detection.y)) > range_m(detection, line.x, line.y)


@inlined
def distance_m(line: Line, x: float, y: float) -> float:
    """From a point to the line, along its normal."""
    return line.normal_x * (line.x - x) + line.normal_y * (line.y - y)


@inlined
def robust_weight(line: Line, miss: float) -> float:
    """Per square metre, for a line whose value misses the crossing by so much."""
    return 1 / ((line.variance + miss * miss / MISS_DOF) * line.lever_m**2 + 1e-30)


class Information(NamedTuple):
    """The normal equations of a least-squares position: a symmetric matrix, and its right-hand side."""

    xx: float
    xy: float
    yy: float
    pull_x: float
    pull_y: float


NO_INFORMATION = Information(0.0, 0.0, 0.0, 0.0, 0.0)


@inlined
def with_constraint(known: Information, by_x: float, by_y: float, value: float, weight: float) -> Information:
    """And also that `by_x` x + `by_y` y is `value`."""
    xx, xy, yy, pull_x, pull_y = known
    east, north = weight * by_x, weight * by_y
    return Information(
        xx + east * by_x, xy + east * by_y, yy + north * by_y, pull_x + east * value, pull_y + north * value
    )


@subroutine
def covariance(known: Information, ridge: float) -> tuple[float, float, float]:
    """xx, xy and yy, with a round prior of the precision `ridge`. A least ridge bounds parallel lines."""
    xx, xy, yy, _, _ = known
    ridge = max(ridge, 1e-12 * (xx + yy), 1e-100)
    determinant = max(xx * yy - xy * xy, 0.0) + ridge * (xx + yy + ridge)
    return (yy + ridge) / determinant, -xy / determinant, (xx + ridge) / determinant


class Crossing(NamedTuple):
    """Where lines of position meet, the variance of that, and their information about the centre."""

    x: float
    y: float
    variance: float
    information: Information


@subroutine
def cross(
    detections: Any, centre_x: float, centre_y: float, spread_m: float, doubt: float, known: KnownHeight
) -> Crossing:
    """By reweighted least squares from a centre of the variance `doubt`, with a round prior about it."""
    x, y, information = centre_x, centre_y, NO_INFORMATION
    for iteration in range(_MOST_ITERATIONS if len(detections) > 1 else 1):
        information = NO_INFORMATION
        for detection in detections:
            line = line_of_position(detection, x, y, doubt, known)
            weight = robust_weight(line, distance_m(line, x, y) / line.lever_m if iteration else 0.0)
            offset = distance_m(line, centre_x, centre_y)
            information = with_constraint(information, line.normal_x, line.normal_y, offset, weight)
        xx, xy, yy = covariance(information, 1 / (spread_m * spread_m))
        east = centre_x + xx * information.pull_x + xy * information.pull_y - x
        north = centre_y + xy * information.pull_x + yy * information.pull_y - y
        change = east * east + north * north + (xx + yy - doubt) ** 2 / (xx + yy)
        x, y, doubt = x + east, y + north, xx + yy
        if iteration and change < _CONVERGED * doubt:
            break
    return Crossing(x, y, doubt, information)
