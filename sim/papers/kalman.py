"""The linear Gaussian model, and its exact filter and smoother: the answer that every engine must match.

model = LinearGaussian.scalar(0.9, process_std=0.5, observation_std=1.0)
states, observations = model.simulate(50, seed=0)
exact = kalman_filter(model, observations)
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tracker.filters.model import Array, Layout


class Gaussian:
    """A centred normal density, evaluated on the columns of a block."""

    def __init__(self, cov: Array) -> None:
        self.factor = np.linalg.cholesky(cov)
        self._whitener = np.linalg.inv(self.factor)
        self.log_peak = float(np.log(np.diag(self._whitener) / np.sqrt(2 * np.pi)).sum())

    def log_density(self, deviations: Array) -> Array:
        white = np.dot(self._whitener, deviations)
        return self.log_peak - 0.5 * np.einsum("in,in->n", white, white)


class LinearGaussian:
    """x' = dynamics x + noise_gain u, and y = design x + e with e ~ N(0, observation_cov).

    The proposal is the prior. `noise_gain` may have fewer columns than rows. An observation is a vector.
    """

    def __init__(
        self,
        dynamics: ArrayLike,
        noise_gain: ArrayLike,
        design: ArrayLike,
        observation_cov: ArrayLike,
        prior_mean: ArrayLike,
        prior_cov: ArrayLike,
    ) -> None:
        self.dynamics, self.noise_gain, self.design, self.observation_cov, self.prior_cov = (
            np.atleast_2d(np.asarray(matrix, dtype=float))
            for matrix in (dynamics, noise_gain, design, observation_cov, prior_cov)
        )
        self.prior_mean = np.atleast_1d(np.asarray(prior_mean, dtype=float))
        self.process_cov = self.noise_gain @ self.noise_gain.T
        self._prior = Gaussian(self.prior_cov)
        self._error = Gaussian(self.observation_cov)

    @classmethod
    def scalar(cls, persistence: float, process_std: float, observation_std: float) -> "LinearGaussian":
        """A stationary first-order autoregression seen in noise (Olsson and Douc, equation 22)."""
        return cls(persistence, process_std, 1, observation_std**2, 0, process_std**2 / (1 - persistence**2))

    def simulate(self, steps: int, seed: int) -> tuple[Array, Array]:
        """States (steps, state_dim) and observations (steps, observation_dim)."""
        random = np.random.default_rng(seed)
        states = [self.prior_mean + self._prior.factor @ random.standard_normal(len(self.prior_mean))]
        for noise in random.standard_normal((steps - 1, self.noise_gain.shape[1])):
            states.append(self.dynamics @ states[-1] + self.noise_gain @ noise)
        errors = random.standard_normal((steps, len(self.design))) @ self._error.factor.T
        return np.array(states), np.array(states) @ self.design.T + errors

    def layout(self, observation: Array) -> Layout:
        # The prior needs a full set of noise rows, though a transition may use fewer.
        return Layout(len(self.dynamics), len(self.dynamics))

    def initial(self, noise: Array, observation: Array) -> tuple[Array, Array]:
        states = self.prior_mean[:, None] + np.dot(self._prior.factor, noise)
        return states, self._log_likelihood(states, observation)

    def transition(self, parents: Array, noise: Array, observation: Array) -> tuple[Array, Array]:
        states = np.dot(self.dynamics, parents) + np.dot(self.noise_gain, noise[: self.noise_gain.shape[1]])
        return states, self._log_likelihood(states, observation)

    def log_transition_density(self, parents: Array, states: Array, observation: Array) -> Array:
        return self._process.log_density(states - np.dot(self.dynamics, parents))

    def log_look_ahead(self, parents: Array, observation: Array) -> Array:
        """The exact density of the observation given each parent."""
        return self._innovation.log_density(
            np.reshape(observation, (-1, 1)) - np.dot(self.design @ self.dynamics, parents)
        )

    def log_weight_bound(self, parents: Array | None, observation: Array) -> Array | float:
        return self._error.log_peak

    @cached_property
    def _process(self) -> Gaussian:
        return Gaussian(self.process_cov)

    @cached_property
    def _innovation(self) -> Gaussian:
        return Gaussian(self.design @ self.process_cov @ self.design.T + self.observation_cov)

    def _log_likelihood(self, states: Array, observation: Array) -> Array:
        return self._error.log_density(np.reshape(observation, (-1, 1)) - np.dot(self.design, states))


class _Update:
    """Conditions N(mean, cov) on an observation, for any block of means."""

    def __init__(self, model: LinearGaussian, cov: Array) -> None:
        self._design = model.design
        innovation_cov = model.design @ cov @ model.design.T + model.observation_cov
        self._innovation = Gaussian(innovation_cov)
        self._gain = np.linalg.solve(innovation_cov, model.design @ cov).T
        self.cov = cov - self._gain @ innovation_cov @ self._gain.T

    def __call__(self, means: Array, observation: Array) -> tuple[Array, Array]:
        """The conditional means, and the observation's log density."""
        residuals = np.reshape(observation, (-1, 1)) - np.dot(self._design, means)
        return means + np.dot(self._gain, residuals), self._innovation.log_density(residuals)

    @cached_property
    def factor(self) -> Array:
        # Not Cholesky: the covariance is singular when the noise has fewer rows than the state.
        variances, axes = np.linalg.eigh(self.cov)
        return axes * np.sqrt(variances.clip(0))


class OptimalProposal:
    """The same model, proposing from the state's law given its parent and the observation.

    This is equation 2.7 of Brockwell, Del Moral and Doucet. The weight depends on the parent alone.
    """

    def __init__(self, model: LinearGaussian) -> None:
        self._model = model
        self._first = _Update(model, model.prior_cov)
        self._later = _Update(model, model.process_cov)
        self.layout = model.layout
        self.log_look_ahead = model.log_look_ahead
        self.log_transition_density = model.log_transition_density

    def initial(self, noise: Array, observation: Array) -> tuple[Array, Array]:
        mean, log_weight = self._first(self._model.prior_mean[:, None], observation)
        return mean + np.dot(self._first.factor, noise), np.full(noise.shape[1], log_weight[0])

    def transition(self, parents: Array, noise: Array, observation: Array) -> tuple[Array, Array]:
        means, log_weights = self._later(np.dot(self._model.dynamics, parents), observation)
        return means + np.dot(self._later.factor, noise), log_weights

    def log_weight_bound(self, parents: Array | None, observation: Array) -> Array | float:
        if parents is None:
            return self._first(self._model.prior_mean[:, None], observation)[1][0]
        return self.log_look_ahead(parents, observation)


class Exact(NamedTuple):
    """One row for each observation. `log_likelihoods[t]` is the log density of observations 0 to t."""

    means: Array
    covs: Array
    predicted_means: Array
    predicted_covs: Array
    log_likelihoods: Array


def kalman_filter(model: LinearGaussian, observations: Array) -> Exact:
    mean, cov, total = model.prior_mean, model.prior_cov, 0.0
    rows = []
    for observation in observations:
        update = _Update(model, cov)
        updated, log_density = update(mean[:, None], observation)
        total += log_density[0]
        rows.append((updated[:, 0], update.cov, mean, cov, total))
        mean = model.dynamics @ updated[:, 0]
        cov = model.dynamics @ update.cov @ model.dynamics.T + model.process_cov
    return Exact(*map(np.array, zip(*rows, strict=True)))


def kalman_smoother(model: LinearGaussian, observations: Array) -> tuple[Array, Array]:
    """Means and covariances given all the observations (Rauch, Tung and Striebel)."""
    means, covs, predicted_means, predicted_covs, _ = kalman_filter(model, observations)
    for time in reversed(range(len(observations) - 1)):
        gain = np.linalg.solve(predicted_covs[time + 1], model.dynamics @ covs[time]).T
        means[time] += gain @ (means[time + 1] - predicted_means[time + 1])
        covs[time] += gain @ (covs[time + 1] - predicted_covs[time + 1]) @ gain.T
    return means, covs
