"""Shares the processor and the memory among tracks.

All bookkeeping happens on the event loop, so nothing here needs a lock. Tracks with bearings waiting take
turns, a few bearings each. A first estimate is mostly Python, which threads would only fight over, so the
loop makes it itself. Whatever is mostly kernel goes to threads: refinement, large SMC steps, checkpoints.
"""

import asyncio
import itertools
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from tracker.config import Config
from tracker.errors import BearingError, set_option
from tracker.service.scheduling.guarded_track import GuardedTrack
from tracker.service.scheduling.track_queue import Arrival, TrackQueue, Turn
from tracker.service.scheduling.workload import BEARINGS_A_TURN, Workload

Result = TypeVar("Result")

_PUMP_S = 0.003  # The loop returns to its sockets this often, which keeps a new bearing's wait short.
_CANDIDATES = 128  # Of those that have waited longest: a look at thousands would cost more than a slice.
_CHORE_PAUSE_S, _CHORE_S = 0.05, 5.0  # For each track, and for all: a checkpoint must still end in seconds.
_AGEING_S = 0.05  # Added to each wait, so that the error decides among tracks that were all just served.


class Scheduler:
    """Gives each track its turns, and hands each batch of finished turns to `deliver`."""

    def __init__(self, config: Config, threads: int, deliver: Callable[[list[Turn]], None]) -> None:
        self.queues: dict[str, TrackQueue] = {}
        self.queued = 0
        self.workload = Workload(config.filter, threads)
        self._config = config
        self._threads = threads
        self._deliver = deliver
        self._loop = asyncio.get_running_loop()
        self._pool = ThreadPoolExecutor(threads, "tracker")
        self._running = 0
        # Three lines of tracks, as ordered sets: with work to do, waiting for a thread, and worth refining.
        self._ready: dict[TrackQueue, None] = {}
        self._without_thread: dict[TrackQueue, None] = {}
        self._refinable: dict[TrackQueue, None] = {}
        self._finished: list[Turn] = []
        self._waiters: deque[tuple[Callable[[], bool], asyncio.Future[None]]] = deque()
        self._is_pump_due = False
        self._is_pressed = False  # First estimates are waiting, so refinement should give way.
        self.is_closed = False

    @property
    def is_full(self) -> bool:
        return self.queued >= self._config.limits.queue

    def submit(self, arrival: Arrival, may_shed: bool = False) -> Arrival | None:
        """Queue a bearing. Returns the one shed for it, if any: the oldest of a track with its full share."""
        limits = self._config.limits
        queue = self.queues.get(arrival.bearing.track)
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
        if queue.owes_final:
            self._refinable[queue] = None
            self._schedule_pump()
        return queue

    def drop(self, name: str) -> None:
        """Forget a track at once, with its queue and whatever turn it is in."""
        if queue := self.queues.pop(name, None):
            self.queued -= len(queue.waiting)
            queue.waiting.clear()
            for line in (self._ready, self._without_thread, self._refinable):
                line.pop(queue, None)
            self._schedule_pump()

    async def visit(self, name: str, errand: Callable[[Turn], Result]) -> Result | None:
        """Run `errand` as a turn of the named track. None if the track is gone, or fails first."""
        queue = self.queues.get(name)
        if queue is None or self.is_closed:
            return None
        results: list[Result] = []
        turns: list[Turn] = []

        def run(turn: Turn) -> None:
            turns.append(turn)
            results.append(errand(turn))

        self._send(queue, run)
        await self.until(lambda: self.queues.get(name) is not queue or bool(turns and turns[0].is_delivered))
        return results[0] if results and turns[0].is_delivered else None

    async def until(self, condition: Callable[[], bool]) -> None:
        """Wait for something that turns bring about."""
        if not condition() and not self.is_closed:
            future = self._loop.create_future()
            self._waiters.append((condition, future))
            await future

    async def give_way(self) -> None:
        """Pause between the errands of a long chore, if bearings need the time."""
        if self.workload.is_busy:
            await asyncio.sleep(min(_CHORE_PAUSE_S, _CHORE_S / max(len(self.queues), 1)))

    async def room(self) -> None:
        """Wait while the queue is full, and then until a useful part of it is free."""
        if self.is_full:
            await self.until(lambda: self.queued <= 0.9 * self._config.limits.queue)

    async def drain(self) -> None:
        await self.until(lambda: not self.queued)

    async def finish(self, names: list[str], release: bool) -> None:
        """Publish the finals that these tracks owe; with `release`, those of held bearings too."""

        def errand(turn: Turn) -> None:
            while release and turn.queue.guarded.clock_guard.hold_s is not None:
                turn.queue.release(turn, self.workload.budget(turn.queue, self.queued))
            turn.queue.finish(turn)

        queues = [self.queues[name] for name in names if name in self.queues]
        for queue in queues:
            self._send(queue, errand)
        for queue in queues:
            await self.until(partial(self._is_idle, queue))

    def tick(self) -> None:
        """Do what only the passing of time calls for."""
        self.workload.measure()
        expire_s, share_bytes = self._config.limits.expire_s, self._share_bytes
        now, active = time.monotonic(), 0
        for queue in self.queues.values():
            idle_s = now - queue.used_at
            active += idle_s < 1 + 4 * queue.gap_s
            if queue.waiting or queue.errands:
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
            self._schedule_pump()

    def close(self) -> None:
        """Stop for good. Turns under way are never delivered."""
        self.is_closed = self._is_pressed = True
        self._pool.shutdown(wait=True, cancel_futures=True)
        self._wake_waiters()

    @property
    def _share_bytes(self) -> float:
        return self._config.limits.memory_mb * 1e6 / max(len(self.queues), 1)

    def _is_idle(self, queue: TrackQueue) -> bool:
        return self.queues.get(queue.name) is not queue or not (queue.errands or queue.busy)

    def _send(self, queue: TrackQueue, errand: Callable[[Turn], object]) -> None:
        queue.errands.append(errand)
        self._wake(queue)

    def _wake(self, queue: TrackQueue) -> None:
        if not queue.busy and queue not in self._without_thread:
            self._ready[queue] = None
            self._schedule_pump()

    def _schedule_pump(self) -> None:
        if not self._is_pump_due:
            self._is_pump_due = True
            self._loop.call_soon(self._pump)

    def _pump(self) -> None:
        """Serve the tracks that have work waiting, deliver the finished turns, and refine if none waits."""
        self._is_pump_due = False
        if self.is_closed:
            return
        started = time.monotonic()
        end = started + _PUMP_S
        while self._without_thread and self._running < self._threads and time.monotonic() < end:
            self._serve(_pop_first(self._without_thread))
        while self._ready and time.monotonic() < end:
            self._serve(_pop_first(self._ready))
        if self._ready or (self._without_thread and self._running < self._threads):
            self._schedule_pump()
        self._is_pressed = bool(self._ready or self._without_thread)
        turns, self._finished = self._finished, []
        if turns:
            self._deliver(turns)
            for turn in turns:
                turn.is_delivered = True
        self.workload.serving_s += time.monotonic() - started
        self._wake_waiters()
        if not self._is_pressed and not self.is_closed:
            self._refine()

    def _serve(self, queue: TrackQueue) -> None:
        """Give a track one turn: its next errand, or else its waiting bearings."""
        budget = self.workload.budget(queue, self.queued)
        is_light = self.workload.is_light(queue, budget)
        if (queue.errands or not is_light) and self._running >= self._threads:
            self._without_thread[queue] = None
            return
        turn = Turn(queue)
        if queue.errands:
            self._start(turn, queue.errands.popleft())
            return
        count = min(len(queue.waiting), BEARINGS_A_TURN if is_light else 1)
        turn.arrivals = [queue.waiting.popleft() for _ in range(count)]
        will_refine = not self.workload.is_crowded(self.queued)
        action = partial(queue.take, budget=budget, share_bytes=self._share_bytes, will_refine=will_refine)
        if is_light:
            self._settle(queue.run(turn, action))
            if self.workload.is_busy:
                queue.skip_first_refinement()
        else:
            self._start(turn, action)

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
        self._pool.submit(queue.run, turn, action).add_done_callback(self._hand_back)

    def _hand_back(self, future: Future[Turn]) -> None:
        if not self.is_closed:
            self._loop.call_soon_threadsafe(self._collect, future.result())

    def _collect(self, turn: Turn) -> None:
        self._running -= 1
        turn.queue.busy = False
        self.workload.time_proposals(turn)
        self._settle(turn)
        self._schedule_pump()

    def _settle(self, turn: Turn) -> None:
        """After a turn, put its track in the line for what it needs next."""
        queue = turn.queue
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
        elif queue.waiting or queue.errands:
            self._ready[queue] = None
        elif queue.owes_final:
            self._refinable[queue] = None

    def _wake_waiters(self) -> None:
        for _ in range(len(self._waiters)):
            condition, future = waiter = self._waiters.popleft()
            if future.done():
                continue
            if self.is_closed or condition():
                future.set_result(None)
            else:
                self._waiters.append(waiter)


def _pop_first(line: dict[TrackQueue, None]) -> TrackQueue:
    queue = next(iter(line))
    del line[queue]
    return queue
