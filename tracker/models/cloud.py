"""A level of the tracking model in plain terms: moments, quantiles and a sample."""

import functools
import math

import numpy as np
from numpy import float32 as f32

from tracker.filters.history import Summary
from tracker.filters.level import Level
from tracker.filters.model import Array
from tracker.kernels.compiling import brief_kernel, inlined, require
from tracker.kernels.maths import ONE, atan2, exp
from tracker.kernels.random import BANDS, fill_normal
from tracker.models import regimes
from tracker.models.height.cloud import Heights
from tracker.models.motion import LOG_SPEED, VELOCITY_VARIANCE, VX, VY, X, Y
from tracker.models.step import Step

_FEWEST_SAMPLED, _MOST_SAMPLED = 512, 2048  # A band's limit then errs by 0.12 to 0.06 deviations.


class Cloud:
    """`mean` and `cov` are in the step's plane, with the velocity variance that was integrated out put back.

    `sample` holds equally weighted particles. `speed` is the root mean square of their own speeds, or 1 when
    they have none. With learned motion, `shares` of them are still, steady and manoeuvring.
    `carried_error` is the covariance of any Monte Carlo error from beyond the summary's lag.
    """

    def __init__(self, step: Step, summary: Summary, sample: Array, mass: float) -> None:
        self.step, self.summary, self.sample, self.mass = step, summary, sample, mass
        self.manoeuvring = step.motion.manoeuvring and len(sample) > LOG_SPEED
        self.speed = _root_mean_square_speed(self.sample) if self.manoeuvring else 1.0
        self.velocity_variance, self.shares = step.velocity_variance, None
        if step.motion.regimes and len(sample) > VELOCITY_VARIANCE:
            self.velocity_variance, still, steady = regimes.census(sample)
            self.shares = still, steady, max(1 - still - steady, 0.0)
        self.mean: list[float] = summary.mean.tolist()
        self.mean[X] += step.origin[0]
        self.mean[Y] += step.origin[1]
        self.cov, shared = summary.cov.copy(), self.velocity_variance * self.speed**2
        self.cov[VX, VX] = summary.cov.item(VX, VX) + shared
        self.cov[VY, VY] = summary.cov.item(VY, VY) + shared
        self.position = self.mean[X], self.mean[Y]
        self.spread_m = math.sqrt(self.cov.item(X, X) + self.cov.item(Y, Y))
        self.carried_error: Array | None = None
        self.heights: Heights | None = None

    @classmethod
    def of(cls, level: Level, summary: Summary) -> "Cloud":
        sample = level.sample(min(max(level.size // 32, _FEWEST_SAMPLED), _MOST_SAMPLED), summary.ess)
        return cls(level.observation, summary, sample, level.mass)

    def bands(self, turn: float) -> list[list[float]]:
        """Lower and upper 95% limits of x, y, vx, vy, speed and course, each less that of the mean.

        `turn` takes the plane's directions to true ones.
        """
        mean, limits = self.summary.mean, np.empty((6, 2))
        spread, row = (
            math.sqrt(self.velocity_variance),
            VELOCITY_VARIANCE if self.shares else LOG_SPEED * self.manoeuvring,
        )
        _bands(self.sample, mean, _normals(), spread, row, turn, limits)
        return limits.tolist()


@functools.cache
def _normals() -> Array:
    """The same numbers at every time, so that they add no flicker to the bands; in opposite pairs."""
    normals = np.empty((2, _MOST_SAMPLED), f32)
    fill_normal(normals.reshape(-1), 0, 0, BANDS, 0)
    normals[:, 1::2] = -normals[:, ::2]
    return normals


@brief_kernel
def _root_mean_square_speed(sample: Array) -> float:
    require(len(sample) > LOG_SPEED)
    log_speeds, result = sample[LOG_SPEED], np.float64(0)
    for i in range(len(log_speeds)):
        result += exp(log_speeds[i] + log_speeds[i])
    return math.sqrt(result / len(log_speeds))


@inlined
def _tails(values: Array) -> tuple[f32, f32]:
    """The 2.5% and 97.5% quantiles by bisection. Counting vectorises, and sorting does not."""
    squares, rank = f32(0), np.int32(0.025 * (len(values) + 1) + 0.5)
    for i in range(len(values)):
        squares += values[i] * values[i]
    # By Chebyshev's inequality both lie within seven root mean squares of zero.
    step, low, high = f32(3.5) * np.sqrt(squares / f32(len(values))), f32(0), f32(0)
    for _ in range(16):
        below = above = np.int32(0)
        for i in range(len(values)):
            below = np.int32(below + (values[i] < low))
            above = np.int32(above + (values[i] > high))
        low += step if below < rank else -step
        high += -step if above < rank else step
        step *= f32(0.5)
    return low, high


@brief_kernel
def _bands(
    sample: Array, mean: Array, normals: Array, spread: float, own_row: int, turn: float, limits: Array
) -> None:
    """`own_row` is the row that gives each particle's velocity a spread of its own, or 0."""
    size = sample.shape[1]
    require(len(sample) > max(own_row, VY) and own_row >= 0 and len(mean) > VY and limits.shape == (6, 2))
    require(len(normals) == 2 and size <= normals.shape[1])
    values = np.empty((6, size), f32)
    sine, cosine = f32(math.sin(turn)), f32(math.cos(turn))
    mean_x, mean_y, mean_vx, mean_vy = f32(mean[X]), f32(mean[Y]), f32(mean[VX]), f32(mean[VY])
    course, speed = math.atan2(mean_vx, mean_vy), np.sqrt(mean_vx * mean_vx + mean_vy * mean_vy)
    ahead_x, ahead_y = f32(math.sin(course)), f32(math.cos(course))
    xs, ys, easts, norths = sample[X], sample[Y], values[0], values[1]
    for i in range(size):
        x, y = xs[i] - mean_x, ys[i] - mean_y
        easts[i], norths[i] = x * cosine + y * sine, y * cosine - x * sine
    easts, norths, speeds, courses = values[2], values[3], values[4], values[5]
    spreads, own = np.empty(size, f32), sample[own_row]
    for i in range(size):
        shared = f32(spread) * (exp(own[i]) if own_row else ONE)
        spreads[i] = np.sqrt(own[i]) if own_row == VELOCITY_VARIANCE else shared
    for axis in range(2):
        means, noise, drawn, centre = sample[VX + axis], normals[axis], values[2 + axis], f32(mean[VX + axis])
        for i in range(size):
            drawn[i] = means[i] - centre + spreads[i] * noise[i]
    for i in range(size):
        vx, vy = mean_vx + easts[i], mean_vy + norths[i]
        speeds[i] = np.sqrt(vx * vx + vy * vy) - speed
        courses[i] = atan2(vx * ahead_y - vy * ahead_x, vx * ahead_x + vy * ahead_y)
    for i in range(size):
        easts[i], norths[i] = easts[i] * cosine + norths[i] * sine, norths[i] * cosine - easts[i] * sine
    for row in range(6):
        low, high = _tails(values[row])
        limits[row, 0], limits[row, 1] = min(low, high), max(low, high)
