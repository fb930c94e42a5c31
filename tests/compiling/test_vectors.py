"""Each vector operation against NumPy."""

import numpy as np
import pytest

from tracker.compiling import vectors as v
from tracker.compiling.decorators import kernel

RANDOM = np.random.default_rng(0)


@kernel
def apply(values, places, floats, words, table):
    own, at = v.load(values, 0, 0), v.load(places, 0, 0)
    v.save(floats[0], 0, v.running_sum(own))
    v.save(floats[1], 0, v.permuted(own, at))
    v.save(floats[2], 0, v.where(own > 1, own * own - 2, 7) + v.spread_last(own))
    v.save(words[0], 0, v.running_max(at))
    v.save(words[1], 0, v.rounded_up(own) + (at >> 1))
    v.add_to_rows(table, at, own, own + 1, own + 2, own + 3, own + 4)
    return v.added(own), v.last(own), v.count_of(at == places[0])


def test_the_operations_agree_with_numpy():
    values, places = 4 * RANDOM.random(v.LANES, np.float32), RANDOM.integers(40, size=v.LANES, dtype="u4")
    floats, words, table = np.empty((3, v.LANES), "f4"), np.empty((2, v.LANES), "u4"), np.zeros((40, 8), "f4")
    found = apply(values, places, floats, words, table.reshape(-1))
    chosen = np.where(values > 1, values**2 - 2, 7) + values[-1]
    np.testing.assert_allclose(floats, [values.cumsum(), values[places % v.LANES], chosen], atol=1e-5)
    np.testing.assert_array_equal(words, [np.maximum.accumulate(places), np.ceil(values) + places // 2])
    sums = [np.bincount(places, values + column, 40) for column in range(5)]
    np.testing.assert_allclose(table[:, :5].T, sums, atol=1e-5)
    assert found == pytest.approx((values.sum(), values[-1], (places == places[0]).sum()))
    with pytest.raises(IndexError):
        apply(values, places, floats, words, table[: places.max()].reshape(-1))


@kernel
def move(source, start, whole, short):
    v.save(whole, 0, v.load(source, start, -1))
    v.save(short, start, v.spread(np.float32(5)))


@pytest.mark.parametrize("start", [0, 2, 3, 50])
def test_loads_and_saves_stop_at_the_end(start):
    memory, whole = np.arange(100, dtype="f4"), np.zeros(v.LANES, "f4")
    move(memory[:3].copy(), start, whole, memory[:3])
    assert whole.tolist() == [*range(start, 3), *[-1] * v.LANES][: v.LANES]
    assert memory.tolist() == [5 if start <= place < 3 else place for place in range(100)]
