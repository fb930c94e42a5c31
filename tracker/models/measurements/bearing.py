"""The bearing: its residual, its gate, its terms and its likelihood, which is a density per radian."""

import math
from typing import NamedTuple

import msgspec
import numpy as np
from numpy import float32 as f32

from tracker.filters.model import Array
from tracker.kernels.compiling import inlined
from tracker.kernels.maths import HALF, ONE, PI, ZERO, atan2, log, log_sum, wrap
from tracker.kernels.records import record_type
from tracker.models.geodesy import Place, project_sensor
from tracker.models.measurements.measurement import Measurement
from tracker.models.measurements.noise import (
    ErrorFilters,
    ErrorTerms,
    SensorNoise,
    subtract_errors,
    update_errors,
)
from tracker.models.motion import X, Y

MISS_DEVIATIONS = 4.0  # A Gaussian error passes this once in 16,000 times, so a miss is hardly ever chance.
_NEVER = -1e30  # A log density that float32 can still add to.
_OUT_OF_RANGE = f32(50)  # A finite penalty, so that a cloud wholly out of range keeps its weights.
_EXACT, _LOG_TAU = SensorNoise(), math.log(math.tau)


class LineOfBearing(msgspec.Struct, frozen=True, gc=False):
    """A measurement in a plane: the sensor's x and y, and the angle clockwise from the plane's +y."""

    x: float
    y: float
    angle: float
    noise: SensorNoise
    mirror: float = 0.0  # As the measurement's.

    @classmethod
    def of(
        cls, measurement: Measurement, centre: Place | None, noise: SensorNoise = _EXACT
    ) -> "LineOfBearing":
        """In the plane around `centre`, which is None for a planar track."""
        x, y, turn = (
            (*measurement.place, 0.0) if centre is None else project_sensor(centre, measurement.place)
        )
        return cls(x, y, measurement.angle + turn, noise, measurement.mirror)

    def residual(self, x: float, y: float, period: float = math.tau) -> float:
        """Measured less the direction of this point, in radians. A mirror's nearer side counts."""
        residual = math.remainder(self.angle - math.atan2(x - self.x, y - self.y), period)
        return (
            min(residual, -math.remainder(residual + self.mirror, period), key=abs)
            if self.mirror
            else residual
        )

    def range_m(self, x: float, y: float) -> float:
        return math.hypot(x - self.x, y - self.y)


def misses(measurement: Measurement, line: LineOfBearing, position: Place, cov: Array) -> bool:
    """The gate: whether the bearing lies far outside the spread of a prediction and of its own noise."""
    east, north = position[0] - line.x, position[1] - line.y
    squared = east * east + north * north + 1e-30
    across = north * north * cov.item(X, X) - 2 * east * north * cov.item(X, Y) + east * east * cov.item(Y, Y)
    residual = line.residual(*position, math.pi if line.noise.front_back else math.tau)
    return residual * residual > MISS_DEVIATIONS**2 * (line.noise.spread**2 + across / (squared * squared))


class Terms(NamedTuple):
    """What the kernel needs of one bearing."""

    sine: float  # Of the measured angle.
    cosine: float
    along: float  # The particles' origin, as seen along and across the line from the sensor.
    across: float
    precision: float  # Of the innovation.
    log_peak: float
    plain: bool  # The density is Gaussian, and the next four play no part.
    dof: float
    log_floor: float  # The outliers' uniform density.
    log_behind: float  # The odds that the bearing points the opposite way; above 0 if it never does.
    range_squared: float  # Beyond which the sensor cannot hear.
    errors: ErrorTerms
    mirror: float = 0.0


TERMS = record_type(Terms)


def terms_of(measurement: Measurement, line: LineOfBearing, origin: Place, filters: ErrorFilters) -> Terms:
    """For particles that are offsets from `origin`. Brings the sensor's filter up to date."""
    noise, sine, cosine = line.noise, math.sin(line.angle), math.cos(line.angle)
    east, north = origin[0] - line.x, origin[1] - line.y
    variance, errors = filters.update(measurement.sensor, noise)
    along, across = east * sine + north * cosine, east * cosine - north * sine
    behind, rate, range_m = noise.front_back, noise.outlier_rate, noise.max_range_m
    log_peak, plain = (
        noise.log_peak(variance) + math.log1p(-behind),
        not (noise.dof or rate or behind or range_m),
    )
    log_floor = math.log(rate) - _LOG_TAU if rate else _NEVER
    log_behind, range_squared = math.log(behind / (1 - behind)) if behind else 1.0, (range_m or 1e18) ** 2
    return Terms(
        sine, cosine, along, across, 1 / variance, log_peak, plain, noise.dof, log_floor, log_behind,
        range_squared, errors, line.mirror,
    )  # fmt: skip


@inlined
def weigh(states: Array, terms: Terms, residuals: Array, log_weights: Array) -> None:
    """Add one bearing's log likelihood, and update the sensor's error rows. `residuals` is scratch."""
    _fill_residuals(states, terms, residuals)
    subtract_errors(states, terms.errors, residuals)
    if terms.plain:
        peak, curvature = terms.log_peak, -HALF * terms.precision
        for i in range(len(residuals)):
            log_weights[i] += peak + curvature * residuals[i] * residuals[i]
    else:
        _weigh_robustly(states, terms, residuals, log_weights)
    update_errors(states, terms.errors, residuals)


@inlined
def _fill_residuals(states: Array, terms: Terms, residuals: Array) -> None:
    """Measured less predicted. Turning each offset by the measured bearing leaves nothing to wrap."""
    xs, ys = states[X], states[Y]
    sine, cosine, along, across = terms.sine, terms.cosine, terms.along, terms.across
    for i in range(len(residuals)):
        residuals[i] = -atan2(xs[i] * cosine - ys[i] * sine + across, xs[i] * sine + ys[i] * cosine + along)
    mirror = terms.mirror
    for i in range(len(residuals) if mirror else 0):  # On the other side an error turns the other way.
        other = -wrap(residuals[i] + mirror)
        residuals[i] = other if abs(other) < abs(residuals[i]) else residuals[i]


@inlined
def _weigh_robustly(states: Array, terms: Terms, residuals: Array, log_weights: Array) -> None:
    """Shrinks each residual to the part that is believed, so an outlier teaches nothing of the sensor."""
    xs, ys = states[X], states[Y]
    sine, cosine, along, across = terms.sine, terms.cosine, terms.along, terms.across
    sensor_x, sensor_y = -along * sine - across * cosine, across * sine - along * cosine
    precision, peak, floor, behind = terms.precision, terms.log_peak, terms.log_floor, terms.log_behind
    student, range_squared = terms.dof > ZERO, terms.range_squared
    per_dof = ONE / max(f32(terms.dof), ONE)
    power, mirror_from = -HALF * (terms.dof + ONE), HALF * PI if behind <= ZERO else f32(np.inf)
    for i in range(len(residuals)):
        mirrored = abs(residuals[i]) > mirror_from
        residual = residuals[i] - (PI if residuals[i] > ZERO else -PI) if mirrored else residuals[i]
        squared = residual * residual * precision
        stretch = ONE + squared * per_dof
        core = peak + (power * log(stretch) if student else -HALF * squared) + (behind if mirrored else ZERO)
        east, north = xs[i] - sensor_x, ys[i] - sensor_y
        core = core - _OUT_OF_RANGE if east * east + north * north > range_squared else core
        total, believed = log_sum(core, f32(floor))
        log_weights[i] += total
        residuals[i] = residual * believed * ((ONE + per_dof) / stretch if student else ONE)
