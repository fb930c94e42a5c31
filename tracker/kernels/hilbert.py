"""The Hilbert sort: an order in which neighbours in the list are neighbours in space.

The cloud is whitened, squeezed into the unit cube by a logistic map and cut into cells. Each cell's place
along the Hilbert curve is its key (Skilling, 2004), and a radix sort orders the keys.
"""

from typing import Any

import numpy as np
from numpy import float32, int32, uint32, uint64
from numpy.typing import NDArray

from tracker.compiling.decorators import inlined, kernel, require
from tracker.kernels.maths import ONE, exp

Array = NDArray[Any]

MAX_DIMENSIONS = 16
"""Rows after these are not sorted on: no cloud has enough particles to tell their cells apart."""

_TILE = 1024  # Particles whose cells fit the first cache together.
_RIDGE = 0.3  # Of each row's variance; see `whitening`.
_SPARE_BITS = 6  # Of a key, beyond one cell for each particle.
_RADIX_BITS = 11  # Two passes sort a key, and a pass's counters fit the first cache.
_LOGISTIC_SLOPE = 0.6  # A third of what would give cells equal mass: most of the error is in the tails.


@kernel
def whitening(cov: Array) -> Array:
    """A float32 matrix (axes, rows) that gives a cloud about unit spread along each axis.

    It is the inverse Cholesky factor, found by Gram-Schmidt. Rows that do not vary get no axis, and a ridge
    keeps a direction in which the cloud is very thin from taking as many cells as its length does.
    """
    rows, axes = len(cov), 0
    require(cov.shape[1] == rows)
    matrix = np.zeros((min(rows, MAX_DIMENSIONS), rows), float32)
    for row in range(rows):
        if axes < len(matrix) and 1e-60 < cov[row, row] < 1e60:
            direction, variance = np.zeros(rows), cov[row, row]
            direction[row] = 1.0
            for earlier in range(axes):
                overlap = 0.0
                for other in range(row):
                    overlap += matrix[earlier, other] * cov[other, row] / (1.0 + _RIDGE)
                for other in range(row):
                    direction[other] -= overlap * matrix[earlier, other]
                variance -= overlap * overlap
            for other in range(row + 1):
                matrix[axes, other] = direction[other] / np.sqrt(max(variance, 0.01 * cov[row, row]))
            axes += 1
    return matrix[: max(axes, 1)]


def hilbert_order(states: Array) -> NDArray[uint32]:
    """The columns of `states` (rows, n) along the curve. One row is simply sorted."""
    states = np.ascontiguousarray(states, np.float64)
    if len(states) == 1:
        return np.argsort(states[0], kind="stable").astype(uint32)
    matrix, count = whitening(np.cov(states, bias=True)), states.shape[1]
    return sort_cloud(states, 0, states.mean(axis=1), matrix, np.empty(count, float32))


@inlined
def _whiten(states: Array, start: int, centre: Array, factors: Array, out: Array) -> None:
    out[:] = 0
    for row in range(len(factors)):
        values, middle, factor = states[row, start : start + len(out)], centre[row], factors[row]
        for j in range(len(out) if factor else 0):
            out[j] += factor * float32(values[j] - middle)


@inlined
def _logistic_cells(white: Array, bits: int, out: Array) -> None:
    side = float32(1 << bits)
    for j in range(len(out)):
        cell = side / (ONE + exp(float32(-_LOGISTIC_SLOPE) * white[j]))
        out[j] = int32(cell if cell < side else side - ONE)


@inlined
def _ordered_bits(white: Array, out: Array) -> None:
    """Integers in the same order as the floats."""
    for j in range(len(out)):
        bits = float32(white[j]).view(int32)
        out[j] = bits ^ (bits >> 31 | -(2**31))


@inlined
def _all_ones_if_clear(word: uint32, bit: uint32) -> uint32:
    """A comparison would be widened to 64 bits, and halve the vector."""
    return uint32(int32((word & bit) - uint32(1)) >> 31)


@kernel(nogil=True)
def hilbert_keys(cells: NDArray[uint32], bits: int, keys: NDArray[uint32]) -> None:
    """Fill `keys` with each cell's place along the curve, overwriting `cells`. Dimensions x bits <= 32."""
    dimensions, count = cells.shape
    require(dimensions > 0 and len(keys) == count)
    first = cells[0]
    keys[:] = 0
    for level in range(bits - 1, -1, -1):
        bit, below = uint32(1 << level), uint32((1 << level) - 1)
        # Each digit joins the key, and reflects or swaps the finer digits into its sub-cube's frame.
        for j in range(count):
            low = _all_ones_if_clear(first[j], bit)
            keys[j] = keys[j] + keys[j] + uint32(1) + low
            first[j] ^= below & ~low
        for axis in range(1, dimensions):
            row = cells[axis]
            for j in range(count):
                low = _all_ones_if_clear(row[j], bit)
                keys[j] = keys[j] + keys[j] + uint32(1) + low
                swapped = (first[j] ^ row[j]) & below & low
                first[j] ^= below & ~low | swapped
                row[j] ^= swapped
    for j in range(count):
        key = keys[j]
        for shift in (1, 2, 4, 8, 16):  # undo the Gray code
            key = uint32(key ^ key >> uint32(shift))
        keys[j] = key


@kernel(nogil=True)
def radix_order(keys: NDArray[uint32], low_bit: int, high_bit: int) -> NDArray[uint32]:
    """The stable order of the keys by their bits from `low_bit` up to, but not with, `high_bit`."""
    count = len(keys)
    require(0 <= low_bit < high_bit <= 32)
    passes = (high_bit - low_bit + _RADIX_BITS - 1) // _RADIX_BITS
    width = (high_bit - low_bit + passes - 1) // passes
    pairs, spare = np.empty(count, uint64), np.empty(count, uint64)
    places, order = np.empty(1 << width, uint32), np.empty(count, uint32)
    for j in range(count):
        pairs[j] = uint64(keys[j]) << uint64(32) | uint64(j)
    for shift in range(low_bit, high_bit, width):
        down, mask = uint64(32 + shift), uint64((1 << min(width, high_bit - shift)) - 1)
        places[:] = 0
        for j in range(count):
            places[pairs[j] >> down & mask] += uint32(1)
        total = 0
        for digit in range(len(places)):
            places[digit], total = total, total + places[digit]
        for j in range(count):
            pair = pairs[j]
            place = places[pair >> down & mask]
            places[pair >> down & mask], spare[place] = place + uint32(1), pair
        pairs, spare = spare, pairs
    for j in range(count):
        order[j] = uint32(pairs[j])
    return order


@kernel(nogil=True)
def sort_cloud(states: Array, start: int, centre: Array, matrix: Array, distances: Array) -> NDArray[uint32]:
    """The order of `len(distances)` columns, counted from `start`. `centre` has the dtype of `states`.

    Fills `distances` with each particle's squared distance from the centre, after whitening by `matrix`.
    A single axis needs no curve: its float32 values are their own keys.
    """
    axes, count = len(matrix), len(distances)
    require(0 < axes <= MAX_DIMENSIONS and matrix.shape[1] <= min(len(states), len(centre)))
    require(0 <= start < start + count <= states.shape[1])
    key_bits = 32 if axes == 1 else min(int(np.log2(count)) + _SPARE_BITS, 2 * _RADIX_BITS)
    bits = min(-(-key_bits // axes), 32 // axes)
    keys, tile = np.empty(count, uint32), np.empty(_TILE, float32)
    distances[:] = 0
    for low in range(0, count, _TILE):
        high = min(low + _TILE, count)
        cells, white, squares = np.empty((axes, high - low), uint32), tile[: high - low], distances[low:high]
        for axis in range(axes):
            _whiten(states, start + low, centre, matrix[axis], white)
            for j in range(len(white)):
                squares[j] += white[j] * white[j]
            if axes == 1:
                _ordered_bits(white, keys[low:high])
            else:
                _logistic_cells(white, bits, cells[axis])
        if axes > 1:
            hilbert_keys(cells, bits, keys[low:high])
    return radix_order(keys, max(axes * bits - key_bits, 0), axes * bits)
