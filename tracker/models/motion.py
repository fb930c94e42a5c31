"""How a target moves between two times.

A bearing depends on position alone, so velocity is integrated out exactly: a particle carries the mean of
its velocity given its path, and all share one variance. Each axis then needs one random number.

A manoeuvring target's noise is scaled by a speed of each particle's own. Its logarithm wanders around a
base, and the base is itself learned when the config gives no speed.
"""

import math
from typing import NamedTuple

from numpy import float32 as f32

from tracker.config.tracking import Motion
from tracker.filters.model import Array
from tracker.kernels.compiling import inlined
from tracker.kernels.maths import exp

X, Y, VX, VY, LOG_SPEED, BASE = range(6)
REACH, SPREAD, DECAY, GAIN, SHIFT_X, SHIFT_Y, KEPT, JOLT, LEARNING, SCALED = range(10)
LOG_SPEED_LIMITS = f32(math.log(1e-4)), f32(math.log(1e4))

LEAST = 1e-9  # Less than this many seconds, metres or metres a second counts as this, so nothing overflows.
_DEFAULT_Q, _DEFAULT_SPEED, _DEFAULT_DECAY_S = 1.0, 10.0, 300.0
_MANOEUVRES_PER_DECAY = 10.0
_LEARNING = 0.3


class Drift(NamedTuple):
    """One axis over one gap: x' = x + reach v, v' = decay v, plus noise of this covariance."""

    reach: float
    decay: float
    xx: float
    xv: float
    vv: float


class Dynamics:
    """`[motion]` with its defaults filled in. When manoeuvring, `q` and `speed` are in units of own speed."""

    def __init__(self, settings: Motion) -> None:
        kind, q, speed = settings.kind, settings.q, settings.speed and max(settings.speed, LEAST)
        self.still, self.manoeuvring = kind == "still", kind == "manoeuvring"
        self.decay_s = (
            math.inf if kind == "constant_velocity" else max(settings.decay_s or _DEFAULT_DECAY_S, LEAST)
        )
        if kind == "constant_velocity":
            q = _DEFAULT_Q if q is None else q
        elif speed is None and q:
            speed = max(math.sqrt(q * self.decay_s / 2), LEAST)
        self.agility = settings.agility
        # Chosen so that the mean square of a particle's speed is the config's.
        self.log_speed = None if speed is None else math.log(speed) - self.agility**2
        self.speed = 0.0 if self.still else 1.0 if self.manoeuvring else speed or _DEFAULT_SPEED
        self.q = 2 * self.speed**2 / self.decay_s if q is None or self.manoeuvring else q
        self.rows = 6 if self.manoeuvring else 4

    def drift(self, gap_s: float) -> Drift:
        """The exact discretisation of white acceleration, with any Ornstein-Uhlenbeck decay."""
        if self.still:
            return Drift(0.0, 0.0, 0.0, 0.0, 0.0)
        q, u = self.q, gap_s / self.decay_s
        lost = -math.expm1(-u)
        reach = gap_s * lost / u if u > 0 else gap_s
        # The closed form cancels to nothing for a short gap, so its series stands in.
        shape = (
            1 / 3 - u / 4 + 7 * u * u / 60 - u**3 / 24 if u < 0.01 else (u - lost - lost * lost / 2) / u**3
        )
        return Drift(reach, 1 - lost, q * gap_s**3 * shape, q * reach * reach / 2, q * reach * (1 - lost / 2))

    def wander(self, gap_s: float) -> tuple[float, float, float]:
        """How much of its excess a log speed keeps, the size of its jolt, and the base's share of that."""
        kept = math.exp(-_MANOEUVRES_PER_DECAY * gap_s / self.decay_s)
        return kept, self.agility * math.sqrt(1 - kept * kept), _LEARNING if self.log_speed is None else 0.0


def condition(drift: Drift, variance: float) -> tuple[float, float, float]:
    """The spread of the new position, the velocity's gain on its surprise, and the variance that is left."""
    position = drift.reach**2 * variance + drift.xx
    cross = drift.reach * drift.decay * variance + drift.xv
    gain = cross / position if position > 1e-60 else 0.0
    return math.sqrt(position), gain, max(drift.decay**2 * variance + drift.vv - gain * cross, 0.0)


@inlined
def vary_speed(states: Array, noise: Array, motion: Array) -> None:
    """Move each particle's log speed. The noise row is left holding the speed."""
    log_speeds, bases, (slowest, fastest) = states[LOG_SPEED], states[BASE], LOG_SPEED_LIMITS
    kept, size, learning = motion[KEPT], motion[JOLT], motion[LEARNING]
    for i in range(len(noise)):
        jolt = size * noise[i]
        log_speed = min(max(bases[i] + kept * (log_speeds[i] - bases[i]) + jolt, slowest), fastest)
        log_speeds[i], bases[i] = log_speed, min(max(bases[i] + learning * jolt, slowest), fastest)
        noise[i] = exp(log_speed)


@inlined
def advance(positions: Array, velocities: Array, noise: Array, motion: Array, shift: f32) -> None:
    """One axis. `shift` moves the offsets from the parent's origin to this level's."""
    reach, spread, decay, gain = motion[REACH], motion[SPREAD], motion[DECAY], motion[GAIN]
    for i in range(len(noise)):
        surprise = spread * noise[i]
        positions[i] += reach * velocities[i] + shift + surprise
        velocities[i] = decay * velocities[i] + gain * surprise
