"""float32 elementary functions as minimax polynomials, because a library call stops the vectoriser."""

import math
from typing import Any

import numpy as np
from numpy import float32 as f32

from tracker.compiling.decorators import inlined

ZERO, HALF, ONE, TWO = f32(0), f32(0.5), f32(1), f32(2)
PI = f32(np.pi)
_LN2 = f32(np.log(2))
_ROOT_HALF_BITS = 0x3F3504F3


@inlined
def exp(x: f32) -> f32:
    """Relative error below 5e-6, and 4e-7 for |x| < 1. The argument is clamped to [-87, 87]."""
    x = x if x > f32(-87) else f32(-87)
    x = x if x < f32(87) else f32(87)
    power = np.rint(x * f32(1.44269504))
    r = x - power * _LN2
    tail = f32(0.166676361) + r * (f32(0.0418979739) + r * f32(0.00829034622))
    series = ONE + r * (f32(0.999999707) + r * (f32(0.499991492) + r * tail))
    return series * np.int32((np.int32(power) + 127) << 23).view(f32)


@inlined
def log(x: f32) -> f32:
    """Relative error below 5e-7, for a positive normal number."""
    shifted = np.int32(f32(x).view(np.int32) - _ROOT_HALF_BITS)
    u = np.int32((shifted & 0x7FFFFF) + _ROOT_HALF_BITS).view(f32) - ONE
    tail = f32(0.198842282) + u * (f32(-0.172124626) + u * (f32(0.163382231) + u * f32(-0.10378691)))
    series = f32(0.999999918) + u * (
        f32(-0.500003443) + u * (f32(0.333356081) + u * (f32(-0.249715571) + u * tail))
    )
    return f32(np.int32(shifted >> 23)) * _LN2 + u * series


@inlined
def sincos(angle: f32) -> tuple[f32, f32]:
    """Sine and cosine of an angle in [-pi, pi], each within 1e-6, by doubling the half angle."""
    half = HALF * angle
    s = half * half
    sine_tail = f32(0.00833305106) + s * (f32(-0.000198090753) + s * f32(2.60522489e-06))
    cosine_tail = f32(0.0416635847) + s * (f32(-0.00138537043) + s * f32(2.31539312e-05))
    sine = half * (ONE + s * (f32(-0.16666658) + s * sine_tail))
    cosine = ONE + s * (f32(-0.499999053) + s * cosine_tail)
    return TWO * sine * cosine, cosine * cosine - sine * sine


@inlined
def atan2(y: f32, x: f32) -> f32:
    """Over the full circle, with relative error below 5e-7. It is 0 at the origin."""
    steep = abs(y) > abs(x)
    small, large = (abs(x), abs(y)) if steep else (abs(y), abs(x))
    t = small / (large if large > f32(1e-30) else f32(1e-30))
    s = t * t
    tail = f32(0.0991427313) + s * (f32(-0.0594861031) + s * (f32(0.0242521916) + s * f32(-0.00469321545)))
    angle = t * (
        f32(0.999999901)
        + s * (f32(-0.333319907) + s * (f32(0.199697228) + s * (f32(-0.14019474) + s * tail)))
    )
    angle = HALF * PI - angle if steep else angle
    angle = PI - angle if x < ZERO else angle
    return -angle if y < ZERO else angle


@inlined
def wrap(value: Any, period: Any = math.tau) -> Any:
    """The same value within half a period of 0, in the precision of its arguments. 0 is no period."""
    return value - period * np.rint(value * period**-1) if period else value


@inlined
def log_sum(a: f32, b: f32) -> tuple[f32, f32]:
    """log(e^a + e^b), and the share of that sum that is e^a."""
    gap = abs(a - b)
    lesser = exp(-gap if gap < f32(40) else f32(-40))
    return (a if a > b else b) + log(ONE + lesser), (ONE if a > b else lesser) / (ONE + lesser)
