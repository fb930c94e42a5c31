"""The recent levels of a filter, each fed by the one before. Every engine draws into such a history."""

from typing import Any, Literal, NamedTuple

import numpy as np

from tracker.filters.level import Level
from tracker.filters.model import Array, Model
from tracker.filters.variance import MANY_FAMILIES, LabelAges, lagged_variances, student_factors
from tracker.kernels.random import RESAMPLE, make_key, uniform

_JUDGED_LEVELS = 4  # Half the default window: the bank has usually mended a level by that age.
VarianceLag = int | Literal["auto"]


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


class LevelHistory:
    """Holds the recent levels and sums them up. It keeps what it needs of the `dropped` ones before."""

    def __init__(
        self,
        model: Model,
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
        self.spare: Level | None = None  # A level that was let go, whose memory the next one takes.

    def append(self, observation: Any, *, restart: bool = False) -> Level:
        """Add an empty level. With `restart` it is drawn from the model's start, not from its parent."""
        first = restart or not self.levels
        ages = LabelAges() if first else self.levels[-1].label_ages.aged(self._families())
        serial = self.dropped + len(self.levels)
        level = Level.empty(observation, self.model.layout(observation), serial, first, ages, self.spare)
        self.levels.append(level)
        self.spare = None
        return level

    def _families(self) -> float:
        """A starved level shows few families only until it is mended, so the best of the latest counts."""
        families = self.levels[-1].moments().families
        if families > MANY_FAMILIES:
            return families
        return max(level.moments().families for level in self.levels[-_JUDGED_LEVELS:])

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
        self.levels, self.dropped_ancestors = self.packed(limit)
        self.spare = None

    def packed(self, limit: int | None) -> tuple[list[Level], list[Array]]:
        """Copies of the levels, thinned to `limit`, and the dropped ancestors that still belong to them."""
        thins = limit is not None and any(level.size > limit for level in self.levels)
        levels = [level.packed(limit) for level in self.levels]
        for level in levels:
            level.traced = level.traced and not thins
        return levels, [] if thins else self.dropped_ancestors

    def parent(self, level: Level) -> Level:
        return self.levels[level.serial - self.dropped - 1]

    def offset(self, level: Level, purpose: int = RESAMPLE, index: int = 0) -> float:
        """A uniform number that belongs to this level."""
        return uniform(self.key, level.serial, purpose, index)

    def generator(self, level: Level) -> np.random.Generator:
        """A NumPy generator that belongs to this level."""
        return np.random.default_rng([self.key % 2**64, level.serial])

    @property
    def memory_bytes(self) -> int:
        levels = [*self.levels, self.spare] if self.spare else self.levels
        return sum(each.memory_bytes for each in levels) + sum(each.nbytes for each in self.dropped_ancestors)

    def log_likelihood(self, index: int = -1) -> float:
        """Of every observation up to this level's."""
        result = self.dropped_log_likelihood
        for level in self.levels[: index % len(self.levels) + 1]:
            result += level.log_evidence
        return result

    def summary(self, index: int = -1, rows: list[int] | None = None) -> Summary:
        """Of the reported rows, or else of these."""
        if not self.levels:
            raise ValueError("there is no estimate before the first observation")
        level = self.levels[index]
        mean, cov, variance, ess, families = level.moments() if rows is None else level.moments_of(rows)
        lag, method = level.label_ages.oldest, "fixed_lag"
        if level.replicates:
            lag, method = 0, "scramblings"
        elif self.variance_lag != "auto":
            lineage = self._lineage(index)[: self.variance_lag]
            values = level.states[: len(mean)] if rows is None else level.states[rows]
            variances, counts = lagged_variances(values, level.weights(), lineage)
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
