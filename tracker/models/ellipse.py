"""The 95% ellipse of a position covariance."""

import math
from collections.abc import Sequence

from tracker.compiling.decorators import subroutine
from tracker.messages import Ellipse

CHI_SQUARED_95 = -2 * math.log(0.05)


def ellipse_of(cov: Sequence[Sequence[float]]) -> Ellipse:
    return Ellipse(*axes(cov[0][0], cov[0][1], cov[1][1]))


@subroutine
def extremes(xx: float, xy: float, yy: float) -> tuple[float, float]:
    """The least and the greatest eigenvalue of a symmetric 2 by 2 matrix."""
    middle, reach = (xx + yy) / 2, math.hypot((xx - yy) / 2, xy)
    return middle - reach, middle + reach


@subroutine
def axes(xx: float, xy: float, yy: float) -> tuple[float, float, float]:
    """The fields of an `Ellipse`."""
    least, most = extremes(xx, xy, yy)
    major = math.sqrt(CHI_SQUARED_95 * max(most, 0.0))
    minor = math.sqrt(CHI_SQUARED_95 * max(least, 0.0))
    return major, minor, math.degrees(math.atan2(2 * xy, yy - xx)) / 2 % 180


def is_inside(cov: Sequence[Sequence[float]], east: float, north: float) -> bool:
    """Whether the ellipse holds this offset from its centre. One with no area holds only its centre."""
    xx, xy, yy = cov[0][0], cov[0][1], cov[1][1]
    determinant = xx * yy - xy * xy
    if determinant <= 0:
        return east == north == 0
    return yy * east * east - 2 * xy * east * north + xx * north * north <= CHI_SQUARED_95 * determinant
