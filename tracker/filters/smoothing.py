"""Smoothing for any engine (Gerber and Chopin, section 4.2).

Forward smoothing is filtering on a larger state, so it takes the form of a model around a model. The engine
then reports the smoothed rows with their `mc_var`, and SQMC sorts on them too, as the paper asks.
"""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np

from tracker.filters.engine import Engine, levels
from tracker.filters.model import Array, Layout, Model
from tracker.filters.resampling import inverse_cdf
from tracker.filters.sqmc import SQMC
from tracker.kernels.hilbert import hilbert_order

_PAIRS_AT_ONCE = 65_536  # Enough to repay a call of the model, in little memory.


class SmoothingModel(Model, Protocol):
    """A model that can be sampled backwards."""

    def log_transition_density(self, parents: Array, states: Array, observation: Any, /) -> Array:
        """log p(state, observation | parent) for each pair of columns, less any terms without the parent."""


class _Carrier:
    """A model whose particles carry extra rows, placed after the model's own reported rows."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._reported = 0

    def layout(self, observation: Any) -> Layout:
        inner = self._model.layout(observation)
        reported = inner.reported_dim or inner.state_dim
        if self._reported not in (0, reported):
            raise ValueError(f"the model reported {self._reported} rows, then {reported}; set reported_dim")
        self._reported = reported
        extra = self._extra_rows()
        return inner._replace(state_dim=inner.state_dim + extra, reported_dim=reported + extra)

    def initial(self, noise: Array, observation: Any) -> tuple[Array, Array]:
        states, log_weights = self._model.initial(noise, observation)
        return self._join(states, self._start(states, observation)), log_weights

    def transition(self, parents: Array, noise: Array, observation: Any) -> tuple[Array, Array]:
        before, carried, after = np.split(parents, [self._reported, self._reported + self._extra_rows()])
        own = np.vstack([before, after])
        states, log_weights = self._model.transition(own.copy(), noise, observation)
        return self._join(states, self._carry(carried, own, states, observation)), log_weights

    def _join(self, states: Array, carried: Array) -> Array:
        return np.vstack([states[: self._reported], carried, states[self._reported :]])

    def _extra_rows(self) -> int:
        raise NotImplementedError

    def _start(self, states: Array, observation: Any) -> Array:
        raise NotImplementedError

    def _carry(self, carried: Array, parents: Array, states: Array, observation: Any) -> Array:
        raise NotImplementedError


class FixedLag(_Carrier):
    """Reports the state now, then one step back, and so on to `lag` steps back.

    Steps that reach past the first observation repeat the first state.
    """

    def __init__(self, model: Model, lag: int) -> None:
        if lag < 1:
            raise ValueError(f"lag must be at least 1, not {lag}")
        super().__init__(model)
        self._lag = lag

    def _extra_rows(self) -> int:
        return self._lag * self._reported

    def _start(self, states: Array, observation: Any) -> Array:
        return np.tile(states[: self._reported], (self._lag, 1))

    def _carry(self, carried: Array, parents: Array, states: Array, observation: Any) -> Array:
        return np.vstack([parents[: self._reported], carried[: -self._reported]])


class Additive(_Carrier):
    """Reports the state, then the sum over the path of `term(parents, states, observation)`.

    The term has shape (rows, n), or (n,) for one row. `parents` is None at the first observation.
    """

    def __init__(
        self, model: Model, term: Callable[[Array | None, Array, Any], Array], rows: int = 1
    ) -> None:
        super().__init__(model)
        self._term, self._rows = term, rows

    def _extra_rows(self) -> int:
        return self._rows

    def _start(self, states: Array, observation: Any) -> Array:
        return self._term(None, states, observation)

    def _carry(self, carried: Array, parents: Array, states: Array, observation: Any) -> Array:
        return carried + self._term(parents, states, observation)


def backward_paths(engine: Engine, observations: Iterable[Any], count: int, *, seed: int = 0) -> Array:
    """Filter, then sample paths (times, state_dim, count) given all the observations.

    Each step costs particles x count transition densities. With SQMC this is the paper's algorithm 4:
    clouds in Hilbert order, and one Sobol point for each path.
    """
    model: Any = engine.history.model
    if not hasattr(model, "log_transition_density"):
        raise TypeError("backward sampling needs a model with log_transition_density()")
    if count < 1:
        raise ValueError(f"count must be at least 1, not {count}")
    quasi, clouds = isinstance(engine, SQMC), []
    for level in levels(engine, observations):
        weights = level.weights()
        order = np.flatnonzero(weights)
        order = order[hilbert_order(level.states[:, order])] if quasi else order
        clouds.append((level.states[:, order], weights[order], level.observation))
    if not clouds:
        raise ValueError("there are no observations")

    points = _points(len(clouds), count, quasi, np.random.default_rng(seed))
    later, weights, observation = clouds.pop()
    chosen = inverse_cdf(weights, points[0])
    paths = [later[:, chosen]]
    for uniforms, (states, weights, earlier_observation) in zip(points[1:], reversed(clouds), strict=True):
        chosen = _step_back(model, states, weights, paths[-1], observation, uniforms)
        paths.append(states[:, chosen])
        observation = earlier_observation
    return np.array(paths[::-1])


def _points(times: int, count: int, quasi: bool, random: np.random.Generator) -> Array:
    points = random.random((times, count))
    if quasi:
        from scipy.stats import qmc

        sobol = qmc.Sobol(min(times, qmc.Sobol.MAXDIM), seed=random)
        points[: sobol.d] = sobol.random_base2((count - 1).bit_length())[:count].T
    return points


def _step_back(
    model: SmoothingModel, parents: Array, weights: Array, children: Array, observation: Any, uniforms: Array
) -> Array:
    """For each child, a parent drawn in proportion to its weight times the density of that move."""
    size, log_weights = len(weights), np.log(weights)
    chosen = np.empty(len(uniforms), np.intp)
    batch = max(_PAIRS_AT_ONCE // size, 1)
    for start in range(0, len(uniforms), batch):
        some = children[:, start : start + batch]
        moves = model.log_transition_density(
            np.tile(parents, some.shape[1]), some.repeat(size, 1), observation
        )
        log_odds = moves.reshape(-1, size) + log_weights
        peaks = log_odds.max(axis=1, keepdims=True)
        if not np.isfinite(peaks).all():
            raise ValueError("log_transition_density is NaN, infinite, or rules out every parent of a state")
        cumulative = np.exp(log_odds - peaks).cumsum(axis=1)
        targets = uniforms[start : start + batch, None] * cumulative[:, -1:]
        chosen[start : start + batch] = (cumulative[:, :-1] <= targets).sum(axis=1)
    return chosen
