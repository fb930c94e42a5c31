"""The model of manoeuvres: a jump Markov process, in which each particle is still, steady or manoeuvring.

A particle's regime is a speed and a rate at which its velocity decays, and between jumps it moves by
`transition`. Both are 0 when it is still. A steady one keeps its velocity for hundreds of ranges, and a
manoeuvring one for a quarter of a range. At random times a particle draws a new regime, so none dies out.
A steady one may also turn, and keep its speed.
All rates follow from the target's usual speed over its range, so no scale is special.

The `manoeuvring` setting states the decay rate, and perhaps the usual speed. Every particle then manoeuvres.
"""

import math
from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from tracker.compiling.arrays import aligned_row
from tracker.compiling.decorators import inlined, require, subroutine
from tracker.compiling.records import Record, Single
from tracker.filters.model import Array
from tracker.kernels.maths import HALF, ONE, PI, TWO, ZERO, exp, log, sincos
from tracker.kernels.random import philox
from tracker.models.motion.transition import VX, VY, Transition, X, Y, discretise_each, given_position

OWN_SPEED, DECAY_RATE, VELOCITY_VARIANCE = range(4, 7)
"""The rows of a particle's regime. A steady particle is marked by a minus sign on its decay rate."""

# Of a new regime, the chance that it is still and that it is steady. A lone observer finds the range only by
# taking the target to hold its course, so it gives up that belief only on strong evidence.
_AT_START, _LATER = (0.3, 0.3), (0.02, 0.03)
_ALONE_AT_START, _ALONE_LATER, _ALONE_CHANGES = (0.4, 0.58), (0.03, 0.3), 0.04
# Changes of regime for each range travelled, and for each scan: when still, steady and manoeuvring.
_CHANGES_PER_RANGE, _CHANGES_PER_SCAN = (0.5, 0.3, 1.5), (3e-4, 3e-4, 5e-3)
_TURNS_PER_RANGE, _WIDEST_TURN = 0.7, f32(2.4)  # Of a steady particle, by up to so many radians either way.
_SPEED_SPREAD_AT_START, _SPEED_SPREAD = 1.2, 0.8  # Of the logarithm, around the scene's usual speed.
_FROM_OWN, _OWN_SPREAD = f32(0.3), f32(0.6)  # Some new speeds lie around the old one, so any can be reached.
_ALERT_SPAN = f32(4)  # An alert tries speeds up to e^4 = 55 times the usual.
# Decays of velocity for each range travelled, and the spread of their logarithm.
_STEADY_DECAYS, _STEADY_SPREAD, _AGILE_DECAYS, _AGILE_SPREAD = f32(0.003), f32(1.5), f32(4), f32(0.6)
_SPEEDS = f32(1e-9), f32(1e5)
_CHANGES_PER_DECAY = 10.0  # If that is stated. A burst of speed passes well before its velocity is forgotten.
_PRIORS_PER_RANGE = 3.0  # The prior on range is applied anew as often as a manoeuvring target turns.
_PREDICTED = 64  # Particles that a prediction averages over. It only places the origin and judges misses.


class Regimes(Record):
    """What is learned of the scene, and what the config states of the regimes."""

    angular_speed: float  # The usual speed, in ranges a second.
    scale_m: float  # The usual range, or 0.
    scale_spread: float = 1.0  # Of the logarithm of the range.
    alone: bool = True  # One sensor has given all the bearings.
    crossed: bool  # Sensors have crossed their bearings, so the scale is measured.
    alert: bool  # Bearings missed from here on, so half the particles try a faster manoeuvre.
    decay_rate: float  # This and the median `speed` are 0 unless they are stated.
    speed: float
    agility: float  # The spread of log speed, with a stated decay rate.


class RegimeTerms(Record):
    """What the kernel needs to change regimes and move particles over one gap. Places are from the origin."""

    gap_s: Single
    shift_x: Single
    shift_y: Single
    sensor_x: Single
    sensor_y: Single
    still_changes: Single  # The chance of a new regime, in each of the three.
    steady_changes: Single
    agile_changes: Single
    turn_share: Single  # Of a steady particle's changes, those that are a turn at the same speed.
    to_still: Single
    to_steady: Single
    angular_speed: Single
    speed: Single
    decay_rate: Single
    scale_m: Single  # 0 if it is not known, when each particle's own range stands in.
    speed_spread: Single
    first: bool  # The track starts here, so nothing moves.
    starts: bool  # Nor has a prior given the particles a velocity.
    alert: bool
    log_scale: Single
    pull: Single  # The log weight that a range loses, for each squared unit of log range from the scale.


@subroutine
def fill_terms(regimes: Regimes, gap_s: float, first: bool, starts: bool, terms: RegimeTerms) -> None:
    """All but the places. A track `starts` at its `first` scan, unless a prior gives it a velocity."""
    alone, travel = regimes.alone, regimes.angular_speed * gap_s
    if first:
        terms.still_changes = terms.steady_changes = terms.agile_changes = 1.0
        to_still, terms.to_steady = _ALONE_AT_START if alone else _AT_START
        terms.to_still = to_still * starts
    elif regimes.decay_rate:
        terms.agile_changes = -math.expm1(-_CHANGES_PER_DECAY * regimes.decay_rate * gap_s)
    elif regimes.alert:
        terms.still_changes = terms.steady_changes = terms.agile_changes = 0.5
        terms.to_still = terms.to_steady = 0.0
    else:
        calm = _ALONE_CHANGES if alone else 1.0
        terms.still_changes, terms.steady_changes = _chance(0, travel, calm), _chance(1, travel, calm)
        terms.agile_changes, odds = _chance(2, travel, 1.0), _TURNS_PER_RANGE * travel
        terms.steady_changes += (1 - terms.steady_changes) * odds / (1 + odds)
        terms.turn_share = odds / (1 + odds) / terms.steady_changes
        terms.to_still, terms.to_steady = _ALONE_LATER if alone else _LATER
    terms.gap_s, terms.scale_m = gap_s, regimes.scale_m * regimes.crossed
    terms.angular_speed, terms.speed, terms.decay_rate = (
        regimes.angular_speed,
        regimes.speed,
        regimes.decay_rate,
    )
    terms.speed_spread = _SPEED_SPREAD_AT_START if first else _SPEED_SPREAD
    terms.first, terms.starts, terms.alert = first, starts, regimes.alert and not first
    pulls = min(_PRIORS_PER_RANGE * travel, 1.0) * (regimes.scale_m > 0)
    terms.log_scale, terms.pull = math.log(regimes.scale_m or 1.0), pulls / (2 * regimes.scale_spread**2)
    if regimes.decay_rate:
        terms.to_still = terms.to_steady = terms.pull = 0.0
        terms.speed_spread = terms.speed_spread if first and not regimes.speed else regimes.agility


@subroutine
def _chance(regime: int, travel: float, share: float) -> float:
    odds = share * (_CHANGES_PER_RANGE[regime] * travel + _CHANGES_PER_SCAN[regime])
    return odds / (1 + odds)


@inlined
def change(states: Array, noise: Array, terms: RegimeTerms) -> None:
    """Give some particles a new regime. The bits of one normal number decide which, and seed the new one."""
    rates, chosen = states[DECAY_RATE], np.zeros(-(-len(noise) // 8) * 8, np.uint8)
    still, steady, agile = terms.still_changes, terms.steady_changes, terms.agile_changes
    for i in range(len(noise)):
        scrambled = np.uint32(f32(noise[i]).view(np.uint32) * np.uint32(2654435761))
        limit = agile if rates[i] > ZERO else steady if rates[i] < ZERO else still
        chosen[i] = f32(np.int32(scrambled >> 8)) * f32(2.0**-24) < limit
    for eight, any_chosen in enumerate(chosen.view(np.uint64)):  # Few are, so look at eight at once.
        for i in range(8 * eight, 8 * eight + 8 if any_chosen else 0):
            if chosen[i]:
                _draw_regime(states, i, philox(int(f32(noise[i]).view(np.uint32)), i, 0, 0, 0), terms)


@inlined
def _share(word: u64) -> f32:
    return (f32(np.int32(word >> u64(8))) + HALF) * f32(2.0**-24)


@inlined
def _draw_regime(states: Array, i: int, words: tuple[u64, u64, u64, u64], terms: RegimeTerms) -> None:
    kind, origin = _share(words[0]), _share(words[1])
    if states[DECAY_RATE, i] < ZERO:
        if kind < terms.turn_share:  # The velocity's variance is round, so only its mean turns.
            sine, cosine = sincos(_WIDEST_TURN * (TWO * origin - ONE))
            vx, vy = states[VX, i], states[VY, i]
            states[VX, i], states[VY, i] = vx * cosine + vy * sine, vy * cosine - vx * sine
            return
        kind = (kind - terms.turn_share) / (ONE - terms.turn_share)
    if kind < terms.to_still:
        for row in (VX, VY, OWN_SPEED, DECAY_RATE, VELOCITY_VARIANCE):
            states[row, i] = ZERO
        return
    radius = np.sqrt(abs(TWO * log(_share(words[2]))))
    sine, cosine = sincos(PI * (TWO * _share(words[3]) - ONE))
    east, north = states[X, i] + terms.shift_x - terms.sensor_x, states[Y, i] + terms.shift_y - terms.sensor_y
    scale_m = terms.scale_m if terms.scale_m > ZERO else np.sqrt(east * east + north * north) + f32(1e-3)
    usual, own = terms.speed or terms.angular_speed * scale_m, states[OWN_SPEED, i]
    if terms.alert:
        speed = max(usual, own) * exp(_ALERT_SPAN * origin)
    elif own > ZERO and origin < _FROM_OWN and not terms.speed:
        speed = own * exp(_OWN_SPREAD * radius * sine)
    else:
        speed = usual * exp(terms.speed_spread * radius * sine)
    speed = states[OWN_SPEED, i] = min(max(speed, _SPEEDS[0]), _SPEEDS[1])
    steady = kind < terms.to_still + terms.to_steady
    decays, spread = (-_STEADY_DECAYS, _STEADY_SPREAD) if steady else (_AGILE_DECAYS, _AGILE_SPREAD)
    states[DECAY_RATE, i] = terms.decay_rate or decays * speed / scale_m * exp(spread * radius * cosine)
    if terms.starts or (steady and not terms.first):  # A new leg has a new velocity.
        states[VELOCITY_VARIANCE, i] += speed * speed


@inlined
def transition(speed: f32, rate: f32, gap_s: Any) -> Transition:
    """Of one particle, whose velocity has the spread `speed` in the long run."""
    return discretise_each(TWO * speed * speed * abs(rate), abs(rate), gap_s)


@inlined
def coast(states: Array, terms: RegimeTerms, spreads: Array, gains: Array) -> None:
    """Move each particle without noise. Fill the spread of its position, and its velocity's gain on that."""
    speeds, rates, variances = states[OWN_SPEED], states[DECAY_RATE], states[VELOCITY_VARIANCE]
    reaches, decays, gap_s = aligned_row(len(gains)), aligned_row(len(gains)), terms.gap_s
    for i in range(len(speeds)):
        move = transition(speeds[i], rates[i], gap_s)
        spreads[i], gains[i], variances[i] = given_position(move, variances[i])
        reaches[i], decays[i] = move.reach, move.decay
    # A loop over the axes would make the compiler fear that the rows overlap, and give up vectors.
    _coast_axis(states[X], states[VX], speeds, reaches, decays)
    _coast_axis(states[Y], states[VY], speeds, reaches, decays)


@inlined
def _coast_axis(positions: Array, velocities: Array, speeds: Array, reaches: Array, decays: Array) -> None:
    for i in range(len(speeds)):  # The jitter may have given a still particle some velocity.
        velocity = velocities[i] * (ONE if speeds[i] > ZERO else ZERO)
        positions[i] += reaches[i] * velocity
        velocities[i] = decays[i] * velocity


@inlined
def add_surprise(velocities: Array, surprises: Array, gains: Array) -> None:
    """The Kalman update of one axis's velocity, by the random part of its move."""
    for i in range(len(surprises)):
        velocities[i] += gains[i] * surprises[i]


@inlined
def weigh_ranges(states: Array, terms: RegimeTerms, log_weights: Array) -> None:
    """A log-normal prior about the usual range. It tells only while one sensor leaves the range open."""
    xs, ys, x, y = states[X], states[Y], terms.sensor_x, terms.sensor_y
    log_scale, pull = terms.log_scale, terms.pull
    for i in range(len(log_weights) if pull > ZERO else 0):
        off = HALF * log((xs[i] - x) * (xs[i] - x) + (ys[i] - y) * (ys[i] - y) + f32(1e-20)) - log_scale
        log_weights[i] -= pull * off * off


@subroutine
def mean_transition(sample: Array, regimes: Regimes, gap_s: float) -> Transition:
    """The mean over a cloud's sample, and over the changes of regime that the gap may bring."""
    usual, scale_m = regimes.angular_speed, regimes.scale_m
    odds = 0.0 if regimes.alone or regimes.decay_rate else _CHANGES_PER_RANGE[0] * usual * gap_s
    changed = 0.5 if regimes.alert else odds / (1 + odds)
    require(len(sample) > VELOCITY_VARIANCE and sample.shape[1] >= _PREDICTED)
    reach = decay = xx = xv = vv = 0.0
    for i in range(_PREDICTED + 1):
        column = i * sample.shape[1] // _PREDICTED
        if i < _PREDICTED:
            share = (1 - changed) / _PREDICTED
            speed, rate = sample[OWN_SPEED, column], sample[DECAY_RATE, column]
        else:
            share, speed, rate = changed, min(f32(usual * scale_m), _SPEEDS[1]), f32(_AGILE_DECAYS * usual)
        own = transition(speed, rate, f32(gap_s))
        reach, decay = reach + share * own[0], decay + share * own[1]
        xx, xv, vv = xx + share * own[2], xv + share * own[3], vv + share * own[4]
    return Transition(reach, decay, xx, xv, vv)


@subroutine
def shares(sample: Array) -> tuple[float, float, float]:
    """A sample's mean velocity variance, and the shares of it that are still and steady."""
    require(len(sample) > VELOCITY_VARIANCE)
    rates, variances, total, still, steady = sample[DECAY_RATE], sample[VELOCITY_VARIANCE], 0.0, 0, 0
    for i in range(len(rates)):
        total, still, steady = total + variances[i], still + (rates[i] == ZERO), steady + (rates[i] < ZERO)
    return total / len(rates), still / len(rates), steady / len(rates)
