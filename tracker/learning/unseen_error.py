"""The error of position that no bearing can show.

Part of the sensors' persistent errors moves all their lines to the same wrong point. It leaves no misclosure,
and the particles follow that point. A filter that carried this part would slowly persuade itself that it had
learned it. So it is kept out of the particles, and its covariance is added to each estimate.
"""

import math

import numpy as np

from tracker.compiling.decorators import kernel, require, subroutine
from tracker.filters.model import Array
from tracker.learning.learner import BIAS, DRIFT, UNSEEN, WHITE, Learner
from tracker.models.ellipse import extremes

_ALONG = 1.5  # A lone observer's bias also errs in range, by this many times what it does across the line.


@kernel
def unseen_cov(learner: Learner, x: float, y: float, spread_m: float) -> tuple[float, float, float]:
    """xx, xy and yy at an estimate that has this spread.

    Variances of angle pass through a least-squares fix from each sensor's latest line. A line counts for less
    as the target may have moved since. A ridge bounds the range of parallel lines.
    """
    sensors, errors = learner.sensors[: learner.count], learner.errors
    require(0 < len(sensors) <= len(errors) and errors.shape[1] > UNSEEN)
    scene, farthest = learner.scene[0], 0.0
    pulls, lines, xx, xy, yy = np.empty((len(sensors), 2)), np.empty((len(sensors), 2)), 0.0, 0.0, 0.0
    for index in range(len(sensors)):
        east, north = x - sensors[index].x, y - sensors[index].y
        squared = east * east + north * north + spread_m * spread_m + 1e-12
        seen = errors[index, WHITE] ** 2 + errors[index, DRIFT] ** 2 + errors[index, BIAS] ** 2
        weight = 1 / (seen + (scene.pace * (scene.time - sensors[index].time)) ** 2)
        by_x, by_y, farthest = north / squared, -east / squared, max(farthest, squared)
        xx, xy, yy = xx + weight * by_x * by_x, xy + weight * by_x * by_y, yy + weight * by_y * by_y
        pulls[index, 0], pulls[index, 1] = weight * by_x, weight * by_y
        lines[index, 0] = weight * (by_x * by_x + by_y * by_y)
        lines[index, 1] = weight * errors[index, UNSEEN] ** 2
    ridge = max(4 / farthest, 1e-12 * (xx + yy))
    cov_xx, cov_xy, cov_yy = _along_parallel_lines(lines, xx, xy, yy, ridge)
    xx, yy = xx + ridge, yy + ridge
    determinant = xx * yy - xy * xy
    for index in range(len(sensors)):
        shift = errors[index, UNSEEN] / determinant
        east = shift * (yy * pulls[index, 0] - xy * pulls[index, 1])
        north = shift * (xx * pulls[index, 1] - xy * pulls[index, 0])
        cov_xx, cov_xy, cov_yy = cov_xx + east * east, cov_xy + east * north, cov_yy + north * north
    if len(sensors) == 1:
        share = _ALONG * errors[0, UNSEEN]
        east, north = share * (x - sensors[0].x), share * (y - sensors[0].y)
        cov_xx, cov_xy, cov_yy = cov_xx + east * east, cov_xy + east * north, cov_yy + north * north
    return cov_xx, cov_xy, cov_yy


@subroutine
def _along_parallel_lines(
    lines: Array, xx: float, xy: float, yy: float, ridge: float
) -> tuple[float, float, float]:
    """What the ridge takes away. Each line has its information, and its unseen variance over its seen one.

    As lines turn parallel, the fix's error along them rises, and the ridge then takes it back to nothing. A
    track remembers its place, and so that error. It is held at the most that any crossing would give.
    """
    best, others, unseen = 0, 0.0, 0.0
    for index in range(len(lines)):
        best = index if lines[index, 0] > lines[best, 0] else best
    for index in range(len(lines)):
        if index != best:
            others, unseen = others + lines[index, 0], unseen + lines[index, 0] * lines[index, 1]
    weak, peak = max(extremes(xx, xy, yy)[0], 0.0), min(others, ridge)
    if weak >= peak:
        return 0.0, 0.0, 0.0
    lost = unseen / others * (peak / (peak + ridge) ** 2 - weak / (weak + ridge) ** 2)
    across = math.atan2(2 * xy, xx - yy) / 2
    east, north = -math.sin(across), math.cos(across)
    return lost * east * east, lost * east * north, lost * north * north
