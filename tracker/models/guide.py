"""Propose along the bearings when the prediction is far wider than their beams, as after a long gap.

Near a point, each bearing is a Gaussian constraint across its line. Their product with a particle's
prediction is the proposal. A share of proposals still follows the prediction alone, in case the bearings
are outliers, and the importance weight makes the result exact either way.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy import float32 as f32

from tracker.filters.model import Array
from tracker.kernels.compiling import inlined
from tracker.kernels.maths import HALF, ONE, log, log_sum
from tracker.models.frames import Look, Place
from tracker.models.motion import REACH, SHIFT_X, SHIFT_Y, SPREAD, VX, VY, X, Y

_WIDENING = 1.6
_UNGUIDED_BELOW = f32(-0.8416212)  # A fifth of standard normal numbers.
_LOG_UNGUIDED, _LOG_GUIDED = f32(math.log(0.2)), f32(math.log(0.8))

Beam = tuple[Look, float]
"""A look, and the scale of its error in radians."""


def worth_guiding(beams: Sequence[Beam], centre: Place, step_m: float) -> bool:
    """Whether one step's random motion is much wider than the beams are at `centre`."""
    sharpness = 0.0
    for look, sigma in beams:
        sharpness += 1 / (sigma * sigma * ((centre[0] - look.x) ** 2 + (centre[1] - look.y) ** 2) + 1e-30)
    return step_m * step_m * sharpness > 8


def crossing(beams: Sequence[Beam], centre: Place, spread_m: float) -> tuple[Place, tuple[float, ...]]:
    """Where the beams meet, by reweighted least squares, with a round prior about `centre`.

    Also returns the beams' own information there, about `centre`: xx, xy, yy, and the vector x, y.
    """
    x = y = 0.0
    vague, doubt = 1 / (spread_m * spread_m), spread_m * spread_m
    for attempt in range(1 if len(beams) == 1 else 8):
        xx = xy = yy = pull_x = pull_y = 0.0
        for look, sigma in beams:
            normal_x, normal_y = math.cos(look.angle), -math.sin(look.angle)
            east, north = look.x - centre[0], look.y - centre[1]
            width = sigma * sigma * ((x - east) ** 2 + (y - north) ** 2 + doubt) + 1e-30
            line = normal_x * east + normal_y * north
            miss = normal_x * x + normal_y * y - line
            weight = 1 / (width + miss * miss / 4) if attempt else 1 / width
            xx += weight * normal_x * normal_x
            xy += weight * normal_x * normal_y
            yy += weight * normal_y * normal_y
            pull_x += weight * normal_x * line
            pull_y += weight * normal_y * line
        ridge = max(vague, 1e-12 * (xx + yy))
        determinant = max(xx * yy - xy * xy, 0.0) + ridge * (xx + yy + ridge)
        x = ((yy + ridge) * pull_x - xy * pull_y) / determinant
        y = ((xx + ridge) * pull_y - xy * pull_x) / determinant
        doubt = (xx + yy + 2 * ridge) / determinant
    return (centre[0] + x, centre[1] + y), (xx, xy, yy, pull_x, pull_y)


def guide_terms(information: tuple[float, ...]) -> tuple[float, ...]:
    """The constraint on its own axes: their direction, then the precision and the target of each."""
    xx, xy, yy, pull_x, pull_y = information
    angle = 0.5 * math.atan2(2 * xy, xx - yy)
    cosine, sine = math.cos(angle), math.sin(angle)
    sharp = (xx + yy) / 2 + math.hypot((xx - yy) / 2, xy)
    blunt = xx + yy - sharp
    terms = cosine, sine, sharp / _WIDENING**2, (pull_x * cosine + pull_y * sine) / sharp
    if blunt < 1e-9 * sharp:
        return *terms, 0.0, 0.0
    return *terms, blunt / _WIDENING**2, (pull_y * cosine - pull_x * sine) / blunt


@inlined
def _steer_axis(noise: f32, guided: bool, step: f32, precision: f32, gap: f32) -> tuple[f32, f32]:
    """The noise after steering, and the log of the guided density over the unguided one there."""
    sharpening = ONE + step * step * precision
    mean, narrowing = step * precision * gap / sharpening, np.sqrt(sharpening)
    steered = mean + noise / narrowing if guided else noise
    standard = noise if guided else (noise - mean) * narrowing
    return steered, HALF * (steered * steered - standard * standard + log(sharpening))


@inlined
def steer(states: Array, noise: Array, motion: Array, terms: Array) -> None:
    """Bend noise rows 0 and 1. Row 2 holds the speeds; row 3 chooses, then holds the log weights."""
    xs, ys, vxs, vys = states[X], states[Y], states[VX], states[VY]
    firsts, seconds, speeds, choices = noise[0], noise[1], noise[2], noise[3]
    cosine, sine, sharp, sharp_at, blunt, blunt_at = (
        terms[0],
        terms[1],
        terms[2],
        terms[3],
        terms[4],
        terms[5],
    )
    reach, spread, shift_x, shift_y = motion[REACH], motion[SPREAD], motion[SHIFT_X], motion[SHIFT_Y]
    for i in range(len(xs)):
        x, y = xs[i] + reach * vxs[i] + shift_x, ys[i] + reach * vys[i] + shift_y
        guided, step = choices[i] > _UNGUIDED_BELOW, spread * speeds[i]
        first, first_ratio = _steer_axis(firsts[i], guided, step, sharp, sharp_at - x * cosine - y * sine)
        second, second_ratio = _steer_axis(seconds[i], guided, step, blunt, blunt_at - y * cosine + x * sine)
        firsts[i], seconds[i] = first * cosine - second * sine, first * sine + second * cosine
        choices[i] = -log_sum(_LOG_UNGUIDED, _LOG_GUIDED + first_ratio + second_ratio)[0]
