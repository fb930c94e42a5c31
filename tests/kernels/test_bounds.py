"""No kernel trusts a size. Each call here would read or write outside an array if it were carried out."""

import numpy as np
import pytest
from numba import config, njit

from tracker.compiling import vectors
from tracker.kernels import accepting, hilbert, selection, sobol, weighing


def floats(*shape):
    return np.ones(shape, np.float32)


def words(*values):
    return np.array(values, np.uint32)


def table(stop):
    return np.array([(stop, 1.0, stop)], selection.CHUNK)


def breed(states, labels, count, ancestors):
    out = floats(4, 2), words(0, 0), floats(4)
    selection.breed(states, labels, count, ancestors, False, *out, 0, 0, 0)


def weigh(start=0, rows=4, label=0, sums=(70, 5)):
    weighing.weigh(floats(rows, 2), floats(2), start, floats(2), words(0, label), np.zeros(sums))


def merge(stop=2, held=-1):
    stored = floats(4, 2), floats(2), words(0, 0), table(stop), np.zeros((70, 5))
    chain_state = np.array([(held, 0, 0, 0)], accepting.CHAIN_STATE)
    accepting.merge_block(np.ones((1, 70, 5)), np.zeros(1), 2, 0.5, 0.0, *stored, chain_state)


CALLS = {
    "a released parent": lambda: breed(floats(0, 0), words(), 0, words(0, 0)),
    "an ancestor in the spare room": lambda: breed(floats(4, 3), words(0, 0, 0), 2, words(0, 2)),
    "too few labels": lambda: breed(floats(4, 3), words(0), 3, words(0, 2)),
    "an ancestor past the end": lambda: selection.gather(floats(4, 3), words(0, 3), floats(4, 2)),
    "too few children": lambda: selection.gather(floats(4, 3), words(0, 1), floats(4, 1)),
    "a chunk past the weights": lambda: selection.systematic(floats(3), table(9), 0, 2, 0.5, words(0, 0)),
    "no chunks": lambda: selection.thin_sample(floats(3), np.empty(0, selection.CHUNK), 1, words(0)),
    "a small pool": lambda: selection.pick_balanced(words(0), 0, 0, 2, 0.5, words(0, 0)),
    "an empty pool": lambda: selection.pick_independent(words(), 0, 0, 0, words(0)),
    "a block past the end": lambda: weigh(start=1),
    "a stored block past the end": lambda: selection.store(floats(4, 2), 1, floats(4, 2)),
    "too few rows": lambda: weigh(rows=3),
    "an unknown family": lambda: weigh(label=200 << 24),
    "short sums": lambda: weigh(sums=(9, 5)),
    "a merged chunk past the end": lambda: merge(stop=50, held=0),
    "a held state past the end": lambda: merge(held=7),
    "a short mean": lambda: weighing.summarise(np.ones((70, 5)), np.ones(2), np.ones((4, 4)), np.ones(4)),
    "too few visits": lambda: accepting.metropolis(floats(3), 0, 0, 0, -np.inf, floats(1)),
    "a sort past the end": lambda: hilbert.sort_cloud(floats(4, 3), 2, floats(4), floats(2, 4), floats(3)),
    "too few tables": lambda: sobol.sobol_points(
        sobol.sobol_tables(1), 0, 0, np.array([2]), 0, np.zeros((3, 2), np.uint32)
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_kernel_refuses_sizes_that_do_not_fit(name):
    with pytest.raises(IndexError, match="do not fit its arrays"):
        CALLS[name]()


def test_undefined_weights_choose_no_ancestor_outside_the_cloud():
    weights, out = np.array([1, np.nan, 1, np.inf, 1], np.float32), np.empty(8, np.uint32)
    selection.systematic(weights, table(5), 0, 8, 0.5, out)
    assert out.max() < 5


@pytest.mark.parametrize("start", [-1, 3])
def test_vector_operations_check_their_bounds_when_asked_to(start, monkeypatch):
    monkeypatch.setattr(config, "BOUNDSCHECK", 1)
    summed = njit(boundscheck=True)(lambda values, at: vectors.added(vectors.load_whole(values, at)))
    assert summed(floats(vectors.LANES + 2), 2) == vectors.LANES
    with pytest.raises(IndexError, match="do not fit its arrays"):
        summed(floats(vectors.LANES + 2), start)
