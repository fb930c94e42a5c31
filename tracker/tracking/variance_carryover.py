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
from tracker.kernels.compiling import brief_kernel, require, subroutine
from tracker.models.cloud import Cloud
from tracker.models.motion import X, Y, predict_cov
from tracker.models.step import Step
from tracker.models.step_builder import Prediction

_NEGLIGIBLE = 0.01  # Of the variance within the lag. It is less than one step of regularisation adds.
_AVERAGED = 8.0  # About so many bearings go into a position, which divides their white variance.
_NONE, _NO_SHARES = np.zeros((4, 4)), np.zeros(4)


class Carryover(NamedTuple):
    """What a level needs to know of its parent's Monte Carlo error."""

    pull: Array  # The covariance of S^-1 F times the older error: all that does not depend on the new cloud.
    shares: Array  # The parent's Monte Carlo variances over its posterior ones, if the lag shortens here.
    lasting: float = 0.0  # The share of the position's variance that persistent errors keep as older error.


def hand_down(prediction: Prediction, step: Step, lag_shortens: bool) -> Carryover | None:
    """For the level that `step` draws. None if there is no error to speak of."""
    cloud, wedge, (reach, decay, *_) = prediction.cloud, step.terms.wedge, prediction.transition
    if cloud.carried_error is None and not (lag_shortens or len(wedge)):
        return None
    carried, pull, shares = (
        _NONE if cloud.carried_error is None else cloud.carried_error,
        np.empty((4, 4)),
        np.empty(4),
    )
    jitter = wedge["step"].item() if len(wedge) else 0.0
    share = _pull(
        carried, cloud.summary.mc_var, cloud.cov, jitter, reach, decay, prediction.cov, pull, shares
    )
    if not (share or lag_shortens):
        return None
    return Carryover(pull, shares if lag_shortens else _NO_SHARES, share * _kept(step, cloud))


@brief_kernel
def _pull(
    older: Array, mc_var: Array, cov: Array, jitter: float, reach: float, decay: float, predicted: Array,
    pull: Array, shares: Array,
) -> float:  # fmt: skip
    """Fill a `Carryover`'s arrays. Returns the older error's share of the position's variance."""
    require(older.shape == pull.shape == (4, 4) and len(shares) == 4)
    own, carried, moved = _shares(mc_var, cov), np.empty((4, 4)), np.empty((4, 4))
    for row, column in np.ndindex(4, 4):
        hidden = jitter * jitter * math.sqrt(own[row] * own[column]) * cov[row, column]
        carried[row, column], pull[row, column], shares[row] = older[row, column] + hidden, 0.0, own[row]
    if carried[X, X] <= _NEGLIGIBLE * mc_var[X] and carried[Y, Y] <= _NEGLIGIBLE * mc_var[Y]:
        return 0.0
    predict_cov(reach, decay, 0.0, 0.0, 0.0, carried, 0.0, moved)
    _map(_inverse(predicted), moved, pull)
    return (carried[X, X] + carried[Y, Y]) / (cov[X, X] + cov[Y, Y] + 1e-60)


def _kept(step: Step, cloud: Cloud) -> float:
    """What a step leaves of an older error: all of it where the target is still or steady, which forgets
    nothing, and elsewhere what the latest sensor's persistent error holds."""
    noise, agile = step.lines[-1].noise, cloud.shares[-1] if cloud.shares else 1.0
    white, slow = noise.white**2 / _AVERAGED, noise.persistent**2 + noise.bias**2
    lasts = math.exp(-2 * (step.time - cloud.step.time) / noise.correlation_s)
    return 1 - agile * (1 - lasts * (slow / (slow + white)) ** (1 / _AVERAGED))


def carried_error(pull: Array, shares_before: Array, lasting: float, mc_var: Array, cov: Array) -> Array:
    """What is left of the parent's, and what this step lost sight of. Never more than the posterior's."""
    carried = np.empty((4, 4))
    _carry(pull, shares_before, lasting, mc_var, cov, carried)
    return carried


@brief_kernel
def _carry(
    pull: Array, shares_before: Array, lasting: float, mc_var: Array, cov: Array, carried: Array
) -> None:
    require(len(shares_before) == 4)
    _map(cov, pull, carried)
    lost, excess = _shares(mc_var, cov), 1.0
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


@subroutine
def _shares(mc_var: Array, cov: Array) -> Array:
    """Each Monte Carlo variance over its posterior variance."""
    require(len(mc_var) == 4 and cov.shape == (4, 4))
    shares = np.zeros(4)
    for row in range(4):
        shares[row] = mc_var[row] / cov[row, row] if cov[row, row] > 0.0 else 0.0
    return shares


@subroutine
def _map(matrix: Array, cov: Array, result: Array) -> None:
    """matrix @ cov @ matrix.T, without the library call that would take longer."""
    require(matrix.shape == cov.shape == result.shape == (4, 4))
    half, result[:] = np.zeros((4, 4)), 0.0
    for row, column, inner in np.ndindex(4, 4, 4):
        half[row, column] += matrix[row, inner] * cov[inner, column]
    for row, column, inner in np.ndindex(4, 4, 4):
        result[row, column] += half[row, inner] * matrix[column, inner]


@subroutine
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
