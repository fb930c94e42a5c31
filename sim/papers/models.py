"""The papers' nonlinear models, each with a simulator. All propose from the prior."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln

from sim.papers.kalman import Gaussian
from tracker.filters.model import Array, Layout


def _log_normal(deviations: Array, variance: float) -> Array:
    return deviations**2 * (-0.5 / variance) - 0.5 * np.log(2 * np.pi * variance)


class Nonlinear:
    """Kitagawa's model, in which the state's sign is not seen. An observation is (time index, value)."""

    def __init__(self, prior_var: float, process_var: float, observation_var: float) -> None:
        self._prior_var, self._process_var, self._observation_var = prior_var, process_var, observation_var

    def simulate(self, times: range, seed: int) -> list[tuple[int, float]]:
        random = np.random.default_rng(seed)
        state, observations = random.normal(0, self._prior_var**0.5), []
        for time in times:
            observations.append((time, random.normal(state**2 / 20, self._observation_var**0.5)))
            state = random.normal(self._drift(state, time + 1), self._process_var**0.5)
        return observations

    def layout(self, observation: tuple[int, float]) -> Layout:
        return Layout(1, 1)

    def initial(self, noise: Array, observation: tuple[int, float]) -> tuple[Array, Array]:
        states = self._prior_var**0.5 * noise
        return states, self._log_likelihood(states[0], observation)

    def transition(self, parents: Array, noise: Array, observation: tuple[int, float]) -> tuple[Array, Array]:
        states = self._drift(parents, observation[0]) + self._process_var**0.5 * noise
        return states, self._log_likelihood(states[0], observation)

    def log_transition_density(self, parents: Array, states: Array, observation: tuple[int, float]) -> Array:
        return _log_normal(states[0] - self._drift(parents[0], observation[0]), self._process_var)

    def grid_log_likelihood(self, observations: list[tuple[int, float]], spacing: float = 0.05) -> float:
        """The exact log likelihood, by quadrature."""
        grid = np.arange(-45, 45, spacing)
        mass, total = np.exp(_log_normal(grid, self._prior_var)), 0.0
        for index, observation in enumerate(observations):
            if index:
                held = mass > 1e-14
                moves = self.log_transition_density(grid[None, held], grid[None, :, None], observation)
                mass = np.exp(moves) @ mass[held]
            mass *= spacing * np.exp(self._log_likelihood(grid, observation))
            total += np.log(mass.sum())
            mass /= mass.sum()
        return float(total)

    @staticmethod
    def _drift(state: Array | float, time: int) -> Array | float:
        return state * (0.5 + 25 / (1 + state**2)) + 8 * np.cos(1.2 * time)

    def _log_likelihood(self, states: Array, observation: tuple[int, float]) -> Array:
        return _log_normal(observation[1] - states**2 / 20, self._observation_var)


class Volatility:
    """Returns whose log variances are autoregressions (Gerber and Chopin, equation 7).

    `correlation` is 2d by 2d: the returns' shocks, then the log variances' shocks. The start is stationary.
    """

    def __init__(
        self, mean: ArrayLike, persistence: ArrayLike, variance: ArrayLike, correlation: Array
    ) -> None:
        self._size = size = len(correlation) // 2
        self._mean, self._persistence, spread = (
            np.broadcast_to(values, size)[:, None] for values in (mean, persistence, np.sqrt(variance))
        )
        shocks = np.linalg.cholesky(correlation[size:, size:])
        self._noise_gain = spread * shocks
        stationary = self._noise_gain @ self._noise_gain.T / (1 - self._persistence * self._persistence.T)
        self._prior_factor = np.linalg.cholesky(stationary)
        self._leverage = np.linalg.solve(shocks, correlation[size:, :size]).T
        self._has_leverage = bool(self._leverage.any())
        self._first_shock = Gaussian(correlation[:size, :size])
        self._later_shock = Gaussian(correlation[:size, :size] - self._leverage @ self._leverage.T)

    @classmethod
    def gerber_chopin(cls, size: int) -> "Volatility":
        """The settings of their section 5.2."""
        shared, own = [[0.6, -0.1], [-0.1, 0.8]], [[0.4, -0.2], [-0.2, 0.2]]
        return cls(-9, 0.9, 0.1, np.kron(shared, np.ones((size, size))) + np.kron(own, np.eye(size)))

    @classmethod
    def olsson_douc(cls) -> "Volatility":
        """The settings of their section 5.1. The state is theirs plus a constant, 2 log(beta)."""
        return cls(2 * np.log(0.641), 0.975, 0.165**2, np.eye(2))

    def simulate(self, steps: int, seed: int) -> Array:
        """Returns (steps, d)."""
        noises, draws = np.random.default_rng(seed).standard_normal((2, steps, self._size, 1))
        state = self._mean + self._prior_factor @ noises[0]
        returns = [np.exp(state / 2) * (self._first_shock.factor @ draws[0])]
        for noise, draw in zip(noises[1:], draws[1:], strict=True):
            state = self._drift(state) + self._noise_gain @ noise
            returns.append(np.exp(state / 2) * (self._leverage @ noise + self._later_shock.factor @ draw))
        return np.array(returns)[:, :, 0]

    def layout(self, observation: Array) -> Layout:
        return Layout(self._size, self._size)

    def initial(self, noise: Array, observation: Array) -> tuple[Array, Array]:
        states = self._mean + np.dot(self._prior_factor, noise)
        shocks = observation[:, None] * np.exp(-0.5 * states)
        return states, self._first_shock.log_density(shocks) - 0.5 * states.sum(axis=0)

    def transition(self, parents: Array, noise: Array, observation: Array) -> tuple[Array, Array]:
        states = self._drift(parents) + np.dot(self._noise_gain, noise)
        shocks = observation[:, None] * np.exp(-0.5 * states)
        if self._has_leverage:
            shocks -= np.dot(self._leverage, noise)
        return states, self._later_shock.log_density(shocks) - 0.5 * states.sum(axis=0)

    def _drift(self, states: Array) -> Array:
        return self._mean + self._persistence * (states - self._mean)


class Neural:
    """Hand position and velocity from the spike counts of ten neurons (Gerber and Chopin, equation 8).

    The seed draws the neurons' tuning. Only the velocity is noisy, so a step uses two of four noise rows.
    An observation is (time index, counts).
    """

    _STEP_S = 0.03
    _VELOCITY_STD = 0.019**0.5

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng([seed, 1])
        self._log_base_counts = random.normal(2.5, 1, (10, 1)) + np.log(self._STEP_S)
        self._tuning = random.random((10, 4))

    def simulate(self, steps: int, seed: int) -> list[tuple[int, Array]]:
        random = np.random.default_rng(seed)
        state, observations = random.standard_normal((4, 1)), []
        for time in range(steps):
            observations.append((time, random.poisson(np.exp(self._log_means(state)[:, 0]))))
            state = self._move(state, random.standard_normal((2, 1)))
        return observations

    def layout(self, observation: tuple[int, Array]) -> Layout:
        return Layout(4, 2 if observation[0] else 4)

    def initial(self, noise: Array, observation: tuple[int, Array]) -> tuple[Array, Array]:
        return noise, self._log_likelihood(noise, observation[1])

    def transition(self, parents: Array, noise: Array, observation: tuple[int, Array]) -> tuple[Array, Array]:
        states = self._move(parents, noise)
        return states, self._log_likelihood(states, observation[1])

    def _move(self, states: Array, noise: Array) -> Array:
        return np.vstack([states[:2] + self._STEP_S * states[2:], states[2:] + self._VELOCITY_STD * noise])

    def _log_means(self, states: Array) -> Array:
        return self._log_base_counts + self._tuning @ states

    def _log_likelihood(self, states: Array, counts: Array) -> Array:
        log_means = self._log_means(states)
        return counts @ log_means - np.exp(log_means).sum(axis=0) - gammaln(counts + 1).sum()
