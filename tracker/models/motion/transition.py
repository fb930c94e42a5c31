"""How a target moves between two times: white acceleration on a velocity that may decay (Ornstein-Uhlenbeck).

Measurements depend on position alone, so velocity is integrated out exactly: a particle carries the mean of
its velocity given its path, and that has a variance which the path does not change. Each axis then needs one
random number.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tracker.compiling.decorators import inlined, require, subroutine
from tracker.compiling.records import Record, Single
from tracker.filters.model import Array
from tracker.kernels import maths

X, Y, VX, VY = range(4)
"""A particle's first rows. Those of its regime, of its height and of the sensors' errors follow."""

LEAST = 1e-9  # Less than this many seconds, metres or metres a second counts as this, so nothing overflows.


class Transition(NamedTuple):
    """One axis over one gap: x' = x + reach v, v' = decay v, plus noise of the covariance xx, xv, vv."""

    reach: float = 0.0
    decay: float = 0.0
    xx: float = 0.0
    xv: float = 0.0
    vv: float = 0.0


def _in_precision(real: Any, exp: Callable[[Any], Any], series_below: float) -> Any:
    """The closed forms cancel to nothing for fewer decays than `series_below`, where series stand in."""
    one, half, limit = real(1), real(0.5), real(series_below)

    def discretise(q: Any, rate: Any, gap_s: Any) -> Transition:
        """Exactly, for an acceleration of density `q` and a velocity that decays at `rate`. No branches."""
        u = rate * gap_s
        short = u < limit
        per_decay = one / (one if short else u)
        series = one - u * (half - u * (real(1 / 6) - u * real(1 / 24)))
        share = series if short else (one - exp(-u)) * per_decay
        lost, reach, span = min(share * u, one), share * gap_s, per_decay * gap_s
        series = real(1 / 3) - u * (real(0.25) - u * (real(7 / 60) - u * real(1 / 24)))
        shape = series if short else one - share * (one + half * lost)
        xx, rise = (q * span) * (span * gap_s) * shape, q * reach
        return Transition(reach, one - lost, xx, half * rise * reach, rise * (one - half * lost))

    return inlined(discretise)


discretise = _in_precision(np.float64, math.exp, 0.01)
discretise_each = _in_precision(np.float32, maths.exp, 0.15)  # For a loop over particles.


@inlined
def given_position(move: Transition, variance: Any) -> tuple[Any, Any, Any]:
    """For one particle, whose position is exact and whose velocity has this variance.

    Returns the spread of its new position, its velocity's gain on the surprise, and the variance left.
    """
    reach, decay, xx, xv, vv = move
    position, cross = reach * reach * variance + xx, reach * decay * variance + xv
    gain = cross / (position + np.float32(1e-36))
    return np.sqrt(position), gain, max(decay * decay * variance + vv - gain * cross, maths.ZERO)


class MotionTerms(Record):
    """What the kernel needs to move particles over one gap."""

    reach: Single
    spread: Single  # Of the new position, given the old one.
    decay: Single
    gain: Single  # Of the velocity, on the surprise in the new position.
    shift_x: Single  # The parent's origin, as an offset from this step's.
    shift_y: Single


@subroutine
def predict_cov(move: Transition, cov: Array, adds_noise: bool, result: Array) -> None:
    """F P F' + Q: the covariance of x, y, vx and vy after a gap."""
    require(len(cov) == cov.shape[1] == len(result) == result.shape[1] == 4)
    reach, decay, xx, xv, vv = move
    for a in range(2):
        for b in range(2):
            va, vb, noise = a + VX, b + VX, adds_noise and a == b
            result[a, b] = cov[a, b] + reach * (cov[a, vb] + cov[va, b] + reach * cov[va, vb]) + noise * xx
            result[a, vb] = result[vb, a] = decay * (cov[a, vb] + reach * cov[va, vb]) + noise * xv
            result[va, vb] = decay * decay * cov[va, vb] + noise * vv


@inlined
def advance(positions: Array, velocities: Array, noise: Array, terms: MotionTerms, shift: Single) -> None:
    """Move one axis."""
    reach, spread, decay, gain = terms.reach, terms.spread, terms.decay, terms.gain
    for i in range(len(noise)):
        surprise = spread * noise[i]
        positions[i] += reach * velocities[i] + shift + surprise
        velocities[i] = decay * velocities[i] + gain * surprise


@subroutine
def turn_states(states: Array, angle: float) -> None:
    """Carry offsets and velocities into a plane whose directions are `angle` further clockwise."""
    sine, cosine = math.sin(angle), math.cos(angle)
    for row in (X, VX):
        easts, norths = states[row], states[row + 1]
        for i in range(len(easts)):
            easts[i], norths[i] = easts[i] * cosine + norths[i] * sine, norths[i] * cosine - easts[i] * sine
