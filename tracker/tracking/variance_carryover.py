"""Carry forward the Monte Carlo error that the automatic lag lets go of.

When the oldest family labels are dropped, the error made before the next oldest falls out of sight, though
a filter that forgets slowly still has it. What the stated variance loses at that step is kept as a
covariance, and fades as a shift of the mean would in a Kalman filter with the cloud's moments: by
P' S^-1 F, where F is the motion, S the predicted covariance and P' the new one.

Two more things hide error from the families. Regularisation shrinks them towards the cloud's own mean, so
their deviations fade while the mean's error stays. And where the sensors' errors persist, the particles'
estimates of those keep an error of position alive for as long as they last.
"""

import math
from typing import NamedTuple

import numpy as np

from tracker.filters.model import Array
from tracker.kernels.compiling import brief_kernel, require
from tracker.models.motion import X, Y, predicted_cov
from tracker.models.step import Step
from tracker.models.step_builder import Prediction

_NEGLIGIBLE = 0.01  # Of the variance within the lag. It is less than one step of regularisation adds.
_AVERAGED = 8.0  # About so many bearings go into a position, which divides their white variance.
_NO_PULL, _NO_SHARES = np.zeros((4, 4)), np.zeros(4)


class Carryover(NamedTuple):
    """What a level needs to know of its parent's Monte Carlo error."""

    pull: Array  # The covariance of S^-1 F times the older error: all that does not depend on the new cloud.
    shares: Array  # The parent's Monte Carlo variances over its posterior ones, if the lag shortens here.
    lasting: float = 0.0  # The share of the position's variance that persistent errors keep as older error.


def hand_down(prediction: Prediction, step: Step, lag_shortens: bool) -> Carryover | None:
    """For the level that `step` draws. None if there is no error to speak of."""
    cloud, pull, lasting = prediction.cloud, _NO_PULL, 0.0
    carried, mc_var, shares = cloud.carried_error, cloud.summary.mc_var, _NO_SHARES
    if lag_shortens or len(step.terms.wedge):
        shares = _shares(mc_var, cloud.cov)
    if len(step.terms.wedge):
        hidden = step.terms.wedge["step"].item() * np.sqrt(shares)
        carried = cloud.cov * hidden * hidden[:, None] + (0.0 if carried is None else carried)
    if carried is not None and any(carried.item(i, i) > _NEGLIGIBLE * mc_var.item(i) for i in (X, Y)):
        pull = _mapped(_inverse(prediction.cov), predicted_cov(prediction.transition, carried, 0.0))
        share = (carried.item(X, X) + carried.item(Y, Y)) / (cloud.spread_m**2 + 1e-60)
        lasting = share * _kept(step, step.time - cloud.step.time)
    elif not lag_shortens:
        return None
    return Carryover(pull, shares if lag_shortens else _NO_SHARES, lasting)


def _kept(step: Step, gap_s: float) -> float:
    """What a gap leaves of a variance that the latest sensor's persistent error holds."""
    noise = step.lines[-1].noise
    white, slow = noise.white**2 / _AVERAGED, noise.persistent**2 + noise.bias**2
    return math.exp(-2 * gap_s / noise.correlation_s) * (slow / (slow + white)) ** (1 / _AVERAGED)


@brief_kernel
def carried_error(pull: Array, shares_before: Array, lasting: float, mc_var: Array, cov: Array) -> Array:
    """What is left of the parent's, and what this step lost sight of. Never more than the posterior's."""
    require(len(shares_before) == 4)
    carried, lost, excess = _mapped(cov, pull), _shares(mc_var, cov), 1.0
    faded = max(lasting - (carried[X, X] + carried[Y, Y]) / (cov[X, X] + cov[Y, Y] + 1e-60), 0.0)
    for row in range(4):
        lost[row] = math.sqrt(max(shares_before[row] - lost[row], 0.0) + (faded if row <= Y else 0.0))
    for row, column in np.ndindex(4, 4):
        carried[row, column] += lost[row] * cov[row, column] * lost[column]
    for row in range(4):
        carried[row, row] = max(carried[row, row], 0.0)
        excess = max(excess, carried[row, row] / cov[row, row] if cov[row, row] > 0.0 else 0.0)
    for row, column in np.ndindex(4, 4):
        carried[row, column] /= excess
    return carried


@brief_kernel
def _shares(mc_var: Array, cov: Array) -> Array:
    """Each Monte Carlo variance over its posterior variance."""
    require(len(mc_var) == 4 and cov.shape == (4, 4))
    shares = np.zeros(4)
    for row in range(4):
        shares[row] = mc_var[row] / cov[row, row] if cov[row, row] > 0.0 else 0.0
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
