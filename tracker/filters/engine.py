"""What every engine shares, and how to run one over a sequence of observations."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from tracker.filters.history import LevelHistory, Summary, VarianceLag
from tracker.filters.level import Level
from tracker.filters.model import Model


class Engine:
    """A way of drawing levels. Pass another engine's `chain`, which is its history, to carry on from it."""

    def __init__(
        self, model: Model, chain: LevelHistory | None, seed: int, variance_lag: VarianceLag, threads: int
    ) -> None:
        self.history = chain or LevelHistory(model, seed=seed, variance_lag=variance_lag, threads=threads)
        self.chain, self.window = self.history, 1

    def observe(self, observation: Any) -> None:
        """Take the next observation, and draw enough to give an estimate."""
        self.history.trim(self.window)
        self.begin(self.history.append(observation))

    def begin(self, level: Level) -> None:
        """Draw the first particles of the newest level."""
        raise NotImplementedError

    def spend_budget(self) -> None:
        """Do the rest of the usual work for an observation. Only an anytime engine has any left."""

    @property
    def newest(self) -> Level:
        return self.history.levels[-1]

    def summary(self) -> Summary:
        """The estimate at the newest observation."""
        return self.history.summary()


def levels(engine: Engine, observations: Iterable[Any]) -> Iterator[Level]:
    """The cloud at each observation, valid until the next. A bank spends its `budget` on each."""
    for observation in observations:
        engine.observe(observation)
        engine.spend_budget()
        yield engine.newest


def run_filter(engine: Engine, observations: Iterable[Any]) -> list[Summary]:
    """The estimate at each observation."""
    return [engine.summary() for _ in levels(engine, observations)]


def estimate_log_likelihood(engine: Engine, observations: Iterable[Any]) -> float:
    """The log density of all that the engine has seen, or minus infinity if no particle could explain it."""
    for level in levels(engine, observations):
        if level.log_evidence == -math.inf:
            return -math.inf
    return engine.history.log_likelihood() if engine.history.count else 0.0
