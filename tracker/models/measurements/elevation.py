"""The elevation: its geometry, its gate, its terms and its likelihood, which is a density per radian.

Given a particle's place on the ground, an elevation is nearly linear in height. So it updates that particle's
own Kalman filter of height and climb (see `climbing`), and the innovation gives the weight.
"""

import math
from typing import NamedTuple

import msgspec
import numpy as np
from numpy import float32 as f32

from tracker.compiling.decorators import inlined
from tracker.filters.model import Array
from tracker.kernels.maths import HALF, ONE, ZERO, atan2, log, log_sum
from tracker.kernels.terms import record_type
from tracker.models.climbing import FARTHEST_M, VV, VZ, ZV, ZZ, KnownHeight, Z, bounded
from tracker.models.geodesy import Place
from tracker.models.measurements.bearing import MISS_DEVIATIONS, LineOfBearing
from tracker.models.measurements.measurement import Elevation
from tracker.models.measurements.noise import (
    ErrorFilters,
    ErrorTerms,
    SensorNoise,
    sensor_key,
    subtract_errors,
    update_errors,
)
from tracker.models.motion import LEAST, X, Y

_NEVER = -1e30  # A log density that float32 can still add to.
_LOG_UNIFORM = -math.log(math.pi)  # From straight down to straight up.
_ENDLESS_M, _HIDDEN = 1e30, f32(50)  # The penalty is finite, so that a hidden cloud keeps its weights.
_WIDEST_ARC = 1.5  # Radians round the Earth, within which the series hold. Nothing is seen from farther.
VAGUEST_RANGE = 0.5  # A range whose relative error is larger is no range, as for a crossing.
_WIDEST_DOUBT = 1e3  # Radians. On top of the sensor, the doubt of a height would overflow float32.
_STEEPEST = math.pi / 2 - 1e-3  # A ray that is steeper says nothing more of the height above a place.


class Sight(msgspec.Struct, frozen=True, gc=False):
    """The elevation of a scan's measurement number `index`, with its noise and any unseen error."""

    index: int
    sensor: str
    elevation: Elevation
    noise: SensorNoise
    unseen: float = 0.0


def seen_from(elevation: Elevation, range_m: float, z: float) -> tuple[float, float]:
    """How far out and how far up a target lies in the sensor's own level plane.

    `range_m` is along the ground, and `z` is above it.
    """
    if not (curvature := elevation.curvature):
        return range_m, z - elevation.z
    arc, radius = min(curvature * range_m, _WIDEST_ARC), 1 / curvature + z
    return radius * math.sin(arc), z - elevation.z - 2 * radius * math.sin(arc / 2) ** 2


def residual(elevation: Elevation, range_m: float, z: float) -> float:
    """Measured less the elevation of this point, in radians."""
    out, up = seen_from(elevation, range_m, z)
    return elevation.angle - math.atan2(up, out)


def slopes(elevation: Elevation, range_m: float, z: float) -> tuple[float, float]:
    """The radians that the elevation gains for a metre of range, and for a metre of height."""
    out, up = seen_from(elevation, range_m, z)
    squared = out * out + up * up + LEAST**2
    return -up / squared - elevation.curvature * out * out / squared, out / squared


def range_at(elevation: Elevation, error: float, known: KnownHeight) -> tuple[float, float] | None:
    """How far away the ray first reaches a known height, and the relative error of that, if it does."""
    rise, tangent = known.mean - elevation.z, math.tan(elevation.angle)
    if not rise or (squared := tangent * tangent + 2 * elevation.curvature * rise) <= 0:
        return None
    slope = math.copysign(math.sqrt(squared), rise)
    if (tangent + slope) * rise <= 0:
        return None
    range_m = max(2 * rise / (tangent + slope), LEAST)
    share = math.hypot(error * (1 + tangent * tangent), known.std / range_m) / abs(slope)
    return (range_m, share) if share < VAGUEST_RANGE else None


def farthest_m(sight: Sight, known: KnownHeight) -> float:
    """Where a ray that surely strikes the sea is deepest. It meets a known height again as it comes out."""
    own, dip = (
        sight.elevation,
        -math.tan(min(sight.elevation.angle + MISS_DEVIATIONS * sight.noise.spread, 0)),
    )
    strikes = dip * dip > 2 * own.curvature * (own.z - min(known.mean, 0.0)) > 0
    return min(-math.tan(own.angle) / own.curvature, _ENDLESS_M) if strikes else _ENDLESS_M


def range_line(sight: Sight, line: LineOfBearing, known: KnownHeight) -> LineOfBearing | None:
    """That range as a bearing from the side, which can start a track and guide proposals as any other."""
    if line.mirror or not (found := range_at(sight.elevation, sight.noise.spread, known)):
        return None
    (range_m, share), sine, cosine = found, math.sin(line.angle), math.cos(line.angle)
    x, y = line.x + range_m * (sine + cosine), line.y + range_m * (cosine - sine)
    return LineOfBearing(x, y, line.angle - math.pi / 2, noise=SensorNoise(white=share))


def misses(sight: Sight, line: LineOfBearing, position: Place, z: float, cov: Array) -> bool:
    """The gate, around a prediction whose x, y and z have this covariance."""
    range_m = line.range_m(*position) + LEAST
    by_range, by_height = slopes(sight.elevation, range_m, z)
    east, north = (position[0] - line.x) / range_m, (position[1] - line.y) / range_m
    gradient = np.array([by_range * east, by_range * north, by_height])
    variance = sight.noise.spread**2 + float(gradient @ cov @ gradient)
    return residual(sight.elevation, range_m, z) ** 2 > MISS_DEVIATIONS**2 * variance


class Terms(NamedTuple):
    """What the kernel needs of one elevation. The sensor's place is an offset, like the particles'."""

    x: float
    y: float
    z: float
    curvature: float
    origin_z: float
    angle: float
    sine: float  # Of the angle, held short of the vertical.
    cosine: float
    variance: float  # Of the innovation, but for the part that the particle's height adds.
    shared: float = 0.0  # Of the innovation, as the sensor's filter took it to be.
    log_peak: float = 0.0
    dof: float = 0.0
    log_floor: float = _NEVER
    errors: ErrorTerms = ErrorTerms()
    farthest_m: float = _ENDLESS_M  # The ray goes no farther.


TERMS = record_type(Terms)


def placing_terms(sight: Sight, line: LineOfBearing, origin: tuple[float, float, float]) -> Terms:
    """For an elevation that is the first word on the height."""
    own, spread = sight.elevation, sight.noise.spread
    steepest = max(min(math.pi / 2 - spread, _STEEPEST), 1.0)
    held = min(max(own.angle, -steepest), steepest)
    place = line.x - origin[0], line.y - origin[1], own.z - origin[2]
    return Terms(*place, own.curvature, origin[2], own.angle, math.sin(held), math.cos(held), spread**2)


def terms_of(
    sight: Sight, line: LineOfBearing, origin: tuple[float, float, float], filters: ErrorFilters, doubt: float
) -> Terms:
    """Brings the sensor's filter up to date. `doubt` is the variance that a usual height adds."""
    noise = sight.noise
    doubt = min(doubt, _WIDEST_DOUBT**2)
    shared, errors = filters.update(sensor_key(sight.sensor), noise, doubt)
    variance = max(shared - doubt, noise.white**2)
    return placing_terms(sight, line, origin)._replace(
        variance=variance,
        shared=shared,
        log_peak=noise.log_peak(variance),
        dof=noise.dof,
        log_floor=math.log(noise.outlier_rate) + _LOG_UNIFORM if noise.outlier_rate else _NEVER,
        errors=errors,
    )


@inlined
def _ground(states: Array, terms: Terms, outs: Array, drops: Array, on_rays: Array) -> None:
    """Each particle's range out in the sensor's level plane, its drop below it, and the ray's height there.

    The first two are for a target at height 0, and grow with its distance from the Earth's centre.
    """
    xs, ys, x, y, z = states[X], states[Y], terms.x, terms.y, terms.z
    curvature, sine, cosine = terms.curvature, terms.sine, terms.cosine
    lift = ONE + curvature * terms.origin_z
    for i in range(len(outs)):
        range_m = np.sqrt((xs[i] - x) * (xs[i] - x) + (ys[i] - y) * (ys[i] - y)) + f32(LEAST)
        range_m = min(range_m, FARTHEST_M)
        arc = min(curvature * range_m, f32(_WIDEST_ARC))
        squared = arc * arc
        out = range_m * (ONE - squared * (f32(1 / 6) - squared * f32(1 / 120)))
        drop = HALF * range_m * arc * (ONE - squared * (f32(1 / 12) - squared * f32(1 / 360)))
        rise = drop * cosine + out * sine
        outs[i], drops[i] = out, drop
        on_rays[i] = bounded((z * cosine + lift * rise) / max(cosine - curvature * rise, f32(1e-3)))


@inlined
def place(states: Array, heights: Array, terms: Terms, scratch: Array, log_weights: Array) -> None:
    """Put each particle on the ray. Every elevation was as likely as any other, so no range is favoured."""
    outs, on_rays = scratch[0], scratch[2]
    _ground(states, terms, outs, scratch[1], on_rays)
    spread = np.sqrt(terms.variance) / (terms.cosine * terms.cosine)
    for i in range(len(outs)):
        heights[Z, i], heights[ZZ, i] = on_rays[i], (spread * outs[i]) * (spread * outs[i])
        log_weights[i] += f32(_LOG_UNIFORM)


@inlined
def _linearise(heights: Array, terms: Terms, outs: Array, drops: Array, on_rays: Array) -> None:
    """Leave each particle's residual in `drops`, and its radians for a metre of height in `outs`.

    The tangent is taken near where the update will end: at the ray if the height is vague, else at the mean.
    """
    zs, variances = heights[Z], heights[ZZ]
    curvature, angle, sensor_z = terms.curvature, terms.angle, terms.z
    lift, spread = ONE + curvature * terms.origin_z, np.sqrt(terms.variance) / (terms.cosine * terms.cosine)
    for i in range(len(outs)):
        beam = spread * outs[i]
        step = (on_rays[i] - zs[i]) * (variances[i] / (variances[i] + beam * beam + f32(1e-30)))
        z = bounded(zs[i] + step)
        growth = lift + curvature * z
        out, up = growth * outs[i], z - sensor_z - growth * drops[i]
        slope = (out * (ONE - curvature * drops[i]) - up * curvature * outs[i]) / (out * out + up * up)
        steepest = f32(_WIDEST_DOUBT) / (np.sqrt(variances[i]) + f32(1e-6))
        slope = min(max(slope, -steepest), steepest)
        outs[i], drops[i] = slope, angle - atan2(up, out) + slope * step


@inlined
def weigh(states: Array, heights: Array, terms: Terms, scratch: Array, log_weights: Array) -> None:
    """Add one elevation's log likelihood, and update the heights and the sensor's error rows."""
    gradients, residuals, precisions, beliefs = scratch[0], scratch[1], scratch[2], scratch[3]
    _ground(states, terms, gradients, residuals, precisions)
    penalties, farthest = beliefs, terms.farthest_m  # The row is free until the beliefs are known.
    for i in range(len(gradients)):
        penalties[i] = _HIDDEN if gradients[i] > farthest else ZERO
    _linearise(heights, terms, gradients, residuals, precisions)
    subtract_errors(states, terms.errors, residuals)
    _weigh_innovations(heights[ZZ], terms, scratch, log_weights)
    _update(heights, gradients, residuals, precisions, beliefs)
    shared = terms.shared
    for i in range(len(residuals)):
        residuals[i] *= beliefs[i] * (precisions[i] * shared)
    update_errors(states, terms.errors, residuals)


@inlined
def _weigh_innovations(variances: Array, terms: Terms, scratch: Array, log_weights: Array) -> None:
    """Fills the chance that each is no outlier, and its precision once a Student tail has widened it.

    The row of those chances arrives holding each particle's penalty for being hidden.
    """
    gradients, residuals, precisions, beliefs = scratch[0], scratch[1], scratch[2], scratch[3]
    noise, peak, floor, student = terms.variance, terms.log_peak, terms.log_floor, terms.dof > ZERO
    per_dof, power = ONE / max(f32(terms.dof), ONE), -HALF * (terms.dof + ONE)
    for i in range(len(residuals)):
        doubt = gradients[i] * (gradients[i] * variances[i])
        squared = residuals[i] * residuals[i] / (noise + doubt)
        stretch = ONE + squared * per_dof
        core = peak - HALF * log(ONE + doubt / noise) + (power * log(stretch) if student else -HALF * squared)
        total, beliefs[i] = log_sum(core - beliefs[i], f32(floor))
        log_weights[i] += total
        precisions[i] = ONE / (doubt + noise * (max(stretch / (ONE + per_dof), ONE) if student else ONE))


@inlined
def _update(heights: Array, gradients: Array, residuals: Array, precisions: Array, beliefs: Array) -> None:
    """The moments of two outcomes: a Kalman update if the elevation is believed, and none if it is not."""
    zs, vzs, zzs, zvs, vvs = heights[Z], heights[VZ], heights[ZZ], heights[ZV], heights[VV]
    for i in range(len(zs)):
        z_cross, v_cross, believed = gradients[i] * zzs[i], gradients[i] * zvs[i], beliefs[i]
        pull = precisions[i] * residuals[i]
        zs[i] += believed * z_cross * pull
        vzs[i] += believed * v_cross * pull
        gained = believed * (precisions[i] - (ONE - believed) * pull * pull)
        # Rounding must not pass a vague height for an exact one.
        kept = max(ONE - gained * z_cross * gradients[i], f32(1e-6))
        vvs[i] = max(vvs[i] - gained * v_cross * v_cross, f32(1e-6) * vvs[i])
        zzs[i], zvs[i] = kept * zzs[i], kept * zvs[i]
