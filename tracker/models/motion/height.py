"""How a target climbs between two times.

Height is not sampled. Each particle carries a Kalman filter of height and climb, in rows that it gains with
the track's first elevation. A free height moves as the particle's x and y do. A known height wanders about
its mean, as a critically damped spring that is pushed at random.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32

from tracker.compiling.decorators import inlined, require, subroutine
from tracker.compiling.records import Record, Single
from tracker.filters.model import Array
from tracker.kernels.maths import ONE, TWO, ZERO, exp
from tracker.models.motion import regimes
from tracker.models.motion.regimes import DECAY_RATE, OWN_SPEED
from tracker.models.motion.transition import LEAST, VY, Transition, X, Y

Z, VZ, ZZ, ZV, VV, LAST_SPEED, ROWS = range(7)
"""From the first of a particle's height rows: the means, their covariance, and its speed a step before."""

# A known height is forgotten as a manoeuvre is, four times in each range travelled. Its spread is added to
# the range, so that the climb stays under half the speed.
_DECAYS_PER_RANGE, _SPREADS_PER_RANGE = f32(4), f32(8)
FARTHEST_M = f32(4e9)  # Beyond any two places that a config can state. Its squares still fit float32.
_SERIES_BELOW = f32(0.1)  # The closed forms cancel to nothing in float32 for fewer decays than this.


class Climb(NamedTuple):
    """One gap: the matrix that takes height and climb forward, by rows, and the covariance of its noise."""

    z_by_z: float = 1.0
    z_by_v: float = 0.0
    v_by_z: float = 0.0
    v_by_v: float = 1.0
    zz: float = 0.0
    zv: float = 0.0
    vv: float = 0.0

    def matrices(self) -> tuple[Array, Array]:
        both = np.array([*self[:6], self.zv, self.vv]).reshape(2, 2, 2)
        return both[0], both[1]


class HeightStep(Record):
    """The height's part of one step. A track has none while `row` is 0. Heights are offsets from `origin`."""

    row: int  # The first of a particle's height rows.
    origin: float
    known: bool
    mean: float  # These two are of a known height.
    std: float
    fresh: bool  # The heights start here.
    gap_s: Single
    has_regimes: bool
    speed: Single  # These two are of all particles, unless they have regimes.
    shared: Transition
    sensor_x: Single  # The latest sensor, as an offset like the particles'.
    sensor_y: Single
    sensor_z: float  # That of the latest elevation, and no offset.
    climb: Climb  # From the parent, averaged over the particles.
    miss_run: int  # How many elevations in a row have failed their gate.


@inlined
def bounded(metres: f32) -> f32:
    """NaN counts as too far."""
    return metres if abs(metres) < FARTHEST_M else -FARTHEST_M if metres < ZERO else FARTHEST_M


@inlined
def _keep_finite(heights: Array) -> None:
    """An absurd speed or gap must not overflow. A height that vague has nothing to do with its climb."""
    zs, vzs, zzs, zvs, vvs = heights[Z], heights[VZ], heights[ZZ], heights[ZV], heights[VV]
    most = FARTHEST_M * FARTHEST_M
    for i in range(len(zs)):
        zs[i], vzs[i] = bounded(zs[i]), bounded(vzs[i])
        zvs[i] = zvs[i] if (zzs[i] < most) & (vvs[i] < most) else ZERO
        zzs[i], vvs[i] = zzs[i] if zzs[i] < most else most, vvs[i] if vvs[i] < most else most


@subroutine
def _fill_rates(states: Array, terms: HeightStep, speeds: Array, rates: Array) -> None:
    """Each particle's speed, and how often in a second a known height forgets where it was."""
    xs, ys, x, y, z = states[X], states[Y], terms.sensor_x, terms.sensor_y, f32(terms.sensor_z - terms.origin)
    owns, shared, least = states[OWN_SPEED], terms.speed, f32(_SPREADS_PER_RANGE * terms.std + LEAST)
    has_regimes = terms.has_regimes
    for i in range(len(rates)):
        speeds[i] = owns[i] if has_regimes else shared
    for i in range(len(rates) if terms.known else 0):
        range_m = np.sqrt((xs[i] - x) * (xs[i] - x) + (ys[i] - y) * (ys[i] - y) + z * z)
        rates[i] = _DECAYS_PER_RANGE * speeds[i] / (range_m + least)


@inlined
def _spring(rate: f32, std: f32, gap_s: f32) -> tuple[f32, f32, f32, f32, f32, f32, f32]:
    """The `Climb` of a known height."""
    a = min(rate * gap_s, f32(20))
    kept, short, variance = exp(-a), a < _SERIES_BELOW, std * std
    both = TWO * a * a * kept * kept
    series = a * a * a * (f32(4 / 3) - a * (TWO - a * (f32(8 / 5) - a * f32(8 / 9))))
    zz = series if short else ONE - kept * kept * (ONE + TWO * a) - both
    series = a * (f32(4) - a * (f32(8) - a * (f32(28 / 3) - a * f32(22 / 3))))
    vv = series if short else ONE - kept * kept * (ONE - TWO * a) - both
    return (
        kept * (ONE + a), kept * a / rate if rate > ZERO else ZERO, -kept * a * rate,
        kept * (ONE - a) if rate > ZERO else ZERO,
        variance * zz, variance * rate * both, variance * rate * rate * vv,
    )  # fmt: skip


@inlined
def _carry(heights: Array, i: int, climb: tuple[Any, ...]) -> None:
    """The Kalman prediction of one particle."""
    a, b, c, d, noise_zz, noise_zv, noise_vv = climb
    z, vz, zz, zv, vv = heights[Z, i], heights[VZ, i], heights[ZZ, i], heights[ZV, i], heights[VV, i]
    heights[Z, i], heights[VZ, i] = a * z + b * vz, c * z + d * vz
    with_z, with_v = a * zz + b * zv, a * zv + b * vv
    heights[ZZ, i] = max(a * with_z + b * with_v, ZERO) + noise_zz
    heights[ZV, i] = c * with_z + d * with_v + noise_zv
    heights[VV, i] = max(c * (c * zz + d * zv) + d * (c * zv + d * vv), ZERO) + noise_vv


@subroutine
def climb(states: Array, terms: HeightStep, speeds: Array, rates: Array) -> None:
    """Carry each particle's height over the gap, after its move on the ground. The last two are scratch."""
    require(VY < terms.row <= len(states) - ROWS)
    _fill_rates(states, terms, speeds, rates)
    heights, gap_s, std = states[terms.row : terms.row + ROWS], terms.gap_s, f32(terms.std)
    if terms.fresh:  # The prior. A free height is still to be placed by the first elevation.
        for i in range(len(speeds)):
            heights[Z, i] = heights[VZ, i] = heights[ZV, i] = ZERO
            heights[ZZ, i], heights[LAST_SPEED, i] = std * std, speeds[i]
            heights[VV, i] = (rates[i] * std if terms.known else speeds[i]) ** 2
    elif terms.known:
        for i in range(len(speeds)):
            _carry(heights, i, _spring(rates[i], std, gap_s))
    elif terms.has_regimes:
        decay_rates, before = states[DECAY_RATE], heights[LAST_SPEED]
        for i in range(len(speeds)):  # A new steady leg has a new climb.
            new_leg = (speeds[i] != before[i]) & (decay_rates[i] < ZERO)
            heights[VV, i] += speeds[i] * speeds[i] if new_leg else ZERO
            before[i] = speeds[i]
        for i in range(len(speeds)):
            reach, decay, zz, zv, vv = regimes.transition(speeds[i], decay_rates[i], gap_s)
            moves = ONE if speeds[i] > ZERO else ZERO
            _carry(heights, i, (ONE, moves * reach, ZERO, moves * decay, zz, zv, vv))
    else:
        reach, decay, zz, zv, vv = terms.shared
        for i in range(len(speeds)):
            _carry(heights, i, (ONE, f32(reach), ZERO, f32(decay), f32(zz), f32(zv), f32(vv)))
    _keep_finite(heights)


@inlined
def update(heights: Array, slopes: Array, residuals: Array, precisions: Array, beliefs: Array) -> None:
    """The moments of two outcomes: a Kalman update if the measurement is believed, and none if it is not."""
    zs, vzs, zzs, zvs, vvs = heights[Z], heights[VZ], heights[ZZ], heights[ZV], heights[VV]
    for i in range(len(zs)):
        z_cross, v_cross, believed = slopes[i] * zzs[i], slopes[i] * zvs[i], beliefs[i]
        pull = precisions[i] * residuals[i]
        zs[i] += believed * z_cross * pull
        vzs[i] += believed * v_cross * pull
        gained = believed * (precisions[i] - (ONE - believed) * pull * pull)
        # Rounding must not pass a vague height for an exact one.
        kept = max(ONE - gained * z_cross * slopes[i], f32(1e-6))
        vvs[i] = max(vvs[i] - gained * v_cross * v_cross, f32(1e-6) * vvs[i])
        zzs[i], zvs[i] = kept * zzs[i], kept * zvs[i]


@subroutine
def mean_spring(sample: Array, terms: HeightStep) -> Climb:
    """The mean `Climb` of a known height, over a cloud's sample."""
    require(len(sample) >= Y + ROWS)
    speeds, rates, means = np.empty(sample.shape[1], f32), np.empty(sample.shape[1], f32), np.zeros(7)
    _fill_rates(sample, terms, speeds, rates)
    for i in range(0, len(rates), 8):
        for field, value in enumerate(_spring(rates[i], f32(terms.std), terms.gap_s)):
            means[field] += value / ((len(rates) + 7) // 8)
    return Climb(means[0], means[1], means[2], means[3], means[4], means[5], means[6])
