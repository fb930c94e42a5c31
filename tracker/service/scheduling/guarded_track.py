"""A track with its guards against repeats, wrong clocks and a misplaced start.

The daemon, recovery and replay all change a track through `apply` alone, so they cannot disagree.
"""

from hashlib import blake2b

import msgspec

from tracker.config import Config
from tracker.errors import BearingError, InputError
from tracker.messages import Bearing, Estimate, encode
from tracker.service.scheduling.clock_guard import ClockGuard, Timed
from tracker.service.scheduling.operations import Assign, End, Finish, Limit, Operation, Release, Save, Take
from tracker.site.snapshot import EMPTY_SITE
from tracker.tracking.admission import PlaceVote
from tracker.tracking.protocol import Tracking
from tracker.tracking.targets import kind_of
from tracker.tracking.track import Load

STATE_VERSION = 1
REMEMBERED_BEARINGS = 2048  # Twice what an MQTT broker may deliver again after a lost connection.
_PRINT_BYTES = 8  # A new bearing is then taken for a repeat about once in 10^15.


class Effects(msgspec.Struct):
    """What some operations brought about. Each used bearing comes with whether it was late."""

    finals: list[Estimate] = []
    used: list[tuple[Bearing, bool]] = []
    refused: list[tuple[Bearing, BearingError]] = []
    restarted: BearingError | None = None  # The refusal that made the track start again.


class _State(msgspec.Struct, rename={"clock_guard": "timeline"}):
    """A guarded track as it is stored in checkpoints."""

    v: int
    name: str
    track: bytes
    clock_guard: ClockGuard
    prints: bytes
    latest: float
    used: int
    cap: int
    misplaced: int = 0


class GuardedTrack:
    """Refuses repeats, holds back a time that jumps, and starts again from a wrong clock or place."""

    def __init__(self, name: str, config: Config) -> None:
        self.name = name
        self.config = config
        self.track: Tracking = kind_of(config)(name, config)
        self.clock_guard = ClockGuard(config.limits.clock_tolerance_s)
        self.cap = config.filter.max_particles
        self.site = EMPTY_SITE  # What corrects its bearings. Whoever applies an operation sets it first.
        self._vote = PlaceVote()
        self._fingerprints = bytearray()
        self._latest = float("-inf")
        self._since_latest = REMEMBERED_BEARINGS  # No more bearings than these can have the latest time.

    @property
    def used(self) -> int:
        return self._vote.used

    @property
    def is_anytime(self) -> bool:
        """Whether more work would improve the newest estimate. SMC and SQMC draw once."""
        return self.config.filter.engine == "simcmc" and not self.track.falling_back

    def has_seen(self, bearing: Bearing) -> bool:
        """Whether an equal bearing came lately. A restarted counter repeats `seq`, but not the time."""
        if bearing.time > self._latest:
            return False
        count = self._since_latest if bearing.time == self._latest else REMEMBERED_BEARINGS
        return self._fingerprints.find(fingerprint(bearing), -count * _PRINT_BYTES) >= 0

    def apply(self, operation: Operation, effects: Effects) -> None:
        """Carry out an operation whose `work` is already done."""
        if isinstance(operation, Take):
            self._take(operation, effects)
        elif isinstance(operation, Finish):
            effects.finals += self.track.finish()
        elif isinstance(operation, Assign):
            self.track.answer()
        elif isinstance(operation, End):
            effects.finals += self.track.end()
        elif isinstance(operation, Release):
            for timed in self.clock_guard.release(timed_out=True):
                self._use(timed, Load(operation.budget, len(self.clock_guard.held)), effects)
        elif isinstance(operation, Limit):
            self.cap = operation.particles
            self.track.limit(operation.particles)
        elif isinstance(operation, Save) and operation.particles is not None:
            # The live track goes on from what was saved, or a restart could not repeat its finals.
            self.track = self.track.thinned(operation.particles)

    def save(self, particles: int | None = None) -> bytes:
        parts = self.track.checkpoint(particles), self.clock_guard, bytes(self._fingerprints), self._latest
        counts = self.used, self.cap, self._vote.against
        return msgspec.msgpack.encode(_State(STATE_VERSION, self.name, *parts, *counts))

    @classmethod
    def restore(cls, data: bytes, config: Config) -> "GuardedTrack":
        state = _decode(data)
        guarded = cls(state.name, config)
        guarded.track = kind_of(config).restore(state.track, config)
        guarded.clock_guard = state.clock_guard
        guarded.clock_guard.tolerance_s = config.limits.clock_tolerance_s
        guarded._fingerprints, guarded._latest = bytearray(state.prints), state.latest
        guarded._vote, guarded.cap = PlaceVote(state.used, state.misplaced), min(state.cap, guarded.cap)
        return guarded

    def _take(self, operation: Take, effects: Effects) -> None:
        bearing, clock_guard = operation.bearing, self.clock_guard
        if bearing.time > self._latest:
            self._latest, self._since_latest = bearing.time, 0
        self._since_latest += 1
        self._fingerprints += fingerprint(bearing)
        del self._fingerprints[: -REMEMBERED_BEARINGS * _PRINT_BYTES]
        timed = clock_guard.stamp(bearing, operation.at)
        if not clock_guard.is_ahead(timed):
            self._use(timed, Load(operation.budget, operation.backlog), effects)
        elif not clock_guard.hold(timed):
            effects.refused.append((bearing, self._ahead(bearing)))
        if clock_guard.held:
            for timed in clock_guard.release():
                self._use(timed, Load(operation.budget, operation.backlog + len(clock_guard.held)), effects)

    def _use(self, timed: Timed, load: Load, effects: Effects) -> None:
        bearing, newest = timed.bearing, self.track.time
        if self.clock_guard.shows_false_start(timed):
            why = BearingError("too_late", "its first time was long before the others")
            self._start_again([timed], why, load, effects)
            return
        try:
            if self.clock_guard.is_before_start(timed):
                raise BearingError("too_late", "its time is long before the track's first")
            self.track.take_site(self.site)
            effects.finals += self.track.observe(corrected := self.site.corrected(bearing), load)
        except BearingError as error:
            if error.cause == "too_late" and self.clock_guard.note_too_late(timed):
                self._start_again(self.clock_guard.behind, error, load, effects)
            elif self._vote.is_lost(error):
                self._start_again([timed], error, load, effects)
            else:
                effects.refused.append((bearing, error))
            return
        self._vote.note_used()
        effects.used.append((bearing, newest is not None and corrected.time < newest))
        for disproved in self.clock_guard.note_used(timed):
            effects.refused.append((disproved, self._ahead(disproved)))
        if self.clock_guard.far_late and self.clock_guard.newest_was_wrong:
            why = BearingError("too_late", "the bearings go on far below the newest time")
            self._start_again(self.clock_guard.far_late, why, load, effects)

    def _start_again(self, bearings: list[Timed], why: BearingError, load: Load, effects: Effects) -> None:
        old = self.clock_guard
        effects.finals += self.track.end()
        self.track = self.track.successor()
        effects.refused += [(timed.bearing, self._ahead(timed.bearing)) for timed in old.held]
        old.held.clear()  # A release may be under way.
        effects.restarted = why
        self.track.limit(self.cap)
        self.clock_guard = ClockGuard(old.tolerance_s, serial=old.serial)
        for timed in sorted(bearings, key=lambda timed: timed.bearing.time):
            self._use(timed, load, effects)

    def _ahead(self, bearing: Bearing) -> BearingError:
        ahead_s = bearing.time - self.clock_guard.newest
        return BearingError("clock_ahead", f"its time is {ahead_s:.6g} s ahead of the track's other bearings")


def saved_intake(data: bytes) -> tuple[int, list[bytes]]:
    """How many bearings a saved track had been given, and the fingerprints of the latest."""
    state = _decode(data)
    starts = range(0, len(state.prints), _PRINT_BYTES)
    return state.clock_guard.serial, [state.prints[start : start + _PRINT_BYTES] for start in starts]


def _decode(data: bytes) -> _State:
    try:
        state = msgspec.msgpack.decode(data, type=_State)
    except msgspec.DecodeError as error:
        raise InputError(f"a track's saved state is damaged: {error}") from None
    if state.v != STATE_VERSION:
        raise InputError(f"a track's saved state has version {state.v}, not {STATE_VERSION}")
    return state


def fingerprint(bearing: Bearing | dict[str, object]) -> bytes:
    return blake2b(encode(bearing), digest_size=_PRINT_BYTES).digest()
