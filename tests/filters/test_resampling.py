from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom

from tracker.filters.resampling import multinomial, residual, stratified, systematic, tree

shuffled = partial(systematic, shuffle=True)
every_resampler = pytest.mark.parametrize(
    "resample", [multinomial, residual, stratified, systematic, pytest.param(shuffled, id="shuffled"), tree]
)
some_weights = (
    st.lists(st.just(0.0) | st.floats(1e-6, 1e3), min_size=1, max_size=11).filter(any).map(np.array)
)


def children(resample, weights, count, repeats):
    random = np.random.default_rng(0)
    draws = [resample(weights, count, random) for _ in range(repeats)]
    return np.array([np.bincount(ancestors, minlength=len(weights)) for ancestors in draws])


@every_resampler
@settings(max_examples=12)
@given(weights=some_weights, count=st.integers(1, 20))
def test_unbiased(resample, weights, count):
    totals = children(resample, weights, count, 500).sum(axis=0)
    # No scheme spreads a count more widely than independent draws do.
    low, high = binom.interval(1 - 1e-6, 500 * count, weights / weights.sum())
    assert np.all((low <= totals) & (totals <= high))


@every_resampler
def test_unbiased_within_its_own_standard_error(resample):
    weights = np.array([0.26, 0.09, 0.33, 0.05, 0.11, 0.16])
    counts = children(resample, weights, 5, 3000)
    assert np.all(abs(counts.mean(axis=0) - 5 * weights) < 4 * counts.std(axis=0) / np.sqrt(3000))


@every_resampler
@given(weights=some_weights, count=st.integers(0, 200), seed=st.integers(0, 99))
def test_returns_count_sorted_living_ancestors(resample, weights, count, seed):
    ancestors = resample(weights.astype(np.float32), count, np.random.default_rng(seed))
    assert len(ancestors) == count
    assert np.all(np.diff(ancestors) >= 0)
    assert np.all(weights[ancestors] > 0)


@pytest.mark.parametrize("resample", [systematic, shuffled, tree])
@given(weights=some_weights, count=st.integers(1, 200))
def test_counts_stay_within_one_of_their_mean(resample, weights, count):
    assert np.all(abs(children(resample, weights, count, 3) - count * weights / weights.sum()) < 1)


def test_tree_counts_are_never_positively_correlated_but_systematic_ones_can_be():
    weights = np.array([0.5, 0.5, 0.5, 0.5, 0.3, 0.9, 0.8])

    def largest_covariance(resample):
        return np.triu(np.cov(children(resample, weights, 4, 2000).T), 1).max()

    four_errors = 4 * 0.25 / np.sqrt(2000)
    assert largest_covariance(tree) < four_errors < largest_covariance(systematic)


@pytest.mark.parametrize("resample", [stratified, systematic, tree])
@pytest.mark.parametrize("uniform", [0.0, 1 - 2**-53])
def test_extreme_uniforms_stay_in_range(resample, uniform):
    random = SimpleNamespace(random=lambda size=(): np.full(size, uniform))
    ancestors = resample(np.array([0] + [0.1] * 10 + [0]), 1000, random)
    assert (ancestors.min(), ancestors.max(), len(ancestors)) == (1, 10, 1000)


@every_resampler
@pytest.mark.parametrize("weights", [[], [0, 0], [1, np.nan], [1, np.inf], [2, -1]])
def test_refuses_unusable_weights(resample, weights):
    with pytest.raises(ValueError, match="weights must be"):
        resample(np.array(weights), 4, np.random.default_rng(0))
