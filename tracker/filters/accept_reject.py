"""The accept-reject filter (Künsch, section 3.1): equally weighted particles with no ties.

A trial draws a parent with chance proportional to its bound (lemma 1), proposes a child, and accepts it with
chance weight / bound (equation 10).
"""

from typing import Any, Protocol

import numpy as np

from tracker.filters.auxiliary import favoured, parent_states
from tracker.filters.block import Block
from tracker.filters.engine import Engine
from tracker.filters.history import Summary, VarianceLag
from tracker.filters.level import Level
from tracker.filters.model import Array, Model
from tracker.filters.resampling import multinomial, systematic

_ROUNDING = 1e-4  # By which a float32 log weight may pass its bound.


class BoundedModel(Model, Protocol):
    """A model whose weights have a known ceiling."""

    def log_weight_bound(self, parents: Array | None, observation: Any, /) -> Array | float:
        """No child's log weight may exceed this: one number, or one for each parent.

        `parents` is None at the first observation.
        """


class AcceptRejectFilter(Engine):
    """Makes rounds of `particles` trials until as many are accepted.

    `balanced` gives each parent its exact share of every round (section 3.1.2). An observation that is
    still short after `max_rounds` keeps its last round with importance weights, and counts in `shortfalls`.
    The likelihood averages every trial's weight; it is consistent but not unbiased.
    """

    def __init__(
        self,
        model: BoundedModel,
        particles: int,
        *,
        seed: int = 0,
        variance_lag: VarianceLag = "auto",
        balanced: bool = True,
        max_rounds: int = 1000,
    ) -> None:
        if not hasattr(model, "log_weight_bound"):
            raise TypeError("the accept-reject filter needs a model with log_weight_bound()")
        if particles < 1 or max_rounds < 1:
            raise ValueError(f"particles and max_rounds must be at least 1, not {particles} and {max_rounds}")
        super().__init__(model, None, seed, variance_lag, 1)
        self._model, self.particles, self._max_rounds = model, particles, max_rounds
        self._choose = systematic if balanced else multinomial
        self._trials = self._accepted = self.shortfalls = 0

    def summary(self) -> Summary:
        """As for any engine, but `particles` counts the trials, and `acceptance` is their share."""
        return super().summary()._replace(particles=self._trials, acceptance=self._accepted / self._trials)

    def begin(self, level: Level) -> None:
        block = Block(self.history, level, self.particles)
        ancestors, states, log_weights = self._sample(level, block)
        for chunk, columns in enumerate(block.columns):
            block.ancestors(chunk)[:] = ancestors[columns]
            block.propagate(chunk, block.ancestors(chunk))  # Only for the family labels.
            block.weigh(
                chunk, np.ascontiguousarray(states[:, columns]), log_weights[columns].astype(states.dtype)
            )
        level.add_evidence(block.count, block.accept())

    def _sample(self, level: Level, block: Block) -> tuple[Array, Array, Array]:
        """Ancestors, states, and log weights whose mean weight is the observation's likelihood."""
        count, random = self.particles, self.history.generator(level)
        parents = None if level.first else parent_states(self.history, level)
        weights = np.ones(1) if level.first else self.history.parent(level).weights()
        log_bounds = np.asarray(self._model.log_weight_bound(parents, level.observation), float)
        log_bounds = log_bounds if log_bounds.ndim else np.full(len(weights), log_bounds)
        shares, log_mean_bound = favoured(weights, log_bounds, "log_weight_bound")

        kept_ancestors, kept_states, total_chance = [], [], 0.0
        self._trials = self._accepted = 0
        while self._accepted < count and self._trials < self._max_rounds * count:
            ancestors = self._choose(shares, count, random)
            noise = random.standard_normal((block.layout.noise_dim, count))
            states, log_weights = block.run_model(
                noise if parents is None else parents.take(ancestors, 1), noise
            )
            log_chances = log_weights - log_bounds[ancestors]
            if (log_chances > _ROUNDING).any():
                excess = np.nanmax(log_chances)
                raise ValueError(f"log_weight_bound is too low by {excess:.3g} at observation {level.serial}")
            chances = np.nan_to_num(np.exp(log_chances))
            accepted = np.flatnonzero(random.random(count) < chances)
            kept_ancestors.append(ancestors[accepted])
            kept_states.append(states[:, accepted])
            total_chance += chances.sum()
            self._trials += count
            self._accepted += len(accepted)
        if self._accepted < count:
            self.shortfalls += 1
            return ancestors, states, log_chances + log_mean_bound

        # The surplus goes at random: each round is in order of parent, so cutting its end would be biased.
        ancestors, chosen = np.concatenate(kept_ancestors), random.permutation(self._accepted)[:count]
        chosen = chosen[np.argsort(ancestors[chosen], kind="stable")]
        log_evidence = log_mean_bound + np.log(total_chance / self._trials)
        return ancestors[chosen], np.hstack(kept_states)[:, chosen], np.full(count, log_evidence)
