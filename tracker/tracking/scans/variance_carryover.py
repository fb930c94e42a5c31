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

import numpy as np

from tracker.compiling.arrays import clear, copy
from tracker.compiling.decorators import subroutine
from tracker.compiling.records import Record, inline
from tracker.filters.model import Array
from tracker.models.cloud import Cloud
from tracker.models.motion.transition import X, Y, predict_cov
from tracker.models.step import Step
from tracker.models.step_builder import Prediction

_NEGLIGIBLE = 0.01  # Of the variance within the lag. It is less than one step of regularisation adds.
_NO_SPREAD = 1e-60  # A smaller variance is only rounding, and dividing by it could overflow.
_AVERAGED = 8.0  # About so many bearings go into a position, which divides their white variance.


class Carryover(Record):
    """What a level needs to know of its parent's Monte Carlo error, if that `is_set`."""

    is_set: bool
    pull: Array = inline(float, 4, 4)  # The covariance of S^-1 F times the older error.
    shares: Array = inline(float, 4)  # The parent's `_share` of each row, if the lag shortens here.
    lasting: float  # The share of the position's variance that persistent errors keep as older error.


@subroutine
def hand_down(
    cloud: Cloud, prediction: Prediction, step: Step, gap_s: float, lag_shortens: bool, out: Carryover
) -> None:
    """From a cloud to the level that `step` draws. `out` stays blank if there is no error to speak of."""
    if not (cloud.carries or lag_shortens or step.jitter.rows):
        return
    jitter, cov = np.float64(step.jitter.wedge.step), cloud.cov
    older, moved, share = np.empty((4, 4)), np.empty((4, 4)), 0.0
    for row in range(4):
        out.shares[row] = _share(cloud, row) * lag_shortens
        for column in range(4):
            hidden = (
                jitter * jitter * math.sqrt(_share(cloud, row) * _share(cloud, column)) * cov[row, column]
            )
            older[row, column] = (cloud.carried_error[row, column] if cloud.carries else 0.0) + hidden
    if older[X, X] > _NEGLIGIBLE * cloud.mc_var[X] or older[Y, Y] > _NEGLIGIBLE * cloud.mc_var[Y]:
        share = (older[X, X] + older[Y, Y]) / (cov[X, X] + cov[Y, Y] + _NO_SPREAD)
        predict_cov(prediction.transition, older, False, moved)
        _map(_inverse(prediction.cov), moved, out.pull)
    out.is_set, out.lasting = share != 0 or lag_shortens, share * _kept(step, cloud, gap_s)


@subroutine
def _kept(step: Step, cloud: Cloud, gap_s: float) -> float:
    """What a step leaves of an older error: all of it where the target is still or steady, which forgets
    nothing, and elsewhere what the latest sensor's persistent error holds."""
    noise = step.detections[-1].noise
    white, slow = noise.white**2 / _AVERAGED, noise.persistent**2 + noise.bias**2
    lasts = math.exp(-2 * gap_s / noise.correlation_s)
    return 1 - cloud.agile * (1 - lasts * (slow / (slow + white)) ** (1 / _AVERAGED))


@subroutine
def carry(carryover: Carryover, cloud: Cloud) -> None:
    """Give a cloud what is left of its parent's, and what this step lost sight of, up to the posterior's."""
    cloud.carries = carryover.is_set
    if not cloud.carries:
        return
    cov, carried, lost, excess = cloud.cov, cloud.carried_error, np.empty(4), 1.0
    _map(cov, carryover.pull, carried)
    faded = max(
        carryover.lasting - (carried[X, X] + carried[Y, Y]) / (cov[X, X] + cov[Y, Y] + _NO_SPREAD), 0.0
    )
    for row in range(4):
        lost[row] = math.sqrt(
            max(carryover.shares[row] - _share(cloud, row), 0.0) + (faded if row <= Y else 0.0)
        )
    for row in range(4):
        for column in range(4):
            carried[row, column] += lost[row] * cov[row, column] * lost[column]
        carried[row, row] = max(carried[row, row], 0.0)
        excess = max(excess, carried[row, row] / cov[row, row] if cov[row, row] > _NO_SPREAD else 0.0)
    for row in range(4):
        for column in range(4):
            carried[row, column] /= excess


@subroutine
def _share(cloud: Cloud, row: int) -> float:
    """A Monte Carlo variance over its posterior variance."""
    return cloud.mc_var[row] / cloud.cov[row, row] if cloud.cov[row, row] > _NO_SPREAD else 0.0


@subroutine
def _map(matrix: Array, cov: Array, result: Array) -> None:
    """matrix @ cov @ matrix.T, all 4 by 4, without the library call that would take longer."""
    clear(result)
    for row in range(4):
        for inner in range(4):
            half = 0.0
            for other in range(4):
                half += matrix[row, other] * cov[other, inner]
            for column in range(4):
                result[row, column] += half * matrix[column, inner]


@subroutine
def _inverse(cov: Array) -> Array:
    """By Gram-Schmidt. A direction without spread, such as a still target's velocity, is left out."""
    left, basis, result = np.empty((4, 4)), np.zeros((4, 4)), np.zeros((4, 4))
    copy(cov, left)
    for row in range(4):
        basis[row, row] = 1.0
    for pivot in range(4):
        if left[pivot, pivot] > 1e-6 * cov[pivot, pivot] + _NO_SPREAD:
            for row in range(4):
                slope = left[row, pivot] / left[pivot, pivot] if row > pivot else 0.0
                for column in range(4):
                    result[row, column] += basis[pivot, row] * basis[pivot, column] / left[pivot, pivot]
                    left[row, column] -= slope * left[pivot, column]
                    basis[row, column] -= slope * basis[pivot, column]
    return result
