"""A block of proposals from a model in Python, on its way into a level.

A block is cut into chunks that fit the cache, which threads may share. `step.draw_block` takes it as its
`Proposal`. SQMC and the Metropolis step, which choose and accept in their own ways, use its parts.
"""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tracker.filters.history import LevelHistory
from tracker.filters.level import Level
from tracker.filters.model import Array, Layout
from tracker.filters.step import MULTIPLE_TRY, Ancestry, accept, choose_ancestors, chunk_count, chunk_start
from tracker.kernels import selection, weighing
from tracker.kernels.random import NOISE, fill_normal
from tracker.kernels.selection import FAMILIES

CHUNK_SIZE = 32_768  # Enough to repay a chunk's Python, while its rows still fit a core's second cache.


class Block:
    """`count` proposals for a level. Chunk i takes the level's columns `columns[i]`."""

    def __init__(self, history: LevelHistory, level: Level, count: int) -> None:
        self.history, self.level, self.count = history, level, count
        self.layout, chunks = history.model.layout(level.observation), chunk_count(count, CHUNK_SIZE)
        starts = [level.size + chunk_start(count, chunks, chunk) for chunk in range(chunks + 1)]
        self.columns = [*map(slice, starts, starts[1:])]
        self._sums, self._shifts = np.empty((chunks, *level.sums.shape)), np.empty(chunks)
        level.reserve(level.size + count, self.layout)
        level.reserve_chunks(chunks)
        if level.first:  # Or a checkpoint would hold whatever was in their memory.
            level.particles.ancestors[level.size : level.size + count] = 0

    def for_each_chunk(self, draw: Callable[[int], None]) -> None:
        run_all(draw, len(self.columns), self.history.threads)

    def ancestors(self, chunk: int) -> Array:
        """Where the engine writes each proposal's column in the parent level."""
        return self.level.particles.ancestors[self.columns[chunk]]

    def propagate(self, chunk: int, ancestors: Array) -> tuple[Array, Array]:
        """States and log weights of the ancestors' children, which inherit their family labels."""
        history, level, start, count = self.history, self.level, self.columns[chunk].start, len(ancestors)
        parents, noise, padded_noise = scratch(self.layout, count)
        labels = level.particles.labels[self.columns[chunk]]
        if level.first:
            fill_normal(padded_noise, history.key, level.serial, NOISE, start)
            labels[:] = np.arange(count) * FAMILIES // count * 0x01010101
        else:
            parent = history.parent(level)
            selection.breed(
                parent.particles.states, parent.particles.labels, parent.size, ancestors,
                level.label_ages.renewed, parents, labels, padded_noise, history.key, level.serial, start,
            )  # fmt: skip
        return self.run_model(parents, noise)

    def run_model(self, parents: Array, noise: Array) -> tuple[Array, Array]:
        """The model's proposal, checked against its layout. A first level ignores `parents`."""
        model, level, layout, count = self.history.model, self.level, self.layout, noise.shape[1]
        noise = noise.astype(layout.dtype, copy=False)
        if level.first:
            states, log_weights = model.initial(noise, level.observation)
        else:
            states, log_weights = model.transition(parents, noise, level.observation)
        states, log_weights = (
            np.ascontiguousarray(states, layout.dtype),
            np.ascontiguousarray(log_weights, layout.dtype),
        )
        if states.shape != (layout.state_dim, count) or log_weights.shape != (count,):
            raise ValueError(
                f"the model returned states {states.shape} and log weights {log_weights.shape}, "
                f"but its layout needs {(layout.state_dim, count)} and {(count,)}"
            )
        return states, log_weights

    def weigh(self, chunk: int, states: Array, log_weights: Array) -> None:
        """Store a chunk's proposals and their weights in the level's memory, and sum them."""
        into, start = self.level.particles, self.columns[chunk].start
        selection.store(states, start, into.states)
        self._shifts[chunk] = weighing.weigh(
            into.states, log_weights, start, into.weights, into.labels, self._sums[chunk]
        )

    def favours(self, level: Level) -> bool:
        return False

    def favoured_weights(self, level: Level) -> tuple[Array, Array]:
        raise NotImplementedError

    def draw(self, level: Level, ancestry: Ancestry) -> tuple[Array, Array]:
        def draw_chunk(chunk: int) -> None:
            columns = self.columns[chunk]
            choose_ancestors(self.history, level, ancestry, columns.start, columns.stop)
            self.weigh(chunk, *self.propagate(chunk, self.ancestors(chunk)))

        self.for_each_chunk(draw_chunk)
        return self._sums, self._shifts

    def accept(self, chance: float = 0.0, held_share: float = MULTIPLE_TRY) -> float:
        """Add the block to the level. Returns the log of its mean weight."""
        level = self.level
        return accept(level, level.particles.states, self._sums, self._shifts, self.count, held_share, chance)


class _Memory(threading.local):
    """One thread's scratch memory, and the views of it that were asked for lately."""

    buffer: Array = np.empty(0, np.uint8)

    def __init__(self) -> None:
        self.views: dict[tuple[Layout, int], tuple[Array, Array, Array]] = {}


_memory = _Memory()


def scratch(layout: Layout, count: int) -> tuple[Array, Array, Array]:
    """This thread's parents, its float32 noise, and the same noise flat and padded for the generator."""
    views = _memory.views
    if (found := views.get((layout, count))) is not None:
        return found
    state_bytes = layout.state_dim * count * np.dtype(layout.dtype).itemsize
    # An odd number of cache lines between the two keeps their rows out of each other's cache sets.
    noise_start, noise_size = -(-state_bytes // 64) * 64 + 1088, layout.noise_dim * count
    noise_bytes = -(-noise_size // 4) * 16
    if noise_start + noise_bytes > len(_memory.buffer):
        spacious = np.empty(noise_start + noise_bytes + 64, np.uint8)
        _memory.buffer = spacious[-spacious.ctypes.data % 64 :]
        views.clear()
    if len(views) > 256:
        views.clear()
    parents: Array = _memory.buffer[:state_bytes].view(layout.dtype).reshape(layout.state_dim, count)
    padded = _memory.buffer[noise_start : noise_start + noise_bytes].view(np.float32)
    views[layout, count] = parents, padded[:noise_size].reshape(layout.noise_dim, count), padded
    return views[layout, count]


@functools.cache
def helpers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix="particles")


def run_all(task: Callable[[int], None], count: int, threads: int) -> None:
    """Call `task` on 0 to `count - 1`, on this thread and up to `threads - 1` others."""
    if threads == 1 or count == 1:
        for index in range(count):
            task(index)
        return
    indices = iter(range(count))

    def drain() -> None:
        for index in indices:
            task(index)

    started = [helpers(threads - 1).submit(drain) for _ in range(min(threads, count) - 1)]
    try:
        drain()
    finally:
        for helper in started:
            if not helper.cancel():
                helper.result()
