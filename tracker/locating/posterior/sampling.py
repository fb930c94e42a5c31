"""Importance sampling of one group's posterior, from a mixture of patches.

A pilot draw checks the mixture, and a patch is added wherever one particle outweighs the rest (as in
incremental mixture importance sampling). The estimate comes from a fresh draw. Its particles are independent,
so the delta method gives its Monte Carlo variance.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from tracker.compiling.decorators import kernel, require
from tracker.filters.model import Array
from tracker.kernels.maths import atan2, exp, log
from tracker.locating.posterior.density import (
    GAUSSIAN,
    LOG_NORMAL,
    LOG_SCALES,
    SCALE_SPREAD,
    Density,
    log_density,
)
from tracker.locating.posterior.limits import drop_strays, shared_shifts
from tracker.locating.posterior.peaks import PATCH, Patch, climb, find_patches, pick_ray
from tracker.models import kinds
from tracker.models.kinds.shared import KnownHeight, range_m
from tracker.models.noise import NEVER

_PILOT = 256
_PILOT_ROUNDS = 12
_GOOD_SHARE = 0.12  # Of a pilot's particles, as its effective size. A fitting mixture gives 0.3 to 0.6.
_FANS = 8
_FAN_SHARE, _PRIOR_SHARE = 0.15, 0.08
_LEAST_LOG_MASS = -7.0  # Relative to the best patch. Lighter ones are left to the fans.
_MODE_SCALES = 16
_NORMALS = np.array([NormalDist().inv_cdf((at + 0.5) / 256) for at in range(256)])


class Posterior(NamedTuple):
    """`mc_cov` is the Monte Carlo error of `mean`. `scale` is the learned error scale, in radians."""

    mean: Array
    cov: Array
    mc_cov: Array
    mode: tuple[float, float]
    scale: float
    ess: float
    log_evidence: float
    offsets: Array  # Of equally weighted particles from the mean, in rows of x and y.


def sample(
    near: Density,
    far: Density | None,
    far_odds: float,
    is_ranged: bool,
    particles: int,
    generator: np.random.Generator,
) -> Posterior:
    """The fix is the mean under `near`. Its spread also covers `far`, as much as the evidence supports that.

    The mean of both together would lie between them, where the target is least likely to be.
    """
    patches = find_patches(near)
    points, log_weights, heights = _importance(near, patches, particles, generator)
    weights, mean, cov, mc_cov, ess, log_evidence = _moments(points, log_weights)
    scale = math.exp(mean[2])
    mode = _mode(near, patches, points[:, heights.argmax()].copy(), mean[2], math.sqrt(cov[2, 2]))
    if far is not None:
        far_points, far_logs, _ = _importance(far, find_patches(far), particles, generator)
        points, log_weights = (
            np.hstack([points, far_points]),
            np.append(log_weights, far_logs + math.log(far_odds)),
        )
    if is_ranged and drop_strays(near, *mode, math.log(scale), points, log_weights):
        weights, mean, cov, mc_cov, ess, _ = _moments(points[:, :particles].copy(), log_weights[:particles])
    weights, middle, cov = (weights, mean, cov) if far is None else _moments(points, log_weights)[:3]
    shifts = shared_shifts(near, mean[0], mean[1], math.log(scale))
    cov, offsets = _spread(points, weights, mean, middle, cov, shifts)
    return Posterior(mean[:2], cov, mc_cov[:2, :2], mode, scale, ess, log_evidence, offsets)


@kernel(nogil=True)
def _spread(
    points: Array, weights: Array, fix: Array, mean: Array, cov: Array, shifts: Array
) -> tuple[Array, Array]:
    """The second moment about the fix, and a systematic resample's offsets, both with the shared error."""
    require(len(points) == len(fix) == len(mean) == len(cov) == 3 and points.shape[1] == len(weights))
    count, moment, offsets = len(weights), np.empty((2, 2)), np.empty((2, len(weights)))
    for row in range(2):
        for column in range(2):
            shared = shifts[row, 0] * shifts[column, 0] + shifts[row, 1] * shifts[column, 1]
            moment[row, column] = (
                cov[row, column] + (mean[row] - fix[row]) * (mean[column] - fix[column]) + shared
            )
    parent, reached = 0, weights[0] * count
    for i in range(count):
        while reached < i + 0.5 and parent < count - 1:
            parent, reached = parent + 1, reached + weights[parent + 1] * count
        first, second = _NORMALS[i * 159 % 256], _NORMALS[i * 75 % 256]  # Odd steps take each in turn.
        for row in range(2):
            offsets[row, i] = (
                points[row, parent] - fix[row] + shifts[row, 0] * first + shifts[row, 1] * second
            )
    return moment, offsets


def _importance(
    density: Density, patches: Array, particles: int, generator: np.random.Generator
) -> tuple[Array, Array, Array]:
    mixture, shares = _mixture(density, patches)
    for attempt in range(_PILOT_ROUNDS):
        points, log_weights, _ = _draw(density, mixture, shares, generator.random((4, _PILOT)))
        if _moments(points, log_weights)[4] > _GOOD_SHARE * _PILOT:
            break
        added = np.zeros(1, PATCH)
        x, y, log_scale = points[:, log_weights.argmax()].tolist()
        climb(density, x, y, log_scale, np.int64(0), np.False_, added[0])
        share = 1 / (attempt + 3)
        mixture, shares = np.concatenate([mixture, added]), np.append(shares * (1 - share), share)

    return _draw(density, mixture, shares, generator.random((4, particles)))


@kernel(nogil=True)
def _mixture(density: Density, patches: Array) -> tuple[Array, Array]:
    """The patches that matter, a fan along each of some rays, and a patch as wide as the prior."""
    require(len(patches) > 0)
    prior, fans, best = density.prior, min(len(density.factors) * density.ways, _FANS), 0
    for index in range(len(patches)):
        best = index if patches[index].log_mass > patches[best].log_mass else best
    mixture, shares, kept = np.zeros(len(patches) + fans + 1, PATCH), np.zeros(len(patches) + fans + 1), 0
    for index in range(len(patches)):
        relative = patches[index].log_mass - patches[best].log_mass
        if relative > _LEAST_LOG_MASS or index == best:
            # The root favours light patches, which may lie far off and so weigh on the mean.
            mixture[kept], shares[kept], kept = patches[index], math.exp(0.5 * relative), kept + 1
    factor = (1 - _FAN_SHARE - _PRIOR_SHARE) / shares.sum()
    for index in range(kept):
        shares[index] *= factor
    log_scale, ray = max(patches[best].log_scale, density.log_scale), density.first
    size = max(prior.size, prior.other) if prior.kind == GAUSSIAN else prior.size
    for index in range(fans + 1):
        patch = mixture[kept + index]
        patch.log_scale, patch.scale_width = log_scale, SCALE_SPREAD
        patch.radial = max(prior.other, 0.8) if prior.kind == LOG_NORMAL else 0.8
        if index == fans:
            patch.pivot_x, patch.pivot_y, patch.x, patch.y = prior.x, prior.y, prior.x, prior.y + 1.5 * size
            patch.angular, shares[kept + index] = 1.5, _PRIOR_SHARE
        else:
            pick_ray(density, index, fans, ray)
            doubt = size * (size + 2 * range_m(ray, prior.x, prior.y))  # One size beyond the prior's middle.
            patch.pivot_x, patch.pivot_y = ray.x, ray.y
            patch.x, patch.y = kinds.nearest(ray, prior.x, prior.y, doubt, KnownHeight(0.0, math.inf))
            patch.angular = min(1.2 * (ray.sigma or math.exp(log_scale)), 1.5)
            shares[kept + index] = _FAN_SHARE / fans
    return mixture[: kept + fans + 1], shares[: kept + fans + 1]


@kernel(nogil=True)
def _draw(density: Density, mixture: Array, shares: Array, uniforms: Array) -> tuple[Array, Array, Array]:
    """Rows of x, y and log scale; the log weights; and the log posterior densities.

    Each coordinate of a patch is Student's with two degrees of freedom, whose quantiles need only a root.
    """
    require(len(mixture) == len(shares) > 0 and len(uniforms) == 4)
    count, learns, bounds = uniforms.shape[1], density.learns, np.cumsum(shares)
    points, lost = np.empty((3, count)), np.zeros(count, np.bool_)
    for row in range(3):
        for i in range(count):
            centred = uniforms[row + 1, i] - 0.5
            points[row, i] = centred * math.sqrt(2 / (0.25 + 1e-12 - centred * centred))
    for i in range(count):
        index = 0
        for bound in bounds[:-1]:
            index += uniforms[0, i] > bound
        patch = mixture[index]
        outward = patch.radial * points[0, i]
        turn = patch.slant * outward + patch.angular * points[1, i]
        # A draw beyond half a turn counts with no weight, so the densities need no wrapping.
        lost[i] = abs(turn) >= math.pi or abs(outward) > 25
        stretch = 1.0 if lost[i] else math.exp(outward)
        sine, cosine = stretch * math.sin(turn), stretch * math.cos(turn)
        east, north = patch.x - patch.pivot_x, patch.y - patch.pivot_y
        points[0, i] = patch.pivot_x + east * cosine + north * sine
        points[1, i] = patch.pivot_y + north * cosine - east * sine
        points[2, i] = patch.log_scale + patch.scale_width * points[2, i] if learns else 0.0

    xs, ys, log_scales, proposal = points[0], points[1], points[2], np.zeros(count)
    for index in range(len(mixture)):
        _add_patch(mixture[index], shares[index], learns, xs, ys, log_scales, proposal)
    heights = log_density(density, xs, ys, log_scales)
    log_weights = np.empty(count)
    for i in range(count):
        log_weights[i] = 2 * NEVER if lost[i] else heights[i] - math.log(proposal[i] + 1e-300)
    return points, log_weights, heights


@kernel(nogil=True)
def _add_patch(
    patch: Patch, share: float, learns: bool, xs: Array, ys: Array, log_scales: Array, total: Array
) -> None:
    """Add a patch's density per square metre and per unit of log scale."""
    require(len(xs) == len(ys) == len(log_scales) == len(total))
    scratch = np.empty((4, len(xs)), f32)
    x, y, middle, slant = patch.pivot_x, patch.pivot_y, patch.log_scale, f32(patch.slant)
    per_area = 1 / ((patch.x - x) ** 2 + (patch.y - y) ** 2)
    east, north = (patch.x - x) * per_area, (patch.y - y) * per_area
    per_radial, per_angular = f32(1 / patch.radial), f32(1 / patch.angular)
    per_scale = 1 / patch.scale_width if learns else 0.0
    peak = share * per_area / (patch.radial * patch.angular) * (per_scale if learns else 2.0**1.5)
    across, along, beyond, cs = scratch[0], scratch[1], scratch[2], scratch[3]
    for i in range(len(xs)):
        dx, dy = xs[i] - x, ys[i] - y
        across[i], along[i] = dx * north - dy * east, dx * east + dy * north
        beyond[i], cs[i] = (dx * dx + dy * dy) * per_area - 1, (log_scales[i] - middle) * per_scale
    for i in range(len(xs)):
        ratio, excess, c = across[i] * across[i] + along[i] * along[i] + f32(1e-30), beyond[i], cs[i]
        # Close to the patch's own range, float32 keeps the excess over 1 better than the ratio.
        outward = f32(0.5) * (excess - f32(0.5) * excess * excess if abs(excess) < f32(1e-3) else log(ratio))
        a, b = outward * per_radial, (atan2(across[i], along[i]) - slant * outward) * per_angular
        product = (f32(2) + a * a) * (f32(2) + b * b) * (f32(2) + c * c)
        cs[i] = f32(1) / (product * np.sqrt(product) * ratio)
    for i in range(len(xs)):
        total[i] += peak * cs[i]


@kernel(nogil=True)
def _moments(points: Array, log_weights: Array) -> tuple[Array, Array, Array, Array, float, float]:
    """The normalised weights, mean, covariance, Monte Carlo covariance, effective size and log evidence."""
    require(len(points) == 3 and points.shape[1] == len(log_weights) > 0)
    count, top = len(log_weights), log_weights.max()
    weights = np.empty(count)
    for i in range(count):
        weights[i] = exp(f32(log_weights[i] - top)) if log_weights[i] > top - 80 else f32(0)
    total, squares = weights.sum(), 0.0
    for i in range(count):
        weights[i] *= 1 / total
        squares += weights[i] * weights[i]
    mean, cov, mc_cov = np.zeros(3), np.zeros((3, 3)), np.zeros((3, 3))
    for row in range(3):
        total_row, values = 0.0, points[row]
        for i in range(count):
            total_row += weights[i] * values[i]
        mean[row] = total_row
        for column in range(row + 1):
            first, second, a, b = points[row], points[column], mean[row], mean[column]
            spread = error = 0.0
            for i in range(count):
                product = weights[i] * (first[i] - a) * (second[i] - b)
                spread, error = spread + product, error + weights[i] * product
            cov[row, column] = cov[column, row] = spread
            mc_cov[row, column] = mc_cov[column, row] = error
    return weights, mean, cov, mc_cov, 1 / squares, top + math.log(total / count)


@kernel(nogil=True)
def _marginal(density: Density, xs: Array, ys: Array, log_scales: Array) -> Array:
    """The log density of these positions, summed over these scales."""
    nodes, out = len(log_scales), np.empty(len(xs))
    points = np.empty((3, len(xs) * nodes))
    for i in range(len(xs)):
        for node in range(nodes):
            at = i * nodes + node
            points[0, at], points[1, at], points[2, at] = xs[i], ys[i], log_scales[node]
    heights = log_density(density, points[0], points[1], points[2])
    for i in range(len(xs)):
        own, total = heights[i * nodes : (i + 1) * nodes], f32(0)
        top = own.max()
        for height in own:
            total += exp(f32(height - top))
        out[i] = top + math.log(total)
    return out


@kernel(nogil=True)
def _mode(
    density: Density, patches: Array, highest: Array, log_scale: float, scale_spread: float
) -> tuple[float, float]:
    """The most probable position: a compass search from the best patch or the `highest` particle."""
    require(len(highest) == 3)
    xs, ys = np.full(len(patches) + 1, highest[0]), np.full(len(patches) + 1, highest[1])
    for index in range(len(patches)):
        xs[index], ys[index] = patches[index].x, patches[index].y
    low = max(min(log_scale - 5 * scale_spread, highest[2] - 2 * scale_spread), LOG_SCALES[0])
    high = min(log_scale + 4 * scale_spread, LOG_SCALES[1])
    scales = np.linspace(low, high, _MODE_SCALES) if density.learns else np.zeros(1)
    heights = _marginal(density, xs, ys, scales)
    x, y, height = xs[heights.argmax()], ys[heights.argmax()], heights.max()

    # The steps follow the axes of the patch at the start, so that a narrow ridge is no obstacle.
    patch = np.zeros(1, PATCH)[0]
    climb(density, x, y, highest[2], np.int64(0), np.False_, patch)
    east, north = patch.x - patch.pivot_x, patch.y - patch.pivot_y
    xs, ys, step = np.empty(4), np.empty(4), 0.25
    for _ in range(100):
        for way in range(4):
            length = step if way % 2 else -step
            outward = length * patch.radial if way < 2 else 0.0
            turn = patch.slant * outward if way < 2 else length * patch.angular
            xs[way], ys[way] = x + outward * east + turn * north, y + outward * north - turn * east
        heights = _marginal(density, xs, ys, scales)
        if heights.max() > height:
            x, y, height = xs[heights.argmax()], ys[heights.argmax()], heights.max()
        elif (step := step / 3) < 0.005:
            break
    return x, y
