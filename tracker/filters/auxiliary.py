"""The auxiliary particle filter of Pitt and Shephard (Künsch, section 3.2).

Parents are chosen with an eye on the new observation, and their children's weights undo that favour.
"""

from typing import Any, Protocol

import numpy as np

from tracker.filters.block import Block
from tracker.filters.engine import Engine
from tracker.filters.history import LevelHistory, VarianceLag
from tracker.filters.level import Level
from tracker.filters.model import Array, Model
from tracker.filters.resampling import systematic
from tracker.filters.smc import Resampler


class LookAheadModel(Model, Protocol):
    """A model that can guess how well each parent will explain an observation."""

    def log_look_ahead(self, parents: Array, observation: Any, /) -> Array:
        """Any finite guess (n,) at log p(observation | parent). One too narrow does more harm than good."""


class AuxiliaryFilter(Engine):
    """SMC with a look-ahead. Its likelihood is unbiased whatever the guess (Künsch, section 3.4)."""

    def __init__(
        self,
        model: LookAheadModel,
        particles: int,
        *,
        seed: int = 0,
        variance_lag: VarianceLag = "auto",
        resample: Resampler = systematic,
    ) -> None:
        if not hasattr(model, "log_look_ahead"):
            raise TypeError("the auxiliary filter needs a model with log_look_ahead()")
        if particles < 1:
            raise ValueError(f"particles must be at least 1, not {particles}")
        super().__init__(model, None, seed, variance_lag, 1)
        self._model, self.particles, self.resample = model, particles, resample

    def begin(self, level: Level) -> None:
        history, block = self.history, Block(self.history, level, self.particles)
        ancestors, corrections = np.zeros(self.particles, np.intp), np.zeros(self.particles)
        if not level.first:
            guesses = self._model.log_look_ahead(parent_states(history, level), level.observation)
            shares, log_total = favoured(history.parent(level).weights(), guesses, "log_look_ahead")
            ancestors = self.resample(shares, self.particles, history.generator(level))
            corrections = log_total - guesses[ancestors]

        def draw(chunk: int) -> None:
            block.ancestors(chunk)[:] = ancestors[block.columns[chunk]]
            states, log_weights = block.propagate(chunk, block.ancestors(chunk))
            block.weigh(chunk, states, (log_weights + corrections[block.columns[chunk]]).astype(states.dtype))

        block.for_each_chunk(draw)
        level.add_evidence(block.count, block.accept())


def favoured(weights: Array, log_favours: Array, source: str) -> tuple[Array, float]:
    """The law of the auxiliary index, weights x favours normalised, and the log of what they summed to."""
    if np.shape(log_favours) != weights.shape:
        raise ValueError(f"{source} returned shape {np.shape(log_favours)}, not {weights.shape}")
    living = weights > 0
    peak = log_favours[living].max()
    if not np.isfinite(peak):
        raise ValueError(f"{source} is NaN or infinite, or rules out every parent")
    shares = weights * np.exp(np.where(living, log_favours - peak, 0))
    return shares / shares.sum(), float(peak + np.log(shares.sum()))


def parent_states(history: LevelHistory, level: Level) -> Array:
    """A copy of all the parents, as the model expects them at this level."""
    states = history.parent(level).states
    parents = np.zeros((len(level.states), states.shape[1]), level.states.dtype)
    parents[: len(states)] = states
    return parents
