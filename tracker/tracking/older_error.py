"""Carry forward the Monte Carlo error that the automatic lag lets go of.

When the oldest family labels are dropped, the error made before the next oldest falls out of sight, though
a filter that forgets slowly still has it. What the stated variance loses at that step is kept as a
covariance, and fades as a shift of the mean would in a Kalman filter with the cloud's moments: by
P' S^-1 F, where F is the motion, S the predicted covariance and P' the new one.
"""

import math

import numpy as np

from tracker.filters.model import Array
from tracker.kernels.compiling import brief_kernel, require
from tracker.models.cloud import Cloud
from tracker.models.motion import VX, VY, Drift, X, Y
from tracker.tracking.moment import Moment

_NEGLIGIBLE = 0.05  # Of the variance within the lag.
_NO_PULL, _NO_SHARES = np.zeros((4, 4)), np.zeros(4)


def hand_down(cloud: Cloud, drift: Drift, moment: Moment, lag_shortens: bool) -> None:
    """Give a moment what it needs to know of its parent's cloud."""
    summary, older = cloud.summary, cloud.older_error
    if older is not None and (
        older.item(X, X) > _NEGLIGIBLE * summary.mc_var.item(X)
        or older.item(Y, Y) > _NEGLIGIBLE * summary.mc_var.item(Y)
    ):
        pull = moment.older_pull = np.empty((4, 4))
        _pull(older, summary.cov, cloud.velocity_variance, cloud.speed, *drift, pull)
    if lag_shortens:
        moment.shares_before = _shares(summary.mc_var, summary.cov, cloud.velocity_variance)


def older_error(moment: Moment, cloud: Cloud) -> Array | None:
    """The covariance of the error from beyond the lag, or None if there is none to speak of."""
    pull, shares, summary = moment.older_pull, moment.shares_before, cloud.summary
    if pull is None and shares is None:
        return None
    pull, shares = _NO_PULL if pull is None else pull, _NO_SHARES if shares is None else shares
    older = np.empty((4, 4))  # A kernel takes longer to return a new array than to fill one.
    _older(pull, shares, summary.mc_var, summary.cov, cloud.velocity_variance, older)
    return older


@brief_kernel
def _whole(cov: Array, velocity_variance: float) -> Array:
    require(cov.shape == (4, 4))
    whole = cov.copy()
    whole[VX, VX] += velocity_variance
    whole[VY, VY] += velocity_variance
    return whole


@brief_kernel
def _shares(mc_var: Array, cov: Array, velocity_variance: float) -> Array:
    """Each Monte Carlo variance over its posterior variance."""
    require(len(mc_var) == 4)
    whole, shares = _whole(cov, velocity_variance), np.zeros(4)
    for row in range(4):
        shares[row] = mc_var[row] / whole[row, row] if whole[row, row] > 0.0 else 0.0
    return shares


@brief_kernel
def _mapped(matrix: Array, cov: Array) -> Array:
    """matrix @ cov @ matrix.T, without the library call that would take longer."""
    require(matrix.shape == cov.shape == (4, 4))
    half, result = np.zeros((4, 4)), np.zeros((4, 4))
    for row, column, inner in np.ndindex(4, 4, 4):
        half[row, column] += matrix[row, inner] * cov[inner, column]
    for row, column, inner in np.ndindex(4, 4, 4):
        result[row, column] += half[row, inner] * matrix[column, inner]
    return result


@brief_kernel
def _inverse(cov: Array) -> Array:
    """By Gram-Schmidt. A direction without spread, such as a still target's velocity, is left out."""
    require(cov.shape == (4, 4))
    left, basis, result = cov.copy(), np.zeros((4, 4)), np.zeros((4, 4))
    for row in range(4):
        basis[row, row] = 1.0
    for pivot in range(4):
        if left[pivot, pivot] > 1e-6 * cov[pivot, pivot] + 1e-60:
            for row, column in np.ndindex(4, 4):
                result[row, column] += basis[pivot, row] * basis[pivot, column] / left[pivot, pivot]
            for row in range(pivot + 1, 4):
                slope = left[row, pivot] / left[pivot, pivot]
                for column in range(4):
                    left[row, column] -= slope * left[pivot, column]
                    basis[row, column] -= slope * basis[pivot, column]
    return result


@brief_kernel
def _pull(
    older: Array, cov: Array, velocity_variance: float, speed: float,
    reach: float, decay: float, xx: float, xv: float, vv: float, out: Array,
) -> None:  # fmt: skip
    """The covariance of S^-1 F times the error, which is all that does not depend on the new cloud."""
    require(out.shape == (4, 4))
    motion = np.zeros((4, 4))
    for place, velocity in ((X, VX), (Y, VY)):
        motion[place, place], motion[place, velocity], motion[velocity, velocity] = 1.0, reach, decay
    predicted, scale = _mapped(motion, _whole(cov, velocity_variance)), speed * speed
    for place, velocity in ((X, VX), (Y, VY)):
        predicted[place, place] += scale * xx
        predicted[place, velocity] += scale * xv
        predicted[velocity, place] += scale * xv
        predicted[velocity, velocity] += scale * vv
    pull = _mapped(_inverse(predicted), _mapped(motion, older))
    for row, column in np.ndindex(4, 4):
        out[row, column] = pull[row, column]


@brief_kernel
def _older(
    pull: Array, shares_before: Array, mc_var: Array, cov: Array, velocity_variance: float, out: Array
) -> None:
    """What is left of the parent's, and what this step lost sight of. Never more than the posterior's."""
    require(len(shares_before) == 4 and out.shape == (4, 4))
    whole, lost = _whole(cov, velocity_variance), _shares(mc_var, cov, velocity_variance)
    older, excess = _mapped(whole, pull), 1.0
    for row in range(4):
        lost[row] = math.sqrt(max(shares_before[row] - lost[row], 0.0))
    for row, column in np.ndindex(4, 4):
        older[row, column] += lost[row] * whole[row, column] * lost[column]
    for row in range(4):
        older[row, row] = max(older[row, row], 0.0)
        excess = max(excess, older[row, row] / whole[row, row] if whole[row, row] > 0.0 else 0.0)
    for row, column in np.ndindex(4, 4):
        out[row, column] = older[row, column] / excess
