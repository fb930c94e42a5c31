"""One live track: the bearings that wait for it, and the turns in which the scheduler lets it work.

A turn takes bearings, refines the estimate, or runs a job such as saving the track. Only one turn of a
track runs at a time. It touches nothing shared, so it may run on any thread, and it reports in a `Turn`.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import msgspec

from tracker.errors import BearingError
from tracker.filters.schedule import ANSWER_SHARE, BLOCK_SHARE, FIRST_SHARE
from tracker.messages import Bearing, Estimate, encode
from tracker.service.scheduling import operations as op
from tracker.service.scheduling.guarded_track import Effects, GuardedTrack
from tracker.site.snapshot import Snapshot
from tracker.tracking.protocol import TargetCounts

MIN_PARTICLES = 256  # A cap is never cut below this: it is the smallest block that the bank draws.
LEAST_ANSWER = 1024  # Fewer particles save little beside a bearing's cost in Python.
LEAST_BANK_BUDGET = math.ceil(LEAST_ANSWER / FIRST_SHARE)  # The bank's first block is a share of its budget.
_SLICE_PROPOSALS = 32_768  # Under a millisecond, which is the longest that a new bearing should wait.
_FIRST_SLICE_PROPOSALS = 4096  # Small, so that a better estimate follows the first one at once.
_REFINING_TURN_S = 0.02  # Long beside a hand-over between threads, and short beside a page's refresh.
_SIZE_CHECK_BEARINGS = 128  # Adding up a track's size costs as much as a bearing, and it soon settles.
_REGROWTH = 2.2  # A cap doubles only with a tenth to spare, so that it does not flap.


class Arrival(msgspec.Struct, gc=False):
    """A queued bearing. `at` is Unix time and `clock` is monotonic; both say when it came."""

    bearing: Bearing
    at: float
    clock: float
    acknowledge: Callable[[], None] | None = None
    position: int = 0


class Turn(msgspec.Struct):
    """What one turn took, and what came of it: lines for the journal, and estimates for the outputs."""

    queue: "TrackQueue"
    arrivals: list[Arrival] = []
    records: list[op.Record] = []
    effects: Effects = msgspec.field(default_factory=Effects)
    estimates: list[tuple[Estimate, bytes]] = []
    site: Snapshot | None = None  # That which corrected its bearings, if it took any.
    will_refine: bool = True  # If not, its answer is the final.
    proposals: int = 0
    dropped_targets: tuple[int, int] = (0, 0)  # Tentative and confirmed ones that a cap had no room for.
    warnings: dict[str, str] = {}  # Of a source of targets, each when its cause first arises.
    cpu_s: float = 0.0  # Of a turn on a thread. The loop times its own turns together.
    failure: Exception | None = None
    closed: str | None = None
    is_delivered: bool = False


class TrackQueue:
    """A track with its waiting bearings and jobs. Each change to the track leaves a record in the turn."""

    def __init__(self, guarded: GuardedTrack, is_new: bool, position: int = 0) -> None:
        self.guarded = guarded
        self.name = guarded.name
        self.position = position  # In the cluster's stream: of the last bearing taken.
        self.waiting: deque[Arrival] = deque()
        self.jobs: deque[Callable[[Turn], Any]] = deque()
        self.last_used: Arrival | None = None  # Refused bearings have their clocks compared with its.
        self.busy = False
        self._is_open = not is_new
        self.owes_final = not is_new
        self.gap_s = 1.0  # The running mean of the real time between observation times.
        self.used_at = self.served_at = self.published_at = time.monotonic()
        self.held_at: float | None = self.used_at if guarded.clock_guard.held else None
        self.error = math.inf
        self.memory_bytes = guarded.track.memory_bytes
        self.engine: str = guarded.config.filter.engine
        self.particles = 0
        self.targets = guarded.track.counts
        self._warned: frozenset[str] = frozenset()
        self._work = 0  # Proposals since the last record, which the next one carries.
        self._share_bytes = 0.0
        self._size_check_at = 0  # In bearings used.
        self._is_refined = self._owes_answer = False
        self._last_time = -math.inf
        self._last_clock: float | None = None

    def enqueue(self, arrival: Arrival) -> None:
        """Queue a bearing, and follow the real time between observation times."""
        self.waiting.append(arrival)
        if arrival.bearing.time != self._last_time:
            if self._last_clock is not None:
                self.gap_s += 0.25 * (arrival.clock - self._last_clock - self.gap_s)
            self._last_time, self._last_clock = arrival.bearing.time, arrival.clock

    def next_scan(self, most: int) -> list[Arrival]:
        """Take the next bearing from the queue, with those after it that bring no later time."""
        waiting = self.waiting
        arrivals = [waiting.popleft()]
        while waiting and len(arrivals) < most and waiting[0].bearing.time <= arrivals[0].bearing.time:
            arrivals.append(waiting.popleft())
        return arrivals

    def run(self, turn: Turn, action: Callable[..., Any], *arguments: Any) -> Turn:
        """Take a turn, or a part of one. A failure ends this track, and no other."""
        if not self._is_open:
            self._is_open = True
            turn.records.append(op.Open(self.name, 0))
        try:
            action(turn, *arguments)
            guarded = self.guarded
            if not guarded.used and not self.waiting and not turn.closed:
                self.close(turn, "unused")
            if not turn.arrivals:
                self.memory_bytes = guarded.track.memory_bytes
            if (counts := guarded.track.counts) != self.targets:
                self._count_targets(turn, counts)
        except Exception as error:
            turn.failure = error
            self._work = 0
            self._log_close(turn, "failed")
        return turn

    def take(self, turn: Turn, budget: int, share_bytes: float, will_refine: bool) -> None:
        self.observe(turn, budget, share_bytes, will_refine)
        self.answer(turn)

    def observe(self, turn: Turn, budget: int, share_bytes: float, will_refine: bool) -> None:
        """Give the track the turn's arrivals. The last one's particles are not drawn yet."""
        guarded, backlog, turn.will_refine = self.guarded, len(turn.arrivals) + len(self.waiting), will_refine
        for arrival in turn.arrivals:
            backlog -= 1
            bearing = arrival.bearing
            self.position = arrival.position
            if guarded.has_seen(bearing):
                turn.effects.refused.append((bearing, BearingError("duplicate", "it has come before")))
                continue
            if share_bytes != self._share_bytes or guarded.used >= self._size_check_at:
                self._size_check_at = min(2 * guarded.used, guarded.used + _SIZE_CHECK_BEARINGS)
                self.fit(turn, share_bytes)
                self.memory_bytes = guarded.track.memory_bytes
            usable = self._usable(budget, will_refine)
            self._apply(turn, op.Take(self.name, self._work, arrival.at, bearing, usable, backlog))

    def answer(self, turn: Turn) -> None:
        """Publish what the bearings have brought, unless one that waits will change it at once.

        If no refinement can follow, that answer is the final, which saves making the same estimate twice.
        """
        guarded, now = self.guarded, time.monotonic()
        if not guarded.clock_guard.held:
            self.held_at = None
        elif self.held_at is None or turn.effects.used:
            self.held_at = now
        if turn.effects.used:
            self.used_at, self._is_refined = now, False
            self.owes_final = self._owes_answer = True
        if not self._owes_answer:
            return
        if self.waiting:
            if self.waiting[0].bearing.time > guarded.clock_guard.newest:
                self.finish(turn)
            return
        if may_refine := turn.will_refine and guarded.is_anytime:
            if guarded.track.associates:
                self._apply(turn, op.Assign(self.name, self._work))
            guarded.track.answer()
        if may_refine and not guarded.track.resting:
            self._publish(turn, estimates := guarded.track.estimates(changed=True))
            self.error, self._owes_answer = max(map(_error_share, estimates), default=1.0), False
        else:
            self.finish(turn)

    def release(self, turn: Turn, budget: int) -> None:
        if self.guarded.clock_guard.hold_s is not None:
            self.held_at = None
            self._apply(turn, op.Release(self.name, self._work, self._usable(budget, will_refine=True)))
            self.answer(turn)

    def refine(self, turn: Turn, refresh_s: float, is_wanted: Callable[[], bool]) -> None:
        """Add particles in slices, until the track rests, a bearing comes, or it is another's turn."""
        track = self.guarded.track
        now = time.monotonic()
        end = min(now + _REFINING_TURN_S, self.published_at + refresh_s)
        while not track.resting:
            done = track.work(_SLICE_PROPOSALS if self._is_refined else _FIRST_SLICE_PROPOSALS)
            self._work += done
            turn.proposals += done
            now = time.monotonic()
            if not self._is_refined or self.waiting or self.jobs or now >= end or not is_wanted():
                break
        is_due = not self._is_refined or (now >= self.published_at + refresh_s and not track.resting)
        if turn.proposals and is_due and not self.waiting:
            self._publish(turn, track.estimates(changed=True))
        self._is_refined = True
        if track.resting:
            self.finish(turn)
        else:
            self.error = track.error

    def skip_first_refinement(self) -> None:
        self._is_refined = True

    def finish(self, turn: Turn) -> None:
        if self.owes_final:
            self._apply(turn, op.Finish(self.name, self._work))
            self.owes_final = self._owes_answer = False

    def is_over(self, share_bytes: float) -> bool:
        cap = self.guarded.cap
        return cap > MIN_PARTICLES and cap * self.guarded.track.bytes_per_particle > share_bytes

    def fit(self, turn: Turn, share_bytes: float) -> None:
        """Keep within the track's share of memory. Caps move in powers of two, so they seldom move."""
        guarded, self._share_bytes = self.guarded, share_bytes
        room = share_bytes / max(guarded.track.bytes_per_particle, 1)
        most = guarded.config.filter.max_particles
        if guarded.cap > min(room, most) or (guarded.cap < most and room >= _REGROWTH * guarded.cap):
            cap = min(most, _power_of_two(room))
            if cap != guarded.cap:
                self._apply(turn, op.Limit(self.name, self._work, cap))

    def save(self, turn: Turn, checkpoint: tuple[int, int], share_bytes: float) -> bytes:
        """The track's state for a checkpoint, thinned if it would exceed its share of the file."""
        track = self.guarded.track
        particles = _power_of_two(share_bytes / max(track.bytes_per_particle, 1))
        limit = None if track.memory_bytes <= share_bytes or particles >= self.guarded.cap else particles
        # A track also stores what it has learned, which does not depend on the number of particles.
        while particles > MIN_PARTICLES and len(self.guarded.save(limit)) > share_bytes:
            limit = particles = _power_of_two(min(particles, self.guarded.cap) / 2)
        self._apply(turn, op.Save(self.name, self._work, checkpoint, limit))
        return self.guarded.save()

    def end_targets(self, turn: Turn) -> None:
        if self.guarded.track.associates:
            self._apply(turn, op.End(self.name, self._work))
            self.owes_final = self._owes_answer = False

    def close(self, turn: Turn, reason: str) -> None:
        self.end_targets(turn)
        self.finish(turn)
        self._log_close(turn, reason)

    def _count_targets(self, turn: Turn, counts: TargetCounts) -> None:
        """A late bearing has scans taken again, which may undo a drop. A count that is out stays."""
        before = TargetCounts() if turn.effects.restarted else self.targets
        tentative = max(counts.dropped_tentative, before.dropped_tentative)
        confirmed = max(counts.dropped_confirmed, before.dropped_confirmed)
        turn.dropped_targets = tentative - before.dropped_tentative, confirmed - before.dropped_confirmed
        self.targets = counts._replace(dropped_tentative=tentative, dropped_confirmed=confirmed)
        warnings = self.guarded.track.warnings
        turn.warnings = {cause: text for cause, text in warnings.items() if cause not in self._warned}
        self._warned = self._warned.union(warnings)

    def _log_close(self, turn: Turn, reason: str) -> None:
        turn.records.append(op.Close(self.name, 0, reason))
        turn.closed = reason

    def _usable(self, budget: int, will_refine: bool) -> int:
        """No more than the cap, so that a first answer is quick. But the bank's is never too small.

        The bank keeps most of a budget for refinement. With none to come, its answer should have it all.
        """
        guarded = self.guarded
        budget = min(budget, guarded.cap)
        if not guarded.is_anytime:
            return budget
        if not (will_refine or guarded.track.associates):
            budget = math.ceil(budget / (BLOCK_SHARE if budget == guarded.cap else ANSWER_SHARE))
        return max(budget, LEAST_BANK_BUDGET)

    def _apply(self, turn: Turn, operation: op.Operation) -> None:
        effects = turn.effects
        refused = len(effects.refused)
        self.guarded.apply(operation, effects)
        self._work = 0
        turn.records.append(operation)
        if isinstance(operation, op.Take | op.Release):
            turn.site = self.guarded.site
        if len(effects.refused) > refused:
            turn.records += [op.Refused(error.cause, bearing) for bearing, error in effects.refused[refused:]]
        if effects.finals:
            self._publish(turn, effects.finals)
            effects.finals.clear()

    def _publish(self, turn: Turn, estimates: list[Estimate]) -> None:
        for each in estimates:
            turn.estimates.append((each, encode(each)))
            self.published_at, self.engine, self.particles = time.monotonic(), each.engine, each.particles


def _error_share(estimate: Estimate) -> float:
    spread = estimate.cov[0][0] + estimate.cov[1][1]
    return math.sqrt((estimate.mc_var.x + estimate.mc_var.y) / spread) if spread else 1.0


def _power_of_two(particles: float) -> int:
    return 1 << int(math.log2(max(particles, MIN_PARTICLES)))
