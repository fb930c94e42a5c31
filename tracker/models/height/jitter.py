"""Let the heights follow the particles' jitter (see `regularise`).

One sensor sees a free height as a share of the range, and its cloud may span ranges a thousand to one. So
height and climb are divided by the range before their regression, as velocity is. Their covariance is left to
grow with the range.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from tracker.compiling.decorators import inlined, require
from tracker.filters.model import Array
from tracker.kernels.maths import ONE, ZERO, exp
from tracker.kernels.terms import record_type
from tracker.models import regularise
from tracker.models.climbing import VV, VZ, ZV, ZZ, Z
from tracker.models.geodesy import Place
from tracker.models.motion import LEAST, VY, X, Y


class _Effects(NamedTuple):
    """How a value moves with the four standard coordinates."""

    first: float
    second: float
    third: float
    fourth: float


class JitterTerms(NamedTuple):
    """The wedge's axis and tip in the new step's offsets, and the effects on log range, height and climb."""

    sine: float
    cosine: float
    tip: float
    tip_z: float
    growth: float
    z: _Effects
    vz: _Effects


JITTER_TERMS = record_type(JitterTerms)
NO_JITTER = np.empty(0, JITTER_TERMS)


def round_plan(
    sample: Array, row: int, tip_z: float, mean: Place, sensor: Place, spread_m: float, debt: float
) -> tuple[Array, Array]:
    """`regularise.make_plan`, with the free height that starts at `row` in round coordinates."""
    (wedge,), _ = regularise.make_plan(sample[: VY + 1], mean, sensor, spread_m, debt)
    along = np.maximum(sample[X] * wedge["sine"] + sample[Y] * wedge["cosine"] - wedge["tip"][0], LEAST)
    sample = sample.copy()
    sample[row + Z] -= tip_z
    sample[row + Z : row + VZ + 1] /= along
    return regularise.make_plan(sample, mean, sensor, spread_m, debt)


def take_terms(plan: tuple[Array, Array], row: int, tip_z: float, shift: Place) -> Array:
    """Take the height's effects out of a round plan, since `follow` applies them."""
    (wedge,), effects = plan
    sine, cosine, (z, vz) = float(wedge["sine"]), float(wedge["cosine"]), effects[row : row + VZ + 1].tolist()
    tip = float(wedge["tip"][0]) + shift[0] * sine + shift[1] * cosine
    effects[row : row + VZ + 1] = 0
    terms = JitterTerms(sine, cosine, tip, tip_z, effects.item(0, 0), _Effects(*z), _Effects(*vz))
    return np.array([terms], JITTER_TERMS)


@inlined
def follow(states: Array, heights: Array, steps: Array, terms: JitterTerms) -> None:
    """`steps` are those that `regularise.jitter` took, in the standard coordinates."""
    require(len(steps) == regularise.NOISE_ROWS)
    xs, ys, p, q, r, s = states[X], states[Y], steps[0], steps[1], steps[2], steps[3]
    sine, cosine, tip, tip_z, effect = terms.sine, terms.cosine, terms.tip, terms.tip_z, terms.growth
    growths, alongs = np.empty(len(xs), f32), np.empty(len(xs), f32)
    for i in range(len(xs)):
        growths[i], alongs[i] = exp(effect * p[i]), max(xs[i] * sine + ys[i] * cosine - tip, ZERO)
    for row, own, fixed in ((Z, terms.z, tip_z), (VZ, terms.vz, ZERO)):
        values, a, b, c, d = heights[row], own.first, own.second, own.third, own.fourth
        for i in range(len(xs)):
            step = alongs[i] * (a * p[i] + b * q[i] + c * r[i] + d * s[i])
            values[i] += (values[i] - fixed) * (growths[i] - ONE) + step
    for row in (ZZ, ZV, VV):
        values = heights[row]
        for i in range(len(xs)):
            values[i] *= growths[i] * growths[i]
