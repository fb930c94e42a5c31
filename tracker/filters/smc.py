"""Sequential Monte Carlo: resample, propagate and reweight a fixed number of particles at each step."""

from collections.abc import Callable

import numpy as np

from tracker.filters.chain import Chain, Chooser, Engine, VarianceLag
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
        chain: Chain | None = None,
    ) -> None:
        if particles < 1:
            raise ValueError(f"particles must be at least 1, not {particles}")
        super().__init__(model, chain, seed, variance_lag, threads)
        self.particles, self.resample = particles, resample

    def begin(self, level: Level) -> None:
        self.chain.draw(level, self.particles, self._chooser(level))

    def _chooser(self, level: Level) -> Chooser:
        parent = self.chain.parent(level)
        if self.resample is None or level.first:
            offset = self.chain.offset(level)
            return lambda start, out: selection.systematic(
                parent.stored_weights, parent.chunks, start, self.particles, offset, out
            )
        chosen = np.asarray(
            self.resample(parent.weights(), self.particles, level_generator(self.chain, level))
        )
        if chosen.shape != (self.particles,) or chosen.min() < 0 or chosen.max() >= parent.size:
            raise ValueError(f"resample must return {self.particles} indices below {parent.size}")
        return copying(chosen)


def level_generator(chain: Chain, level: Level) -> np.random.Generator:
    return np.random.default_rng([chain.key % 2**64, level.serial])


def copying(ancestors: Array) -> Chooser:
    return lambda start, out: np.copyto(out, ancestors[start : start + len(out)], casting="unsafe")
