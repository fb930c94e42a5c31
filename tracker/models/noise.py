"""What a sensor's errors look like, and the likelihood of a bearing.

An error is a constant bias, plus a Gauss-Markov part that persists, plus a white part. The first two are
integrated out by a Kalman filter: each particle carries their means for each sensor, and all share the
covariance. The innovation is Student or Gaussian, mixed with a uniform share of outliers, and it moves the
means only as far as it is believed. Every density is per radian.
"""

import math

import msgspec
import numpy as np
from numpy import float32 as f32

from tracker.config.tracking import Sensor
from tracker.filters.model import Array
from tracker.kernels.compiling import inlined, require
from tracker.kernels.maths import HALF, ONE, PI, ZERO, atan2, log, log_sum, wrap
from tracker.models.frames import Look, Place
from tracker.models.motion import X, Y

REMEMBERED_SENSORS = 16
(
    SINE, COSINE, ALONG, ACROSS, PRECISION, PEAK, PLAIN, DOF, FLOOR, BEHIND, RANGE_SQUARED,
    ROW, FRESH, PERSISTENCE, BIAS_GAIN, DRIFT_GAIN,
) = range(16)  # fmt: skip
_NEVER = -1e30


class Memory(msgspec.Struct, frozen=True, gc=False):
    """The shared covariance of one sensor's bias and drift, whose means sit in `row` and the next."""

    row: int
    time: float
    bias: float
    cross: float
    drift: float


class Noise:
    """One sensor's settings, with the defaults of its kind of noise filled in."""

    def __init__(self, settings: Sensor) -> None:
        robust = settings.noise == "robust"
        self.settings = settings
        self.dof = 0.0 if settings.noise == "gaussian" else settings.dof
        self.outlier_rate = _given(settings.outlier_rate, 0.02 if robust else 0.0)
        self.correlated_share = _given(
            settings.correlated_share, 0.5 if robust or settings.correlation_s else 0.0
        )
        self.correlation_s = settings.correlation_s or 10.0
        self.bias_std = math.radians(_given(settings.bias_std_deg, settings.sigma_deg / 4 if robust else 0.0))
        self.remembers = self.correlated_share > 0 or self.bias_std > 0
        self.plain = not (self.dof or self.outlier_rate or settings.front_back or settings.max_range_m)

    def spread(self, sigma: float) -> float:
        """The scale of one error when nothing is known of the earlier ones."""
        return math.hypot(sigma, self.bias_std)

    def remember(
        self, memory: Memory | None, row: int, time: float, sigma: float
    ) -> tuple[Memory, float, tuple[float, ...]]:
        """The Kalman step for one bearing: new covariance, innovation variance, and the kernel's terms."""
        persistent = self.correlated_share * sigma * sigma
        if memory is None:
            persistence, bias, cross, drift = 0.0, self.bias_std**2, 0.0, persistent
        else:
            persistence = math.exp((memory.time - time) / self.correlation_s)
            bias, cross = memory.bias, memory.cross * persistence
            drift = persistent + persistence**2 * (memory.drift - persistent)
        variance = bias + 2 * cross + drift + sigma * sigma - persistent
        bias_gain, drift_gain = (bias + cross) / variance, (cross + drift) / variance
        updated = Memory(
            row,
            time,
            bias - bias_gain * bias_gain * variance,
            cross - bias_gain * drift_gain * variance,
            drift - drift_gain * drift_gain * variance,
        )
        return updated, variance, (row, memory is None, persistence, bias_gain, drift_gain)

    def terms(self, look: Look, origin: Place, variance: float) -> tuple[float, ...]:
        """The kernel's terms from SINE to RANGE_SQUARED, for offsets from `origin`."""
        sine, cosine = math.sin(look.angle), math.cos(look.angle)
        east, north = origin[0] - look.x, origin[1] - look.y
        peak = -0.5 * math.log(2 * math.pi * variance)
        geometry = sine, cosine, east * sine + north * cosine, east * cosine - north * sine, 1 / variance
        if self.plain:
            return *geometry, peak, 1.0, 0.0, 0.0, 0.0, 0.0
        front_back, dof = self.settings.front_back, self.dof
        if dof:
            peak += math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) + 0.5 * math.log(2 / dof)
            # The tails beyond half a turn do not exist, so the rest must weigh more.
            edge = math.pi**2 / variance
            tail = (
                2
                * math.exp(peak)
                * (1 + edge / dof) ** (-(dof + 1) / 2)
                * math.pi
                * (dof + edge)
                / (dof * edge)
            )
            peak -= math.log1p(-min(tail, 0.5))
        peak += math.log1p(-self.outlier_rate) + math.log1p(-front_back)
        floor = math.log(self.outlier_rate) - math.log(2 * math.pi) if self.outlier_rate else _NEVER
        behind = math.log(front_back / (1 - front_back)) if front_back else 1.0
        return *geometry, peak, 0.0, dof, floor, behind, (self.settings.max_range_m or 1e18) ** 2


FORGETFUL: tuple[float, ...] = (-1.0, 0.0, 0.0, 0.0, 0.0)


def _given(value: float | None, default: float) -> float:
    return default if value is None else value


@inlined
def _bearing_residuals(states: Array, terms: Array, residuals: Array) -> None:
    """Measured less predicted. Turning each offset by the measured bearing leaves nothing to wrap."""
    xs, ys = states[X], states[Y]
    sine, cosine, along, across = terms[SINE], terms[COSINE], terms[ALONG], terms[ACROSS]
    for i in range(len(residuals)):
        residuals[i] = -atan2(xs[i] * cosine - ys[i] * sine + across, xs[i] * sine + ys[i] * cosine + along)


@inlined
def _weigh_robustly(states: Array, terms: Array, residuals: Array, log_weights: Array) -> None:
    """Leaves in `residuals` the part of each that is believed."""
    xs, ys = states[X], states[Y]
    sine, cosine, along, across = terms[SINE], terms[COSINE], terms[ALONG], terms[ACROSS]
    sensor_x, sensor_y = -along * sine - across * cosine, across * sine - along * cosine
    precision, peak, floor, behind = terms[PRECISION], terms[PEAK], terms[FLOOR], terms[BEHIND]
    student, range_squared = terms[DOF] > ZERO, terms[RANGE_SQUARED]
    per_dof = ONE / max(terms[DOF], ONE)
    power, mirror_from = -HALF * (terms[DOF] + ONE), HALF * PI if behind <= ZERO else f32(np.inf)
    for i in range(len(residuals)):
        mirrored = abs(residuals[i]) > mirror_from
        residual = residuals[i] - (PI if residuals[i] > ZERO else -PI) if mirrored else residuals[i]
        squared = residual * residual * precision
        stretch = ONE + squared * per_dof
        core = peak + (power * log(stretch) if student else -HALF * squared) + (behind if mirrored else ZERO)
        east, north = xs[i] - sensor_x, ys[i] - sensor_y
        core = core - f32(50) if east * east + north * north > range_squared else core
        total, believed = log_sum(core, floor)
        log_weights[i] += total
        residuals[i] = residual * believed * ((ONE + per_dof) / stretch if student else ONE)


@inlined
def weigh_bearing(states: Array, terms: Array, residuals: Array, log_weights: Array) -> None:
    """Add one bearing's log likelihood, and update the sensor's error rows. `residuals` is scratch."""
    _bearing_residuals(states, terms, residuals)
    require(-1 <= terms[ROW] < len(states) - 1)
    row = int(terms[ROW])
    biases, drifts = states[max(row, 0)], states[max(row, 0) + 1]
    if row >= 0:
        kept, persistence = ONE - terms[FRESH], terms[PERSISTENCE]
        for i in range(len(residuals)):
            biases[i] *= kept
            drifts[i] *= persistence
            residuals[i] = wrap(residuals[i] - biases[i] - drifts[i])
    if terms[PLAIN]:
        peak, curvature = terms[PEAK], -HALF * terms[PRECISION]
        for i in range(len(residuals)):
            log_weights[i] += peak + curvature * residuals[i] * residuals[i]
    else:
        _weigh_robustly(states, terms, residuals, log_weights)
    if row >= 0:
        bias_gain, drift_gain = terms[BIAS_GAIN], terms[DRIFT_GAIN]
        for i in range(len(residuals)):
            biases[i] += bias_gain * residuals[i]
            drifts[i] += drift_gain * residuals[i]
