"""Move the targets to a new time. Each component is calm, usual or agile, and may change its mode."""

import math
from typing import Any

import numpy as np

from tracker.association.kernels.mixture import reduce
from tracker.association.kernels.records import AGILE, CALM, USUAL, VX, VY, VZ, Z
from tracker.compiling.decorators import inlined, subroutine
from tracker.filters.model import Array

# All times are counted in gaps, so that no scale is special. With no config, bearings are taken to come often
# enough to follow a target: it crosses the sensors' field in a hundred gaps, and holds its course for 25.
_GAPS_TO_CROSS, _GAPS_ON_COURSE, _GUESSED_SPEEDS = 100.0, 25.0, 20.0
_AGILE_SAY = 2.0  # Beside a calm one. Too little agility loses a target, and too much only blurs it.
_NEWCOMER = 2.0  # Times the learned speed, which may be that of targets at rest.
_HASTE = 8.0  # It moves this much faster at first, when the guess may be a hundred times out.
_SPEED_MEMORY = 1000.0  # Looks at a target. Many, since one that pauses says little of the next.
_MODE_RATIO = 8.0  # Of the acceleration's density from one mode to the next.
# How long a mode, a target, and a departure from a known height last. On people in a room, a life of 50 gaps
# scored the same, and a height that lasts 10 swapped more names.
_GAPS_IN_MODE, _GAPS_ALIVE, _GAPS_AT_HEIGHT = 20.0, 300.0, 40.0
_CLIMB_SHARE = 0.25  # Of the horizontal variance: most things climb more gently than they turn.
# The learned acceleration moves one mode in about twenty gaps, and at most 8,000-fold from its guess.
_AGILITY_STEP, _MOST_LOG_AGILITY = 0.1, 9.0


@subroutine
def move_all(
    scene: Any, settings: Any, targets: Array, mixtures: Array, candidates: Array, gap_s: float
) -> None:
    usual_s = scene.gap_s if scene.gaps else gap_s
    speed, q, decay_s = usual_motion(scene, settings, usual_s)
    terms = np.empty((3, 5))
    _fill_transition(terms[CALM], q / _MODE_RATIO, decay_s * _MODE_RATIO, gap_s)
    _fill_transition(terms[USUAL], q, decay_s, gap_s)
    _fill_transition(terms[AGILE], q * _MODE_RATIO, decay_s, gap_s)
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
            _change_modes(target, mixture, candidates, (scene.time - target.mixed) / usual_s)
            target.mixed = scene.time
        for k in range(target.components):
            _move(mixture[k], terms[mixture[k].mode], target.speed_scale, settings, height_kept)


@inlined
def usual_motion(scene: Any, settings: Any, usual_s: float) -> tuple[float, float, float]:
    """The speed on each axis, the density of the acceleration, and how long a velocity lasts."""
    if not settings.learns_motion:
        return settings.speed, settings.q, settings.decay_s
    if not scene.moving:
        scene.first_speed = 2 * max(scene.radius_m, 1e-6) / (_GAPS_TO_CROSS * usual_s)
        scene.first_q = 2 * scene.first_speed**2 / (_GAPS_ON_COURSE * usual_s)
    guessed = _GUESSED_SPEEDS / (_GUESSED_SPEEDS + scene.speeds)
    squared = guessed * scene.first_speed**2 + (1 - guessed) * scene.speed_squared
    q = scene.first_q * math.exp(scene.log_agility)
    return math.sqrt(squared), q, max(2 * squared / q, 8 * usual_s)


@subroutine
def _fill_transition(terms: Array, q: float, decay_s: float, gap_s: float) -> None:
    """How far the velocity carries, how much of it is left, and the noise's xx, xv and vv."""
    u = gap_s / decay_s
    if u < 1e-3:  # The exact form would cancel.
        reach, xx, vv = gap_s * (1 - u / 2), gap_s**3 / 3, gap_s * (1 - u)
    else:
        reach, vv = -decay_s * math.expm1(-u), -decay_s * math.expm1(-2 * u) / 2
        xx = decay_s**2 * (gap_s - 2 * reach + vv)
    terms[0], terms[1], terms[2], terms[3], terms[4] = reach, math.exp(-u), q * xx, q * reach**2 / 2, q * vv


@inlined
def _move(part: Any, terms: Array, speed_scale: float, settings: Any, height_kept: float) -> None:
    reach, decay, state, cov = terms[0], terms[1], part.state, part.cov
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
        cov[i, i] += share * terms[2]
        cov[i, i + 3] += share * terms[3]
        cov[i + 3, i] += share * terms[3]
        cov[i + 3, i + 3] += share * terms[4]
    if settings.has_height:
        state[Z] = settings.height_m + height_kept * (state[Z] - settings.height_m)
        for j in range(6):
            cov[Z, j] *= height_kept
            cov[j, Z] *= height_kept
        cov[Z, Z] += (1 - height_kept**2) * settings.height_std_m**2


@inlined
def _set_off(target: Any, mixture: Array, settings: Any, speed: float) -> None:
    """A new target gets its spread of velocities only now, when there is a gap to guess them from."""
    target.fresh = False
    for k in range(target.components):
        cov = mixture[k].cov
        cov[VX, VX] = cov[VY, VY] = speed**2
        cov[VZ, VZ] = 0.0 if settings.has_height else _CLIMB_SHARE * speed**2


@inlined
def _change_modes(target: Any, mixture: Array, candidates: Array, gaps: float) -> None:
    change = -math.expm1(-gaps / _GAPS_IN_MODE) * 2 / 3
    for k in range(target.components):
        for mode in range(3):
            candidates[3 * k + mode] = mixture[k]
            candidates[3 * k + mode].mode = mode
            candidates[3 * k + mode].weight *= 1 - change if mode == mixture[k].mode else change / 2
    reduce(target, mixture, candidates, 3 * target.components)


@inlined
def _learn_motion(scene: Any, target: Any, mixture: Array) -> None:
    """The usual mode drifts to where the calm and the agile ones balance."""
    lean = 0.0
    for k in range(target.components):
        mode = mixture[k].mode
        lean += mixture[k].weight * (_AGILE_SAY * (mode == AGILE) - (mode == CALM))
    haste = 1 + _HASTE * _GUESSED_SPEEDS / (_GUESSED_SPEEDS + scene.speeds)
    step = _AGILITY_STEP * haste * lean / max(scene.confirmed, 1)
    scene.log_agility = min(max(scene.log_agility + step, -_MOST_LOG_AGILITY), _MOST_LOG_AGILITY)
    scene.speeds = min(scene.speeds + 1, _SPEED_MEMORY)
    squared = (target.state[VX] ** 2 + target.state[VY] ** 2) / 2
    scene.speed_squared += (squared - scene.speed_squared) / scene.speeds
