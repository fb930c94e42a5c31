"""A two-state linear model with its exact answers, and a test of replicates against them."""

import numpy as np
from scipy.stats import t as student

from sim.papers.kalman import LinearGaussian, kalman_filter
from tracker.filters import run_filter

MODEL = LinearGaussian(
    [[0.9, 0.4], [0.0, 0.7]], [[0.7, 0.0], [0.3, 0.6]], [[1.0, 0.3]], 0.8, [1.0, -1.0], np.eye(2)
)
_, OBSERVATIONS = MODEL.simulate(8, seed=0)
EXACT = kalman_filter(MODEL, OBSERVATIONS)


def assert_centred_on(exact, replicates, *, resolution):
    """Fails one right answer in a thousand. `resolution` caps the standard error, so noise cannot pass."""
    replicates = np.asarray(replicates)
    errors = replicates.std(axis=0, ddof=1) / np.sqrt(len(replicates))
    limit = student.isf(0.0005 / errors.size, len(replicates) - 1)
    np.testing.assert_array_less(abs(replicates.mean(axis=0) - exact), limit * errors + 1e-9)
    assert errors.max() < resolution


def assert_matches_kalman(make_engine, runs=48):
    """Means, covariances and likelihoods of `make_engine(seed)` on MODEL, and its own idea of its error."""
    summaries = [run_filter(make_engine(seed), OBSERVATIONS) for seed in range(runs)]
    means, covs, variances, logs = (
        np.array([[getattr(summary, field) for summary in run] for run in summaries])
        for field in ("mean", "cov", "mc_var", "log_likelihood")
    )
    assert_centred_on(EXACT.means, means, resolution=0.02)
    assert_centred_on(EXACT.covs, covs, resolution=0.03)
    assert_centred_on(1, np.exp(logs - EXACT.log_likelihoods), resolution=0.03)
    assert_centred_on(1, ((means - EXACT.means) ** 2 / variances).mean(axis=(1, 2)), resolution=0.25)
