"""Move the targets to a new time, by the jump Markov model of `models.motion.regimes`.

A regime is a speed and a rate at which the velocity decays. Particles draw theirs from a continuum, but a
Gaussian mixture needs a finite set: the usual regime, a steady one that lasts longer, and a faster one.
"""

import math

from tracker.association.kernels.mixture import reduce
from tracker.association.kernels.records import (
    AGILE,
    STEADY,
    VX,
    VY,
    VZ,
    Component,
    Scene,
    Settings,
    Target,
    Z,
)
from tracker.compiling.decorators import inlined, subroutine
from tracker.filters.model import Array
from tracker.models.motion.transition import Transition, discretise

# All times are counted in gaps, so that no scale is special. With no config, bearings are taken to come often
# enough to follow a target: it crosses the sensors' field in a hundred gaps, and holds its course for 25.
_GAPS_TO_CROSS, _GAPS_ON_COURSE, _GUESSED_SPEEDS = 100.0, 25.0, 20.0
_AGILE_WEIGHT = 2.0  # Beside a steady one. Too little agility loses a target, and too much only blurs it.
_NEWCOMER = 2.0  # Times the learned speed, which may be that of targets at rest.
_EARLY_GAIN = 8.0  # Agility is learned this much faster at first, when its guess may be a hundred times out.
_SPEED_MEMORY = 1000.0  # Samples of a target's speed. Many, since one that pauses says little of the next.
_REGIME_RATIO = 8.0  # Of the acceleration's density from one regime to the next.
# How long a regime, a target, and a departure from a known height last. On people in a room, a life of 50
# gaps scored the same, and a height that lasts 10 swapped more names.
_GAPS_IN_REGIME, _GAPS_ALIVE, _GAPS_AT_HEIGHT = 20.0, 300.0, 40.0
_CLIMB_SHARE = 0.25  # Of the horizontal variance: most things climb more gently than they turn.
# The learned acceleration moves one regime in about twenty gaps, and at most 8,000-fold from its guess.
_AGILITY_STEP, _MOST_LOG_AGILITY = 0.1, 9.0


@subroutine
def move_all(
    scene: Scene, settings: Settings, targets: Array, mixtures: Array, candidates: Array, gap_s: float,
    crowding: float,
) -> None:  # fmt: skip
    usual_s = scene.gap_s if scene.gaps else gap_s
    speed, q, decay_s = usual_motion(scene, settings, usual_s, crowding)
    rate = 1 / decay_s  # A regime's acceleration has the density 2 speed^2 rate, which is `q` in the usual.
    steady = discretise(q / _REGIME_RATIO, rate / _REGIME_RATIO, gap_s)
    moves = steady, discretise(q, rate, gap_s), discretise(q * _REGIME_RATIO, rate, gap_s)
    survival = math.exp(-gap_s / max(_GAPS_ALIVE * usual_s, 10 * settings.end_after_s))
    is_learned = settings.learns_motion and scene.moving
    height_kept = math.exp(-gap_s / (_GAPS_AT_HEIGHT * usual_s))
    for index in range(scene.targets):
        target, mixture = targets[index], mixtures[index]
        target.existence *= survival
        if target.fresh:
            _set_off(target, mixture, settings, speed * (_NEWCOMER if is_learned else target.speed_scale))
        elif scene.time - target.mixed > 0.9 * usual_s and target.existence > 0.1:
            if target.confirmed:
                _learn_motion(scene, target, mixture)
            _jump(target, mixture, candidates, (scene.time - target.mixed) / usual_s)
            target.mixed = scene.time
        for k in range(target.components):
            _move(mixture[k], moves[mixture[k].mode], target.speed_scale, settings, height_kept)


@inlined
def usual_motion(
    scene: Scene, settings: Settings, usual_s: float, crowding: float
) -> tuple[float, float, float]:
    """The speed on each axis, the density of the acceleration, and how long a velocity lasts."""
    if not settings.learns_motion:
        return settings.speed, settings.q, settings.decay_s
    if not scene.moving:
        scene.first_speed = 2 * max(scene.radius_m, 1e-6) / (_GAPS_TO_CROSS * crowding * usual_s)
        scene.first_q = 2 * scene.first_speed**2 / (_GAPS_ON_COURSE * usual_s)
    guessed = _GUESSED_SPEEDS / (_GUESSED_SPEEDS + scene.speeds)
    squared = guessed * scene.first_speed**2 + (1 - guessed) * scene.speed_squared
    q = scene.first_q * math.exp(scene.log_agility)
    return math.sqrt(squared), q, max(2 * squared / q, 8 * usual_s)


@inlined
def _move(
    part: Component, move: Transition, speed_scale: float, settings: Settings, height_kept: float
) -> None:
    """F P F' + Q, in place and with height, which a track's `predict_cov` leaves to each particle."""
    (reach, decay, xx, xv, vv), state, cov = move, part.state, part.cov
    for i in range(3):
        state[i] += reach * state[i + 3]
        state[i + 3] *= decay
        for j in range(6):
            cov[i, j] += reach * cov[i + 3, j]
            cov[i + 3, j] *= decay
    for i in range(3):
        for j in range(6):
            cov[j, i] += reach * cov[j, i + 3]
            cov[j, i + 3] *= decay
        share = speed_scale**2 * (1.0 if i != Z else 0.0 if settings.has_height else _CLIMB_SHARE)
        cov[i, i] += share * xx
        cov[i, i + 3] += share * xv
        cov[i + 3, i] += share * xv
        cov[i + 3, i + 3] += share * vv
    if settings.has_height:  # First order in gaps, since the spring of a track needs a known range.
        state[Z] = settings.height_m + height_kept * (state[Z] - settings.height_m)
        for j in range(6):
            cov[Z, j] *= height_kept
            cov[j, Z] *= height_kept
        cov[Z, Z] += (1 - height_kept**2) * settings.height_std_m**2


@inlined
def _set_off(target: Target, mixture: Array, settings: Settings, speed: float) -> None:
    """A new target gets its spread of velocities only now, when there is a gap to guess them from."""
    target.fresh = False
    for k in range(target.components):
        cov = mixture[k].cov
        cov[VX, VX] = cov[VY, VY] = speed**2
        cov[VZ, VZ] = 0.0 if settings.has_height else _CLIMB_SHARE * speed**2


@inlined
def _jump(target: Target, mixture: Array, candidates: Array, gaps: float) -> None:
    change = -math.expm1(-gaps / _GAPS_IN_REGIME) * 2 / 3
    for k in range(target.components):
        for mode in range(3):
            candidates[3 * k + mode] = mixture[k]
            candidates[3 * k + mode].mode = mode
            candidates[3 * k + mode].weight *= 1 - change if mode == mixture[k].mode else change / 2
    reduce(target, mixture, candidates, 3 * target.components)


@inlined
def _learn_motion(scene: Scene, target: Target, mixture: Array) -> None:
    """The usual regime drifts to where the steady and the agile ones balance."""
    lean = 0.0
    for k in range(target.components):
        mode = mixture[k].mode
        lean += mixture[k].weight * (_AGILE_WEIGHT * (mode == AGILE) - (mode == STEADY))
    gain = 1 + _EARLY_GAIN * _GUESSED_SPEEDS / (_GUESSED_SPEEDS + scene.speeds)
    step = _AGILITY_STEP * gain * lean / max(scene.confirmed, 1)
    scene.log_agility = min(max(scene.log_agility + step, -_MOST_LOG_AGILITY), _MOST_LOG_AGILITY)
    scene.speeds = min(scene.speeds + 1, _SPEED_MEMORY)
    squared = (target.state[VX] ** 2 + target.state[VY] ** 2) / 2
    scene.speed_squared += (squared - scene.speed_squared) / scene.speeds
