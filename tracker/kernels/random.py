"""Random numbers from a counter, so that neither threads nor timing change a result.

The generator is Philox 4x32 with seven rounds (Salmon, Moraes, Dror and Shaw, SC 2011), under a 64-bit key.
The counter holds the position in a block, the block's first particle, the level and the purpose.
"""

import hashlib
from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64
from numpy.typing import NDArray

from tracker.compiling.decorators import inlined, kernel, require
from tracker.kernels.maths import HALF, PI, TWO, log, sincos

NOISE, RESAMPLE, PICK, ACCEPT, BANDS = range(5)
_LOW, _SHIFT = u64(0xFFFFFFFF), u64(32)


def make_key(seed: int, name: str = "") -> int:
    """A signed 64-bit key for one seed and one name, such as a track's."""
    digest = hashlib.blake2b(f"{seed}:{name}".encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


@inlined
def philox(key: int, c0: int, c1: int, c2: int, c3: int) -> tuple[u64, u64, u64, u64]:
    """Four 32-bit words from four 32-bit counters."""
    k0, k1 = u64(key) & _LOW, u64(key) >> _SHIFT
    a, b, c, d = u64(c0) & _LOW, u64(c1) & _LOW, u64(c2) & _LOW, u64(c3) & _LOW
    for _ in range(7):
        # Only the low half of each word counts; the multiplier ignores the rest at no cost.
        first, second = u64(0xD2511F53) * (a & _LOW), u64(0xCD9E8D57) * (c & _LOW)
        a, b, c, d = (second >> _SHIFT) ^ b ^ k0, second, (first >> _SHIFT) ^ d ^ k1, first
        k0, k1 = k0 + u64(0x9E3779B9), k1 + u64(0xBB67AE85)
    return a & _LOW, b & _LOW, c & _LOW, d & _LOW


@kernel
def uniform(key: int, level: int, purpose: int, index: int) -> float:
    """One float64 in [0, 1)."""
    a, b, _, _ = philox(key, 0, index, level, purpose)
    return np.int64((a << u64(21)) | (b >> u64(11))) * 2.0**-53


@inlined
def _word(bits: u64) -> f32:
    return f32(np.int32(bits))


@inlined
def _fill_words(out: NDArray[f32], key: int, level: int, purpose: int, first: int) -> None:
    """Signed 32-bit words as floats, which keep their full resolution near zero."""
    quarter = len(out) // 4
    p, q, r, s = out[:quarter], out[quarter:], out[2 * quarter :], out[3 * quarter :]
    for i in range(quarter):
        a, b, c, d = philox(key, i, first, level, purpose)
        p[i], q[i], r[i], s[i] = _word(a), _word(b), _word(c), _word(d)


@inlined
def _box_muller(out: NDArray[f32]) -> None:
    half = len(out) // 2
    radial, angular = out[:half], out[half:]
    for i in range(half):
        radius = np.sqrt(abs(TWO * log((abs(radial[i]) + HALF) * f32(2.0**-31))))
        sine, cosine = sincos(angular[i] * (PI * f32(2.0**-31)))
        radial[i], angular[i] = radius * sine, radius * cosine


@kernel(nogil=True)
def fill_normal(out: NDArray[Any], key: int, level: int, purpose: int, first: int) -> None:
    """Standard normal float32 numbers, out to 6.6 deviations. The length must be a multiple of four."""
    require(len(out) % 4 == 0)
    _fill_words(out, key, level, purpose, first)
    _box_muller(out)
