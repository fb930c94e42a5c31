import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tracker.kernels.selection import CHUNK, COMB, gather, pick_balanced, systematic, thin_sample


def table(weights, stops, scales):
    masses = [part.sum(dtype=float) for part in np.split(weights, stops[:-1])]
    return np.array(list(zip(stops, scales, np.multiply(masses, scales), strict=True)), CHUNK)


def children(weights, chunks, count, offset, first=0, size=None):
    out = np.empty(size or count, np.uint32)
    systematic(weights, chunks, first, count, offset, out)
    return out


@given(st.integers(0, 2**32), st.integers(3, 3000), st.integers(1, 5000), st.floats(0, 1, exclude_max=True))
def test_each_parent_gets_its_share_to_within_one_child(seed, size, count, offset):
    random = np.random.default_rng(seed)
    weights = (random.random(size) ** random.choice([1, 30]) * (random.random(size) < 0.7)).astype(np.float32)
    weights[random.integers(size)] = 1
    stops, scales = [size // 3, size], random.random(2) + 0.01
    shares = weights * np.repeat(scales, np.diff(stops, prepend=0))
    chosen = children(weights, table(weights, stops, scales), count, offset)
    assert (np.diff(chosen.astype(int)) >= 0).all() and (weights[chosen] > 0).all()
    assert abs(np.bincount(chosen, minlength=size) - count * shares / shares.sum()).max() < 1.01


def test_it_agrees_with_a_search_of_the_running_sum_and_can_be_drawn_in_parts():
    weights = np.random.default_rng(0).random(50_000).astype(np.float32)
    chunks, running = table(weights, [20_000, 50_000], [1, 1]), np.cumsum(weights, dtype=float)
    exact = np.searchsorted(running, (np.arange(40_000) + 0.3) * running[-1] / 40_000, side="right")
    parts = [children(weights, chunks, 40_000, 0.3, first, 10_000) for first in range(0, 40_000, 10_000)]
    gaps = np.concatenate(parts) - exact
    # float32 may move a boundary that lies within about 1e-4 of a child.
    assert (gaps != 0).mean() < 1e-3 and abs(gaps).max() <= 1


@pytest.mark.parametrize("offset", [0.0, np.nextafter(1, 0)])
def test_an_extreme_offset_stays_in_range_and_off_the_weightless(offset):
    weights = np.concatenate([np.zeros(700), np.full(1001, 0.1), np.zeros(700)]).astype(np.float32)
    chosen = children(weights, table(weights, [len(weights)], [1]), 1001, offset)
    assert chosen.min() >= 700 and chosen.max() <= 1700


def test_blocks_of_a_level_together_use_the_whole_pool_once():
    pool, picked, before = np.arange(4096, dtype=np.uint32), [], 0
    for count in (COMB, 3 * COMB, 5 * COMB, 7 * COMB):
        halves = np.empty(100, np.uint32), np.empty(count - 100, np.uint32)
        pick_balanced(pool, before, 0, count, 0.77, halves[0])
        pick_balanced(pool, before, 100, count, 0.77, halves[1])
        picked.append(np.concatenate(halves))
        assert (np.diff(picked[-1].astype(int)) > 0).all()
        before += count
    np.testing.assert_array_equal(np.sort(np.concatenate(picked)), pool)


@pytest.mark.parametrize("count", [1, 100, 300, 5000])
def test_a_block_of_any_size_is_spread_evenly(count):
    pool, out, total = np.arange(2048, dtype=np.uint32), np.empty(count, np.uint32), np.zeros(8)
    for offset in (np.arange(512) + 0.5) / 512:
        pick_balanced(pool, 0, 0, count, offset, out)
        total += np.bincount(out // 256, minlength=8)
    np.testing.assert_allclose(total / total.sum(), 1 / 8, rtol=0.01)


def test_gather_copies_columns_and_zeroes_new_rows():
    source, ancestors = np.arange(60, dtype=np.float32).reshape(6, 10), np.array([9, 0, 0, 4], np.uint32)
    out = np.ones((8, 4), np.float32)
    gather(source, ancestors, out)
    np.testing.assert_array_equal(out, np.vstack([source[:, ancestors], np.zeros((2, 4))]))


@given(
    rows=st.integers(1, 11),
    columns=st.integers(1, 90),
    count=st.integers(1, 90),
    ordered=st.booleans(),
    dtype=st.sampled_from([np.float32, np.float64]),
    seed=st.integers(0, 2**32),
)
def test_gather_equals_indexing_whether_ancestors_lie_near_or_far(rows, columns, count, ordered, dtype, seed):
    random = np.random.default_rng(seed)
    source = random.normal(size=(rows, columns)).astype(dtype)
    ancestors = random.integers(columns, size=count, dtype=np.uint32)
    if ordered:
        ancestors.sort()
    out = np.empty((rows, count), dtype)
    gather(source, ancestors, out)
    np.testing.assert_array_equal(out, source[:, ancestors])


def test_a_thinned_sample_finds_weight_that_its_stride_steps_over():
    weights, out = np.zeros(100, np.float32), np.empty(5, np.uint32)
    weights[4] = 1
    thin_sample(weights, table(weights, [100], [1]), 3, out)
    assert (out == 4).all()
