"""Shares the processor and the memory among tracks.

All bookkeeping happens on the event loop, so nothing here needs a lock. Tracks with bearings waiting take
turns, a few bearings each. The loop does their Python, which threads would only fight over. A small first
estimate is drawn there too, unless many tracks wait: other threads then draw them in batches. Whatever is
mostly kernel has a thread to itself: a large first estimate, refinement, a checkpoint.

The loop is asyncio's own and takes each turn whole: uvloop, or a batch's Python in phases, saves under 5%.
"""

import asyncio
import itertools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from tracker.config import Config
from tracker.errors import BearingError, set_option
from tracker.service.scheduling.batches import Batches
from tracker.service.scheduling.guarded_track import GuardedTrack
from tracker.service.scheduling.track_queue import Arrival, TrackQueue, Turn
from tracker.service.scheduling.waiters import Waiters
from tracker.service.scheduling.workload import Workload
from tracker.site.snapshot import EMPTY_SITE

Result = TypeVar("Result")

_DISPATCH_S = 0.003  # The loop returns to its sockets this often, which keeps a new bearing's wait short.
_BEARINGS_A_TURN = 16  # About a millisecond's work, so that a flood on one track keeps no other waiting.
_CANDIDATES = 32  # Of those that have waited longest: a look at hundreds would cost more than a slice.
_YIELD_S, _ALL_YIELDS_S = 0.05, 5.0  # For each track, and for all: a checkpoint must still end in seconds.
_AGEING_S = 0.05  # Added to each wait, so that the error decides among tracks that were all just served.


class Scheduler:
    """Gives each track its turns, and hands each batch of finished turns to `deliver`."""

    def __init__(self, config: Config, threads: int, deliver: Callable[[list[Turn]], None]) -> None:
        self.queues: dict[str, TrackQueue] = {}
        self.queued = 0
        self.workload = Workload(config.filter, threads)
        self.site = EMPTY_SITE  # A track takes it as a turn begins, and keeps it throughout.
        self._config = config
        self._threads = threads
        self._deliver = deliver
        self._loop = asyncio.get_running_loop()
        self._pool = ThreadPoolExecutor(threads, "tracker")
        self._running = 0
        self._batches = Batches(threads - 1, self._on_drawn)  # The loop is the other thread.
        # Three lines of tracks, as ordered sets: with work to do, waiting for a thread, and worth refining.
        self._ready: dict[TrackQueue, None] = {}
        self._without_thread: dict[TrackQueue, None] = {}
        self._refinable: dict[TrackQueue, None] = {}
        self._finished: list[Turn] = []
        self._waiters = Waiters()
        self._share_bytes = config.limits.memory_mb * 1e6  # For each track.
        self._is_dispatch_due = False
        self._is_pressed = False  # First estimates are waiting, so refinement should give way.
        self.is_closed = False

    @property
    def is_full(self) -> bool:
        return self.queued >= self._config.limits.queue

    def submit(self, arrival: Arrival, may_shed: bool = False) -> Arrival | None:
        """Queue a bearing. Returns the one shed for it, if any: the oldest of a track with its full share."""
        limits, queue = self._config.limits, self.queues.get(arrival.bearing.track)
        if queue is None:
            if len(self.queues) >= limits.tracks:
                more = set_option("limits.tracks", 2 * limits.tracks)
                message = f"limits.tracks allows {limits.tracks} tracks; raise it with {more}"
                raise BearingError("too_many_tracks", message)
            queue = self.adopt(TrackQueue(GuardedTrack(arrival.bearing.track, self._config), is_new=True))
        shed = None
        if may_shed and self.is_full and len(queue.waiting) * len(self.queues) >= limits.queue:
            if queue.waiting[0].acknowledge:
                return arrival
            shed = queue.waiting.popleft()
            self.queued -= 1
        queue.enqueue(arrival)
        self.queued += 1
        self._wake(queue)
        return shed

    def adopt(self, queue: TrackQueue) -> TrackQueue:
        self.queues[queue.name] = queue
        self._share_memory()
        if queue.owes_final:
            self._refinable[queue] = None
            self._schedule_dispatch()
        return queue

    def drop(self, name: str) -> None:
        """Forget a track at once, with its queue and whatever turn it is in."""
        if queue := self.queues.pop(name, None):
            self.queued -= len(queue.waiting)
            queue.waiting.clear()
            self._share_memory()
            for line in (self._ready, self._without_thread, self._refinable):
                line.pop(queue, None)
            self._schedule_dispatch()

    async def visit(self, name: str, job: Callable[[Turn], Result]) -> Result | None:
        """Run `job` as a turn of the named track. None if the track is gone, or fails first."""
        queue = self.queues.get(name)
        if queue is None or self.is_closed:
            return None
        results: list[Result] = []
        turns: list[Turn] = []

        def run(turn: Turn) -> None:
            turns.append(turn)
            results.append(job(turn))

        self._send(queue, run)
        await self.until(lambda: self.queues.get(name) is not queue or bool(turns and turns[0].is_delivered))
        return results[0] if results and turns[0].is_delivered else None

    async def until(self, condition: Callable[[], bool]) -> None:
        """Wait for something that turns bring about."""
        await self._waiters.until(lambda: self.is_closed or condition())

    async def give_way(self) -> None:
        """Pause between the jobs of a long task, if bearings need the time."""
        if self.workload.is_busy:
            await asyncio.sleep(min(_YIELD_S, _ALL_YIELDS_S / max(len(self.queues), 1)))

    async def room(self) -> None:
        """Wait while the queue is full, and then until a useful part of it is free."""
        if self.is_full:
            await self.until(lambda: self.queued <= 0.9 * self._config.limits.queue)

    async def drain(self) -> None:
        await self.until(lambda: not self.queued)

    async def finish(self, names: list[str], release: bool) -> None:
        """Publish the finals that these tracks owe; with `release`, those of held bearings too."""

        def job(turn: Turn) -> None:
            while release and turn.queue.guarded.clock_guard.hold_s is not None:
                turn.queue.release(turn, self.workload.budget(turn.queue, self.queued))
            turn.queue.finish(turn)

        queues = [self.queues[name] for name in names if name in self.queues]
        for queue in queues:
            self._send(queue, job)
        for queue in queues:
            await self.until(partial(self._is_idle, queue))

    def tick(self) -> None:
        """Do what only the passing of time calls for."""
        self.workload.measure()
        self.workload.note_queue(self.queued)
        expire_s, share_bytes = self._config.limits.expire_s, self._share_bytes
        now, active = time.monotonic(), 0
        for queue in self.queues.values():
            idle_s = now - queue.used_at
            active += idle_s < 1 + 4 * queue.gap_s
            if queue.waiting or queue.jobs:
                continue
            if queue.owes_final and idle_s > self._config.daemon.refine_s:
                self._send(queue, queue.finish)
            elif queue.busy:
                continue
            elif queue.held_at and now - queue.held_at > (queue.guarded.clock_guard.hold_s or float("inf")):
                self._send(queue, partial(queue.release, budget=self.workload.budget(queue, self.queued)))
            elif 0 < expire_s < idle_s:
                self._send(queue, partial(queue.close, reason="expired"))
            elif queue.memory_bytes > share_bytes and queue.is_over(share_bytes):
                self._send(queue, partial(queue.fit, share_bytes=share_bytes))
        self.workload.active_tracks = max(active, 1)
        if self._refinable:
            self._schedule_dispatch()

    def close(self) -> None:
        """Stop for good. Turns under way are never delivered."""
        self.is_closed = self._is_pressed = True
        self._pool.shutdown(wait=True, cancel_futures=True)
        self._batches.close()
        self._waiters.wake()

    def _share_memory(self) -> None:
        self._share_bytes = self._config.limits.memory_mb * 1e6 / max(len(self.queues), 1)

    def _is_idle(self, queue: TrackQueue) -> bool:
        return self.queues.get(queue.name) is not queue or not (queue.jobs or queue.busy)

    def _send(self, queue: TrackQueue, job: Callable[[Turn], object]) -> None:
        queue.jobs.append(job)
        self._wake(queue)

    def _wake(self, queue: TrackQueue) -> None:
        if not queue.busy and queue not in self._without_thread:
            self._ready[queue] = None
            self._schedule_dispatch()

    def _schedule_dispatch(self) -> None:
        if not self._is_dispatch_due:
            self._is_dispatch_due = True
            self._loop.call_soon(self._dispatch)

    def _dispatch(self) -> None:
        """Serve the tracks that have work waiting, deliver the finished turns, and refine if none waits."""
        self._is_dispatch_due = False
        if self.is_closed:
            return
        started, started_cpu_s, batches = time.monotonic(), time.thread_time(), self._batches
        self.workload.note_queue(self.queued)
        while time.monotonic() < started + _DISPATCH_S:
            if self._without_thread and self._running < self._threads:
                self._serve(_pop_first(self._without_thread))
            elif batches.drawn:
                self._answer_batch()
            elif not self._ready:
                break
            elif size := batches.next_size(self._ready):
                self._start_batch(size)
            else:
                self._serve(_pop_first(self._ready))
        else:
            self._schedule_dispatch()
        cpu_s = time.thread_time() - started_cpu_s
        self.workload.tracking_s += cpu_s
        if batches.under_way:
            batches.note_stall(time.monotonic() - started - cpu_s)
        self._is_pressed = bool(self._ready or self._without_thread or batches.under_way)
        turns, self._finished = self._finished, []
        if turns:
            self._deliver(turns)
            for turn in turns:
                turn.is_delivered = True
        self.workload.serving_s += time.monotonic() - started
        self._waiters.wake()
        if self._refinable and not self._is_pressed and not self.is_closed:
            self._refine()

    def _serve(self, queue: TrackQueue, batch: list[Turn] | None = None) -> None:
        """Give a track one turn: its next job, or else its waiting bearings, perhaps in a batch."""
        workload, queue.guarded.site = self.workload, self.site
        budget = workload.budget(queue, self.queued)
        will_refine = workload.will_refine(queue, budget)
        if queue.jobs or not workload.is_light(queue, budget):
            if self._running >= self._threads:
                self._without_thread[queue] = None
            elif queue.jobs:
                self._start(Turn(queue), queue.jobs.popleft())
            else:
                take = partial(
                    queue.take, budget=budget, share_bytes=self._share_bytes, will_refine=will_refine
                )
                self._start(Turn(queue, queue.next_scan(_BEARINGS_A_TURN)), take)
            return
        # A second time would have the first one drawn here, and the loop must be back for the batches.
        if len(queue.waiting) == 1 or batch is not None or self._batches.under_way:
            turn = Turn(queue, queue.next_scan(_BEARINGS_A_TURN))
        else:
            turn = Turn(
                queue, [queue.waiting.popleft() for _ in range(min(len(queue.waiting), _BEARINGS_A_TURN))]
            )
        if batch is None:
            self._settle_light(queue.run(turn, queue.take, budget, self._share_bytes, will_refine))
        elif queue.run(turn, queue.observe, budget, self._share_bytes, will_refine).closed:
            self._settle(turn)
        else:
            queue.busy = True
            self._refinable.pop(queue, None)
            batch.append(turn)

    def _start_batch(self, size: int) -> None:
        batch: list[Turn] = []
        for _ in range(size):
            self._serve(_pop_first(self._ready), batch)
        if batch:
            self._batches.start(batch)

    def _on_drawn(self) -> None:
        if not (self.is_closed or self._is_dispatch_due):
            self._loop.call_soon_threadsafe(self._schedule_dispatch)

    def _answer_batch(self) -> None:
        turns, cpu_s = self._batches.collect()
        self.workload.tracking_s += cpu_s
        for turn in turns:
            self._settle_light(turn.queue.run(turn, turn.queue.answer))

    def _settle_light(self, turn: Turn) -> None:
        self._settle(turn)
        if self.workload.is_busy:
            turn.queue.skip_first_refinement()

    def _refine(self) -> None:
        """Give each free thread to the track with the largest error, weighted by its wait."""
        while self._refinable and self._running < self.workload.refining_threads:
            now = time.monotonic()
            queue = max(
                itertools.islice(self._refinable, _CANDIDATES),
                key=lambda queue: min(max(queue.error, 1e-3), 1.0) * (_AGEING_S + now - queue.served_at),
            )
            refresh_s = self._config.daemon.refresh_s
            self._start(Turn(queue), partial(queue.refine, refresh_s=refresh_s, is_wanted=self._may_refine))

    def _may_refine(self) -> bool:
        return not self._is_pressed

    def _start(self, turn: Turn, action: Callable[[Turn], object]) -> None:
        queue = turn.queue
        queue.busy = True
        self._refinable.pop(queue, None)
        self._running += 1
        self._pool.submit(self._run_on_thread, turn, action)

    def _run_on_thread(self, turn: Turn, action: Callable[[Turn], object]) -> None:
        started = time.thread_time()
        turn.queue.run(turn, action)
        turn.cpu_s = time.thread_time() - started
        if not self.is_closed:
            self._loop.call_soon_threadsafe(self._collect, turn)

    def _collect(self, turn: Turn) -> None:
        self._running -= 1
        self.workload.time_turn(turn)
        self._settle(turn)
        self._schedule_dispatch()

    def _settle(self, turn: Turn) -> None:
        """After a turn, put its track in the line for what it needs next."""
        queue = turn.queue
        queue.busy = False
        self.queued -= len(turn.arrivals)
        if self.queues.get(queue.name) is not queue:
            return
        self._finished.append(turn)
        queue.served_at = time.monotonic()
        self._refinable.pop(queue, None)
        if turn.closed:
            waiting = list(queue.waiting)
            self.drop(queue.name)
            for arrival in waiting:
                self.submit(arrival)
        elif queue.waiting or queue.jobs:
            self._ready[queue] = None
        elif queue.owes_final:
            self._refinable[queue] = None


def _pop_first(line: dict[TrackQueue, None]) -> TrackQueue:
    queue = next(iter(line))
    del line[queue]
    return queue
