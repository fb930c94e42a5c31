"""The 95% bands of a cloud, from its sample."""

import functools
import math
from typing import Any

import numpy as np
from numpy import float32 as f32

from tracker.compiling.arrays import aligned_row, matrix
from tracker.compiling.decorators import inlined, kernel, require, subroutine
from tracker.compiling.vectors import LANES, count_of, load_whole, save_whole, spread, where
from tracker.filters.model import Array
from tracker.kernels.maths import atan2
from tracker.kernels.random import BANDS, fill_normal
from tracker.models.cloud import FEWEST_SAMPLED, MOST_SAMPLED, Cloud
from tracker.models.motion.regimes import VELOCITY_VARIANCE
from tracker.models.motion.transition import VX, VY, X, Y


@functools.cache
def band_normals() -> Array:
    """The same numbers at every time, so that they add no flicker to the bands; in opposite pairs."""
    normals = np.empty((2, MOST_SAMPLED), f32)
    fill_normal(normals.reshape(-1), 0, 0, BANDS, 0)
    normals[:, 1::2] = -normals[:, ::2]
    return normals


@inlined
def _extremes(values: Array, sign: float, kept: Array) -> None:
    """Fill `kept` with the largest four of every 32 values, after a change of `sign`.

    On average those 32 have less than one in the tail, so hardly any of it is lost. They lie far apart, since
    neighbours are often relatives.
    """
    groups = len(values) // (32 * LANES)
    for group in range(groups):
        first = second = third = fourth = spread(f32(-np.inf))
        for start in range(group * LANES, len(values), groups * LANES):
            first, rest = _in_order(first, load_whole(values, start) * sign)
            second, rest = _in_order(second, rest)
            third, rest = _in_order(third, rest)
            fourth, _ = _in_order(fourth, rest)
        for place, vector in enumerate((first, second, third, fourth)):
            save_whole(kept, (4 * group + place) * LANES, vector)


@inlined
def _in_order(one: Any, other: Any) -> tuple[Any, Any]:
    return where(one > other, one, other), where(one < other, one, other)


@subroutine
def _tails(values: Array, lows: Array, highs: Array) -> tuple[f32, f32]:
    """The 2.5% and 97.5% quantiles by bisection. Counting vectorises, and sorting does not."""
    squares, rank = f32(0), int(0.025 * (len(values) + 1) + 0.5)
    for i in range(len(values)):
        squares += values[i] * values[i]
    _extremes(values, -1.0, lows)
    _extremes(values, 1.0, highs)
    # By Chebyshev's inequality both lie within seven root mean squares of zero.
    step, low, high = f32(3.5) * np.sqrt(squares / f32(len(values))), f32(0), f32(0)
    for _ in range(16):
        below = above = 0
        for start in range(0, len(lows), LANES):
            below += count_of(load_whole(lows, start) > low)
            above += count_of(load_whole(highs, start) > high)
        low += step * f32(2 * (below >= rank) - 1)
        high += step * f32(2 * (above >= rank) - 1)
        step *= f32(0.5)
    return -low, high


@kernel
def fill_bands(cloud: Cloud, normals: Array, turn: float, limits: Array) -> None:
    """Lower and upper 95% limits of x, y, vx, vy, speed and course, each less that of the mean.

    `turn` takes the plane's directions to true ones.
    """
    sample, mean, size, shared = cloud.sample, cloud.offset, cloud.count, math.sqrt(cloud.velocity_variance)
    # The row that gives each particle's velocity a spread of its own, or 0.
    own_row = VELOCITY_VARIANCE * cloud.has_regimes
    require(len(sample) > max(own_row, VY) and limits.shape == (6, 2))
    require(len(normals) == 2 and size <= normals.shape[1] and size % FEWEST_SAMPLED == 0)
    values = matrix(aligned_row(7 * size), 0, 7, size)
    sine, cosine = f32(math.sin(turn)), f32(math.cos(turn))
    mean_x, mean_y, mean_vx, mean_vy = f32(mean[X]), f32(mean[Y]), f32(mean[VX]), f32(mean[VY])
    course, speed = math.atan2(mean_vx, mean_vy), np.sqrt(mean_vx * mean_vx + mean_vy * mean_vy)
    ahead_x, ahead_y = f32(math.sin(course)), f32(math.cos(course))
    xs, ys, easts, norths = sample[X], sample[Y], values[0], values[1]
    for i in range(size):
        x, y = xs[i] - mean_x, ys[i] - mean_y
        easts[i], norths[i] = x * cosine + y * sine, y * cosine - x * sine
    easts, norths, speeds, courses = values[2], values[3], values[4], values[5]
    spreads, own = values[6], sample[own_row]
    for i in range(size):
        spreads[i] = np.sqrt(own[i]) if own_row else f32(shared)
    for axis in range(2):
        means, noise, drawn, centre = sample[VX + axis], normals[axis], values[2 + axis], f32(mean[VX + axis])
        for i in range(size):
            drawn[i] = means[i] - centre + spreads[i] * noise[i]
    for i in range(size):
        vx, vy = mean_vx + easts[i], mean_vy + norths[i]
        speeds[i] = np.sqrt(vx * vx + vy * vy) - speed
        courses[i] = atan2(vx * ahead_y - vy * ahead_x, vx * ahead_x + vy * ahead_y)
    for i in range(size if turn else 0):
        easts[i], norths[i] = easts[i] * cosine + norths[i] * sine, norths[i] * cosine - easts[i] * sine
    for row in range(6):
        low, high = _tails(values[row], spreads[: size // 8], spreads[size // 8 : size // 4])
        limits[row, 0], limits[row, 1] = min(low, high), max(low, high)
