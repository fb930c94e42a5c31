"""Choose ancestors from a weighted cloud, and copy them.

A cloud's weights are stored in chunks, each with a scale of its own, so that finishing a block never has to
touch its weights again. The chunk table has one row for each chunk: where it ends, its scale and its mass.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tracker.kernels.compiling import brief_kernel, inlined, kernel
from tracker.kernels.random import NOISE, PICK, fill_normal, uniform

Array = NDArray[Any]
STOP, SCALE, MASS = range(3)
FAMILIES = 64
_STRIDE = 256


@inlined
def total(values: Array) -> float:
    """The sum, in float64."""
    result = 0.0
    for i in range(len(values)):
        result += values[i]
    return result


@inlined
def skip(weights: Array, start: int, stop: int, position: float, scale: float) -> tuple[int, float]:
    """Pass, a vector at a time, over weights that leave a running sum below zero."""
    while start + _STRIDE < stop:
        reached = position + scale * total(weights[start : start + _STRIDE])
        if reached >= 0.0:
            break
        start, position = start + _STRIDE, reached
    return start, position


@kernel
def systematic(weights: Array, chunks: Array, first: int, count: int, offset: float, out: Array) -> None:
    """Children `first` to `first + len(out)` of a systematic sample of `count`, with `offset` in [0, 1).

    Each parent writes its index at its first child, where a later parent overwrites a childless one, and a
    running maximum fills the rest. There is no branch to mispredict, and no index can pass the end.
    """
    size = len(out)
    out[:] = 0
    children_per_mass = count / total(chunks[:, MASS])
    # One more than the position, so that truncation rounds up.
    begun = 1.0 - 1e-9 - offset * (1.0 - 2e-9) - first
    start = 0
    for chunk in range(len(chunks)):
        stop = int(chunks[chunk, STOP])
        ended = begun + chunks[chunk, MASS] * children_per_mass
        if ended >= 1.0 and begun < size and ended > begun:
            scale = chunks[chunk, SCALE] * children_per_mass
            start, position = skip(weights, start, stop, begun - 1.0, scale)
            # Fixed point makes the running sum one integer addition.
            fixed, unit = np.int64((position + 1.0) * 2.0**36), scale * 2.0**36
            for parent in range(np.uint32(start), np.uint32(stop)):
                child = fixed >> 36
                if child >= size:
                    break
                out[np.uint64(max(child, np.int64(0)))] = parent
                fixed += np.int64(weights[parent] * unit)
        start, begun = stop, ended
    latest = out[0]
    for child in range(size):
        latest = max(latest, out[child])
        out[child] = latest


@brief_kernel
def pick_balanced(pool: Array, first: int, offset: float, out: Array) -> None:
    """Terms `first` onwards of a shifted van der Corput sequence over a pool of 2^k ancestors.

    Each aligned run of 2^m terms is a systematic sample, and so is the union of the blocks so far.
    """
    shift, done = int(offset * len(pool)), 0
    while done < len(out):
        term, run = (first + done) % len(pool), len(pool)
        while term % run or run > len(out) - done:
            run //= 2
        start, place = shift, len(pool) // 2
        while term:
            start, term, place = start + place * (term & 1), term >> 1, place // 2
        spacing = len(pool) // run
        comb, chosen = pool[start % spacing :], out[done : done + run]
        for i in range(run):
            chosen[i] = comb[np.uint64(i * spacing)]
        done += run


@brief_kernel
def pick_independent(pool: Array, first: int, key: int, level: int, out: Array) -> None:
    """Independent draws from a pool of ancestors, as the paper's Metropolis step needs."""
    for i in range(len(out)):
        out[i] = pool[int(uniform(key, level, PICK, first + i) * len(pool))]


@kernel
def gather(source: Array, ancestors: Array, out: Array) -> None:
    """Copy the ancestors' columns. Rows that the source lacks become zero."""
    shared, row = min(len(source), len(out)), 0
    while row + 4 <= shared:
        a, b, c, d = source[row], source[row + 1], source[row + 2], source[row + 3]
        p, q, r, s = out[row], out[row + 1], out[row + 2], out[row + 3]
        for i in range(len(ancestors)):
            parent = ancestors[i]
            p[i], q[i], r[i], s[i] = a[parent], b[parent], c[parent], d[parent]
        row += 4
    for rest in range(row, shared):
        a, p = source[rest], out[rest]
        for i in range(len(ancestors)):
            p[i] = a[ancestors[i]]
    for rest in range(shared, len(out)):
        out[rest, :] = 0


@inlined
def _inherit(labels: Array, ancestors: Array, parent_count: int, renew: bool, out: Array) -> None:
    """A label holds the particle's family at four generations, a byte each, the oldest on top."""
    if renew:
        families_per_parent = FAMILIES / parent_count
        for i in range(len(out)):
            out[i] = (labels[ancestors[i]] << 8) | int(ancestors[i] * families_per_parent)
    else:
        for i in range(len(out)):
            out[i] = labels[ancestors[i]]


@kernel
def breed(
    states: Array,
    labels: Array,
    parent_count: int,
    ancestors: Array,
    renew: bool,
    parents_out: Array,
    labels_out: Array,
    noise_out: Array,
    key: int,
    level: int,
    first: int,
) -> None:
    """All that comes before the model, in one release of the GIL: parents, their labels, and noise."""
    gather(states, ancestors, parents_out)
    _inherit(labels, ancestors, parent_count, renew, labels_out)
    fill_normal(noise_out, key, level, NOISE, first)


@kernel
def thin_sample(weights: Array, chunks: Array, stride: int, out: Array) -> None:
    """An equally weighted sample that reads only every `stride`-th particle, for quantiles and plots."""
    size = int(chunks[-1, STOP])
    kept = np.empty((size + stride - 1) // stride, np.float32)
    unit, mass, place = 1.0 / total(chunks[:, MASS]), 0.0, 0
    for chunk in range(len(chunks)):
        while place * stride < chunks[chunk, STOP]:
            kept[place] = weights[place * stride] * chunks[chunk, SCALE] * unit
            mass += kept[place]
            place += 1
    table = np.empty((1, 3))
    table[0, STOP], table[0, SCALE], table[0, MASS] = len(kept), 1.0, mass
    if mass > 0.0:
        systematic(kept, table, 0, len(out), 0.5, out)
        for i in range(len(out)):
            out[i] *= stride
    else:
        systematic(weights, chunks, 0, len(out), 0.5, out)
