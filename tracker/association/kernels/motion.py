"""Move the targets to a new time. Each component is calm, usual or agile, and may change its mode."""

import math
from typing import Any

import numpy as np

from tracker.association.kernels.mixture import reduce
from tracker.association.kernels.records import AGILE, CALM, USUAL, VX, VY, VZ, Z
from tracker.filters.model import Array
from tracker.kernels.compiling import inlined, subroutine

# All times are counted in gaps, so that no scale is special. With no config, bearings are taken to come often
# enough to follow a target: it crosses the sensors' field in a hundred gaps, and holds its course for 25.
_GAPS_TO_CROSS, _GAPS_ON_COURSE, _GUESSED_SPEEDS = 100.0, 25.0, 20.0
_MODE_RATIO = 8.0  # Of the acceleration's density from one mode to the next.
_GAPS_IN_MODE, _GAPS_ALIVE, _GAPS_AT_HEIGHT = 20.0, 300.0, 40.0
_CLIMB_SHARE = 0.25  # Of the horizontal variance: most things climb more gently than they turn.
_AGILITY_STEP, _MOST_LOG_AGILITY = 0.1, 9.0


@subroutine
def move_all(
    scene: Any, settings: Any, targets: Array, mixtures: Array, candidates: Array, gap_s: float
) -> None:
    usual_s = scene.gap_s if scene.gaps else gap_s
    speed, q, decay_s = usual_motion(scene, settings, usual_s)
    terms = np.empty((3, 5))
    _fill_transition(terms[CALM], q / settings.tune[7], decay_s * settings.tune[7], gap_s)
    _fill_transition(terms[USUAL], q, decay_s, gap_s)
    _fill_transition(terms[AGILE], q * settings.tune[8], decay_s, gap_s)
    survival = math.exp(-gap_s / max(settings.tune[9] * usual_s, 10 * settings.end_after_s))
    height_kept = math.exp(-gap_s / (settings.tune[10] * usual_s))
    for index in range(scene.targets):
        target, mixture = targets[index], mixtures[index]
        target.existence *= survival
        if target.fresh:
            _set_off(target, mixture, settings, speed * (2.0 if settings.learns_motion else 1.0))
        elif scene.time - target.mixed > 0.9 * usual_s and target.existence > 0.1:
            if target.confirmed:
                _learn_motion(scene, target, mixture)
            _change_modes(target, mixture, candidates, (scene.time - target.mixed) / usual_s)
            target.mixed = scene.time
        for k in range(target.components):
            _move(mixture[k], terms[mixture[k].mode], settings, height_kept)


@inlined
def usual_motion(scene: Any, settings: Any, usual_s: float) -> tuple[float, float, float]:
    """The speed on each axis, the density of the acceleration, and how long a velocity lasts."""
    if not settings.learns_motion:
        return settings.speed, settings.q, settings.decay_s
    guess = 2 * max(scene.radius_m, 1e-6) / (_GAPS_TO_CROSS * usual_s)
    squared = (_GUESSED_SPEEDS * guess**2 + scene.speeds * scene.speed_squared) / (
        _GUESSED_SPEEDS + scene.speeds
    )
    q = 2 * guess**2 / (_GAPS_ON_COURSE * usual_s) * math.exp(scene.log_agility)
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
def _move(part: Any, terms: Array, settings: Any, height_kept: float) -> None:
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
        share = 1.0 if i != Z else 0.0 if settings.has_height else _CLIMB_SHARE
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
        lean += mixture[k].weight * (mixture[k].mode - USUAL)
    step = _AGILITY_STEP * lean / max(scene.confirmed, 1)
    scene.log_agility = min(max(scene.log_agility + step, -_MOST_LOG_AGILITY), _MOST_LOG_AGILITY)
    scene.speeds = min(scene.speeds + 1, 1000.0)
    squared = (target.state[VX] ** 2 + target.state[VY] ** 2) / 2
    scene.speed_squared += (squared - scene.speed_squared) / scene.speeds
