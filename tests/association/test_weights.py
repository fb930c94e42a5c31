"""The chances of a matching, against a sum over every matching."""

import numpy as np
import pytest

from tracker.association.kernels.records import Pair
from tracker.association.kernels.weights import MOST_EXACT, match


def matched(odds):
    targets, bearings = np.nonzero(odds)
    pairs = np.zeros(len(targets), Pair.dtype)
    pairs["target"], pairs["bearing"], pairs["odds"] = targets, bearings, odds[targets, bearings]
    match(pairs, *odds.shape)
    chances = np.zeros(odds.shape)
    chances[targets, bearings] = pairs["chance"]
    return chances


def enumerated(odds):
    def matchings(target, taken, weight):
        if target == len(odds):
            yield taken, weight
            return
        yield from matchings(target + 1, taken, weight)
        for bearing in set(np.flatnonzero(odds[target]).tolist()) - set(taken.values()):
            yield from matchings(target + 1, taken | {target: bearing}, weight * odds[target, bearing])

    chances, total = np.zeros(odds.shape), 0.0
    for taken, weight in matchings(0, {}, 1.0):
        total += weight
        for pair in taken.items():
            chances[pair] += weight
    return chances / total


def test_strong_pairs_are_exact():
    random = np.random.default_rng(0)
    for _ in range(100):
        shape = random.integers(1, 6, 2)
        odds = 10 ** random.uniform(-1, 6, shape) * (random.random(shape) < 0.7)
        np.testing.assert_allclose(matched(odds), enumerated(odds), atol=1e-6)


def test_two_targets_that_cross_stay_in_doubt():
    odds = np.array([[1.2e4, 1e4], [1e4, 1.2e4]])
    assert matched(odds)[0, 0] == pytest.approx(1.44 / 2.44, abs=1e-3)


def test_with_weak_pairs_every_chance_is_within_a_fiftieth():
    random, worst = np.random.default_rng(1), 0.0
    for _ in range(300):
        shape = random.integers(2, 6, 2)
        odds = 10 ** random.uniform(-4, 3, shape) * (random.random(shape) < 0.8)
        worst = max(worst, np.abs(matched(odds) - enumerated(odds)).max())
    assert 0 < worst < 0.02


def test_a_chain_too_long_to_sum_is_exact_as_it_has_no_loop():
    size, random = MOST_EXACT + 1, np.random.default_rng(2)
    odds = (np.eye(size) + np.eye(size, k=1))[:-1] * random.uniform(0.5, 20, (size - 1, size))
    np.testing.assert_allclose(matched(odds), enumerated(odds), atol=1e-3)


def test_pairs_that_do_not_fit_are_refused():
    pairs = np.zeros(1, Pair.dtype)
    pairs["bearing"] = 2
    with pytest.raises(IndexError):
        match(pairs, 1, 2)
