import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tracker.kernels.hilbert import hilbert_keys, hilbert_order, radix_order, sort_cloud, whitening


def keys_of(cells, bits):
    keys = np.empty(cells.shape[1], np.uint32)
    hilbert_keys(np.array(cells, np.uint32, order="C"), bits, keys)
    return keys


@pytest.mark.parametrize(("dimensions", "bits"), [(1, 8), (2, 1), (2, 7), (3, 5), (4, 4), (5, 3), (10, 2)])
def test_keys_are_a_bijection_with_adjacent_neighbours(dimensions, bits):
    cells = np.indices((2**bits,) * dimensions, np.int8 if bits < 8 else np.int16).reshape(dimensions, -1)
    keys = keys_of(cells, bits)
    order = np.argsort(keys)
    np.testing.assert_array_equal(keys[order], np.arange(cells.shape[1]))
    assert np.all(abs(np.diff(cells[:, order])).sum(axis=0) == 1)


def test_a_full_length_key_refines_a_shorter_one():
    cells = np.random.default_rng(0).integers(256, size=(4, 1000))
    np.testing.assert_array_equal(keys_of(cells, 8) >> 20, keys_of(cells >> 5, 3))


@given(st.lists(st.integers(0, 2**32 - 1), min_size=1), st.integers(0, 31), st.integers(1, 32))
def test_radix_order_is_a_stable_sort(keys, low, width):
    keys, high = np.array(keys, np.uint32), min(low + width, 32)
    expected = np.argsort(keys.astype(np.int64) % 2**high >> low, kind="stable")
    np.testing.assert_array_equal(radix_order(keys, low, high), expected)


def test_one_row_is_sorted_even_far_into_its_tails():
    values = np.random.default_rng(0).standard_cauchy((1, 3000))
    np.testing.assert_array_equal(hilbert_order(values), np.argsort(values[0]))
    single = values.astype(np.float32)
    order = sort_cloud(single, 0, np.zeros(1, np.float32), whitening(np.eye(1)), np.empty(3000, np.float32))
    np.testing.assert_array_equal(single[0, order], np.sort(single[0]))


@pytest.mark.parametrize("dimensions", [2, 4, 10, 20])
def test_neighbours_in_the_order_are_close_in_any_units(dimensions):
    white = np.random.default_rng(0).standard_normal((dimensions, 4096))
    order = hilbert_order(5e6 + white * np.geomspace(1e-3, 1e3, dimensions)[:, None])
    np.testing.assert_array_equal(np.sort(order), np.arange(4096))
    # Random neighbours are 2 apart in squared distance along each axis.
    assert np.mean(np.diff(white[:, order]) ** 2) < {2: 0.02, 4: 0.3, 10: 1.2, 20: 1.7}[dimensions]


@pytest.mark.parametrize("states", [np.ones((3, 50)), np.ones((2, 1)), np.ones((2, 1)) * np.arange(50)])
def test_a_collapsed_cloud_still_has_an_order(states):
    np.testing.assert_array_equal(np.sort(hilbert_order(states)), np.arange(states.shape[1]))


def test_rows_that_do_not_vary_get_no_axis():
    np.testing.assert_allclose(whitening(np.diag([4.0, 0.0, 0.25])), [[0.5, 0, 0], [0, 0, 2]])
