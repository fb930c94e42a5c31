"""Run any engine over a sequence of observations."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from tracker.filters.bank import Bank
from tracker.filters.chain import Engine, Summary
from tracker.filters.level import Level


def levels(engine: Engine, observations: Iterable[Any]) -> Iterator[Level]:
    """The cloud at each observation, valid until the next. A bank spends its `budget` on each."""
    for observation in observations:
        engine.observe(observation)
        if isinstance(engine, Bank):
            engine.work(engine.budget - engine.newest.proposals)
        yield engine.newest


def run_filter(engine: Engine, observations: Iterable[Any]) -> list[Summary]:
    """The estimate at each observation."""
    return [engine.summary() for _ in levels(engine, observations)]


def estimate_log_likelihood(engine: Engine, observations: Iterable[Any]) -> float:
    """The log density of all that the engine has seen, or minus infinity if no particle could explain it."""
    for level in levels(engine, observations):
        if level.log_evidence == -math.inf:
            return -math.inf
    return engine.chain.log_likelihood() if engine.chain.levels else 0.0
