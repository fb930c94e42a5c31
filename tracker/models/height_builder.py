"""Plan the height's part of a step, and predict the height for the gate."""

import math

from tracker.compiling.decorators import require, subroutine
from tracker.models import kinds
from tracker.models.cloud import Cloud
from tracker.models.cloud_heights import RIDGE
from tracker.models.geometry import NO_INFORMATION, covariance, with_constraint
from tracker.models.motion.height import ROWS, VV, VZ, ZV, ZZ, Climb, Z, mean_spring
from tracker.models.motion.transition import X, Y
from tracker.models.step import Step
from tracker.models.step_builder import Prediction

# After so many elevations in a row have missed, the height is wrong and not they. That is two fewer than make
# a sensor count as missing, so a lost height starts again and leaves the rest of the track alone.
_LOST_AFTER = 4


@subroutine
def plan_height(cloud: Cloud, step: Step, gap_s: float, prediction: Prediction) -> None:
    """For a step that has its motion on the ground, and the height of the step before, if any."""
    own, (mean, std), is_measured = step.height, step.known, False
    for detection in step.detections:
        if kinds.USES_HEIGHT[detection.kind]:
            own.sensor_z, is_measured = detection.z, True
    if not (is_measured or own.row):
        return
    known = std < math.inf
    is_changed = known != own.known or (known and (mean != own.mean or std != own.std))
    # A change of the settings waits for an elevation.
    own.fresh = is_measured and (not own.row or is_changed or own.miss_run >= _LOST_AFTER)
    if not own.row:
        own.row, step.errors.end_row = step.errors.end_row, step.errors.end_row + ROWS
    if own.fresh:
        own.known, own.mean, own.std, own.miss_run = known, mean, std if known else 0.0, 0
        own.origin, prediction.height_variance = mean if known else own.sensor_z, std * std
    sensor, own.gap_s, own.shared = step.detections[-1], gap_s, step.transition
    own.sensor_x, own.sensor_y = sensor.x - step.origin_x, sensor.y - step.origin_y
    own.has_regimes, own.speed = step.motion.has_regimes, step.motion.speed
    if not own.fresh:
        reach, decay, zz, zv, vv = step.transition
        own.climb = mean_spring(cloud.sample, own) if own.known else Climb(1.0, reach, 0.0, decay, zz, zv, vv)
        _predict(cloud, step, prediction)


@subroutine
def _predict(cloud: Cloud, step: Step, prediction: Prediction) -> None:
    """By a regression on x and y over the cloud's sample. Their noise over the gap plays no part."""
    sample, own, count = cloud.sample, step.height, cloud.count
    require(own.row + ROWS <= len(sample))
    xs, ys, heights, (by_z, by_v, _, _, noise, _, _) = sample[X], sample[Y], sample[own.row :], own.climb
    x = y = z = within = squares = 0.0
    for i in range(count):
        x, y, z = x + xs[i], y + ys[i], z + by_z * heights[Z, i] + by_v * heights[VZ, i]
        within += by_z * (by_z * heights[ZZ, i] + 2 * by_v * heights[ZV, i]) + by_v * by_v * heights[VV, i]
    x, y, z, sums = x / count, y / count, z / count, NO_INFORMATION
    for i in range(count):
        rise = by_z * heights[Z, i] + by_v * heights[VZ, i] - z
        sums, squares = with_constraint(sums, xs[i] - x, ys[i] - y, rise, 1.0), squares + rise * rise
    xx, xy, yy = covariance(sums, RIDGE * (sums.xx + sums.yy))
    by_x, by_y = xx * sums.pull_x + xy * sums.pull_y, xy * sums.pull_x + yy * sums.pull_y
    left, cov = max(squares - by_x * sums.pull_x - by_y * sums.pull_y, 0.0) / count, prediction.position_cov
    prediction.z = own.origin + z + by_x * (cloud.offset[X] - x) + by_y * (cloud.offset[Y] - y)
    prediction.height_variance = max(within / count, 0.0) + noise
    for axis in (X, Y):
        cov[2, axis] = cov[axis, 2] = by_x * cloud.cov[X, axis] + by_y * cloud.cov[Y, axis]
    cov[2, 2] = by_x * cov[2, X] + by_y * cov[2, Y] + left + prediction.height_variance
