"""Weigh particles by a measurement of any kind. The density is per unit of the measured value."""

import math

import numpy as np
from numpy import float32 as f32

from tracker.compiling.decorators import inlined, require, subroutine
from tracker.filters.model import Array
from tracker.kernels.maths import HALF, ONE, ZERO, log, log_sum, wrap
from tracker.models import kinds
from tracker.models.kinds import elevation
from tracker.models.kinds.shared import PENALTY, RESIDUAL, SLOPE, SPARE, Terms
from tracker.models.motion import height
from tracker.models.motion.transition import X, Y
from tracker.models.noise import NEVER, OUT_OF_RANGE, ErrorFilters, log_shape, subtract_errors, update_errors


@subroutine
def fill_density(sensor: int, filters: ErrorFilters, doubt: float, terms: Terms) -> None:
    """Brings the sensor's filter up to date. `doubt` is the variance that a usual particle's height adds."""
    noise, kind = terms.detection.noise, terms.kind
    shared, terms.errors = filters.update(sensor, kind, noise, doubt)
    variance, rate = max(shared - doubt, noise.white**2), noise.outlier_rate
    terms.variance, terms.shared_variance = variance, shared
    terms.log_peak = noise.log_peak(variance, kinds.PERIODS[kind]) + math.log1p(-noise.front_back)
    terms.log_floor = math.log(rate / kinds.SPANS[kind]) if rate else NEVER


@inlined
def _fill_innovations(terms: Terms, states: Array, scratch: Array) -> None:
    """Each particle's residual on a mirror's nearer side, less the errors that it predicts of the sensor."""
    kinds.fill_residuals(terms, states, scratch)
    residuals, mirror, period = scratch[RESIDUAL], f32(terms.detection.mirror), f32(kinds.PERIODS[terms.kind])
    for i in range(len(residuals) if mirror else 0):  # On the other side an error turns the other way.
        other = -wrap(residuals[i] + mirror, period)
        residuals[i] = other if abs(other) < abs(residuals[i]) else residuals[i]
    subtract_errors(states, terms.errors, period, residuals)


@inlined
def weigh(terms: Terms, states: Array, scratch: Array, log_weights: Array) -> None:
    """Add one measurement's log likelihood, and update what each particle knows of its sensor's errors."""
    noise, residuals = terms.detection.noise, scratch[RESIDUAL]
    require(len(states) >= terms.height_row + height.ROWS * kinds.USES_HEIGHT[terms.kind])
    if terms.starts_height:  # Every value was as likely as any other, so no range is favoured.
        elevation.start(terms, states, scratch)
        for i in range(len(log_weights)):
            log_weights[i] -= f32(math.log(elevation.SPAN))
        return
    _fill_innovations(terms, states, scratch)
    if kinds.USES_HEIGHT[terms.kind]:
        _weigh_with_height(terms, states[terms.height_row :], scratch, log_weights)
    elif noise.dof or noise.outlier_rate or noise.front_back or noise.max_range_m:
        _weigh_robustly(terms, states, residuals, log_weights)
    else:
        peak, curvature = terms.log_peak, -HALF / terms.variance
        for i in range(len(residuals)):
            log_weights[i] += peak + curvature * residuals[i] * residuals[i]
    update_errors(states, terms.errors, residuals)


@inlined
def _weigh_robustly(terms: Terms, states: Array, residuals: Array, log_weights: Array) -> None:
    """Shrinks each residual to the part that is believed, so an outlier teaches nothing of the sensor."""
    xs, ys, sensor, noise = states[X], states[Y], terms.detection, terms.detection.noise
    x, y, range_squared = f32(sensor.x), f32(sensor.y), f32((noise.max_range_m or 1e18) ** 2)
    precision, peak, floor, dof = ONE / terms.variance, terms.log_peak, terms.log_floor, f32(noise.dof)
    half_turn, behind = f32(kinds.PERIODS[terms.kind] / 2), noise.front_back
    log_odds, behind_from = (
        (f32(math.log(behind / (1 - behind))), HALF * half_turn) if behind else (ZERO, f32(np.inf))
    )
    for i in range(len(residuals)):
        is_behind = abs(residuals[i]) > behind_from
        residual = (
            residuals[i] - (half_turn if residuals[i] > ZERO else -half_turn) if is_behind else residuals[i]
        )
        shape, weight = log_shape(residual * residual * precision, dof)
        core = peak + shape + (log_odds if is_behind else ZERO)
        east, north = xs[i] - x, ys[i] - y
        total, believed = log_sum(
            core - OUT_OF_RANGE if east * east + north * north > range_squared else core, floor
        )
        log_weights[i] += total
        residuals[i] = residual * believed * weight


@subroutine
def _weigh_with_height(terms: Terms, heights: Array, scratch: Array, log_weights: Array) -> None:
    """Likewise, when each particle's uncertain height widens its innovation, and is updated by it."""
    slopes, residuals, precisions, beliefs = (
        scratch[SLOPE],
        scratch[RESIDUAL],
        scratch[SPARE],
        scratch[PENALTY],
    )
    variances, dof, shared = heights[height.ZZ], f32(terms.detection.noise.dof), terms.shared_variance
    variance, peak, floor = terms.variance, terms.log_peak, terms.log_floor
    for i in range(len(residuals)):
        doubt = slopes[i] * (slopes[i] * variances[i])
        shape, weight = log_shape(residuals[i] * residuals[i] / (variance + doubt), dof)
        total, beliefs[i] = log_sum(peak - HALF * log(ONE + doubt / variance) + shape - beliefs[i], floor)
        log_weights[i] += total
        precisions[i] = ONE / (doubt + variance / min(weight, ONE))
    height.update(heights, slopes, residuals, precisions, beliefs)
    for i in range(len(residuals)):
        residuals[i] *= beliefs[i] * (precisions[i] * shared)
