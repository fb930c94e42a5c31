"""How a target moves between two times.

A bearing depends on position alone, so velocity is integrated out exactly: a particle carries the mean of
its velocity given its path, and all share one variance. Each axis then needs one random number.

A manoeuvring target's noise is scaled by a speed of each particle's own. Its logarithm wanders around a
base, and the base is itself learned when the config gives no speed.
"""

import math
from typing import NamedTuple

import msgspec
import numpy as np
from numpy import float32 as f32

from tracker.filters.model import Array
from tracker.kernels.compiling import brief_kernel, inlined, require
from tracker.kernels.maths import exp
from tracker.kernels.records import record_type

X, Y, VX, VY, LOG_SPEED, BASE = range(6)
"""A particle's rows. Only a manoeuvring target has the last two. The sensors' errors follow."""
OWN_SPEED, DECAY_RATE, VELOCITY_VARIANCE = range(4, 7)
"""The rows that learned motion has in their place; see `regimes`."""

LOG_SPEED_LIMITS = f32(math.log(1e-4)), f32(math.log(1e4))  # From a glacier to a satellite.
LEAST = 1e-9  # Less than this many seconds, metres or metres a second counts as this, so nothing overflows.
_MANOEUVRES_PER_DECAY = 10.0  # A burst of speed passes well before the velocity that it caused is forgotten.
_LEARNING = 0.3  # The share of a jolt that the base keeps, so that only lasting changes of speed move it far.


class Transition(NamedTuple):
    """One axis over one gap: x' = x + reach v, v' = decay v, plus noise of the covariance xx, xv, vv."""

    reach: float = 0.0
    decay: float = 0.0
    xx: float = 0.0
    xv: float = 0.0
    vv: float = 0.0

    def given_position(self, variance: float) -> tuple[float, float, float]:
        """For one particle, whose position is exact and whose velocity has this variance.

        Returns the spread of its new position, its velocity's gain on the surprise, and the variance left.
        """
        position, cross = self.reach**2 * variance + self.xx, self.reach * self.decay * variance + self.xv
        gain = cross / position if position > 1e-60 else 0.0
        return math.sqrt(position), gain, max(self.decay**2 * variance + self.vv - gain * cross, 0.0)


class Regimes(msgspec.Struct, frozen=True, gc=False):
    """The scene as learned motion needs it: the usual range, or 0, and the usual speed in ranges a second."""

    pace: float = 0.0
    scale_m: float = 0.0
    scale_spread: float = 1.0  # Of the logarithm of the range.
    alone: bool = True  # One sensor has given all the bearings.
    crossed: bool = False  # Sensors have crossed their bearings, so the scale is measured.
    alert: bool = False  # Bearings missed from here on, so half the particles try a faster manoeuvre.


class MotionModel(msgspec.Struct, frozen=True, gc=False):
    """White acceleration of density `q`, on a velocity that decays in `decay_s` and starts within `speed`.

    When manoeuvring, `q` and `speed` are in units of each particle's own speed. Its logarithm has the spread
    `agility` around a base. The base starts at `log_speed`, or is learned if that is None.
    """

    q: float
    speed: float
    decay_s: float
    still: bool
    manoeuvring: bool
    agility: float
    log_speed: float | None
    regimes: Regimes | None = None  # With these, each particle has its own motion, and the rest is unused.

    @property
    def rows(self) -> int:
        return VELOCITY_VARIANCE + 1 if self.regimes else BASE + 1 if self.manoeuvring else VY + 1

    def transition(self, gap_s: float) -> Transition:
        """The exact discretisation of white acceleration, with any Ornstein-Uhlenbeck decay."""
        if self.still:
            return Transition()
        q, u = self.q, gap_s / self.decay_s
        lost = -math.expm1(-u)
        reach = gap_s * lost / u if u > 0 else gap_s
        # The closed form cancels to nothing for a short gap, so its series stands in.
        shape = (
            1 / 3 - u / 4 + 7 * u * u / 60 - u**3 / 24 if u < 0.01 else (u - lost - lost * lost / 2) / u**3
        )
        return Transition(
            reach, 1 - lost, q * gap_s**3 * shape, q * reach * reach / 2, q * reach * (1 - lost / 2)
        )

    def wander(self, gap_s: float) -> "Wander":
        if not self.manoeuvring:
            return Wander()
        kept, learning = (
            math.exp(-_MANOEUVRES_PER_DECAY * gap_s / self.decay_s),
            _LEARNING * (self.log_speed is None),
        )
        return Wander(True, kept, self.agility * math.sqrt(1 - kept * kept), learning)


class Wander(NamedTuple):
    """How each particle's log speed moves over one gap."""

    active: bool = False
    kept: float = 0.0  # The share that stays of its excess over the base.
    jolt: float = 0.0  # The spread of its random change.
    learning: float = 0.0  # The share of that change that the base takes.


class MotionTerms(NamedTuple):
    """What the kernel needs to move particles over one gap. The defaults move nothing."""

    reach: float = 0.0
    spread: float = 0.0  # Of the new position, given the old one.
    decay: float = 1.0
    gain: float = 0.0  # Of the velocity, on the surprise in the new position.
    shift_x: float = 0.0  # The parent's origin, as an offset from this step's.
    shift_y: float = 0.0
    wander: Wander = Wander()


MOTION_TERMS = record_type(MotionTerms)


def predicted_cov(transition: Transition, cov: Array, speed: float) -> Array:
    """F P F' + speed^2 Q: the covariance of x, y, vx and vy after a gap. A `speed` of 0 adds no noise."""
    result = np.empty((4, 4))
    predict_cov(*transition, cov, speed, result)
    return result


@brief_kernel
def predict_cov(
    reach: float, decay: float, xx: float, xv: float, vv: float, cov: Array, speed: float, result: Array
) -> None:
    """`predicted_cov` for kernels. Passing a tuple in, or a new array out, would double its cost."""
    require(cov.shape == result.shape == (4, 4))
    for a, b in np.ndindex(2, 2):
        va, vb, noise = a + VX, b + VX, speed * speed if a == b else 0.0
        result[a, b] = cov[a, b] + reach * (cov[a, vb] + cov[va, b] + reach * cov[va, vb]) + noise * xx
        result[a, vb] = result[vb, a] = decay * (cov[a, vb] + reach * cov[va, vb]) + noise * xv
        result[va, vb] = decay * decay * cov[va, vb] + noise * vv


@inlined
def vary_speed(states: Array, jolts: Array, wander: Wander, speeds: Array) -> None:
    """Move each particle's log speed by a row of noise, and fill `speeds`."""
    log_speeds, bases, (slowest, fastest) = states[LOG_SPEED], states[BASE], LOG_SPEED_LIMITS
    kept, size, learning = wander.kept, wander.jolt, wander.learning
    for i in range(len(jolts)):
        jolt = size * jolts[i]
        log_speed = min(max(bases[i] + kept * (log_speeds[i] - bases[i]) + jolt, slowest), fastest)
        log_speeds[i], bases[i] = log_speed, min(max(bases[i] + learning * jolt, slowest), fastest)
        speeds[i] = exp(log_speed)


@inlined
def advance(positions: Array, velocities: Array, noise: Array, terms: MotionTerms, shift: float) -> None:
    """Move one axis. `noise` is already scaled by each particle's speed."""
    reach, spread, decay, gain = terms.reach, terms.spread, terms.decay, terms.gain
    for i in range(len(noise)):
        surprise = spread * noise[i]
        positions[i] += reach * velocities[i] + shift + surprise
        velocities[i] = decay * velocities[i] + gain * surprise
