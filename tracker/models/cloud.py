"""A level of the tracking model in plain terms: moments, quantiles and a sample."""

import math

import numpy as np
from numpy import float32 as f32

from tracker.compiling.arrays import copy, matrix
from tracker.compiling.decorators import kernel, subroutine
from tracker.compiling.records import Record, inline, outside, python_only
from tracker.filters.history import LevelHistory, Summary
from tracker.filters.level import Level
from tracker.filters.model import Array
from tracker.filters.variance import widen
from tracker.kernels import selection
from tracker.models.cloud_heights import Heights
from tracker.models.geodesy import Place
from tracker.models.motion import regimes
from tracker.models.motion.transition import VX, VY, X, Y
from tracker.models.step import Step

FEWEST_SAMPLED, MOST_SAMPLED = 512, 2048  # A band's limit then errs by 0.12 to 0.06 deviations.
METHODS = "fixed_lag", "scramblings", "backward_sampling"
FIXED_LAG, SCRAMBLINGS = range(2)


class Cloud(Record):
    """The fields of a `Summary`, whose mean and covariance are of offsets, and what follows from them."""

    offset: Array = inline(float, 4)
    offset_cov: Array = inline(float, 4, 4)
    mc_var: Array = inline(float, 4)
    mc_lag: int
    mc_method: int  # One of `METHODS`.
    families: float
    particles: int
    ess: float
    acceptance: float
    log_likelihood: float
    mass: float
    room: Array = outside(f32)  # For the `sample`: `count` equally weighted particles of so many `rows`.
    rows: int
    count: int
    mean: Array = inline(float, 4)  # In the step's plane.
    cov: Array = inline(float, 4, 4)  # With the velocity variance that was integrated out put back.
    spread_m: float
    velocity_variance: float
    has_regimes: bool  # Then these shares of the particles are still and steady.
    still: float
    steady: float
    carries: bool  # There is Monte Carlo error from beyond the lag, with this covariance.
    carried_error: Array = inline(float, 4, 4)
    step: Step = python_only()
    heights: Heights | None = python_only()

    @classmethod
    def of(cls, step: Step, summary: Summary, sample: Array, mass: float) -> "Cloud":
        cloud = cls(room=sample.flatten(), rows=len(sample), count=sample.shape[1], mass=mass, step=step)
        cloud.take_summary(summary)
        cloud.complete(step)
        return cloud

    @property
    @subroutine
    def sample(self) -> Array:
        return matrix(self.room, 0, self.rows, self.count)

    @property
    def position(self) -> Place:
        x, y, _, _ = self.mean.tolist()
        return x, y

    @property
    @subroutine
    def agile(self) -> float:
        """The share of the particles that can manoeuvre."""
        return max(1 - self.still - self.steady, 0.0)

    @property
    @subroutine
    def is_collapsed(self) -> bool:
        """Whether the weight sits on a handful of the particles, or the level's chain has stopped moving."""
        ess, particles = self.ess, self.particles
        few = ess < 2.0 or (ess < 8.0 and ess < particles / 32) or ess < 0.002 * particles
        return few or self.acceptance < 0.005

    @property
    def summary(self) -> Summary:
        return Summary(
            self.offset.copy(), self.offset_cov.copy(), self.mc_var.copy(), self.mc_lag,
            METHODS[self.mc_method], self.families,
            self.particles, self.ess, self.acceptance, self.log_likelihood,
        )  # fmt: skip

    def take_summary(self, summary: Summary) -> None:
        self.offset, self.offset_cov, self.mc_var, self.mc_lag, method = summary[:5]
        self.families, self.particles, self.ess, self.acceptance, self.log_likelihood = summary[5:]
        self.mc_method = METHODS.index(method)

    @kernel
    def take_level(self, history: LevelHistory, level: Level) -> None:
        """What `LevelHistory.summary` gives at the automatic lag, and a sample."""
        level.sum_up()
        copy(level.table[-2], self.offset)
        copy(level.table[:-2], self.offset_cov)
        copy(level.table[-1], self.mc_var)
        widen(self.mc_var, self.offset_cov, level.families)
        self.mc_lag, self.mc_method = level.automatic_lag, SCRAMBLINGS if level.replicates else FIXED_LAG
        self.families, self.ess = level.families, level.ess
        self.particles, self.mass = level.proposals, level.mass
        self.acceptance, self.log_likelihood = level.acceptance, history.log_likelihood_at(level)
        self.rows, self.count = len(level.particles.states), sample_size(level.size)
        chosen = np.empty(self.count, np.uint32)
        level.choose_sample(level.ess, chosen)
        selection.gather(level.particles.states, chosen, self.sample)

    @kernel
    def complete(self, step: Step) -> None:
        """Fill in what follows from the summary and the sample."""
        sample, mean, cov = self.sample, self.mean, self.cov
        self.has_regimes = step.motion.has_regimes and len(sample) > regimes.VELOCITY_VARIANCE
        self.velocity_variance, self.still, self.steady = (
            regimes.shares(sample) if self.has_regimes else (step.velocity_variance, 0.0, 0.0)
        )
        copy(self.offset, mean)
        copy(self.offset_cov, cov)
        mean[X] += step.origin_x
        mean[Y] += step.origin_y
        cov[VX, VX] += self.velocity_variance
        cov[VY, VY] += self.velocity_variance
        self.spread_m, self.carries = math.sqrt(cov[X, X] + cov[Y, Y]), False


@subroutine
def sample_size(particles: int) -> int:
    return min(max(particles // (32 * FEWEST_SAMPLED), 1) * FEWEST_SAMPLED, MOST_SAMPLED)
