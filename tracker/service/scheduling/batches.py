"""Draws the first answers of many tracks on other threads, while the event loop does the Python of more.

A batch is some turns, each of a different track, that have taken their bearings and not yet answered. Its
thread makes one compiled call without the GIL, so a hand-over is paid for each batch and not each bearing.
Idle threads sleep: spinning gains only at idle priority, where a busy machine could hold up the loop.
"""

import time
from collections import deque
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor

from tracker.service.logs import warn
from tracker.service.scheduling.track_queue import TrackQueue, Turn
from tracker.tracking.batch import Batch
from tracker.tracking.track import Track

_BATCHES_A_THREAD = 2  # The second keeps the thread at work until the loop comes back for the first.
_SMALLEST, _LARGEST = 8, 32  # Tracks. Fewer do not repay a hand-over, and more keep the first waiting.
_LONG_TURN = 4  # Bearings. From here on, a turn of their own saves small steps more than a thread would.
_SAVED_SHARE = 0.5  # Of a batch's time. The rest goes on the hand-over, and on moving tracks between caches.
# The loop may stall for a spell before batches pause, and trying again then costs a fiftieth of its time.
_SPELL_S, _PAUSE_S = 0.02, 1.0


class Batches:
    """The batches under way. `on_drawn` is called from another thread, when `collect` has something."""

    def __init__(self, threads: int, on_drawn: Callable[[], None]) -> None:
        self.drawn: deque[tuple[list[Turn], float]] = deque()  # Each with the processor time that it took.
        self.under_way = 0
        self._most = _BATCHES_A_THREAD * threads
        self._on_drawn = on_drawn
        self._pool = ThreadPoolExecutor(max(threads, 1), "tracker-batch")
        self._has_failed = False
        self._gain_s = self._paused_until = 0.0

    def next_size(self, ready: Collection[TrackQueue]) -> int:
        """How many of these tracks should form a batch now: none, or at most half, so the loop has work."""
        if (
            len(ready) < 2 * _SMALLEST
            or self.under_way >= self._most
            or time.monotonic() < self._paused_until
        ):
            return 0
        if len(next(iter(ready)).waiting) >= _LONG_TURN:
            return 0
        return min(len(ready) // 2, _LARGEST)

    def note_stall(self, seconds: float) -> None:
        """The loop stood still beside a batch. With no core free, that costs more than the batch saves."""
        self._gain_s -= seconds
        if self._gain_s < -_SPELL_S:
            self._gain_s, self._paused_until = 0.0, time.monotonic() + _PAUSE_S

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
        turns, cpu_s = self.drawn.popleft()
        self._gain_s = min(self._gain_s + _SAVED_SHARE * cpu_s, _SPELL_S)
        return turns, cpu_s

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
