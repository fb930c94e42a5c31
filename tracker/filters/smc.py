"""Sequential Monte Carlo: resample, propagate and reweight a fixed number of particles at each step."""

from collections.abc import Callable

import numpy as np

from tracker.filters.block import Block
from tracker.filters.engine import Engine
from tracker.filters.history import LevelHistory, VarianceLag
from tracker.filters.level import Level
from tracker.filters.model import Array, Model
from tracker.filters.step import CHOSEN, Ancestry, draw_block

Resampler = Callable[[Array, int, np.random.Generator], Array]


class SMC(Engine):
    """The bootstrap filter, or whatever proposal the model makes. Resampling is systematic by default."""

    def __init__(
        self,
        model: Model,
        particles: int,
        *,
        seed: int = 0,
        variance_lag: VarianceLag = "auto",
        resample: Resampler | None = None,
        threads: int = 1,
        chain: LevelHistory | None = None,
    ) -> None:
        if particles < 1:
            raise ValueError(f"particles must be at least 1, not {particles}")
        super().__init__(model, chain, seed, variance_lag, threads)
        self.particles, self.resample = particles, resample

    def begin(self, level: Level) -> None:
        block = Block(self.history, level, self.particles)
        if self.resample is None or level.first:
            draw_block(self.history, level, block.count, True, block)
            return
        parent = self.history.parent(level)
        chosen = np.asarray(self.resample(parent.weights(), block.count, self.history.generator(level)))
        if chosen.shape != (block.count,) or chosen.min() < 0 or chosen.max() >= parent.size:
            raise ValueError(f"resample must return {block.count} indices below {parent.size}")
        level.particles.ancestors[: block.count] = chosen
        block.draw(level, Ancestry(block.count, CHOSEN))
        level.add_evidence(block.count, block.accept())
