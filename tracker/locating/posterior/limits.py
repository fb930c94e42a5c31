"""What the bearings' errors leave unknown: the range, and where an error that they share has put the fix."""

import math

import numpy as np
from numpy import float32 as f32

from tracker.compiling.decorators import kernel, require, subroutine
from tracker.filters.model import Array
from tracker.kernels.maths import exp
from tracker.locating.posterior.density import Density
from tracker.locating.posterior.peaks import linearised, normal_equations
from tracker.models.geometry import Information, covariance
from tracker.models.noise import NEVER

# The deviation of the error that all share, unless it is stated, in a bearing's error scale. It is that of
# Student's distribution with a quarter of that scale, as a robust sensor's own bias has.
_SHARED = math.sqrt(2) / 4
_STRAY = 50.0  # Deviations from the mode. Student's tails leave a few parts in a million beyond.
_UNCOVERED = 0.05  # The share of the posterior that an ellipse may leave out.


@kernel(nogil=True)
def parallax(density: Density, x: float, y: float, log_scale: float) -> float:
    """How far the directions from the stations to a point are from parallel, in deviations of their errors.

    It is the root of their chi-square about their mean, which an error that all share leaves as it is.
    """
    total = east = north = 0.0
    for factor in density.factors:
        _, by_x, by_y, precision, _ = linearised(factor, density.ways, x, y, math.exp(log_scale))
        length = math.hypot(by_x, by_y)
        if length > 0:
            east, north = east + precision * by_x / length, north + precision * by_y / length
            total += precision
    return math.sqrt(2 * max(total * (1 - 1e-14) - math.hypot(east, north), 0.0))


@kernel(nogil=True)
def shared_shifts(density: Density, x: float, y: float, log_scale: float) -> Array:
    """Two columns, whose squares the shared error adds to a fix here: a consider covariance (Schmidt).

    That error is one number of unit variance, times each bearing's deviation. The first column is how far it
    moves the fix. The fix moves on an arc, which bends by about that error's angle, and that is the second.
    """
    slope_x, slope_y, xx, xy, yy, _, _, _ = normal_equations(density, x, y, log_scale)
    scale = math.exp(log_scale)
    pull_x = pull_y = information = score = total = fisher = 0.0
    for factor in density.factors:
        residual, by_x, by_y, precision, _ = linearised(factor, density.ways, x, y, scale)
        usual = _SHARED * (scale if factor.learns else factor.detection.sigma)
        deviation = usual if factor.shared < 0 else factor.shared
        weight = precision * deviation
        pull_x, pull_y, total = pull_x + weight * by_x, pull_y + weight * by_y, total + weight
        information, score = information + weight * deviation, score + weight * residual
        dof = factor.detection.noise.dof  # Student's Fisher information is less than its mean weight.
        fisher += weight * deviation * ((dof + 1) / (dof + 3) if dof else 1.0)
    xx, xy, yy = covariance(Information(xx, xy, yy, 0.0, 0.0), 0.0)
    east, north = xx * pull_x + xy * pull_y, xy * pull_x + yy * pull_y
    # What no move of the fix can absorb is left in the residuals. They can show the error to be larger, but
    # not smaller, since a real one is not quite the same turn of every bearing.
    left = max(information - east * pull_x - north * pull_y, 0.0) * fisher / (information + 1e-300)
    size = max(_posterior_rms(left, score - east * slope_x - north * slope_y), 1.0)
    east, north, bend = size * east, size * north, min(size * information / (total + 1e-300), 1.0)
    shifts = np.empty((2, 2))
    shifts[0, 0], shifts[1, 0], shifts[0, 1], shifts[1, 1] = east, north, bend * north, -bend * east
    return shifts


@subroutine
def _posterior_rms(information: float, score: float) -> float:
    """Of a number with a Gaussian likelihood and Student's prior, of unit variance and 4 degrees of freedom.

    That prior is a mixture of Gaussians whose variances are inverse gamma, here summed over powers of 2.
    """
    top, total, squares = -1e300, 0.0, 0.0
    for power in range(-4, 40):
        prior = math.exp(power * math.log(2.0))
        variance = 1 / (information + 1 / prior)
        height = 0.5 * (math.log(variance / prior) + variance * score**2) - 2 * math.log(prior) - 1 / prior
        kept, weight = math.exp(min(top - height, 0.0)), math.exp(min(height - top, 0.0))
        total, squares = kept * total + weight, kept * squares + weight * (variance + (variance * score) ** 2)
        top = max(top, height)
    return math.sqrt(squares / total)


@kernel(nogil=True)
def drop_strays(
    density: Density, x: float, y: float, log_scale: float, points: Array, log_weights: Array
) -> bool:
    """Take the weight from particles far outside the peak at this mode, if an ellipse may leave them out.

    Either of two precise bearings may be an outlier. That small chance would otherwise set the covariance.
    """
    require(len(points) == 3 and points.shape[1] == len(log_weights) > 0)
    _, _, xx, xy, yy, _, _, _ = normal_equations(density, x, y, log_scale)
    kept, top, total, lost = log_weights.copy(), log_weights.max(), 0.0, 0.0
    for i in range(len(kept)):
        east, north, weight = points[0, i] - x, points[1, i] - y, float(exp(f32(log_weights[i] - top)))
        total += weight
        if xx * east * east + 2 * xy * east * north + yy * north * north > _STRAY**2:
            kept[i], lost = 2 * NEVER, lost + weight
    if not 1e-30 < lost < _UNCOVERED * total:
        return False
    for i in range(len(kept)):
        log_weights[i] = kept[i]
    return True
