"""Scrambled Sobol points for SQMC, as integers or as standard normal noise.

SQMC needs N points in 1 + d dimensions, sorted by the first coordinate, which picks the ancestor. Point j
here has its first coordinate in the stratum [j / N, (j + 1) / N), and the other d from a Sobol sequence. So
the set is sorted from the start, and evenly spread in its first coordinate for any N. When N is a power of
two it is a digital net as even as the Sobol sequence in d dimensions, one fewer than usual.

Scrambling is nested (Owen, 1995): a hash of the digits before it flips each digit. Scrambling the first
coordinate only changes which Sobol point goes with which stratum, so it is applied to the index.
"""

import functools
import importlib.util
from pathlib import Path

import numpy as np
from numpy import float32, uint32
from numpy.typing import NDArray

from tracker.compiling.decorators import inlined, kernel, require
from tracker.kernels.maths import log
from tracker.kernels.random import philox

NORMAL_ERROR = 2e-6
"""The largest absolute error of `to_normal`."""

Secret = tuple[uint32, uint32, uint32, uint32]
_DIGITS = 24  # Enough for the most particles that a level may have.
_SCRAMBLE = 64  # A purpose of its own for the generator.

# A minimax fit of z / (1 - 2 tail) against -log(4 tail (1 - tail)), highest power first.
_ABOVE = tuple(
    map(float32, (2.91812043e-5, 1.0729088e-3, 0.0124055176, 0.0926591542, 0.460858643, 1.25331454))
)
_BELOW = tuple(map(float32, (9.82026803e-7, 1.74466329e-4, 2.50334885e-3, 0.0331472347, 0.105919263, 1.0)))


@functools.cache
def sobol_tables(dimensions: int) -> NDArray[uint32]:
    """What each byte of an index adds to each coordinate: (dimensions, 3, 256), first digit in bit 0."""
    # Importing scipy.stats would take a second, so read its copy of Joe and Kuo's numbers directly.
    package = importlib.util.find_spec("scipy")
    assert package is not None and package.origin is not None
    with np.load(Path(package.origin).parent / "stats" / "_sobol_direction_numbers.npz") as stored:
        polynomials, starts = stored["poly"][:dimensions], stored["vinit"][:dimensions]
    if len(polynomials) < dimensions:
        raise ValueError(f"Sobol points have at most {len(polynomials)} dimensions, not {dimensions}")
    tables = np.zeros((dimensions, 3, 256), uint32)
    for table, polynomial, start in zip(tables, polynomials.tolist(), starts.tolist(), strict=True):
        for digit, number in enumerate(_direction_numbers(polynomial, start)):
            byte, bit = divmod(digit, 8)
            table[byte, np.arange(256) >> bit & 1 == 1] ^= int(f"{number:0{digit + 1}b}"[::-1], 2)
    return tables


def _direction_numbers(polynomial: int, start: list[int]) -> list[int]:
    """Sobol's recurrence over one primitive polynomial."""
    degree = polynomial.bit_length() - 1
    if degree == 0:
        return [1] * _DIGITS
    numbers = start[:degree]
    while len(numbers) < _DIGITS:
        number = numbers[-degree]
        for back in range(1, degree + 1):
            if polynomial >> (degree - back) & 1:
                number ^= numbers[-back] << back
        numbers.append(number)
    return numbers


@inlined
def _reverse(word: uint32) -> uint32:
    word = uint32((word >> uint32(1)) & uint32(0x55555555) | (word & uint32(0x55555555)) << uint32(1))
    word = uint32((word >> uint32(2)) & uint32(0x33333333) | (word & uint32(0x33333333)) << uint32(2))
    word = uint32((word >> uint32(4)) & uint32(0x0F0F0F0F) | (word & uint32(0x0F0F0F0F)) << uint32(4))
    word = uint32((word >> uint32(8)) & uint32(0x00FF00FF) | (word & uint32(0x00FF00FF)) << uint32(8))
    return uint32(word >> uint32(16) | word << uint32(16))


@inlined
def _secret(key: int, level: int, scrambling: int, coordinate: int) -> Secret:
    offset, even, odd, shift = philox(key, coordinate, scrambling, level, _SCRAMBLE)
    return uint32(offset), uint32(even << uint32(1)), uint32(odd | uint32(1)), uint32(shift)


@inlined
def _scramble(digits: uint32, secret: Secret) -> uint32:
    """Nested scrambling of digits held first digit lowest, where sums and products carry only upwards.

    The last line, a random affine map, alone gives every pair of points the joint law of Owen's scrambling,
    and so the same variance. The rounds before it break up its lattice, whose errors have heavy tails.
    """
    offset, even, odd, shift = secret
    digits = uint32(digits + offset)
    digits = uint32(digits ^ uint32(digits * even))
    digits = uint32(digits * uint32(0x9E3779B9))
    digits = uint32(digits ^ uint32(digits * uint32(0x6A09E666)))
    return uint32(uint32(digits * odd) + shift)


@inlined
def sobol_digits(table: NDArray[uint32], index: uint32) -> uint32:
    """One coordinate of the unscrambled point `index`, first digit in bit 0."""
    low, middle, high = np.uint8(index), np.uint8(index >> uint32(8)), np.uint8(index >> uint32(16))
    return uint32(table[0, low] ^ table[1, middle] ^ table[2, high])


@kernel(nogil=True)
def sobol_points(
    tables: NDArray[uint32], key: int, level: int, stops: NDArray[np.int64], first: int, out: NDArray[uint32]
) -> None:
    """Columns `first` onwards of independent scramblings that lie side by side and end at `stops`.

    `out` is (dimensions, n), in units of 2^-32. A scrambling holds at most 2^24 points.
    """
    require(len(tables) >= len(out) and tables.shape[1:] == (3, 256))
    indices = np.empty(out.shape[1], uint32)
    begin = 0
    for scrambling in range(len(stops)):
        low, high = max(begin - first, 0), min(stops[scrambling] - first, len(indices))
        if low < high:
            index, skipped = indices[low:high], first + low - begin
            secret = _secret(key, level, scrambling, 0)
            for j in range(len(index)):
                index[j] = _reverse(_scramble(_reverse(uint32(skipped + j)), secret))
            for dimension in range(len(out)):
                table, row = tables[dimension], out[dimension, low:high]
                for j in range(len(row)):
                    row[j] = sobol_digits(table, index[j])
                secret = _secret(key, level, scrambling, dimension + 1)
                for j in range(len(row)):
                    row[j] = _reverse(_scramble(row[j], secret))
        begin = stops[scrambling]


@inlined
def _quintic(terms: tuple[float32, ...], x: float32) -> float32:
    return ((((terms[0] * x + terms[1]) * x + terms[2]) * x + terms[3]) * x + terms[4]) * x + terms[5]


@inlined
def _normal_quantile(point: uint32) -> float32:
    """The standard normal quantile of (point + 1/2) / 2^32. It is exactly odd, and stays within 6.34."""
    upper = point >= uint32(2**31)
    tail = (float32(np.int32(uint32(~point) if upper else point)) + float32(0.5)) * float32(2.0**-32)
    depth = -log(float32(4) * tail * (float32(1) - tail))
    size = (float32(1) - float32(2) * tail) * _quintic(_ABOVE, depth) / _quintic(_BELOW, depth)
    return size if upper else -size


@kernel(nogil=True)
def to_normal(points: NDArray[uint32]) -> None:
    """Overwrite a flat array of points with the float32 bits of their standard normal quantiles."""
    for j in range(len(points)):
        points[j] = float32(_normal_quantile(points[j])).view(uint32)
