"""One live track: the bearings that wait for it, and the turns in which the scheduler lets it work.

A turn takes bearings, refines the estimate, or runs an errand such as saving the track. Only one turn of a
track runs at a time. It touches nothing shared, so it may run on any thread, and it reports in a `Turn`.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from tracker.errors import BearingError
from tracker.messages import Bearing, Estimate, encode
from tracker.service.scheduling import operations as op
from tracker.service.scheduling.guarded_track import Effects, GuardedTrack
from tracker.tracking.targets import TargetCounts, Targets

MIN_PARTICLES = 256  # A cap is never cut below this: it is the smallest block that the bank draws.
_SLICE_PROPOSALS = 32_768  # About a millisecond, which is the longest that a new bearing should wait.
_FIRST_SLICE_PROPOSALS = 4096  # Small, so that a better estimate follows the first one at once.
_REFINING_TURN_S = 0.02  # Long beside a hand-over between threads, and short beside a page's refresh.
_SIZE_CHECK_BEARINGS = 8  # A track's size changes slowly, and adding it up at each bearing would show.
_REGROWTH = 2.2  # A cap doubles only with a tenth to spare, so that it does not flap.


@dataclass(slots=True)
class Arrival:
    """A queued bearing. `at` is Unix time and `clock` is monotonic; both say when it came."""

    bearing: Bearing
    at: float
    clock: float
    acknowledge: Callable[[], None] | None = None
    position: int = 0


@dataclass(slots=True)
class Turn:
    """What one turn took, and what came of it: lines for the journal, and estimates for the outputs."""

    queue: "TrackQueue"
    arrivals: list[Arrival] = field(default_factory=list)
    records: list[op.Record] = field(default_factory=list)
    effects: Effects = field(default_factory=Effects)
    estimates: list[tuple[Estimate, bytes]] = field(default_factory=list)
    proposals: int = 0
    dropped_targets: tuple[int, int] = (0, 0)  # Tentative and confirmed ones that a cap had no room for.
    cpu_s: float = 0.0
    failure: Exception | None = None
    closed: str | None = None
    is_delivered: bool = False


class TrackQueue:
    """A track with its waiting bearings and errands. Each change to the track leaves a record in the turn."""

    def __init__(self, guarded: GuardedTrack, is_new: bool, position: int = 0) -> None:
        self.guarded = guarded
        self.name = guarded.name
        self.position = position  # In the cluster's stream: of the last bearing taken.
        self.waiting: deque[Arrival] = deque()
        self.errands: deque[Callable[[Turn], Any]] = deque()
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
        self.targets = guarded.track.counts if isinstance(guarded.track, Targets) else TargetCounts()
        self._work = 0  # Proposals since the last record, which the next one carries.
        self._share_bytes = 0.0
        self._is_refined = False
        self._last_time = -math.inf
        self._last_clock: float | None = None

    def enqueue(self, arrival: Arrival) -> None:
        """Queue a bearing, and follow the real time between observation times."""
        self.waiting.append(arrival)
        if arrival.bearing.time != self._last_time:
            if self._last_clock is not None:
                self.gap_s += 0.25 * (arrival.clock - self._last_clock - self.gap_s)
            self._last_time, self._last_clock = arrival.bearing.time, arrival.clock

    def run(self, turn: Turn, action: Callable[[Turn], Any]) -> Turn:
        """Take a turn. A failure ends this track, and no other."""
        started = time.thread_time()
        if not self._is_open:
            self._is_open = True
            turn.records.append(op.Open(self.name, 0))
        try:
            action(turn)
            if not self.guarded.used and not self.waiting and not turn.closed:
                self.close(turn, "unused")
            if not turn.arrivals or self.guarded.used % _SIZE_CHECK_BEARINGS == 1:
                self.memory_bytes = self.guarded.track.memory_bytes
            if isinstance(self.guarded.track, Targets):
                self._count_targets(turn, self.guarded.track.counts)
        except Exception as error:
            turn.failure = error
            self._work = 0
            self._log_close(turn, "failed")
        turn.cpu_s = time.thread_time() - started
        return turn

    def take(self, turn: Turn, budget: int, share_bytes: float, will_refine: bool) -> None:
        """Track the turn's arrivals, and answer at once unless more are waiting.

        Without `will_refine` that answer is the final, which saves making the same estimate twice.
        """
        backlog = len(turn.arrivals) + len(self.waiting)
        for arrival in turn.arrivals:
            backlog -= 1
            bearing = arrival.bearing
            self.position = arrival.position
            if self.guarded.has_seen(bearing):
                turn.effects.refused.append((bearing, BearingError("duplicate", "it has come before")))
                continue
            if share_bytes != self._share_bytes or self.guarded.used % _SIZE_CHECK_BEARINGS == 1:
                self.fit(turn, share_bytes)
            affordable = min(budget, self.guarded.cap)
            self._apply(turn, op.Take(self.name, self._work, arrival.at, bearing, affordable, backlog))
        self._answer(turn, will_refine)

    def release(self, turn: Turn, budget: int) -> None:
        if self.guarded.clock_guard.hold_s is not None:
            self.held_at = None
            self._apply(turn, op.Release(self.name, self._work, min(budget, self.guarded.cap)))
            self._answer(turn, will_refine=True)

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
            if not self._is_refined or self.waiting or self.errands or now >= end or not is_wanted():
                break
        is_due = not self._is_refined or (now >= self.published_at + refresh_s and not track.resting)
        if turn.proposals and is_due and not self.waiting:
            for estimate in self.guarded.provisional():
                self._publish(turn, estimate)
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
            self.owes_final = False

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
        fits = track.memory_bytes <= share_bytes or particles >= self.guarded.cap
        self._apply(turn, op.Save(self.name, self._work, checkpoint, None if fits else particles))
        return self.guarded.save()

    def end_targets(self, turn: Turn) -> None:
        if isinstance(self.guarded.track, Targets):
            self._apply(turn, op.End(self.name, self._work))
            self.owes_final = False

    def close(self, turn: Turn, reason: str) -> None:
        self.end_targets(turn)
        self.finish(turn)
        self._log_close(turn, reason)

    def _count_targets(self, turn: Turn, counts: TargetCounts) -> None:
        """A late bearing has scans taken again, which may undo a drop. A count that is out stays."""
        before = self.targets
        tentative = max(counts.dropped_tentative - before.dropped_tentative, 0)
        confirmed = max(counts.dropped_confirmed - before.dropped_confirmed, 0)
        turn.dropped_targets = tentative, confirmed
        self.targets = (
            counts
            if turn.effects.restarted
            else counts._replace(
                dropped_tentative=before.dropped_tentative + tentative,
                dropped_confirmed=before.dropped_confirmed + confirmed,
            )
        )

    def _log_close(self, turn: Turn, reason: str) -> None:
        turn.records.append(op.Close(self.name, 0, reason))
        turn.closed = reason

    def _answer(self, turn: Turn, will_refine: bool) -> None:
        now = time.monotonic()
        if not self.guarded.clock_guard.held:
            self.held_at = None
        elif self.held_at is None or turn.effects.used:
            self.held_at = now
        if turn.effects.used:
            self.used_at, self.owes_final, self._is_refined = now, True, False
            if self.waiting:
                return
            if will_refine and self.guarded.is_anytime:
                if isinstance(self.guarded.track, Targets):
                    self._apply(turn, op.Assign(self.name, self._work))
                estimates = self.guarded.provisional()
                for estimate in estimates:
                    self._publish(turn, estimate)
                self.error = max(map(_error_share, estimates), default=1.0)
            else:
                self.finish(turn)

    def _apply(self, turn: Turn, operation: op.Operation) -> None:
        effects, refused = turn.effects, len(turn.effects.refused)
        self.guarded.apply(operation, effects)
        self._work = 0
        turn.records.append(operation)
        turn.records += [op.Refused(error.cause, bearing) for bearing, error in effects.refused[refused:]]
        for final in effects.finals:
            self._publish(turn, final)
        effects.finals.clear()

    def _publish(self, turn: Turn, estimate: Estimate) -> None:
        turn.estimates.append((estimate, encode(estimate)))
        self.published_at, self.engine, self.particles = time.monotonic(), estimate.engine, estimate.particles


def _error_share(estimate: Estimate) -> float:
    spread = estimate.cov[0][0] + estimate.cov[1][1]
    return math.sqrt((estimate.mc_var.x + estimate.mc_var.y) / spread) if spread else 1.0


def _power_of_two(particles: float) -> int:
    return 1 << int(math.log2(max(particles, MIN_PARTICLES)))
