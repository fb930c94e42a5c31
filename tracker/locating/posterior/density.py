"""The log posterior density of a still target's position, and of the logarithm of the error scale.

Positions are float64. They are turned to a bearing's own axes before they become float32, so a residual
keeps its relative precision however small it is.
"""

import math
from typing import Any

import numpy as np
from numpy import float32 as f32

from tracker.compiling.decorators import inlined, kernel, require
from tracker.filters.model import Array
from tracker.kernels.maths import HALF, ONE, ZERO, atan2, exp, log, log_sum

# A ray is one way that a bearing may point. A bearing has several if its sensor confuses front with back or
# left with right. They stand together, and the last is marked.
RAY = np.dtype(
    [
        ("x", "f8"),
        ("y", "f8"),
        ("sine", "f8"),
        ("cosine", "f8"),
        ("sigma", "f8"),  # In radians, or 0 if it is the unknown scale.
        ("dof", "f8"),  # 0 for Gaussian errors.
        ("log_peak", "f8"),  # Of the density at a scale of 1, times the chance of this ray.
        ("log_floor", "f8"),  # The outliers' uniform density.
        ("weight", "f8"),  # The power of the bearing's likelihood: under 1 if it shares its error.
        ("max_range", "f8"),
        ("last", "f8"),
    ]
)

STUDENT, GAUSSIAN, LOG_NORMAL = range(3)
PRIOR = np.dtype(
    [
        ("kind", "f8"),
        ("x", "f8"),
        ("y", "f8"),
        ("size", "f8"),  # Student's scale, the Gaussian's deviation in x, or the median range.
        ("other", "f8"),  # The Gaussian's deviation in y, or the deviation of log range.
        ("farthest", "f8"),
        ("learns", "f8"),  # Whether any ray has the unknown scale.
        ("log_scale", "f8"),  # The middle of that scale's prior.
    ]
)

NEVER = -1e30  # A log density that float32 can still add to.
POSITION_DOF = 4.0  # Heavy tails, which still leave parallel bearings a mean and a variance.
SCALE_SPREAD = math.log(2.0)
LOG_SCALES = math.log(math.radians(1e-4)), math.log(math.radians(90.0))
# This share of the scale's prior is spread evenly over LOG_SCALES. It lets a precise instrument show itself
# within about eight bearings, while three that meet by luck do not pass for one.
ANY_SCALE = 0.02
_OUT_OF_RANGE = 50.0  # Finite, so that a group whose ranges do not overlap still gets a fix.


@kernel(nogil=True)
def log_density(rays: Any, priors: Any, xs: Array, ys: Array, log_scales: Array) -> Array:
    """At each point: the prior times the likelihood, per square metre and per radian of each bearing."""
    require(len(priors) == 1 and len(xs) == len(ys) == len(log_scales))
    total, mixed = np.empty(len(xs)), np.empty(len(xs), f32)
    _fill_position_prior(priors[0], xs, ys, total)
    if priors[0].learns:
        _add_scale_prior(priors[0].log_scale, log_scales, total)
    for index in range(len(rays)):
        ray = rays[index]
        if index == 0 or rays[index - 1].last:
            mixed[:] = ray.log_floor
        _mix_ray(ray, xs, ys, log_scales, mixed)
        if ray.last:
            x, y, weight, limit = ray.x, ray.y, ray.weight, ray.max_range**2
            for i in range(len(xs)):
                unheard = (xs[i] - x) ** 2 + (ys[i] - y) ** 2 > limit
                total[i] += weight * mixed[i] - (_OUT_OF_RANGE if unheard else 0.0)
    return total


@inlined
def _fill_position_prior(prior: Any, xs: Array, ys: Array, out: Array) -> None:
    x, y, size, other, limit = prior.x, prior.y, prior.size, prior.other, prior.farthest**2
    if prior.kind == GAUSSIAN:
        peak = -math.log(math.tau * size * other)
        for i in range(len(xs)):
            out[i] = peak - 0.5 * (((xs[i] - x) / size) ** 2 + ((ys[i] - y) / other) ** 2)
        return
    is_student, per_area = prior.kind == STUDENT, 1 / size**2
    peak = math.log(per_area / math.tau) - (0.0 if is_student else math.log(math.sqrt(math.tau) * other))
    curvature = f32(0.0 if is_student else 0.125 / other**2)
    for i in range(len(xs)):
        squared = (xs[i] - x) ** 2 + (ys[i] - y) ** 2
        relative = f32(squared * per_area + 1e-30)
        logged = log(ONE + relative * f32(1 / POSITION_DOF) if is_student else relative)
        fall = f32(POSITION_DOF / 2 + 1) * logged if is_student else logged + curvature * logged * logged
        out[i] = peak - fall if squared < limit else NEVER


@inlined
def _add_scale_prior(middle: float, log_scales: Array, total: Array) -> None:
    peak = f32((1 - ANY_SCALE) / (SCALE_SPREAD * math.sqrt(math.tau)))
    floor = f32(ANY_SCALE / (LOG_SCALES[1] - LOG_SCALES[0]))
    for i in range(len(total)):
        z = f32((log_scales[i] - middle) * (1 / SCALE_SPREAD))
        allowed = (log_scales[i] >= LOG_SCALES[0]) & (log_scales[i] <= LOG_SCALES[1])
        total[i] += log(peak * exp(-HALF * z * z) + floor) if allowed else f32(NEVER)


@inlined
def _mix_ray(ray: Any, xs: Array, ys: Array, log_scales: Array, mixed: Array) -> None:
    """Add this ray's density to those of its bearing's other rays, in logarithms."""
    x, y, sine, cosine = ray.x, ray.y, ray.sine, ray.cosine
    learns, stated = ray.sigma == 0, f32(math.log(ray.sigma) if ray.sigma else 0.0)
    peak, dof = f32(ray.log_peak), f32(ray.dof)
    per_dof, power = ONE / max(dof, ONE), -HALF * (dof + ONE)
    across, along, log_sigmas = np.empty_like(mixed), np.empty_like(mixed), np.empty_like(mixed)
    for i in range(len(xs)):
        east, north = xs[i] - x, ys[i] - y
        across[i], along[i] = east * cosine - north * sine, east * sine + north * cosine
        log_sigmas[i] = (log_scales[i] if log_scales[i] > -20 else -20.0) if learns else stated
    for i in range(len(xs)):  # Apart from the float64 loop, this one takes twice as many points at a time.
        residual, log_sigma = atan2(across[i], along[i]), log_sigmas[i]
        z = residual * exp(-log_sigma)
        fall = power * log(ONE + z * z * per_dof) if dof > ZERO else -HALF * z * z
        mixed[i] = log_sum(peak - log_sigma + fall, mixed[i])[0]
