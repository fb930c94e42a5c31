"""What a sensor's errors look like, whatever the kind of measurement.

An error is a constant bias, plus a Gauss-Markov part that persists, plus a white part. The first two are
integrated out by a Kalman filter: each particle carries their means for each sensor in two rows, and all
particles share the covariance. What is left of a residual is the innovation. It is Student or Gaussian,
mixed with a uniform share of outliers.
"""

import hashlib
import math
from typing import NamedTuple

from numpy import float32 as f32

from tracker.compiling.arrays import clear
from tracker.compiling.decorators import inlined, require, subroutine
from tracker.compiling.records import Record, Table, table
from tracker.filters.model import Array
from tracker.kernels.maths import HALF, ONE, ZERO, log, wrap

REMEMBERED_SENSORS = 16  # Of each kind, at two rows each. Beyond these, the longest silent is forgotten.
_VAST = 1e9
NEVER = -1e30  # A log density that float32 can still add to.
OUT_OF_RANGE = f32(50)  # A finite loss of log weight, so that a cloud wholly out of range keeps its weights.


def sensor_key(name: str) -> int:
    """The number that kernels know a sensor by."""
    digest = hashlib.blake2b(name.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


class SensorNoise(Record):
    """The errors of one measurement. `white`, `persistent` and `bias` are scales in its unit."""

    white: float
    persistent: float
    bias: float  # It counts only when the sensor is first heard, as the prior of its bias.
    correlation_s: float = math.inf  # Over which the persistent part is forgotten.
    dof: float  # Of the Student innovation, or 0 for a Gaussian one.
    outlier_rate: float
    front_back: float  # The chance that a bearing points the opposite way.
    max_range_m: float  # 0 for no limit.
    bias_s: float = math.inf  # Over which a learned bias is forgotten.
    learned: bool  # The scales change as more is learned, and the particles' errors must follow.
    unseen: float  # The scale of a further error that no particle carries; see `unseen_error`.
    place_m: float  # The error of the sensor's place, along each axis.

    @property
    @subroutine
    def spread(self) -> float:
        """The scale of one error when nothing is known of the earlier ones."""
        return math.sqrt(self.white**2 + self.persistent**2 + self.bias**2)

    @property
    @subroutine
    def is_remembered(self) -> bool:
        return self.persistent > 0 or self.bias > 0

    @subroutine
    def log_peak(self, variance: float, period: float) -> float:
        """The log density of an innovation of zero that is no outlier."""
        peak, dof = -0.5 * math.log(2 * math.pi * variance), self.dof
        if dof:
            peak += math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) + 0.5 * math.log(2 / dof)
        if dof and period:  # The tails beyond half a period do not exist, so the rest must weigh more.
            edge = (period / 2) ** 2 / variance
            at_edge = math.exp(peak) * (1 + edge / dof) ** (-(dof + 1) / 2)
            peak -= math.log1p(-min(at_edge * period * (dof + edge) / (dof * edge), 0.5))
        return peak + math.log1p(-self.outlier_rate)


@inlined
def log_shape(squared: f32, dof: f32) -> tuple[f32, f32]:
    """Student's log density, less its peak, at so many squared deviations. With no `dof`, a Gaussian's.

    Also returns the weight that such a residual has in least squares.
    """
    per_dof = ONE / max(dof, ONE)
    stretch = ONE + squared * per_dof
    if dof > ZERO:
        return -HALF * (dof + ONE) * log(stretch), (ONE + per_dof) / stretch
    return -HALF * squared, ONE


class SensorModel(Record):
    """What is stated of one sensor's noise in one kind, and what is left to be learned."""

    key: int
    kind: int
    noise: SensorNoise
    learns: bool
    robust: bool
    states_bias: bool
    states_share: bool  # Of the error that persists.
    correlation_s: float  # 0 if it is not stated.
    unseen: float  # In radians; negative if it is not stated.


class ErrorState(Record):
    """The shared covariance of a sensor's bias and persistent error. The means are in `row` and the next."""

    sensor: int
    kind: int
    row: int
    time: float
    bias: float
    cross: float
    persistent: float
    learned: bool  # Whether the next two hold: the scales that it was last given.
    bias_scale: float
    persistent_scale: float


class ErrorTerms(NamedTuple):
    """One Kalman step for the means in `row` and the next. With no row, the sensor's errors are white."""

    row: int = -1
    bias_kept: float = 0.0  # 0 when the sensor is new, since its rows may have been another's.
    persistent_kept: float = 0.0
    bias_gain: float = 0.0
    persistent_gain: float = 0.0


class ErrorFilters(Record):
    """Each remembered sensor's state at `time`, the latest heard last."""

    end_row: int  # Of a particle. Rows are handed out as they are first needed.
    time: float
    states: Table[ErrorState] = table()

    @subroutine
    def update(self, sensor: int, kind: int, noise: SensorNoise, doubt: float) -> tuple[float, ErrorTerms]:
        """Take in one measurement. Returns the variance of its innovation, and the kernel's terms.

        `doubt` is the variance of whatever else a particle predicts without being sure of it.
        """
        if not noise.is_remembered:
            return noise.white**2 + doubt, ErrorTerms(-1, 0.0, 0.0, 0.0, 0.0)
        state, is_new = self._heard(sensor, kind)
        bias_kept, kept, bias, cross, persistent = 0.0, 0.0, noise.bias**2, 0.0, noise.persistent**2
        if not is_new:
            gap_s = self.time - state.time
            old_bias = state.bias_scale if state.learned else noise.bias
            old_persistent = state.persistent_scale if state.learned else noise.persistent
            kept = math.exp(-gap_s / noise.correlation_s) * _shrunk(old_persistent, noise.persistent)
            bias_kept = math.exp(-gap_s / noise.bias_s) * _shrunk(old_bias, noise.bias)
            bias = bias + bias_kept**2 * (state.bias - old_bias**2) if state.learned else state.bias
            cross = state.cross * kept * bias_kept
            persistent += kept**2 * (state.persistent - old_persistent**2)
        variance = bias + 2 * cross + persistent + noise.white**2 + doubt
        bias_gain, persistent_gain = (bias + cross) / variance, (cross + persistent) / variance
        state.bias = bias - bias_gain * bias_gain * variance
        state.cross = cross - bias_gain * persistent_gain * variance
        state.persistent = persistent - persistent_gain * persistent_gain * variance
        state.time, state.learned = self.time, noise.learned
        state.bias_scale, state.persistent_scale = noise.bias, noise.persistent
        return variance, ErrorTerms(state.row, bias_kept, kept, bias_gain, persistent_gain)

    def forget(self) -> None:
        """Start each sensor's errors afresh at its next measurement: `_shrunk` keeps none of a vast one."""
        for state in self.states:
            state.learned, state.bias_scale, state.persistent_scale = True, _VAST, _VAST

    @subroutine
    def _heard(self, sensor: int, kind: int) -> tuple[ErrorState, bool]:
        """Move a sensor's state to the end. A new sensor gets new rows, or those of the longest silent."""
        states, own, silent, alike = self.states, -1, -1, 0
        for index in range(len(states) - 1, -1, -1):
            if states[index].kind == kind:
                own, silent, alike = index if states[index].sensor == sensor else own, index, alike + 1
        state = states.add()
        if own >= 0:
            states[-1] = states[own]
            states.remove(own)
            return states[-1], False
        clear(state)
        state.sensor, state.kind = sensor, kind
        if alike < REMEMBERED_SENSORS:
            state.row, self.end_row = self.end_row, self.end_row + 2
        else:
            state.row = states[silent].row
            states.remove(silent)
        return states[-1], True


@subroutine
def _shrunk(before: float, now: float) -> float:
    """What is kept of an error whose scale changes. A smaller error is taken to be a part of the larger."""
    return (now / before) ** 2 if now < before else 1.0


@inlined
def subtract_errors(states: Array, terms: ErrorTerms, period: f32, residuals: Array) -> None:
    """Predict each particle's bias and persistent error, and take them from its residual."""
    require(terms.row < len(states) - 1)
    if terms.row >= 0:
        biases, persistents = states[terms.row], states[terms.row + 1]
        bias_kept, persistent_kept = f32(terms.bias_kept), f32(terms.persistent_kept)
        for i in range(len(residuals)):
            biases[i] *= bias_kept
            persistents[i] *= persistent_kept
            residuals[i] = wrap(residuals[i] - biases[i] - persistents[i], period)


@inlined
def update_errors(states: Array, terms: ErrorTerms, innovations: Array) -> None:
    """The Kalman update that follows `subtract_errors`."""
    if terms.row >= 0:
        biases, persistents = states[terms.row], states[terms.row + 1]
        bias_gain, persistent_gain = f32(terms.bias_gain), f32(terms.persistent_gain)
        for i in range(len(innovations)):
            biases[i] += bias_gain * innovations[i]
            persistents[i] += persistent_gain * innovations[i]
