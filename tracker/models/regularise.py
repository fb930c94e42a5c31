"""Keep a cloud alive when process noise is too small to part the copies that resampling makes.

Each particle takes a small random step and shrinks towards the mean, which keeps the cloud's covariance
(Liu and West, 2001). A cloud seen by one sensor is a wedge, narrow near the sensor, so the step is taken in
coordinates that make a wedge round: log range, and the other three components divided by range. Particles
far out in the tails stay where they are, and the rows beyond the first four follow by regression.

One sensor sees a free height as a share of the range too, so height and climb are divided by range as
velocity is, and their covariance grows with it.
"""

import math

import numpy as np
from numpy import float32 as f32

from tracker.compiling.decorators import inlined, kernel, require, subroutine
from tracker.compiling.records import Record, Single, inline
from tracker.filters.model import Array
from tracker.kernels.maths import ONE, ZERO, atan2, exp, log
from tracker.models.geodesy import Place
from tracker.models.motion.height import VV, VZ, ZZ, Z
from tracker.models.motion.transition import VX, VY, X, Y


class Wedge(Record):
    """The round coordinates of one cloud. A plan also has *effects*, with a line for each state row: how that
    round coordinate, or that further row, moves with the four standard ones."""

    sine: Single  # Of the wedge's axis.
    cosine: Single
    tip_m: Single  # From the tip to the mean.
    step: Single  # The random step's size, in standard coordinates.
    tip: Array = inline(f32, 4)  # Its place along and across the axis, and its vx and vy.
    mean: Array = inline(f32, 4)  # Of the round coordinates.
    whiten: Array = inline(f32, 4, 4)  # Makes those coordinates standard.
    height_row: int  # The first of a free height, or 0.
    tip_z: Single
    lobe: Array = inline(f32, 3)  # Only particles move for which this, times (x, y, 1), is not negative.


NOISE_ROWS = 4
DUE = 0.02  # A smaller squared step is saved up, since a step costs more than the rest of the kernel.
_LARGEST = 0.4  # A larger one would blur the cloud's shape towards a Gaussian.
_FEWEST_COPIED = 0.02  # An old, still cloud makes few copies, but its tails must refill as the mean wanders.
_TWO_LOBES = 0.85  # Of the variance, between two groups. One Gaussian has 0.64, and a uniform cloud 0.75.
_FEWEST_IN_LOBE = 32  # Of the sample. Fewer cannot show a covariance.
_TAIL = f32(25)  # Five deviations, squared. Particles beyond would distort the plan, and be dragged in by it.


@subroutine
def accrue(debt: float, ess: float, mass: float, renewal: float) -> float:
    """The squared step that is owed: Silverman's bandwidth for each copy made, less the process noise."""
    copied = min(max(0.4 * math.sqrt(max(mass / ess - 1, 0.0)), _FEWEST_COPIED), 1.0)
    return min(max(debt + copied * (2 / (3 * ess)) ** 0.25 - renewal, 0.0), _LARGEST)


@inlined
def _is_in_lobe(wedge: Wedge, x: f32, y: f32) -> bool:
    return x * wedge.lobe[0] + y * wedge.lobe[1] + wedge.lobe[2] >= ZERO


@kernel
def choose_lobe(
    sample: Array, mean: Place, sensor: Place, spread_m: float, chance: float, wedge: Wedge
) -> tuple[Place, float]:
    """If the sensor sees two groups of directions, as of a mirror, have only one of them move.

    Shrinking both towards one mean would fill the gap. Returns the mean and the spread of what moves.
    """
    xs, ys, size, x, y = sample[X], sample[Y], sample.shape[1], f32(sensor[0]), f32(sensor[1])
    ahead, angles, split = math.atan2(mean[0] - sensor[0], mean[1] - sensor[1]), np.empty(size, f32), ZERO
    sine, cosine, total, squares = f32(math.sin(ahead)), f32(math.cos(ahead)), ZERO, ZERO
    for i in range(size):
        angles[i] = atan2(
            (xs[i] - x) * cosine - (ys[i] - y) * sine, (xs[i] - x) * sine + (ys[i] - y) * cosine
        )
        total, squares = total + angles[i], squares + angles[i] * angles[i]
    split, rights, left, right = total / f32(size), ZERO, ZERO, ZERO
    for _ in range(3):  # Two means.
        rights = right = ZERO
        for i in range(size):
            rights, right = (
                rights + (ONE if angles[i] > split else ZERO),
                right + (angles[i] if angles[i] > split else ZERO),
            )
        left, right = (total - right) / max(f32(size) - rights, ONE), right / max(rights, ONE)
        split = (left + right) / f32(2)
    if rights * (size - rights) * (right - left) ** 2 <= _TWO_LOBES * (size * squares - total * total):
        return mean, spread_m
    goes_right = rights > size - _FEWEST_IN_LOBE or (rights >= _FEWEST_IN_LOBE and chance * size < rights)
    side = 1.0 if goes_right else -1.0
    by_x, by_y = side * math.cos(ahead + split), -side * math.sin(ahead + split)
    wedge.lobe[0], wedge.lobe[1], wedge.lobe[2] = by_x, by_y, -(by_x * x + by_y * y)
    used = np.empty(size)
    for i in range(size):
        used[i] = _is_in_lobe(wedge, xs[i], ys[i])
    return (_mean(xs, used), _mean(ys, used)), math.sqrt(
        _covariance(xs, xs, used) + _covariance(ys, ys, used)
    )


@inlined
def _round_coordinates(sample: Array, wedge: Wedge) -> tuple[Array, Array]:
    """The sample in round coordinates, and which particles lie within the wedge. Finds the tip's velocity."""
    size, sine, cosine, tip_m, tip = sample.shape[1], wedge.sine, wedge.cosine, wedge.tip_m, _four(wedge.tip)
    values, inside = np.zeros((len(sample), size)), np.zeros(size)
    nearness = np.zeros(size)
    for i in range(size):
        along = np.float64(sample[X, i]) * sine + np.float64(sample[Y, i]) * cosine - tip[0]
        across = np.float64(sample[X, i]) * cosine - np.float64(sample[Y, i]) * sine - tip[1]
        if along > abs(across) and _is_in_lobe(wedge, sample[X, i], sample[Y, i]):
            inside[i], nearness[i] = 1.0, 1.0 / along
            values[0, i], values[1, i] = math.log(along / tip_m), across / along
            values[2, i], values[3, i] = sample[VX, i] / along, sample[VY, i] / along
    for row in range(4, len(sample)):
        for i in range(size):
            values[row, i] = sample[row, i]
    for i in range(size if wedge.height_row else 0):
        values[wedge.height_row + Z, i] = (sample[wedge.height_row + Z, i] - wedge.tip_z) * nearness[i]
        values[wedge.height_row + VZ, i] *= nearness[i]
    # A moving sensor's wedge has its tip at the sensor's velocity, which a regression finds unaided.
    variance = _covariance(nearness, nearness, inside)
    for row in range(2, 4):
        wedge.tip[row] = _covariance(values[row], nearness, inside) / variance if variance > 0.0 else 0.0
        for i in range(size):
            values[row, i] -= wedge.tip[row] * nearness[i]
    return values, inside


@subroutine
def _mean(values: Array, used: Array) -> float:
    require(len(values) == len(used))
    result, count = 0.0, 1e-300
    for i in range(len(used)):
        result += values[i] * used[i]
        count += used[i]
    return result / count


@subroutine
def _covariance(a: Array, b: Array, used: Array) -> float:
    mean_a, mean_b, result, count = _mean(a, used), _mean(b, used), 0.0, 1e-300
    for i in range(len(used)):
        result += (a[i] - mean_a) * (b[i] - mean_b) * used[i]
        count += used[i]
    return result / count


@inlined
def _whiten(values: Array, used: Array, wedge: Wedge, effects: Array, standard: Array) -> None:
    """Gram-Schmidt. A direction without spread, such as a still target's velocity, is left out."""
    for row in range(4):
        wedge.mean[row] = mean = _mean(values[row], used)
        for column in range(4):
            wedge.whiten[row, column], effects[row, column] = row == column, 0.0
        for i in range(len(used)):
            standard[row, i] = values[row, i] - mean
        whole = _covariance(standard[row], standard[row], used)
        for other in range(row):
            effects[row, other] = effect = _covariance(standard[row], standard[other], used)
            for column in range(4):
                wedge.whiten[row, column] -= effect * wedge.whiten[other, column]
            for i in range(len(used)):
                standard[row, i] -= effect * standard[other, i]
        left = _covariance(standard[row], standard[row], used)
        spread = math.sqrt(left) if left > 1e-10 * whole + 1e-30 else 0.0
        effects[row, row], inverse = spread, 1.0 / spread if spread else 0.0
        for column in range(4):
            wedge.whiten[row, column] *= inverse
        for i in range(len(used)):
            standard[row, i] *= inverse


@kernel
def fit_plan(
    sample: Array, mean: Place, sensor: Place, spread_m: float, debt: float, wedge: Wedge, effects: Array
) -> None:
    """From an equally weighted sample of the parent. The places are offsets, like the sample's."""
    require(len(sample) >= max(4, wedge.height_row + VZ + 1) and effects.shape == (len(sample), 4))
    east, north = mean[0] - sensor[0], mean[1] - sensor[1]
    distance = math.hypot(east, north)
    sine, cosine = (east / distance, north / distance) if distance > 0.0 else (0.0, 1.0)
    members = 0
    for i in range(sample.shape[1]):
        members += _is_in_lobe(wedge, sample[X, i], sample[Y, i])
    # Too far a tip would cost precision. A cloud around the sensor is no wedge, and a far tip flattens it.
    for tip_m in (min(distance, 1000.0 * spread_m) + 1e-9, 30.0 * spread_m + 1e-9):
        wedge.sine, wedge.cosine, wedge.tip_m, wedge.step = sine, cosine, tip_m, math.sqrt(debt)
        wedge.tip[0] = mean[0] * sine + mean[1] * cosine - tip_m
        wedge.tip[1] = mean[0] * cosine - mean[1] * sine
        values, used = _round_coordinates(sample, wedge)
        if used.sum() > 0.8 * members:
            break
    standard = np.empty((4, len(used)))
    for _ in range(4):
        _whiten(values, used, wedge, effects, standard)
        trimmed = 0
        for i in range(len(used)):
            squared = standard[0, i] ** 2 + standard[1, i] ** 2 + standard[2, i] ** 2 + standard[3, i] ** 2
            if used[i] and squared > _TAIL:
                used[i], trimmed = 0.0, trimmed + 1
        if not trimmed:
            break
    for row in range(4, len(sample)):
        for column in range(4):
            effects[row, column] = _covariance(values[row], standard[column], used)


@inlined
def _four(values: Array) -> tuple[f32, f32, f32, f32]:
    """Read before a loop, or the vectoriser would have to fear that the loop changes them."""
    return values[0], values[1], values[2], values[3]


@inlined
def _dot(row: tuple[f32, f32, f32, f32], a: f32, b: f32, c: f32, d: f32) -> f32:
    return row[0] * a + row[1] * b + row[2] * c + row[3] * d


@inlined
def _standard_steps(states: Array, steps: Array, wedge: Wedge) -> None:
    """Turn four rows of noise into each particle's step in the standard coordinates."""
    xs, ys, vxs, vys = states[X], states[Y], states[VX], states[VY]
    p, q, r, s = steps[0], steps[1], steps[2], steps[3]
    sine, cosine, tip_m, size = wedge.sine, wedge.cosine, wedge.tip_m, wedge.step
    tip, mean, matrix = _four(wedge.tip), _four(wedge.mean), wedge.whiten
    whiten = _four(matrix[0]), _four(matrix[1]), _four(matrix[2]), _four(matrix[3])
    by_x, by_y, offset = wedge.lobe[0], wedge.lobe[1], wedge.lobe[2]
    shrink, per_tip = ONE - np.sqrt(ONE - size * size), ONE / tip_m
    for i in range(len(xs)):
        along, across = xs[i] * sine + ys[i] * cosine - tip[0], xs[i] * cosine - ys[i] * sine - tip[1]
        inside = (along > abs(across)) & (xs[i] * by_x + ys[i] * by_y + offset >= ZERO)
        along = along if inside else tip_m
        nearness = ONE / along
        a, b = log(along * per_tip) - mean[0], across * nearness - mean[1]
        c, d = (vxs[i] - tip[2]) * nearness - mean[2], (vys[i] - tip[3]) * nearness - mean[3]
        b, c, d = _dot(whiten[1], a, b, c, d), _dot(whiten[2], a, b, c, d), _dot(whiten[3], a, b, c, d)
        a *= whiten[0][0]
        moves = ONE if inside and a * a + b * b + c * c + d * d < _TAIL else ZERO
        p[i], q[i] = moves * (size * p[i] - shrink * a), moves * (size * q[i] - shrink * b)
        r[i], s[i] = moves * (size * r[i] - shrink * c), moves * (size * s[i] - shrink * d)


@inlined
def jitter(states: Array, steps: Array, wedge: Wedge, effects: Array) -> None:
    """Move the parents by a plan, using up four rows of noise."""
    require(len(steps) == 4 <= len(effects) <= len(states) and effects.shape[1] == 4)
    _standard_steps(states, steps, wedge)
    xs, ys, vxs, vys = states[X], states[Y], states[VX], states[VY]
    p, q, r, s = steps[0], steps[1], steps[2], steps[3]
    sine, cosine, tip = wedge.sine, wedge.cosine, _four(wedge.tip)
    effect = _four(effects[0]), _four(effects[1]), _four(effects[2]), _four(effects[3])
    for i in range(len(xs)):
        along, across = xs[i] * sine + ys[i] * cosine - tip[0], xs[i] * cosine - ys[i] * sine - tip[1]
        growth = exp(effect[0][0] * p[i]) - ONE
        outward = along * growth
        along += outward
        sideways = across * growth + along * _dot(effect[1], p[i], q[i], r[i], s[i])
        xs[i] += outward * sine + sideways * cosine
        ys[i] += outward * cosine - sideways * sine
        vxs[i] += (vxs[i] - tip[2]) * growth + along * _dot(effect[2], p[i], q[i], r[i], s[i])
        vys[i] += (vys[i] - tip[3]) * growth + along * _dot(effect[3], p[i], q[i], r[i], s[i])
    for row in range(4, len(effects)):
        values, regression = states[row], _four(effects[row])
        if wedge.height_row and Z <= row - wedge.height_row <= VV:
            _jitter_height(states, steps, wedge, effect[0][0], row, regression)
        else:
            for i in range(len(xs)):
                values[i] += _dot(regression, p[i], q[i], r[i], s[i])


@subroutine
def _jitter_height(
    states: Array, steps: Array, wedge: Wedge, on_range: f32, row: int, regression: tuple[f32, f32, f32, f32]
) -> None:
    """One row of a free height, after the particle's move on the ground."""
    xs, ys, values, p, q, r, s = states[X], states[Y], states[row], steps[0], steps[1], steps[2], steps[3]
    sine, cosine, tip = wedge.sine, wedge.cosine, wedge.tip[0]
    fixed = wedge.tip_z if row == wedge.height_row + Z else ZERO
    on_range += on_range if row >= wedge.height_row + ZZ else ZERO
    for i in range(len(xs)):
        step = max(xs[i] * sine + ys[i] * cosine - tip, ZERO) * _dot(regression, p[i], q[i], r[i], s[i])
        values[i] += (values[i] - fixed) * (exp(on_range * p[i]) - ONE) + step
