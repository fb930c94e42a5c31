from functools import partial

import numpy as np
import pytest

from sim.papers.kalman import LinearGaussian, kalman_filter
from tests.filters.replicates import assert_centred_on
from tracker.filters import SMC, SQMC, estimate_log_likelihood, run_pmmh

COV = np.array([[4.0, 0.19], [0.19, 0.01]])
PRECISION = np.linalg.inv(COV)


def flat(parameters):
    return 0.0


def normal(parameters, seed):
    return -0.5 * parameters @ PRECISION @ parameters


def test_unbiased_noise_that_depends_on_the_parameter_leaves_the_posterior_exact():
    def noisy(parameters, seed):
        spread = 1.2 if parameters[0] > 0 else 0.1
        return -0.5 * parameters[0] ** 2 + spread * np.random.default_rng(seed).normal() - spread**2 / 2

    chains = [
        run_pmmh(noisy, lambda x: -0.5 * (x[0] - 1) ** 2, 0, 1.5, 1500, seed=seed) for seed in range(12)
    ]
    moments = [(chain.samples.mean(), (chain.samples**2).mean()) for chain in chains]
    assert_centred_on([0.5, 0.75], moments, resolution=0.04)


def test_burn_in_learns_a_narrow_ridge_from_a_poor_step():
    chains = [run_pmmh(normal, flat, [0, 0], 1.0, 1000, burn_in=600, seed=seed) for seed in range(10)]
    assert_centred_on(COV, [chain.samples.T @ chain.samples / 1000 for chain in chains], resolution=0.3)
    assert (
        min(chain.acceptance for chain in chains) > 3 * run_pmmh(normal, flat, [0, 0], 1.0, 1000).acceptance
    )


def test_stays_where_prior_and_likelihood_are_usable():
    def likelihood(parameters, seed):
        assert parameters[0] > 0
        return np.nan if parameters[0] > 1 else 0.0

    samples = run_pmmh(likelihood, lambda x: 0.0 if x[0] > 0 else -np.inf, 0.5, 1.0, 300).samples
    assert 0 < samples.min() < samples.max() <= 1


@pytest.mark.parametrize(
    ("prior", "step", "message"),
    [(lambda x: -np.inf, 1, "at the start"), (flat, [1, 1, 1], "2 parameters"), (flat, [1, 0], "positive")],
)
def test_refuses_a_bad_start_or_step(prior, step, message):
    with pytest.raises(ValueError, match=message):
        run_pmmh(normal, prior, [0, 0], step, 10)


@pytest.mark.parametrize("engine", [SMC, partial(SQMC, scramblings=1)], ids=["smc", "sqmc"])
def test_on_a_filter_matches_the_posterior_from_kalman(engine):
    def model(start):
        return LinearGaussian(0.9, 0.5, 1, 1, start, 0.5)

    def log_likelihood(parameters, seed):
        return estimate_log_likelihood(engine(model(parameters), 16, seed=seed), observations)

    observations, grid = [1.5, 0.4, 2.2], np.linspace(-4, 5, 91)
    exact = np.exp([kalman_filter(model(x), observations).log_likelihoods[-1] - x**2 / 2 for x in grid])
    chains = [run_pmmh(log_likelihood, lambda x: -(x[0] ** 2) / 2, 0.7, 1.6, 200, seed=s) for s in range(10)]
    moments = [(chain.samples.mean(), (chain.samples**2).mean()) for chain in chains]
    assert_centred_on([grid, grid**2] @ exact / exact.sum(), moments, resolution=0.12)


def test_a_filter_that_loses_every_particle_gives_zero_likelihood():
    assert estimate_log_likelihood(SMC(LinearGaussian.scalar(0.5, 1, 1), 16), [0, np.inf, 0]) == -np.inf
