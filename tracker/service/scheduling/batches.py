"""Draws the first answers of many tracks on other threads, while the event loop does the Python of more.

A batch is some turns, each of a different track, that have taken their bearings and not yet answered. Its
thread makes one compiled call without the GIL, so a hand-over is paid for each batch and not each bearing.
"""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from tracker.service.logs import warn
from tracker.service.scheduling.track_queue import Turn
from tracker.tracking.batch import Batch
from tracker.tracking.track import Track

_BATCHES_A_THREAD = 2  # The second keeps the thread at work until the loop comes back for the first.


class Batches:
    """The batches under way. `on_drawn` is called from another thread, when `collect` has something."""

    def __init__(self, threads: int, on_drawn: Callable[[], None]) -> None:
        self.drawn: deque[tuple[list[Turn], float]] = deque()  # Each with the processor time that it took.
        self.under_way = 0
        self.most = _BATCHES_A_THREAD * threads
        self._on_drawn = on_drawn
        self._pool = ThreadPoolExecutor(max(threads, 1), "tracker-batch")
        self._has_failed = False

    def start(self, turns: list[Turn]) -> None:
        """Nothing else may touch these tracks until `collect` gives their turns back."""
        self.under_way += 1
        tracks = [track for turn in turns if isinstance(track := turn.queue.guarded.track, Track)]
        try:
            batch = Batch(tracks)
        except Exception as error:
            self._note_failure(error)
            batch = Batch([])
        self._pool.submit(self._draw, batch, turns)

    def collect(self) -> tuple[list[Turn], float]:
        self.under_way -= 1
        return self.drawn.popleft()

    def close(self) -> None:
        self._pool.shutdown(wait=True, cancel_futures=True)

    def _draw(self, batch: Batch, turns: list[Turn]) -> None:
        started = time.thread_time()
        try:
            batch.run()
        except Exception as error:
            self._note_failure(error)
        self.drawn.append((turns, time.thread_time() - started))
        self._on_drawn()

    def _note_failure(self, error: Exception) -> None:
        """A batch is only a shortcut. Each track draws what is left, and the one at fault fails alone."""
        if not self._has_failed:
            self._has_failed = True
            warn("batch_failed", f"A batch failed, so its tracks answer one by one: {error!r}", trace=error)
