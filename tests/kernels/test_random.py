import numpy as np
import pytest
from numba import njit
from scipy import stats

from tracker.kernels.random import NOISE, fill_normal, make_key, philox, uniform

LEVEL = 1e-4  # A sound generator fails each check this often.


@njit
def words(key, c0, c1, c2, c3):
    return philox(key, c0, c1, c2, c3)


def plain_philox(key, counter, rounds):
    (k0, k1), (a, b, c, d) = (key % 2**32, key % 2**64 >> 32), counter
    for _ in range(rounds):
        first, second = 0xD2511F53 * a, 0xCD9E8D57 * c
        a, b, c, d = second >> 32 ^ b ^ k0, second % 2**32, first >> 32 ^ d ^ k1, first % 2**32
        k0, k1 = (k0 + 0x9E3779B9) % 2**32, (k1 + 0xBB67AE85) % 2**32
    return a, b, c, d


def normals(count, key=1, level=0, first=0):
    out = np.empty(count, np.float32)
    fill_normal(out, key, level, NOISE, first)
    return out.astype(float)


def test_it_is_philox_by_the_published_answers():
    assert plain_philox(0, (0, 0, 0, 0), 10) == (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)
    assert words(0, 0, 0, 0, 0) == (0x5F6FB709, 0x0D893F64, 0x4F121F81, 0x4F730A48)
    random = np.random.default_rng(0)
    for _ in range(200):
        key, counter = int(random.integers(-(2**63), 2**63)), random.integers(2**32, size=4).tolist()
        assert words(key, *counter) == plain_philox(key, counter, 7)


def test_normals_are_normal_into_the_tails():
    sample = normals(4_000_000)
    edges = np.concatenate([[-np.inf], np.linspace(-4.4, 4.4, 89), [np.inf]])
    expected = np.diff(stats.norm.cdf(edges)) * len(sample)
    assert stats.chisquare(np.histogram(sample, edges)[0], expected).pvalue > LEVEL


@pytest.mark.parametrize("other", [{"key": 2}, {"key": 1 + 2**40}, {"level": 1}, {"first": 1}])
def test_neighbouring_streams_are_independent(other):
    assert_independent(normals(400_000), normals(400_000, **other))


@pytest.mark.parametrize("lag", [1, 2, 8, 100_000, 200_000, 300_000])
def test_numbers_of_one_block_are_independent(lag):
    """The long lags pair the words of one counter, and the two halves of a Box-Muller pair."""
    sample = normals(400_000)
    assert_independent(sample[:-lag], sample[lag:])


def assert_independent(first, second):
    edges = stats.norm.ppf(np.linspace(0, 1, 21))
    cells = np.searchsorted(edges, first) * 22 + np.searchsorted(edges, second)
    assert (
        stats.chisquare(np.bincount(cells, minlength=484).reshape(22, 22)[1:21, 1:21].ravel()).pvalue > LEVEL
    )


def test_uniforms_are_uniform():
    assert stats.kstest([uniform(5, level, 1, 0) for level in range(20_000)], "uniform").pvalue > LEVEL


def test_keys_tell_seeds_and_names_apart():
    assert (
        len({make_key(seed, name) for seed in (0, 1, 11, 2**70) for name in ("", "1", "a", "\ud800")}) == 16
    )
