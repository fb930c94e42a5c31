"""Sequential Monte Carlo: resample, propagate and reweight a fixed number of particles at each step."""

from collections.abc import Callable

import numpy as np

from tracker.filters.block import Block
from tracker.filters.engine import Engine
from tracker.filters.history import LevelHistory, VarianceLag
from tracker.filters.level import Level
from tracker.filters.model import Array, Model
from tracker.kernels import selection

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
        """One step of the filter: resample, propagate, weigh."""
        block, resample = Block(self.history, level, self.particles), self._resampler(level)

        def draw(chunk: int) -> None:
            resample(block.columns[chunk], block.ancestors(chunk))
            block.propagate_and_weigh(chunk)

        block.for_each_chunk(draw)
        level.add_evidence(block.count, block.accept())

    def _resampler(self, level: Level) -> Callable[[slice, Array], None]:
        """A function that fills an array with the ancestors of some of the level's columns."""
        if level.first:
            return lambda columns, out: None
        parent, count = self.history.parent(level), self.particles
        if self.resample is None:
            weights, offset = parent.particles.weights, self.history.offset(level)
            return lambda columns, out: selection.systematic(
                weights, parent.chunks, columns.start, count, offset, out
            )
        chosen = np.asarray(self.resample(parent.weights(), count, self.history.generator(level)))
        if chosen.shape != (count,) or chosen.min() < 0 or chosen.max() >= parent.size:
            raise ValueError(f"resample must return {count} indices below {parent.size}")
        return lambda columns, out: np.copyto(out, chosen[columns], casting="unsafe")
