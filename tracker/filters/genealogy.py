"""Olsson and Douc's variance estimators exactly as printed, and Chan and Lai's.

An engine's own `mc_var` is the filter form, widened when it rests on few families. These are the plain
estimators, at every lag at once, in both forms and for any function of the state.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from tracker.filters.model import Array, Model
from tracker.filters.resampling import multinomial
from tracker.filters.smc import SMC
from tracker.filters.variance import lagged_variances


class Variances(NamedTuple):
    """A mean (rows,) and estimates of its Monte Carlo variance, already divided by the particles.

    `by_lag` is (lag + 1, rows); a lag that reaches past the first observation stops there.
    """

    mean: Array
    by_lag: Array
    chan_lai: Array


class Genealogy(SMC):
    """SMC with multinomial resampling that remembers `lag` generations and the first (their algorithm 2)."""

    def __init__(self, model: Model, particles: int, *, lag: int = 20, seed: int = 0) -> None:
        if lag < 0:
            raise ValueError(f"lag must not be negative, but is {lag}")
        super().__init__(model, particles, seed=seed, resample=multinomial)
        self._lag = lag
        self._generations: deque[Array] = deque(maxlen=lag)
        self._eves = np.arange(particles)

    def observe(self, observation: Any) -> None:
        super().observe(observation)
        if not self.newest.first:
            self._generations.appendleft(self.newest.ancestors.astype(np.intp))
            self._eves = self._eves[self.newest.ancestors]

    def variances(
        self, form: Literal["filter", "predictor"] = "filter", of: Callable[[Array], Array] | None = None
    ) -> Variances:
        """For the mean of the state, or of the rows `of(states)`.

        The filter form (equation 12) is given the newest observation. The predictor form (equations 5
        and 7) is given only those before it, and needs a model that proposes from its prior.
        """
        if form not in ("filter", "predictor"):
            raise ValueError(f'form must be "filter" or "predictor", not {form!r}')
        if not self.history.levels:
            raise ValueError("there is no estimate before the first observation")
        level = self.newest
        values = np.atleast_2d(of(level.states) if of else level.states)
        weights = level.weights() if form == "filter" else np.full(level.size, 1 / level.size)
        by_lag, _ = lagged_variances(values, weights, self._generations)
        by_eve, _ = lagged_variances(values, weights, [self._eves])
        lags = np.arange(self._lag + 1).clip(max=len(self._generations))
        return Variances(values @ weights, by_lag[lags], by_eve[-1])
