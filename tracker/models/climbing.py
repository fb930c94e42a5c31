"""How a target climbs between two times.

Height is not sampled. Each particle carries a Kalman filter of height and climb, in rows that it gains with
the track's first elevation. A free height moves as the particle's x and y do. A known height wanders about
its mean, as a critically damped spring that is pushed at random.
"""

from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy import float32 as f32

from tracker.compiling.decorators import inlined, kernel, require
from tracker.filters.model import Array
from tracker.kernels.maths import ONE, TWO, ZERO, exp
from tracker.kernels.terms import record_type
from tracker.models import regimes
from tracker.models.motion import DECAY_RATE, LEAST, LOG_SPEED, OWN_SPEED, Transition, X, Y

Z, VZ, ZZ, ZV, VV, LAST_SPEED, ROWS = range(7)
"""From the first of a particle's height rows: the means, their covariance, and its speed a step before."""

# A known height is forgotten as a manoeuvre is, four times in each range travelled. Its spread is added to
# the range, so that the climb stays under half the speed.
_DECAYS_PER_RANGE, _SPREADS_PER_RANGE = f32(4), f32(8)
FARTHEST_M = f32(4e9)  # Beyond any two places that a config can state. Its squares still fit float32.
_SERIES_BELOW = f32(0.1)  # The closed forms cancel to nothing in float32 for fewer decays than this.


class KnownHeight(msgspec.Struct, frozen=True, gc=False):
    """`motion.height_m` and `height_std_m`."""

    mean: float
    std: float


class ClimbTerms(NamedTuple):
    """What the kernel needs to carry the heights over one gap."""

    row: int
    fresh: bool  # The heights start here.
    gap_s: float
    learned: bool
    manoeuvring: bool
    speed: float  # That all particles share, unless the motion is learned.
    shared: Transition  # Of a free height, unless the motion is learned.
    known: bool
    std: float
    sensor_x: float  # The latest sensor, as an offset like the particles'.
    sensor_y: float
    sensor_z: float


CLIMB_TERMS = record_type(ClimbTerms)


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


_FIELDS = len(Climb._fields)


@inlined
def bounded(metres: f32) -> f32:
    """NaN counts as too far."""
    return metres if abs(metres) < FARTHEST_M else -FARTHEST_M if metres < ZERO else FARTHEST_M


@inlined
def keep_finite(heights: Array) -> None:
    """An absurd speed or gap must not overflow. A height that vague has nothing to do with its climb."""
    zs, vzs, zzs, zvs, vvs = heights[Z], heights[VZ], heights[ZZ], heights[ZV], heights[VV]
    most = FARTHEST_M * FARTHEST_M
    for i in range(len(zs)):
        zs[i], vzs[i] = bounded(zs[i]), bounded(vzs[i])
        zvs[i] = zvs[i] if (zzs[i] < most) & (vvs[i] < most) else ZERO
        zzs[i], vvs[i] = zzs[i] if zzs[i] < most else most, vvs[i] if vvs[i] < most else most


@inlined
def _fill_speeds(states: Array, terms: ClimbTerms, speeds: Array) -> None:
    if terms.learned:
        for i in range(len(speeds)):
            speeds[i] = states[OWN_SPEED, i]
    else:
        for i in range(len(speeds)):
            speeds[i] = terms.speed * (exp(states[LOG_SPEED, i]) if terms.manoeuvring else ONE)


@inlined
def _fill_rates(states: Array, terms: ClimbTerms, speeds: Array, rates: Array) -> None:
    """How often in a second a known height forgets where it was."""
    xs, ys, x, y, z = states[X], states[Y], terms.sensor_x, terms.sensor_y, terms.sensor_z
    least = _SPREADS_PER_RANGE * terms.std + f32(LEAST)
    for i in range(len(rates)):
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


@inlined
def start(states: Array, heights: Array, terms: ClimbTerms, speeds: Array, rates: Array) -> None:
    """Give each particle the prior. A free height is still to be placed by the first elevation."""
    _fill_speeds(states, terms, speeds)
    _fill_rates(states, terms, speeds, rates)
    for i in range(len(speeds)):
        climb = rates[i] * terms.std if terms.known else speeds[i]
        heights[Z, i] = heights[VZ, i] = heights[ZV, i] = ZERO
        heights[ZZ, i], heights[VV, i], heights[LAST_SPEED, i] = (
            terms.std * terms.std,
            climb * climb,
            speeds[i],
        )


@inlined
def climb(states: Array, heights: Array, terms: ClimbTerms, speeds: Array, rates: Array) -> None:
    """Carry each particle's height over the gap, after its move on the ground. The last two are scratch."""
    _fill_speeds(states, terms, speeds)
    gap_s, std, shared = f32(terms.gap_s), f32(terms.std), terms.shared
    if terms.known:
        _fill_rates(states, terms, speeds, rates)
        for i in range(len(speeds)):
            _carry(heights, i, _spring(rates[i], std, gap_s))
    elif terms.learned:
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
        reach, decay, zz, zv, vv = shared.reach, shared.decay, shared.xx, shared.xv, shared.vv
        manoeuvring = terms.manoeuvring
        for i in range(len(speeds)):
            scale = speeds[i] * speeds[i] if manoeuvring else ONE
            _carry(heights, i, (ONE, reach, ZERO, decay, scale * zz, scale * zv, scale * vv))


def mean_spring(sample: Array, terms: Array) -> Climb:
    """The mean `Climb` of a known height, over a cloud's sample."""
    return Climb(*_mean_spring(sample, terms).tolist())


@kernel
def _mean_spring(sample: Array, climbs: Array) -> Array:
    require(len(climbs) == 1 and len(sample) >= Y + ROWS)
    terms, means = climbs[0], np.zeros(_FIELDS)
    speeds, rates = np.empty(sample.shape[1], f32), np.empty(sample.shape[1], f32)
    _fill_speeds(sample, terms, speeds)
    _fill_rates(sample, terms, speeds, rates)
    for i in range(0, len(rates), 8):
        for field, value in enumerate(_spring(rates[i], f32(terms.std), f32(terms.gap_s))):
            means[field] += value
    return means / ((len(rates) + 7) // 8)
