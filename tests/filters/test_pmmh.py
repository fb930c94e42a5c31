import numpy as np
import pytest

from tests.filters.replicates import assert_centred_on
from tracker.filters.pmmh import run_pmmh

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
