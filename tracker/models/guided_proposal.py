"""Propose along the lines of position when the prediction is far wider than they are, as after a long gap.

Near a point, each measurement is a Gaussian constraint across its line. Their product with a particle's
prediction is the proposal. A share of proposals still follows the prediction alone, in case the
measurements are outliers, and the importance weight makes the result exact either way.
"""

import math

import numpy as np
from numpy import float32 as f32

from tracker.compiling.arrays import clear
from tracker.compiling.decorators import inlined, subroutine
from tracker.compiling.records import Record, Single, Table
from tracker.filters.model import Array
from tracker.kernels.maths import HALF, ONE, log, log_sum
from tracker.models.ellipse import extremes
from tracker.models.geometry import cross, line_of_position, robust_weight
from tracker.models.kinds.shared import Detection, KnownHeight
from tracker.models.motion.transition import VX, VY, MotionTerms, X, Y

_WORTHWHILE = 8  # In variance. Below this a third or more of unguided proposals land on the lines anyway.
_WIDENING = 1.6  # Of the lines, since a proposal narrower than its target gives a few particles huge weights.
_UNGUIDED_BELOW = f32(-0.8416212)  # A fifth of standard normal numbers, which caps the correction at five.
_LOG_UNGUIDED, _LOG_GUIDED = f32(math.log(0.2)), f32(math.log(0.8))


class GuideTerms(Record):
    """The lines' constraint on its own axes: the sharp one's direction, and each precision and target."""

    active: bool
    cosine: Single
    sine: Single
    sharp: Single
    sharp_at: Single
    blunt: Single
    blunt_at: Single


@subroutine
def fill_guide(
    detections: Table[Detection], x: float, y: float, step_m: float, spread_m: float,
    known: KnownHeight, terms: GuideTerms,
) -> None:  # fmt: skip
    """Guide proposals if a particle's random step is much wider than the lines at the origin (x, y).

    `spread_m` is that of the whole prediction.
    """
    clear(terms)
    sharpness = 0.0
    for detection in detections:
        sharpness += robust_weight(line_of_position(detection, x, y, 0.0, known), 0.0)
    if step_m * step_m * sharpness <= _WORTHWHILE:
        return
    xx, xy, yy, pull_x, pull_y = cross(detections, x, y, spread_m, spread_m * spread_m, known).information
    angle = 0.5 * math.atan2(2 * xy, xx - yy)
    cosine, sine = math.cos(angle), math.sin(angle)
    blunt, sharp = extremes(xx, xy, yy)
    terms.active, terms.cosine, terms.sine = True, cosine, sine
    terms.sharp, terms.sharp_at = sharp / _WIDENING**2, (pull_x * cosine + pull_y * sine) / sharp
    if blunt >= 1e-9 * sharp:
        terms.blunt, terms.blunt_at = blunt / _WIDENING**2, (pull_y * cosine - pull_x * sine) / blunt


@inlined
def _steer_axis(noise: f32, guided: bool, step: f32, precision: Single, gap: f32) -> tuple[f32, f32]:
    """The noise after steering, and the log of the guided density over the unguided one there."""
    sharpening = ONE + step * step * precision
    mean, narrowing = step * precision * gap / sharpening, np.sqrt(sharpening)
    steered = mean + noise / narrowing if guided else noise
    standard = noise if guided else (noise - mean) * narrowing
    return steered, HALF * (steered * steered - standard * standard + log(sharpening))


@inlined
def steer(
    states: Array, easts: Array, norths: Array, choices: Array, speeds: Array,
    motion: MotionTerms, terms: GuideTerms, log_weights: Array,
) -> None:  # fmt: skip
    """Bend the noise `easts` and `norths` where the noise `choices` says so, and fill `log_weights`."""
    xs, ys, vxs, vys = states[X], states[Y], states[VX], states[VY]
    cosine, sine, sharp, sharp_at = terms.cosine, terms.sine, terms.sharp, terms.sharp_at
    blunt, blunt_at = terms.blunt, terms.blunt_at
    reach, spread, shift_x, shift_y = motion.reach, motion.spread, motion.shift_x, motion.shift_y
    for i in range(len(xs)):
        x, y = xs[i] + reach * vxs[i] + shift_x, ys[i] + reach * vys[i] + shift_y
        guided, step = choices[i] > _UNGUIDED_BELOW, spread * speeds[i]
        first, first_ratio = _steer_axis(easts[i], guided, step, sharp, sharp_at - x * cosine - y * sine)
        second, second_ratio = _steer_axis(norths[i], guided, step, blunt, blunt_at - y * cosine + x * sine)
        easts[i], norths[i] = first * cosine - second * sine, first * sine + second * cosine
        log_weights[i] = -log_sum(_LOG_UNGUIDED, _LOG_GUIDED + first_ratio + second_ratio)[0]
