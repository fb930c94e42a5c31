"""What a sensor's errors in an angle look like, whatever the kind of measurement.

An error is a constant bias, plus a Gauss-Markov part that persists, plus a white part. The first two are
integrated out by a Kalman filter: each particle carries their means for each sensor in two rows, and all
particles share the covariance. What is left of a residual is the innovation. It is Student or Gaussian,
mixed with a uniform share of outliers.
"""

import functools
import math
from typing import NamedTuple

import msgspec

from tracker.filters.model import Array
from tracker.kernels.compiling import inlined, require
from tracker.kernels.maths import wrap

REMEMBERED_SENSORS = 16  # Each costs every particle two rows. Beyond these, the longest silent is forgotten.


class SensorNoise(msgspec.Struct, frozen=True, gc=False):
    """The errors of one measurement. `white`, `persistent` and `bias` are scales in radians."""

    white: float = 0.0
    persistent: float = 0.0
    bias: float = 0.0  # It counts only when the sensor is first heard, as the prior of its bias.
    correlation_s: float = math.inf  # Over which the persistent part is forgotten.
    dof: float = 0.0  # Of the Student innovation, or 0 for a Gaussian one.
    outlier_rate: float = 0.0
    front_back: float = 0.0  # The chance that a bearing points the opposite way.
    max_range_m: float | None = None
    bias_s: float = math.inf  # Over which a learned bias is forgotten.
    learned: bool = False  # The scales change as more is learned, and the particles' errors must follow.

    @property
    def spread(self) -> float:
        """The scale of one error when nothing is known of the earlier ones."""
        return math.hypot(self.white, self.persistent, self.bias)

    @property
    def is_remembered(self) -> bool:
        return self.persistent > 0 or self.bias > 0

    def log_peak(self, variance: float) -> float:
        """The log density, per radian, of an innovation of zero that is no outlier."""
        peak, dof = -0.5 * math.log(2 * math.pi * variance), self.dof
        if dof:
            peak += _log_student_over_normal(dof)
            # The tails beyond half a turn do not exist, so the rest must weigh more.
            edge = math.pi**2 / variance
            at_edge = math.exp(peak) * (1 + edge / dof) ** (-(dof + 1) / 2)
            peak -= math.log1p(-min(2 * at_edge * math.pi * (dof + edge) / (dof * edge), 0.5))
        return peak + math.log1p(-self.outlier_rate)


@functools.lru_cache(maxsize=64)
def _log_student_over_normal(dof: float) -> float:
    """Of their densities at zero."""
    return math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) + 0.5 * math.log(2 / dof)


class ErrorState(msgspec.Struct, frozen=True, gc=False):
    """The shared covariance of a sensor's bias and persistent error. The means are in `row` and the next."""

    row: int
    time: float
    bias: float
    cross: float
    persistent: float
    noise: SensorNoise | None = None  # The scales that it was last given, if they are learned.


class ErrorTerms(NamedTuple):
    """One Kalman step for the means in `row` and the next. With no row, the sensor's errors are white."""

    row: int = -1
    bias_kept: float = 0.0  # 0 when the sensor is new, since its rows may have been another's.
    persistent_kept: float = 0.0
    bias_gain: float = 0.0
    persistent_gain: float = 0.0


class ErrorFilters(msgspec.Struct, frozen=True):
    """Each remembered sensor's state at `time`, the latest heard last. Their rows start at `first_row`."""

    states: dict[str, ErrorState]
    first_row: int
    time: float

    @property
    def end_row(self) -> int:
        return self.first_row + 2 * len(self.states)

    def update(self, name: str, noise: SensorNoise, doubt: float = 0.0) -> tuple[float, ErrorTerms]:
        """Take in one measurement. Returns the variance of its innovation, and the kernel's terms.

        `doubt` is the variance of whatever else a particle predicts without being sure of it.
        """
        if not noise.is_remembered:
            return noise.white**2 + doubt, ErrorTerms()
        states, steady = self.states, noise.persistent**2
        if (state := states.pop(name, None)) is None:
            row = self.end_row if len(states) < REMEMBERED_SENSORS else states.pop(next(iter(states))).row
            bias_kept, kept, bias, cross, persistent = 0.0, 0.0, noise.bias**2, 0.0, steady
        else:
            row, gap_s, before = state.row, self.time - state.time, state.noise or noise
            kept = math.exp(-gap_s / noise.correlation_s) * _shrunk(before.persistent, noise.persistent)
            bias_kept = math.exp(-gap_s / noise.bias_s) * _shrunk(before.bias, noise.bias)
            bias = noise.bias**2 + bias_kept**2 * (state.bias - before.bias**2) if state.noise else state.bias
            cross, persistent = (
                state.cross * kept * bias_kept,
                steady + kept**2 * (state.persistent - before.persistent**2),
            )
        variance = bias + 2 * cross + persistent + noise.white**2 + doubt
        bias_gain, persistent_gain = (bias + cross) / variance, (cross + persistent) / variance
        states[name] = ErrorState(
            row,
            self.time,
            bias=bias - bias_gain * bias_gain * variance,
            cross=cross - bias_gain * persistent_gain * variance,
            persistent=persistent - persistent_gain * persistent_gain * variance,
            noise=noise if noise.learned else None,
        )
        return variance, ErrorTerms(row, bias_kept, kept, bias_gain, persistent_gain)


def _shrunk(before: float, now: float) -> float:
    """What is kept of an error whose scale changes. A smaller error is taken to be a part of the larger."""
    return (now / before) ** 2 if now < before else 1.0


@inlined
def subtract_errors(states: Array, terms: ErrorTerms, residuals: Array) -> None:
    """Predict each particle's bias and persistent error, and take them from its residual."""
    require(terms.row < len(states) - 1)
    if terms.row >= 0:
        biases, persistents = states[terms.row], states[terms.row + 1]
        bias_kept, persistent_kept = terms.bias_kept, terms.persistent_kept
        for i in range(len(residuals)):
            biases[i] *= bias_kept
            persistents[i] *= persistent_kept
            residuals[i] = wrap(residuals[i] - biases[i] - persistents[i])


@inlined
def update_errors(states: Array, terms: ErrorTerms, innovations: Array) -> None:
    """The Kalman update that follows `subtract_errors`."""
    if terms.row >= 0:
        biases, persistents = states[terms.row], states[terms.row + 1]
        bias_gain, persistent_gain = terms.bias_gain, terms.persistent_gain
        for i in range(len(innovations)):
            biases[i] += bias_gain * innovations[i]
            persistents[i] += persistent_gain * innovations[i]
