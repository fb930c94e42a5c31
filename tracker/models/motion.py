"""How a target moves between two times.

A bearing depends on position alone, so velocity is integrated out exactly: a particle carries the mean of
its velocity given its path, and all share one variance. Each axis then needs one random number.

A manoeuvring target's noise is scaled by a speed of each particle's own. Its logarithm wanders around a
base, and the base is itself learned when the config gives no speed.
"""

import math
from typing import NamedTuple

from numpy import float32 as f32

from tracker.compiling.decorators import inlined, require, subroutine
from tracker.compiling.records import Record, Single
from tracker.filters.model import Array
from tracker.kernels.maths import exp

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


@subroutine
def given_position(move: Transition, variance: float) -> tuple[float, float, float]:
    """For one particle, whose position is exact and whose velocity has this variance.

    Returns the spread of its new position, its velocity's gain on the surprise, and the variance left.
    """
    reach, decay, xx, xv, vv = move
    position, cross = reach * reach * variance + xx, reach * decay * variance + xv
    gain = cross / position if position > 1e-60 else 0.0
    return math.sqrt(position), gain, max(decay * decay * variance + vv - gain * cross, 0.0)


class Regimes(Record):
    """The scene as learned motion needs it: the usual range, or 0, and the usual speed in ranges a second."""

    pace: float
    scale_m: float
    scale_spread: float = 1.0  # Of the logarithm of the range.
    alone: bool = True  # One sensor has given all the bearings.
    crossed: bool  # Sensors have crossed their bearings, so the scale is measured.
    alert: bool  # Bearings missed from here on, so half the particles try a faster manoeuvre.


class Wander(Record):
    """How each particle's log speed moves over one gap."""

    active: bool
    kept: Single  # The share that stays of its excess over the base.
    jolt: Single  # The spread of its random change.
    learning: Single  # The share of that change that the base takes.


class MotionModel(Record):
    """White acceleration of density `q`, on a velocity that decays in `decay_s` and starts within `speed`.

    When manoeuvring, `q` and `speed` are in units of each particle's own speed. Its logarithm has the spread
    `agility` around a base. The base starts at `log_speed`, unless it `learns_speed`.
    """

    q: float
    speed: float
    decay_s: float
    still: bool
    manoeuvring: bool
    agility: float
    log_speed: float
    learns_speed: bool
    learned: bool  # Each particle has its own motion, and only `regimes` is used.
    regimes: Regimes

    @property
    @subroutine
    def rows(self) -> int:
        return VELOCITY_VARIANCE + 1 if self.learned else BASE + 1 if self.manoeuvring else VY + 1

    @subroutine
    def transition(self, gap_s: float) -> Transition:
        """The exact discretisation of white acceleration, with any Ornstein-Uhlenbeck decay."""
        if self.still:
            return Transition(0.0, 0.0, 0.0, 0.0, 0.0)
        q, u = self.q, gap_s / self.decay_s
        lost, cube = -math.expm1(-u), u * u * u
        reach = gap_s * lost / u if u > 0 else gap_s
        # The closed form cancels to nothing for a short gap, so its series stands in.
        shape = (
            1 / 3 - u / 4 + 7 * u * u / 60 - cube / 24 if u < 0.01 else (u - lost - lost * lost / 2) / cube
        )
        xx = q * gap_s * gap_s * gap_s * shape
        return Transition(reach, 1 - lost, xx, q * reach * reach / 2, q * reach * (1 - lost / 2))

    @subroutine
    def fill_wander(self, gap_s: float, wander: Wander) -> None:
        if self.manoeuvring:
            kept = math.exp(-_MANOEUVRES_PER_DECAY * gap_s / self.decay_s)
            wander.active, wander.kept, wander.jolt = True, kept, self.agility * math.sqrt(1 - kept * kept)
            wander.learning = _LEARNING * self.learns_speed


class MotionTerms(Record):
    """What the kernel needs to move particles over one gap."""

    reach: Single
    spread: Single  # Of the new position, given the old one.
    decay: Single
    gain: Single  # Of the velocity, on the surprise in the new position.
    shift_x: Single  # The parent's origin, as an offset from this step's.
    shift_y: Single
    wander: Wander


@subroutine
def predict_cov(move: Transition, cov: Array, speed: float, result: Array) -> None:
    """F P F' + speed^2 Q: the covariance of x, y, vx and vy after a gap. A `speed` of 0 adds no noise."""
    require(len(cov) == cov.shape[1] == len(result) == result.shape[1] == 4)
    reach, decay, xx, xv, vv = move
    for a in range(2):
        for b in range(2):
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
def advance(positions: Array, velocities: Array, noise: Array, terms: MotionTerms, shift: Single) -> None:
    """Move one axis. `noise` is already scaled by each particle's speed."""
    reach, spread, decay, gain = terms.reach, terms.spread, terms.decay, terms.gain
    for i in range(len(noise)):
        surprise = spread * noise[i]
        positions[i] += reach * velocities[i] + shift + surprise
        velocities[i] = decay * velocities[i] + gain * surprise
