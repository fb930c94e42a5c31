"""The log posterior density of a still target's position, and of the logarithm of the error scale."""

import math

import numpy as np
from numpy import float32 as f32

from tracker.compiling.decorators import inlined, kernel, require
from tracker.compiling.records import Record, Table, table
from tracker.filters.model import Array
from tracker.kernels.maths import HALF, ONE, exp, log, log_sum
from tracker.models import geometry, kinds
from tracker.models.kinds.shared import RESIDUAL, SCRATCH_ROWS, Detection, Terms
from tracker.models.noise import NEVER, OUT_OF_RANGE, log_shape

STUDENT, GAUSSIAN, LOG_NORMAL = range(3)
POSITION_DOF = 4.0  # Heavy tails, which still leave parallel bearings a mean and a variance.
SCALE_SPREAD = math.log(2.0)
LOG_SCALES = math.log(math.radians(1e-4)), math.log(math.radians(90.0))
# This share of the scale's prior is spread evenly over LOG_SCALES. It lets a precise instrument show itself
# within about eight bearings, while three that meet by luck do not pass for one.
ANY_SCALE = 0.02
WAYS = 4  # A bearing may mean itself, its mirror image, or the opposite of either.


class Factor(Record):
    """One bearing's factor in the likelihood."""

    detection: Detection
    learns: bool  # Its error has the unknown scale, in place of the detection's.
    weight: float = 1.0  # Its power: under 1 if it shares its error.
    log_peak: float  # At a scale of 1. Tails are not cut at half a turn, since each particle has its scale.
    log_floor: float  # The outliers' uniform density.
    shared: float  # The deviation of the error that all bearings share; negative if it follows the scale.
    place_sigma: float  # What the error of its sensor's place adds to its scale.


class Prior(Record):
    """On the position."""

    kind: int
    x: float
    y: float
    size: float  # Student's scale, the Gaussian's deviation in x, or the median range.
    other: float  # The Gaussian's deviation in y, or the deviation of log range.


class Density(Record):
    """One group's posterior."""

    factors: Table[Factor] = table()
    prior: Prior
    farthest: float
    learns: bool  # Whether any factor has the unknown scale.
    log_scale: float  # The middle of that scale's prior.
    ways: int  # `WAYS` if any bearing is ambiguous, or else 1.
    terms: Terms  # These three are scratch space, since kernels cannot make records.
    first: Detection
    second: Detection


@inlined
def way_of(detection: Detection, way: int) -> tuple[float, float]:
    """One of the values that a detection may mean, and its chance."""
    mirrored, behind, back = way % 2, way // 2, detection.noise.front_back
    chance = (0.5 if detection.mirror else 1.0 - mirrored) * (back if behind else 1 - back)
    return detection.value + mirrored * detection.mirror + behind * math.pi, chance


@kernel(nogil=True)
def residuals_at(density: Density, x: float, y: float) -> Array:
    residuals = np.empty(len(density.factors))
    for index in range(len(residuals)):
        own = density.factors[index].detection
        residuals[index] = geometry.residual(own, x, y, 0.0, own.noise.front_back > 0)
    return residuals


@kernel(nogil=True)
def log_density(density: Density, xs: Array, ys: Array, log_scales: Array) -> Array:
    """At each point: the prior times the likelihood, per square metre and per radian of each bearing."""
    require(len(xs) == len(ys) == len(log_scales))
    total, mixed, log_sigmas = np.empty(len(xs)), np.empty(len(xs), f32), np.empty(len(xs), f32)
    offsets, scratch = np.empty((2, len(xs)), f32), np.empty((SCRATCH_ROWS, len(xs)), f32)
    _fill_position_prior(density.prior, density.farthest**2, xs, ys, total)
    if density.learns:
        _add_scale_prior(density.log_scale, log_scales, total)
    terms, easts, norths = density.terms, offsets[0], offsets[1]
    for factor in density.factors:
        own, learns, weight = factor.detection, factor.learns, factor.weight
        x, y, stated, limit = own.x, own.y, math.log(own.sigma), f32(own.noise.max_range_m or np.inf) ** 2
        for i in range(len(xs)):  # From its own sensor, float32 holds a direction to 1e-7 at any range.
            easts[i], norths[i] = xs[i] - x, ys[i] - y
            log_sigmas[i] = (log_scales[i] if log_scales[i] > -20 else -20.0) if learns else stated
        added = f32(factor.place_sigma**2)
        if added > 0:
            for i in range(len(xs)):
                log_sigmas[i] = HALF * log(exp(log_sigmas[i] + log_sigmas[i]) + added)
        terms.kind, terms.detection = own.kind, own
        terms.detection.x = terms.detection.y = 0.0
        mixed[:] = factor.log_floor
        for way in range(density.ways):
            terms.detection.value, chance = way_of(own, way)
            if chance:
                kinds.fill_residuals(terms, offsets, scratch)
                peak = f32(factor.log_peak + math.log(chance))
                _mix(peak, f32(own.noise.dof), scratch[RESIDUAL], log_sigmas, mixed)
        for i in range(len(xs)):
            total[i] += weight * mixed[i] - OUT_OF_RANGE * (easts[i] ** 2 + norths[i] ** 2 > limit)
    return total


@inlined
def _fill_position_prior(prior: Prior, limit: float, xs: Array, ys: Array, out: Array) -> None:
    x, y, size, other = prior.x, prior.y, prior.size, prior.other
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
def _mix(peak: f32, dof: f32, residuals: Array, log_sigmas: Array, mixed: Array) -> None:
    """Add one way's density to those of the others, in logarithms."""
    for i in range(len(mixed)):
        z = residuals[i] * exp(-log_sigmas[i])
        mixed[i] = log_sum(peak - log_sigmas[i] + log_shape(z * z, dof)[0], mixed[i])[0]
