"""The bearing: its residual, its gate, its terms and its likelihood, which is a density per radian."""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from tracker.compiling.decorators import inlined, subroutine
from tracker.compiling.records import Record, Single
from tracker.filters.model import Array
from tracker.kernels.maths import HALF, ONE, PI, ZERO, atan2, log, log_sum, wrap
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
_LOG_TAU = math.log(math.tau)


class Line(NamedTuple):
    """A sensor's place in a plane, and a bearing clockwise from that plane's +y."""

    x: float = 0.0
    y: float = 0.0
    angle: float = 0.0


class LineOfBearing(Record):
    """A measurement in a plane: the sensor's x and y, and the angle clockwise from the plane's +y."""

    x: float
    y: float
    angle: float
    mirror: float  # As the measurement's.
    noise: SensorNoise

    @classmethod
    def of(
        cls, measurement: Measurement, centre: Place | None, noise: SensorNoise | None = None
    ) -> "LineOfBearing":
        line = cls(*placed(measurement, centre), measurement.mirror)
        if noise is not None:
            line.noise = noise
        return line

    @subroutine
    def residual(self, x: float, y: float, period: float = math.tau) -> float:
        """Measured less the direction of this point, in radians. A mirror's nearer side counts."""
        residual = remainder(self.angle - math.atan2(x - self.x, y - self.y), period)
        other = -remainder(residual + self.mirror, period) if self.mirror else residual
        return other if abs(other) < abs(residual) else residual

    @subroutine
    def range_m(self, x: float, y: float) -> float:
        return math.hypot(x - self.x, y - self.y)


def placed(measurement: Measurement, centre: Place | None) -> Line:
    """In the plane around `centre`, which is None for a planar track."""
    if centre is None:
        return Line(*measurement.place, measurement.angle)
    x, y, turn = project_sensor(centre, measurement.place)
    return Line(x, y, measurement.angle + turn)


@subroutine
def remainder(angle: float, period: float) -> float:
    """As `math.remainder`, which kernels lack."""
    return angle if abs(angle) <= period / 2 else (angle + period / 2) % period - period / 2


@subroutine
def misses(line: LineOfBearing, x: float, y: float, cov: Array) -> bool:
    """The gate: whether the bearing lies far outside the spread of a prediction and of its own noise."""
    east, north = x - line.x, y - line.y
    squared = east * east + north * north + 1e-30
    across = north * north * cov[X, X] - 2 * east * north * cov[X, Y] + east * east * cov[Y, Y]
    residual = line.residual(x, y, math.pi if line.noise.front_back else math.tau)
    return residual * residual > MISS_DEVIATIONS**2 * (line.noise.spread**2 + across / (squared * squared))


class Terms(Record):
    """What the kernel needs of one bearing."""

    sine: Single  # Of the measured angle.
    cosine: Single
    along: Single  # The particles' origin, as seen along and across the line from the sensor.
    across: Single
    precision: Single  # Of the innovation.
    log_peak: Single
    plain: bool  # The density is Gaussian, and the next four play no part.
    dof: Single
    log_floor: Single  # The outliers' uniform density.
    log_behind: Single  # The odds that the bearing points the opposite way; above 0 if it never does.
    range_squared: Single  # Beyond which the sensor cannot hear.
    errors: ErrorTerms
    mirror: Single


@subroutine
def fill_terms(
    sensor: int, line: LineOfBearing, x: float, y: float, filters: ErrorFilters, terms: Terms
) -> None:
    """For particles that are offsets from (x, y). Brings the sensor's filter up to date."""
    noise, sine, cosine = line.noise, math.sin(line.angle), math.cos(line.angle)
    east, north = x - line.x, y - line.y
    variance, terms.errors = filters.update(sensor, noise, 0.0)
    behind, rate, range_m = noise.front_back, noise.outlier_rate, noise.max_range_m
    terms.sine, terms.cosine, terms.mirror = sine, cosine, line.mirror
    terms.along, terms.across = east * sine + north * cosine, east * cosine - north * sine
    terms.precision, terms.log_peak = 1 / variance, noise.log_peak(variance) + math.log1p(-behind)
    terms.plain, terms.dof = not (noise.dof or rate or behind or range_m), noise.dof
    terms.log_floor = math.log(rate) - _LOG_TAU if rate else _NEVER
    terms.log_behind = math.log(behind / (1 - behind)) if behind else 1.0
    terms.range_squared = (range_m or 1e18) ** 2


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
