"""Split a block of proposals into cache-sized chunks, and give each thread its scratch memory."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tracker.filters.model import Array, Layout

CHUNK = 32_768


def chunk_stops(start: int, count: int) -> list[int]:
    """Where each chunk ends. The thread count plays no part, so it cannot change a result."""
    if count <= CHUNK:
        return [start + count]
    chunks = 2 * -(-count // (2 * CHUNK))  # Even and equal, so that two threads finish together.
    return [start + count * chunk // chunks for chunk in range(1, chunks + 1)]


class _Memory(threading.local):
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


def checked(result: tuple[Array, Array], layout: Layout, count: int) -> tuple[Array, Array]:
    """A model's states and log weights as the kernels need them. They check no bounds themselves."""
    states: Array = np.ascontiguousarray(result[0], layout.dtype)
    log_weights: Array = np.ascontiguousarray(result[1], layout.dtype)
    if states.shape != (layout.state_dim, count) or log_weights.shape != (count,):
        raise ValueError(
            f"the model returned states {states.shape} and log weights {log_weights.shape}, "
            f"but its layout needs {(layout.state_dim, count)} and {(count,)}"
        )
    return states, log_weights


@functools.cache
def _helpers(count: int) -> ThreadPoolExecutor:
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

    helpers = [_helpers(threads - 1).submit(drain) for _ in range(min(threads, count) - 1)]
    try:
        drain()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
