"""The recent levels of a filter, each fed by the one before. Every engine works on a chain."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from tracker.filters import blocks
from tracker.filters.level import Lanes, Level
from tracker.filters.model import Array, Model
from tracker.filters.variance import MANY_FAMILIES, lagged_variances, next_lanes, student_factors
from tracker.kernels import selection, weighing
from tracker.kernels.random import NOISE, RESAMPLE, fill_normal, make_key, uniform
from tracker.kernels.selection import FAMILIES

_JUDGED_LEVELS = 4
VarianceLag = int | Literal["auto"]
Chooser = Callable[[int, Array], None]
"""Fills an array with the ancestors of the level's particles from a given column onwards."""
Proposer = Callable[[int, int], tuple[Array, Array]]
"""Gives the states and log weights of a level's columns from one number up to another."""


class Summary(NamedTuple):
    """What a level says of the reported rows. `mc_var` is the Monte Carlo variance of `mean`."""

    mean: Array
    cov: Array
    mc_var: Array
    mc_lag: int
    mc_method: str
    families: float
    particles: int
    ess: float
    acceptance: float
    log_likelihood: float

    @property
    def mc_half_width(self) -> Array:
        """Half the width of the 95% Monte Carlo interval around `mean`."""
        return student_factors(round(self.families))[1] * np.sqrt(self.mc_var)


class Chain:
    """Holds the levels, draws blocks of proposals for them, and sums them up."""

    def __init__(
        self,
        model: Model,
        *,
        seed: int = 0,
        name: str = "",
        variance_lag: VarianceLag = "auto",
        threads: int = 1,
    ) -> None:
        if variance_lag != "auto" and not (isinstance(variance_lag, int) and variance_lag >= 0):
            raise ValueError(f'variance_lag must be "auto" or a number of generations, not {variance_lag!r}')
        self.model, self.variance_lag, self.threads = model, variance_lag, threads
        self.key = make_key(seed, name)
        self.levels: list[Level] = []
        self.dropped = 0
        self.dropped_log_likelihood = 0.0
        self.dropped_ancestors: list[Array] = []
        self.spare: Level | None = None

    def append(self, observation: Any, *, restart: bool = False) -> Level:
        """Add an empty level. With `restart` it is drawn from the model's start, not from its parent."""
        first = restart or not self.levels
        lanes = Lanes() if first else next_lanes(self.levels[-1].lanes, self._families())
        serial = self.dropped + len(self.levels)
        level = Level.empty(observation, self.model.layout(observation), serial, first, lanes, self.spare)
        self.levels.append(level)
        self.spare = None
        return level

    def _families(self) -> float:
        """A starved level shows few families only until it is mended, so the best of the latest counts."""
        families = self.levels[-1].moments()[-1]
        if families > MANY_FAMILIES:
            return families
        return max(level.moments()[-1] for level in self.levels[-_JUDGED_LEVELS:])

    def truncate(self, count: int) -> None:
        """Forget all but the oldest `count` levels, so that the others can be drawn again."""
        while len(self.levels) > count:
            self.spare = self.levels.pop()

    def trim(self, count: int) -> None:
        """Let go of all but the newest `count` levels."""
        while len(self.levels) > count:
            level = self.spare = self.levels.pop(0)
            self.dropped += 1
            self.dropped_log_likelihood += level.log_evidence
            if self.variance_lag != "auto":
                older = self.dropped_ancestors if _has_lineage(level) else []
                own = [level.ancestors.copy()] if _has_lineage(level) else []
                self.dropped_ancestors = (own + older)[: self.variance_lag]

    def thin(self, limit: int) -> None:
        """Resample every larger level down to `limit` particles, and free the rest of its memory."""
        if any(level.size > limit for level in self.levels):
            self.dropped_ancestors = []
            for level in self.levels:
                level.traced = False
        self.levels = [level.packed(limit) for level in self.levels]
        self.spare = None

    def parent(self, level: Level) -> Level:
        return self.levels[level.serial - self.dropped - 1]

    def offset(self, level: Level, purpose: int = RESAMPLE, index: int = 0) -> float:
        """A uniform number that belongs to this level."""
        return uniform(self.key, level.serial, purpose, index)

    def propose(self, level: Level, start: int, stop: int, choose: Chooser) -> tuple[Array, Array]:
        """States and log weights for columns `start` to `stop`, whose ancestors and labels it stores."""
        layout = self.model.layout(level.observation)
        parents, noise, padded_noise = blocks.scratch(layout, stop - start)
        labels = level.labels[start:stop]
        if level.first:
            fill_normal(padded_noise, self.key, level.serial, NOISE, start)
            labels[:] = np.arange(stop - start) * FAMILIES // (stop - start) * 0x01010101
            result = self.model.initial(noise.astype(layout.dtype, copy=False), level.observation)
        else:
            parent, ancestors = self.parent(level), level.stored_ancestors[start:stop]
            choose(start, ancestors)
            selection.breed(
                parent.storage, parent.labels, parent.size, ancestors, level.lanes.renewed,
                parents, labels, padded_noise, self.key, level.serial, start,
            )  # fmt: skip
            result = self.model.transition(parents, noise.astype(layout.dtype, copy=False), level.observation)
        return blocks.checked(result, layout, stop - start)

    def draw(self, level: Level, count: int, choose: Chooser, chance: float = 0.0) -> None:
        """Add one block of pseudo-random proposals to a level."""
        self.fill(level, count, lambda start, stop: self.propose(level, start, stop, choose), chance)

    def fill(self, level: Level, count: int, propose: Proposer, chance: float = 0.0) -> None:
        """Add one block of proposals to a level, in cache-sized chunks that threads may share."""
        level.reserve(level.size + count)
        stops = blocks.chunk_stops(level.size, count)
        parts, shifts = np.empty((len(stops), *level.sums.shape)), np.empty(len(stops))

        def draw_chunk(chunk: int) -> None:
            start = stops[chunk - 1] if chunk else level.size
            states, log_weights = propose(start, stops[chunk])
            shifts[chunk] = weighing.weigh(
                states, log_weights, start, level.storage, level.stored_weights, level.labels, parts[chunk]
            )

        blocks.run_all(draw_chunk, len(stops), self.threads)
        level.add_evidence(count, level.merge(stops, parts, shifts, chance=chance))

    def log_likelihood(self, index: int = -1) -> float:
        """Of every observation up to this level's."""
        result = self.dropped_log_likelihood
        for level in self.levels[: index % len(self.levels) + 1]:
            result += level.log_evidence
        return result

    def summary(self, index: int = -1) -> Summary:
        if not self.levels:
            raise ValueError("there is no estimate before the first observation")
        level = self.levels[index]
        mean, cov, variance, ess, families = level.moments()
        lag, method = level.lanes.ages[0], "fixed_lag"
        if level.replicates:
            lag, method = 0, "scramblings"
        elif self.variance_lag != "auto":
            lineage = self._lineage(index)[: self.variance_lag]
            variances, counts = lagged_variances(level.states[: len(mean)], level.weights(), lineage)
            variance, families, lag = variances[-1], float(counts[-1]), len(lineage)
        variance = variance * student_factors(round(families))[0]
        if families < 1.5:
            # One family deviates from nothing. Its mean is no better than a single draw.
            variance = np.maximum(variance, cov.diagonal())
        return Summary(
            mean, cov, variance, lag, method, families,
            level.proposals, ess, level.acceptance, self.log_likelihood(index),
        )  # fmt: skip

    def _lineage(self, index: int) -> list[Array]:
        lineage: list[Array] = []
        for level in self.levels[index % len(self.levels) :: -1]:
            if not _has_lineage(level):
                return lineage
            lineage.append(level.ancestors)
        return lineage + self.dropped_ancestors


def _has_lineage(level: Level) -> bool:
    return level.traced and not level.first


class Engine:
    """What the engines share. Pass another engine's `chain` to carry on from its cloud."""

    def __init__(
        self, model: Model, chain: Chain | None, seed: int, variance_lag: VarianceLag, threads: int
    ) -> None:
        self.chain = chain or Chain(model, seed=seed, variance_lag=variance_lag, threads=threads)
        self.window = 1

    def observe(self, observation: Any) -> None:
        """Take the next observation, and draw enough to give an estimate."""
        self.chain.trim(self.window)
        self.begin(self.chain.append(observation))

    def begin(self, level: Level) -> None:
        """Draw the first particles of the chain's newest level."""
        raise NotImplementedError

    @property
    def newest(self) -> Level:
        return self.chain.levels[-1]

    def summary(self) -> Summary:
        """The estimate at the newest observation."""
        return self.chain.summary()
