"""Each model's likelihood, as the filters estimate it, against one worked out another way."""

import numpy as np
from scipy.stats import multivariate_normal, norm, poisson

from sim.papers.kalman import LinearGaussian, kalman_filter
from sim.papers.models import Neural, Nonlinear, Volatility
from tests.filters.replicates import assert_centred_on
from tracker.filters import SMC, SQMC, estimate_log_likelihood


def likelihoods(engine, model, observations, particles, runs=20):
    return np.array(
        [estimate_log_likelihood(engine(model, particles, seed=s), observations) for s in range(runs)]
    )


def test_nonlinear_filter_matches_the_grid():
    model = Nonlinear(5, 5, 2)
    observations = model.simulate(range(1, 11), seed=0)
    ratios = np.exp(likelihoods(SQMC, model, observations, 32_768) - model.grid_log_likelihood(observations))
    assert_centred_on(1, ratios, resolution=0.02)


def test_volatility_with_leverage_matches_a_grid_over_the_joint_shocks():
    model = Volatility.gerber_chopin(1)
    returns = model.simulate(30, seed=0)
    grid, spacing = np.linspace(-14, -4, 201, retstep=True)
    shocks = multivariate_normal([0, 0], [[1, -0.3], [-0.3, 1]])
    scale = np.exp(grid / 2)
    mass = spacing * norm.pdf(grid, -9, np.sqrt(0.1 / 0.19)) * norm.pdf(returns[0], 0, scale)
    moves = (grid + 9 - 0.9 * (grid[:, None] + 9)) / 0.1**0.5
    for value in returns[1:]:
        joint = shocks.pdf(np.dstack(np.broadcast_arrays(value / scale, moves))) / scale / 0.1**0.5
        mass = spacing * mass @ joint
    assert_centred_on(1, np.exp(likelihoods(SQMC, model, returns, 4096)) / mass.sum(), resolution=0.005)


def test_simulated_returns_have_the_stated_correlations():
    # So small a variance leaves the volatility at 1, and the returns are then the shocks.
    correlation = np.kron([[0.6, -0.1], [-0.1, 0.8]], np.ones((2, 2))) + np.kron(
        [[0.4, -0.2], [-0.2, 0.2]], np.eye(2)
    )
    returns = Volatility(0, 0.9, 1e-12, correlation).simulate(4000, seed=0)
    assert_centred_on([[1, 0.6], [0.6, 1]], returns[:, :, None] * returns[:, None], resolution=0.03)


def test_neural_weights_are_poisson_and_only_velocity_is_noisy():
    model = Neural(seed=0)
    observation = model.simulate(2, seed=0)[1]
    parent = np.array([[0.1], [0.2], [1.0], [-1.0]])
    state, log_weight = model.transition(parent, np.array([[1.0], [0.0]]), observation)
    assert model.layout(observation).noise_dim == 2
    np.testing.assert_allclose(state[:, 0], [0.13, 0.17, 1 + 0.019**0.5, -1])
    expected = poisson.logpmf(observation[1], np.exp(model._log_means(state)[:, 0])).sum()
    np.testing.assert_allclose(log_weight, expected)


def test_a_textbook_filter_misses_table_1_as_widely_as_ours():
    """With the printed noise levels the prior proposal collapses in ten dimensions, whoever writes it."""
    unit = np.eye(10)
    model = LinearGaussian(np.full((10, 10), 0.1), 2 * unit, unit, 0.25 * unit, np.zeros(10), unit)
    _, observations = model.simulate(10, seed=0)

    def textbook(random):
        states, total = random.normal(size=(1000, 10)), 0.0
        for observation in observations:
            logs = norm.logpdf(observation, states, 0.5).sum(axis=1)
            weights = np.exp(logs - logs.max())
            total += logs.max() + np.log(weights.mean())
            parents = random.choice(states, 1000, p=weights / weights.sum())
            states = random.normal(parents @ model.dynamics.T, 2)
        return total

    plain = np.array([textbook(np.random.default_rng(seed)) for seed in range(20)])
    assert_centred_on(0, likelihoods(SMC, model, observations, 1000) - plain, resolution=10)
    # Ten steps already lose more than the 16.91 that the paper prints for a hundred.
    assert kalman_filter(model, observations).log_likelihoods[-1] - plain.max() > 16.91
