"""How busy the service is, and so how many proposals each bearing can have."""

import math
import time

from tracker.config.tracking import Filter
from tracker.filters.bank import FIRST_SHARE
from tracker.service.scheduling.track_queue import TrackQueue, Turn

BEARINGS_A_TURN = 16  # A few milliseconds' work, so that a flood on one track keeps no other waiting.
_INLINE_PROPOSALS = 8192  # About what a hand-over to a thread costs. The loop does smaller steps itself.
_LEAST_BUDGET = 2048  # Fewer save little beside a bearing's cost in Python.
_SQMC_COST = 8  # In the bank's proposals, roughly: SQMC also sorts its particles.
_BUSY_LOOP = 0.35  # Above this share of a core, the loop counts as one of the threads.
_FULL_LOOP = 0.6  # Above this, refinement would delay first estimates by contending for the GIL.


class Workload:
    """Measures the event loop and the kernels, and turns the measurements into budgets."""

    def __init__(self, settings: Filter, threads: int) -> None:
        self.load = 0.0  # The share of its time that the loop has lately spent working.
        self.serving_s = 0.0  # The loop's time on turns since `measure`.
        self.active_tracks = 1
        self._settings, self._threads = settings, threads
        self._proposal_s = 30e-9  # A first guess, until a refinement has been timed.
        self._measured = (time.monotonic(), time.thread_time())

    def measure(self) -> None:
        now, cpu_s = time.monotonic(), time.thread_time()
        # On a crowded machine the loop is busy for longer than its processor time shows.
        busy_s = max(cpu_s - self._measured[1], self.serving_s)
        self.load = min(busy_s / max(now - self._measured[0], 1e-3), 1.0)
        self._measured, self.serving_s = (now, cpu_s), 0.0

    def time_proposals(self, turn: Turn) -> None:
        if turn.proposals >= _INLINE_PROPOSALS:
            self._proposal_s += 0.1 * (turn.cpu_s / turn.proposals - self._proposal_s)

    @property
    def is_busy(self) -> bool:
        return self.load > _BUSY_LOOP

    @property
    def refining_threads(self) -> int:
        return 0 if self.load >= _FULL_LOOP else max(self._threads - self.is_busy, 1)

    def is_crowded(self, queued: int) -> bool:
        """No time for refinement. The queue shows that at once, and `load` only when next measured."""
        return self.load >= _FULL_LOOP or (self.is_busy and queued > BEARINGS_A_TURN)

    def is_light(self, queue: TrackQueue, budget: int) -> bool:
        """Whether a first estimate is so little work that a thread would only delay it."""
        return queue.guarded.is_anytime or min(budget, queue.guarded.cap) <= self._inline_budget(queue)

    def budget(self, queue: TrackQueue, queued: int) -> int:
        """The proposals that fit in half of this track's share of a gap; fewer as bearings queue up."""
        if len(queue.waiting) > max(3, queued / 2):
            # One track's burst. Error builds up over its many steps, and the other tracks need little time.
            return self._inline_budget(queue)
        if self.is_crowded(queued):
            # Nothing will be refined, and the bank's first block is a fixed share of its budget.
            least = _LEAST_BUDGET // 2 if queued > BEARINGS_A_TURN else _LEAST_BUDGET
            is_bank = queue.guarded.is_anytime and len(queue.waiting) == 1
            return math.ceil(least / FIRST_SHARE) if is_bank else _LEAST_BUDGET
        spare = max(self._threads - self.load, 0.1)
        seconds = 0.5 * queue.gap_s * min(spare / self.active_tracks, 1.0) / (1 + queued / 8)
        return max(int(seconds / self._proposal_s / self._cost(queue)), _LEAST_BUDGET)

    def _inline_budget(self, queue: TrackQueue) -> int:
        return max(_INLINE_PROPOSALS // self._cost(queue), _LEAST_BUDGET)

    def _cost(self, queue: TrackQueue) -> int:
        """Of this track's proposals, in the bank's."""
        engine = self._settings.fallback if queue.guarded.track.falling_back else self._settings.engine
        return _SQMC_COST if engine == "sqmc" else 1
