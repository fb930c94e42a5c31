"""Choose ancestors from a weighted cloud, and copy them.

A cloud's weights are stored in chunks, each with a scale of its own, so that finishing a block never has to
touch its weights again. The chunk table has one `CHUNK` record for each.
"""

from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy.typing import NDArray

from tracker.compiling.arrays import aligned_row, clear, matrix
from tracker.compiling.decorators import inlined, kernel, require
from tracker.compiling.records import Record
from tracker.compiling.vectors import (
    LANES,
    count_of,
    last,
    load,
    load_whole,
    permuted,
    prefetch,
    rounded_up,
    running_max,
    running_sum,
    save,
    save_whole,
    spread,
    spread_last,
    where,
)
from tracker.kernels.maths import ZERO
from tracker.kernels.random import NOISE, PICK, fill_normal, uniform

Array = NDArray[Any]


class Chunk(Record):
    """The column at which a chunk ends, the factor on its stored weights, and their sum after that factor."""

    stop: int
    scale: float
    mass: float


CHUNK = Chunk.dtype

FAMILIES = 64  # Enough that a variance from them errs by a fifth, and few enough to sum in the first cache.
COMB = 256  # The children in the smallest balanced sample; a multiple of every vector width.
TILE = 1024  # Particles that go through a whole model together, while they are in the first cache.
_STRIDE = 512  # Short enough that a float32 running sum misplaces a child by only about 1e-4.


@inlined
def total(values: Array) -> float:
    """The sum, in float64."""
    result = 0.0
    for i in range(len(values)):
        result += values[i]
    return result


@inlined
def largest(indices: Array) -> np.int64:
    """Of uint32 values, or 0 if there are none."""
    result = np.uint32(0)
    for i in range(len(indices)):
        result = max(result, indices[i])
    return np.int64(result)


@inlined
def check_chunks(chunks: Array, size: int) -> None:
    """The table must cut one or more of `size` weights into chunks, in order."""
    require(len(chunks) > 0)
    for chunk in range(len(chunks)):
        require((chunks[chunk - 1].stop if chunk else 1) <= chunks[chunk].stop <= size)


@inlined
def multiply_by_shares(weights: Array, chunks: Array, start: int, values: Array) -> None:
    """By the share of the whole cloud's weight that each column from `start` has."""
    unit, low = 1.0 / total(chunks["mass"]), start
    for chunk in range(len(chunks)):
        high = min(chunks[chunk].stop, start + len(values))
        if low < high:
            scale, own, product = f32(chunks[chunk].scale * unit), weights[low:high], values[low - start :]
            for i in range(len(own)):
                product[i] *= own[i] * scale
            low = high


@kernel
def one_chunk(size: int, mass: float) -> Array:
    """The table for weights that need no scale."""
    chunks = np.empty(1, CHUNK)
    chunks[0].stop, chunks[0].scale, chunks[0].mass = size, 1.0, mass
    return chunks


@inlined
def skip(weights: Array, start: int, stop: int, position: float, scale: float) -> tuple[int, float]:
    """Pass, a vector at a time, over weights that leave a running sum below zero."""
    while start + _STRIDE < stop:
        reached = position + scale * total(weights[start : start + _STRIDE])
        if reached >= 0.0:
            break
        start, position = start + _STRIDE, reached
    return start, position


@inlined
def _mark_first_children(
    weights: Array, first_parent: int, position: float, scale: float, slots: Array, marks: Array
) -> float:
    """Write each parent of one tile at its first child's slot. Returns the position after the tile."""
    # float32 is exact enough within a tile, once the whole part of the position is set aside.
    whole = np.floor(position)
    spare, mass = f32(len(marks) - 1), spread(ZERO)
    lowest, highest = spread(f32(-whole)), spread(f32(spare - whole))
    for i in range(0, len(weights), LANES):
        prefetch(weights, i + TILE)
        own = load(weights, i, 0)
        running = running_sum(own)
        place = (running - own + mass) * scale + (position - whole)
        place = where(lowest > place, lowest, place)
        place = where((own > 0) & (place < highest), place, highest)  # NaN fails too.
        slot = rounded_up(place) + np.int64(whole)
        save_whole(slots, i, where(slot < len(marks), slot, len(marks) - 1))
        mass = mass + spread_last(running)
    for i in range(np.uint64(len(weights))):
        marks[slots[i]] = np.uint32(first_parent) + np.uint32(i)
    return position + scale * last(mass)


@kernel(nogil=True)
def systematic(weights: Array, chunks: Array, first: int, count: int, offset: float, out: Array) -> None:
    """Children `first` to `first + len(out)` of a systematic sample of `count`, with `offset` in [0, 1).

    Each parent writes its index at its first child, where a later parent overwrites a childless one, and a
    running maximum fills the rest. There is no branch to mispredict, no index can pass the end, and a parent
    without weight writes to a spare slot, so rounding cannot choose it.
    """
    size = len(out)
    check_chunks(chunks, len(weights))
    require(max(count, size) < 2**30)
    marks, slots = aligned_row(size + 1).view(np.uint32), aligned_row(_STRIDE).view(np.uint32)
    clear(marks)
    children_per_mass = count / total(chunks["mass"])
    begun, start = -offset - first, 0
    for chunk in range(len(chunks)):
        stop, ended = chunks[chunk].stop, begun + chunks[chunk].mass * children_per_mass
        if ended >= 0.0 and begun <= size - 1 and chunks[chunk].mass > 0.0:
            scale = chunks[chunk].scale * children_per_mass
            start, position = skip(weights, start, stop, begun, scale)
            while start < stop and position <= size - 1:
                tile = weights[start : min(start + _STRIDE, stop)]
                position = _mark_first_children(tile, start, position, scale, slots, marks)
                start += _STRIDE
        start, begun = stop, ended
    latest = spread(np.uint32(0))
    for child in range(0, size, LANES):
        running = running_max(load(marks, child, 0))
        save(out, child, where(running > latest, running, latest))
        running = spread_last(running)
        latest = where(running > latest, running, latest)


@inlined
def _comb_shifts(first_term: int, combs: int, spacing: int, offset: float) -> Array:
    """Terms of a shifted van der Corput sequence below `spacing`, a power of two, sorted by counting."""
    counts, shifts = np.zeros(spacing, np.uint32), np.empty(combs, np.int64)
    shift, term, place = 0, first_term, spacing // 2
    while term:
        shift, term, place = shift + place * (term & 1), term >> 1, place // 2
    for _ in range(combs):
        counts[(shift + int(offset * spacing)) & (spacing - 1)] += 1
        place = spacing // 2  # Add one with the bits reversed.
        while shift & place:
            shift, place = shift ^ place, place // 2
        shift |= place
    done = 0
    for shift in range(spacing):
        for _ in range(counts[shift]):
            shifts[done], done = shift, done + 1
    return shifts


@kernel
def pick_balanced(pool: Array, before: int, first: int, count: int, offset: float, out: Array) -> None:
    """Children `first` onwards of a block of `count`, for a level that had `before`, from a pool of 2^k.

    Every COMB children are a systematic sample of the pool, shifted by the next term of a van der Corput
    sequence, so that all the blocks so far are balanced together. They come out in the pool's order.
    """
    spacing, combs = len(pool) // COMB, (count + COMB - 1) // COMB
    require(spacing > 0 and spacing & (spacing - 1) == 0 and 0.0 <= offset < 1.0)
    require(before >= 0 and 0 <= first < first + len(out) <= count)
    shifts = _comb_shifts(before // COMB, combs, spacing, offset)
    if count % COMB:
        for i in range(len(out)):
            tooth, comb = divmod(int((first + i + offset) * combs * COMB / count) % (combs * COMB), combs)
            out[i] = pool[tooth * spacing + shifts[comb]]
        return
    done, (tooth, comb) = 0, divmod(first, combs)
    while done < len(out):
        run = min(combs - comb, len(out) - done)
        for i in range(run):
            out[np.uint64(done + i)] = pool[np.uint64(tooth * spacing + shifts[np.uint64(comb + i)])]
        done, tooth, comb = done + run, tooth + 1, 0


@kernel
def pick_independent(pool: Array, first: int, key: int, level: int, out: Array) -> None:
    """Independent draws from a pool of ancestors, as the paper's Metropolis step needs."""
    require(len(pool) > 0)
    for i in range(len(out)):
        out[i] = pool[int(uniform(key, level, PICK, first + i) * len(pool))]


@inlined
def _copy_columns(source: Array, rows: int, ancestors: Array, out: Array) -> None:
    """Resampling leaves ancestors in order, so a vector of children mostly shares two vectors of parents."""
    size, width = len(ancestors), source.shape[1]
    for start in range(0, size, LANES):
        first = np.int64(ancestors[start])
        places = load(ancestors, start, 0) - first
        if start + LANES <= size and first + 2 * LANES <= width and count_of(places < 2 * LANES) == LANES:
            early = places < LANES
            for row in range(rows):
                prefetch(source, row * width + first + TILE)
                near, far = (
                    load_whole(source, row * width + first),
                    load_whole(source, row * width + first + LANES),
                )
                save_whole(
                    out, row * size + start, where(early, permuted(near, places), permuted(far, places))
                )
            continue
        # Scattered parents wait on memory: prefetching or wider vectors gain little, and slow a small cloud.
        for i in range(np.uint64(start), np.uint64(min(start + LANES, size))):
            parent = ancestors[i]
            for row in range(np.uint64(rows)):
                out[row, i] = source[row, parent]


@kernel(nogil=True)
def gather(source: Array, ancestors: Array, out: Array) -> None:
    """Copy the ancestors' columns. Rows that the source lacks become zero."""
    require(out.shape[1] == len(ancestors) and largest(ancestors) < source.shape[1])
    shared = min(len(source), len(out))
    whole = shared - shared % 4  # More rows at once would compete for the same cache sets.
    for row in range(0, whole, 4):
        _copy_columns(source[row:], 4, ancestors, out[row:])
    if whole < shared:
        _copy_columns(source[whole:], shared - whole, ancestors, out[whole:])
    for rest in range(shared, len(out)):
        clear(out[rest])


@kernel(nogil=True)
def store(block: Array, start: int, states: Array) -> None:
    """Copy a block into a level's states, from column `start`."""
    require(len(block) == len(states) and 0 <= start <= states.shape[1] - block.shape[1])
    for row in range(len(block)):
        source, stored = block[row], states[row, start : start + block.shape[1]]
        for i in range(0, len(source), LANES):  # The library's copy is slower on a tile.
            prefetch(stored, i + TILE)
            save(stored, i, load(source, i, 0))


@inlined
def _inherit(labels: Array, ancestors: Array, parent_count: int, renew: bool, out: Array) -> None:
    """A label holds the particle's family at four generations, a byte each, the oldest on top."""
    _copy_columns(matrix(labels, 0, 1, len(labels)), 1, ancestors, matrix(out, 0, 1, len(out)))
    if renew:
        families_per_parent = FAMILIES / parent_count
        for i in range(len(out)):
            out[i] = (out[i] << 8) | int(ancestors[i] * families_per_parent)


@kernel(nogil=True)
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
    require(largest(ancestors) < parent_count <= len(labels) and len(labels_out) == len(ancestors))
    gather(states, ancestors, parents_out)
    _inherit(labels, ancestors, parent_count, renew, labels_out)
    fill_normal(noise_out, key, level, NOISE, first)


@kernel(nogil=True)
def thin_sample(weights: Array, chunks: Array, stride: int, out: Array) -> None:
    """An equally weighted sample that reads only every `stride`-th particle, for quantiles and plots."""
    check_chunks(chunks, len(weights))
    require(stride > 0)
    size = chunks[-1].stop
    kept = np.empty((size + stride - 1) // stride, np.float32)
    unit, place = 1.0 / total(chunks["mass"]), 0
    for chunk in range(len(chunks)):
        end, scale = (chunks[chunk].stop + stride - 1) // stride, f32(chunks[chunk].scale * unit)
        for i in range(np.uint64(place), np.uint64(end)):
            kept[i] = weights[i * np.uint64(stride)] * scale
        place = end
    mass = total(kept)
    if mass > 0.0:
        systematic(kept, one_chunk(len(kept), mass), 0, len(out), 0.5, out)
        for i in range(len(out)):
            out[i] *= stride
    else:
        systematic(weights, chunks, 0, len(out), 0.5, out)
