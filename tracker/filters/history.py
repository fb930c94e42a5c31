"""The recent levels of a filter, each fed by the one before. Every engine draws into such a history."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from tracker.compiling.decorators import kernel, subroutine
from tracker.compiling.records import Record, links, python_only
from tracker.filters.level import NO_PARTICLES, Level, Particles
from tracker.filters.model import Array, Model
from tracker.filters.variance import (
    FIRST_AGES,
    MANY_FAMILIES,
    aged,
    lagged_variances,
    student_multiplier,
    widen,
)
from tracker.kernels.random import RESAMPLE, make_key, uniform

_JUDGED_LEVELS = 4  # Half the default window: the bank has usually mended a level by that age.
VarianceLag = int | Literal["auto"]
Item = TypeVar("Item")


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
        return student_multiplier(self.families) * np.sqrt(self.mc_var)


def ring(items: Sequence[Item], first_serial: int) -> list[Item]:
    """Successive items, turned so that each lies at its serial modulo their number."""
    cut = -first_serial % max(len(items), 1)
    return [*items[cut:], *items[:cut]]


class LevelHistory(Record):
    """Holds the `count` recent levels and sums them up. It keeps what it needs of the `dropped` ones."""

    key: int
    count: int
    dropped: int
    dropped_log_likelihood: float
    slots: Sequence[Level] = links()  # A `ring`, so that a level can be reused where it lies.
    model: Model = python_only()
    variance_lag: VarianceLag = python_only()
    threads: int = python_only()
    dropped_ancestors: list[Array] = python_only()
    spare: Particles = python_only(NO_PARTICLES)  # Memory that was let go, which the next level takes.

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
        super().__init__(make_key(seed, name), model=model, variance_lag=variance_lag, threads=threads)
        self.dropped_ancestors = []

    @subroutine
    def level(self, serial: int) -> Level:
        return self.slots[serial % max(len(self.slots), 1)]

    @property
    @subroutine
    def newest(self) -> Level:
        return self.level(self.dropped + self.count - 1)

    @subroutine
    def parent(self, level: Level) -> Level:
        return self.level(level.serial - 1)

    @property
    def levels(self) -> list[Level]:
        slots, size = self.slots, len(self.slots)
        return [slots[serial % size] for serial in range(self.dropped, self.dropped + self.count)]

    def append(self, observation: Any, *, restart: bool = False) -> Level:
        """Add an empty level. With `restart` it is drawn from the model's start, not from its parent."""
        if self.count and not restart:
            self.newest.check_weight()
        layout = self.model.layout(observation)
        level = Level.blank(layout.reported_dim or layout.state_dim, observation)
        level.particles, self.spare = self.spare, NO_PARTICLES
        self.slots = ring([*self.levels, level], self.dropped)
        self.open_level(restart)
        return level

    @kernel
    def open_level(self, restart: bool) -> None:
        """Empty the level in the next slot, which becomes the newest."""
        serial, first, ages = self.dropped + self.count, restart or not self.count, FIRST_AGES
        if not first:
            # A starved level shows few families only until it is mended, so the best of the latest counts.
            families = 0.0
            for back in range(min(self.count, _JUDGED_LEVELS)):
                if families <= MANY_FAMILIES:
                    earlier = self.level(serial - 1 - back)
                    earlier.sum_up()
                    families = max(families, earlier.families)
            ages = aged(self.newest.label_ages, families)
            self.newest.pooled = 0  # Its pool may have been drawn for another observation.
        self.level(serial).reset(serial, first, ages)
        self.count += 1

    def trim(self, count: int) -> None:
        """Let go of all but the newest `count` levels."""
        while self.count > count:
            oldest = self.level(self.dropped)
            self.drop(oldest)
            self.spare = oldest.particles

    def drop(self, oldest: Level) -> None:
        self.dropped, self.count = self.dropped + 1, self.count - 1
        self.dropped_log_likelihood += oldest.log_evidence
        if self.variance_lag != "auto":
            kept = [oldest.ancestors.copy(), *self.dropped_ancestors] if _has_lineage(oldest) else []
            self.dropped_ancestors = kept[: self.variance_lag]

    def packed(self, limit: int | None) -> tuple[list[Level], list[Array]]:
        """Copies of the levels, thinned to `limit`, and the dropped ancestors that still belong to them."""
        thins = limit is not None and any(level.size > limit for level in self.levels)
        levels = [level.packed(limit) for level in self.levels]
        for level in levels:
            level.traced = level.traced and not thins
        return levels, [] if thins else self.dropped_ancestors

    @subroutine
    def offset(self, level: Level, purpose: int = RESAMPLE, index: int = 0) -> float:
        """A uniform number that belongs to this level."""
        return uniform(self.key, level.serial, purpose, index)

    def generator(self, level: Level) -> np.random.Generator:
        """A NumPy generator that belongs to this level."""
        return np.random.default_rng([self.key % 2**64, level.serial])

    @property
    def memory_bytes(self) -> int:
        return sum(each.memory_bytes for each in self.slots) + sum(
            each.nbytes for each in self.dropped_ancestors
        )

    @kernel
    def log_likelihood_at(self, level: Level) -> float:
        """Of every observation up to this level's."""
        result = self.dropped_log_likelihood
        for serial in range(self.dropped, level.serial + 1):
            result += self.level(serial).log_evidence
        return result

    def log_likelihood(self, index: int = -1) -> float:
        return self.log_likelihood_at(self.levels[index])

    def summary(self, index: int = -1, rows: list[int] | None = None) -> Summary:
        """Of the reported rows, or else of these."""
        if not self.count:
            raise ValueError("there is no estimate before the first observation")
        level = self.level(self.dropped + range(self.count)[index])
        mean, cov, variance, ess, families = level.moments() if rows is None else level.moments_of(rows)
        lag, method = level.automatic_lag, "scramblings" if level.replicates else "fixed_lag"
        if self.variance_lag != "auto" and not level.replicates:
            lineage = self._lineage(index)[: self.variance_lag]
            values = level.states[: len(mean)] if rows is None else level.states[rows]
            variances, counts = lagged_variances(values, level.weights(), lineage)
            variance, families, lag = variances[-1].copy(), float(counts[-1]), len(lineage)
        widen(variance, cov, families)
        return Summary(
            mean, cov, variance, lag, method, families,
            level.proposals, ess, level.acceptance, self.log_likelihood_at(level),
        )  # fmt: skip

    def _lineage(self, index: int) -> list[Array]:
        lineage: list[Array] = []
        for level in self.levels[index % self.count :: -1]:
            if not _has_lineage(level):
                return lineage
            lineage.append(level.ancestors)
        return lineage + self.dropped_ancestors


def _has_lineage(level: Level) -> bool:
    return level.traced and not level.first
