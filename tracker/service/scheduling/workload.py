"""How busy the service is, and so how many proposals each bearing can have."""

import time

from tracker.config.tracking import Filter
from tracker.filters.schedule import FIRST_SHARE
from tracker.service.scheduling.track_queue import LEAST_ANSWER, TrackQueue, Turn

_LONG_QUEUE = 16  # Bearings. So many do not wait together by chance.
_BURST_S = 0.025  # A queue that outlasts this is a load, and not just many sensors that report together.
_INLINE_PROPOSALS = 16_384  # About what a hand-over to a thread costs. The loop does smaller steps itself.
_CROWDED_ANSWER = 3 * LEAST_ANSWER  # It costs about half as much as the bearing's Python.
_SQMC_COST = 8  # In the bank's proposals, roughly: SQMC also sorts its particles.
_BUSY_LOOP = 0.35  # Above this share of a core, the loop counts as one of the threads.
_FULL_LOOP = 0.6  # Above this, refinement would delay first estimates by contending for the GIL.
_SATURATED_LOOP = 0.75  # Above this, one stall of the machine would leave a queue that is slow to clear.


class Workload:
    """Measures the event loop and the kernels, and turns the measurements into budgets."""

    def __init__(self, settings: Filter, threads: int) -> None:
        self.load = 0.0  # The share of its time that the loop has lately spent working.
        self.is_busy = False
        self.is_crowded = False  # There is no time for refinement.
        self.serving_s = 0.0  # The loop's time on turns since `measure`.
        self.tracking_s = 0.0  # The processor time of turns on any thread, since it was last taken.
        self.active_tracks = 1
        self._settings, self._threads = settings, threads
        self._proposal_s = 20e-9  # A first guess, until a refinement has been timed.
        self._measured = (time.monotonic(), time.thread_time())
        self._last_share = 0.0

    def measure(self) -> None:
        """A load counts once it is seen twice. One stall is none, and finals cut short for it stay so."""
        now, cpu_s = time.monotonic(), time.thread_time()
        # On a crowded machine the loop is busy for longer than its processor time shows.
        busy_s = max(cpu_s - self._measured[1], self.serving_s)
        share = min(busy_s / max(now - self._measured[0], 1e-3), 1.0)
        self.load, self._last_share = min(share, self._last_share), share
        self.is_busy = self.load > _BUSY_LOOP
        self._measured, self.serving_s = (now, cpu_s), 0.0

    def note_queue(self, queued: int) -> None:
        """The queue shows a crowd at once, and `load` only when next measured, which a long queue hastens."""
        if queued > _LONG_QUEUE and not self.is_busy and time.monotonic() > self._measured[0] + _BURST_S:
            self.measure()
        self.is_crowded = self.load >= _FULL_LOOP or (self.is_busy and queued > _LONG_QUEUE)

    def time_turn(self, turn: Turn) -> None:
        self.tracking_s += turn.cpu_s
        if turn.proposals >= _INLINE_PROPOSALS:
            self._proposal_s += 0.1 * (turn.cpu_s / turn.proposals - self._proposal_s)

    def take_tracking_s(self) -> float:
        taken_s, self.tracking_s = self.tracking_s, 0.0
        return taken_s

    @property
    def refining_threads(self) -> int:
        return 0 if self.load >= _FULL_LOOP else max(self._threads - self.is_busy, 1)

    def will_refine(self, queue: TrackQueue, budget: int) -> bool:
        """Not if time or memory leaves so little to add that its hand-overs and estimates would cost more."""
        cap = queue.guarded.cap
        is_short = self.is_busy or (cap < self._settings.max_particles and cap <= budget)
        is_little = is_short and min(budget, cap) <= _INLINE_PROPOSALS and not queue.guarded.track.associates
        return not (self.is_crowded or is_little)

    def is_light(self, queue: TrackQueue, budget: int) -> bool:
        """Whether a first estimate is so little work that a thread of its own would only delay it."""
        if budget <= _CROWDED_ANSWER:
            return True
        budget = min(budget, queue.guarded.cap)
        return budget * (FIRST_SHARE if queue.guarded.is_anytime else 1) <= self._inline_budget(queue)

    def budget(self, queue: TrackQueue, queued: int) -> int:
        """The proposals that fit in half of this track's share of a gap; fewer as bearings queue up."""
        waiting = len(queue.waiting)
        if waiting > 3 and 2 * waiting > queued:
            # One track's burst. Error builds up over its many steps, and the other tracks need little time.
            return self._inline_budget(queue)
        if self.is_crowded:
            return LEAST_ANSWER if queued > _LONG_QUEUE or self.load >= _SATURATED_LOOP else _CROWDED_ANSWER
        spare = max(self._threads - self.load, 0.1)
        seconds = 0.5 * queue.gap_s * min(spare / self.active_tracks, 1.0) / (1 + queued / 8)
        return max(int(seconds / self._proposal_s / self._cost(queue)), _CROWDED_ANSWER)

    def _inline_budget(self, queue: TrackQueue) -> int:
        return max(_INLINE_PROPOSALS // self._cost(queue), _CROWDED_ANSWER)

    def _cost(self, queue: TrackQueue) -> int:
        """Of this track's proposals, in the bank's."""
        engine = self._settings.fallback if queue.guarded.track.falling_back else self._settings.engine
        return _SQMC_COST if engine == "sqmc" else 1
