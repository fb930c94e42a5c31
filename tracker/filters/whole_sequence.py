"""SIMCMC as printed (Brockwell, Del Moral and Doucet, section 2.1), over a whole sequence of observations.

Each observation has an independent Metropolis chain. At iteration i it extends a state drawn uniformly from
iterations 0 to i of the chain before it. No chain looks at a later one, so drawing a block of iterations
chain by chain gives the same law as the paper's loop, and lets the model work on blocks.

Only the newest state of each path is stored (section 2.3.1). Whole paths would be of little use: each step
back shrinks the iteration number by a factor of e, so they all start from the first few iterations.
"""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from tracker.compiling.decorators import kernel, require
from tracker.filters.model import Array, Model

_BLOCK = 8192  # Iterations: enough to repay a block's Python, and to give threads many blocks to share.


@kernel(nogil=True)
def _metropolis(log_weights: Array, log_uniforms: Array, held_log_weight: float) -> Array:
    """Equation 2.5: the proposal held after each step, counted from 1; 0 is the state held before them."""
    require(len(log_uniforms) == len(log_weights))
    held = np.empty(len(log_weights), np.intp)
    current = 0
    for index in range(len(log_weights)):
        if log_weights[index] > held_log_weight + log_uniforms[index]:
            current, held_log_weight = index + 1, log_weights[index]
        held[index] = current
    return held


def _first_kept(iteration: Any, burn_in: int) -> Any:
    """l(i, B) of section 2.3.1."""
    return np.clip(iteration - burn_in, 0, burn_in)


class _Chain:
    """One observation's chain. Column i of `states` is iteration i."""

    def __init__(self, model: Model, observation: Any, parent: "_Chain | None", seed: Any) -> None:
        self._model, self._observation, self._parent = model, observation, parent
        self._layout = model.layout(observation)
        # Two streams, each read in order of iteration, so that results do not depend on the block size.
        self._normals, self._uniforms = map(np.random.default_rng, seed.spawn(2))
        self.states, log_weights = self._propose(np.zeros(1, np.intp))
        self._held_log_weight = float(log_weights[0])
        self.log_weight_sum = -np.inf
        self.accepted = 0

    def reserve(self, length: int) -> None:
        if length > self.states.shape[1]:
            more = max(length - self.states.shape[1], self.states.shape[1] // 2)
            self.states = np.pad(self.states, ((0, 0), (0, more)))

    def advance(self, start: int, stop: int, delay: int, burn_in: int) -> None:
        uniforms = self._uniforms.random((stop - start, 2))
        newest = np.arange(start, stop) - delay
        oldest = _first_kept(newest, burn_in)
        ancestors = oldest + (uniforms[:, 0] * (newest - oldest + 1)).astype(np.intp)
        proposals, log_weights = self._propose(ancestors)
        held = _metropolis(log_weights, np.log1p(-uniforms[:, 1]), self._held_log_weight)
        self.states[:, start:stop] = np.hstack([self.states[:, start - 1 : start], proposals]).take(held, 1)
        self.accepted += int(np.count_nonzero(np.diff(held, prepend=0)))
        if held[-1]:
            self._held_log_weight = log_weights[held[-1] - 1]
        if (peak := log_weights.max()) > -np.inf:
            block_sum = peak + np.log(np.exp(log_weights - peak).sum())
            self.log_weight_sum = np.logaddexp(self.log_weight_sum, block_sum)

    def _propose(self, ancestors: Array) -> tuple[Array, Array]:
        state_dim, noise_dim, dtype, _ = self._layout
        noise: Array = self._normals.standard_normal((len(ancestors), noise_dim)).T.astype(dtype, order="C")
        if self._parent is None:
            states, log_weights = self._model.initial(noise, self._observation)
        else:
            parents: Array = np.zeros((state_dim, len(ancestors)), dtype)
            parents[: len(self._parent.states)] = self._parent.states.take(ancestors, 1)
            states, log_weights = self._model.transition(parents, noise, self._observation)
        return states, np.where(np.isfinite(log_weights), log_weights, -np.inf).astype(np.float64)


class WholeSequenceSampler:
    """The paper's sampler. Call `run` as often as needed: `run(a); run(b)` draws what `run(a + b)` does.

    The model's proposal is the paper's q, and iteration 0 is one path drawn from it. `burn_in` is B of
    section 2.3.1. `parallel` is the variant of section 2.4, in which iteration i reads the previous chain
    only up to i - 1, so that all chains can step at once. `threads` never changes a result.
    """

    def __init__(
        self,
        model: Model,
        observations: Iterable[Any],
        *,
        seed: int = 0,
        burn_in: int = 0,
        parallel: bool = False,
        threads: int = 1,
    ) -> None:
        if burn_in < 0 or threads < 1:
            raise ValueError(f"need burn_in >= 0 and threads >= 1, not {burn_in} and {threads}")
        self._burn_in, self._delay, self._threads = burn_in, int(parallel), threads
        self._chains: list[_Chain] = []
        for index, observation in enumerate(observations):
            parent = self._chains[-1] if index else None
            self._chains.append(_Chain(model, observation, parent, np.random.SeedSequence([seed, index])))
        if not self._chains:
            raise ValueError("there are no observations")
        self.iterations = 0

    def run(self, iterations: int) -> None:
        """Add this many iterations to every chain."""
        if iterations < 0:
            raise ValueError(f"iterations must not be negative, but is {iterations}")
        end = self.iterations + 1 + iterations
        starts = range(self.iterations + 1, end, _BLOCK)
        for chain in self._chains:
            chain.reserve(end)

        def advance(chain: _Chain, start: int) -> None:
            chain.advance(start, min(start + _BLOCK, end), self._delay, self._burn_in)

        with ThreadPoolExecutor(self._threads) as pool:
            apply: Any = pool.map if self._threads > 1 else map
            # Each chain works one block behind its parent, so the blocks of one wave are independent.
            for wave in range(len(self._chains) + len(starts) - 1):
                levels = range(max(0, wave - len(starts) + 1), min(wave + 1, len(self._chains)))
                list(apply(advance, [self._chains[n] for n in levels], [starts[wave - n] for n in levels]))
        self.iterations += iterations

    def samples(self, time: int) -> Array:
        """Equally weighted states (state_dim, n) at observation `time`, given the observations up to it."""
        return self._chains[time].states[:, _first_kept(self.iterations, self._burn_in) : self.iterations + 1]

    @property
    def log_likelihoods(self) -> Array:
        """log Z at each observation (equation 2.6, over every proposal). Consistent, but not unbiased."""
        return np.cumsum([chain.log_weight_sum - np.log(self._proposals()) for chain in self._chains])

    @property
    def acceptance(self) -> Array:
        """The share of proposals that each chain accepted."""
        return np.array([chain.accepted for chain in self._chains]) / self._proposals()

    def _proposals(self) -> int:
        if not self.iterations:
            raise ValueError("nothing has been drawn yet: call run(iterations) first")
        return self.iterations
