"""A track with its guards against repeats and wrong clocks.

The daemon, recovery and replay all change a track through `Keeper.apply` alone, so they cannot disagree.
"""

from dataclasses import dataclass, field
from hashlib import blake2b

import msgspec

from tracker.config import Config
from tracker.errors import BearingError, InputError
from tracker.messages import Bearing, Estimate, encode
from tracker.service.records import Finish, Limit, Release, Save, Step, Take
from tracker.service.timeline import Timed, Timeline
from tracker.tracking.track import Load, Track

STATE_VERSION = 1
REMEMBERED_BEARINGS = 2048  # Twice what an MQTT broker may deliver again after a lost connection.
_PRINT_BYTES = 8  # A new bearing is then taken for a repeat about once in 10^15.


@dataclass(slots=True)
class Effects:
    """What some operations brought about. Each used bearing comes with whether it was late."""

    finals: list[Estimate] = field(default_factory=list)
    used: list[tuple[Bearing, bool]] = field(default_factory=list)
    refused: list[tuple[Bearing, BearingError]] = field(default_factory=list)
    restarted: bool = False


class _State(msgspec.Struct, rename={"clock_guard": "TIMELINE_KEY"}):
    """A guarded track as it is stored in checkpoints."""

    v: int
    name: str
    track: bytes
    timeline: Timeline
    prints: bytes
    latest: float
    used: int
    cap: int


class Keeper:
    """A `Track` that refuses repeated bearings, and holds back or starts again for a wrong clock."""

    def __init__(self, name: str, config: Config) -> None:
        self.name = name
        self.config = config
        self.track = Track(name, config)
        self.timeline = Timeline(config.limits.clock_tolerance_s)
        self.cap = config.filter.max_particles
        self.used = 0
        self._prints = bytearray()
        self._latest = float("-inf")

    @property
    def is_anytime(self) -> bool:
        """Whether more work would improve the newest estimate. SMC and SQMC draw once."""
        return self.config.filter.engine == "simcmc" and not self.track.falling_back

    def has_seen(self, bearing: Bearing) -> bool:
        """Whether an equal bearing came lately. A restarted counter repeats `seq`, but not the time."""
        return bearing.time <= self._latest and fingerprint(bearing) in self._prints

    def apply(self, step: Step, effects: Effects) -> None:
        """Carry out an operation whose `work` is already done."""
        if isinstance(step, Take):
            self._take(step, effects)
        elif isinstance(step, Finish):
            effects.finals += self.track.finish()
        elif isinstance(step, Release):
            for timed in self.timeline.release(impatient=True):
                self._use(timed, Load(step.budget, len(self.timeline.held)), effects)
        elif isinstance(step, Limit):
            self.cap = step.particles
            self.track.limit(step.particles)
        elif isinstance(step, Save) and step.particles is not None:
            # The live track goes on from what was saved, or a restart could not repeat its finals.
            self.track = Track.restore(self.track.checkpoint(step.particles), self.config)

    def save(self, particles: int | None = None) -> bytes:
        track, prints = self.track.checkpoint(particles), bytes(self._prints)
        return msgspec.msgpack.encode(
            _State(STATE_VERSION, self.name, track, self.timeline, prints, self._latest, self.used, self.cap)
        )

    @classmethod
    def restore(cls, data: bytes, config: Config) -> "Keeper":
        state = _decode(data)
        keeper = cls(state.name, config)
        keeper.track = Track.restore(state.track, config)
        keeper.timeline = state.timeline
        keeper.timeline.tolerance_s = config.limits.clock_tolerance_s
        keeper._prints, keeper._latest = bytearray(state.prints), state.latest
        keeper.used, keeper.cap = state.used, min(state.cap, keeper.cap)
        return keeper

    def _take(self, step: Take, effects: Effects) -> None:
        bearing, timeline = step.bearing, self.timeline
        self._latest = max(self._latest, bearing.time)
        self._prints += fingerprint(bearing)
        del self._prints[: -REMEMBERED_BEARINGS * _PRINT_BYTES]
        timed = timeline.stamp(bearing, step.at)
        if not timeline.is_ahead(timed):
            self._use(timed, Load(step.budget, step.backlog), effects)
        elif not timeline.hold(timed):
            effects.refused.append((bearing, self._ahead(bearing)))
        if timeline.held:
            for timed in timeline.release():
                self._use(timed, Load(step.budget, step.backlog + len(timeline.held)), effects)

    def _use(self, timed: Timed, load: Load, effects: Effects) -> None:
        bearing, newest = timed.bearing, self.track.time
        try:
            if self.timeline.is_before_start(timed):
                raise BearingError("too_late", "its time is long before the track's first")
            effects.finals += self.track.observe(bearing, load)
        except BearingError as error:
            if error.cause == "too_late" and self.timeline.note_too_late(timed):
                self._start_again(self.timeline.behind, load, effects)
            else:
                effects.refused.append((bearing, error))
            return
        self.used += 1
        effects.used.append((bearing, newest is not None and bearing.time < newest))
        for disproved in self.timeline.note_used(timed):
            effects.refused.append((disproved, self._ahead(disproved)))
        if self.timeline.beneath and self.timeline.is_stranded:
            self._start_again(self.timeline.beneath, load, effects)

    def _start_again(self, bearings: list[Timed], load: Load, effects: Effects) -> None:
        old = self.timeline
        effects.finals += self.track.finish()
        effects.refused += [(timed.bearing, self._ahead(timed.bearing)) for timed in old.held]
        effects.restarted = True
        self.track = Track(self.name, self.config)
        self.track.limit(self.cap)
        self.timeline = Timeline(old.tolerance_s, serial=old.serial)
        for timed in sorted(bearings, key=lambda timed: timed.bearing.time):
            self._use(timed, load, effects)

    def _ahead(self, bearing: Bearing) -> BearingError:
        ahead_s = bearing.time - self.timeline.newest
        return BearingError("clock_ahead", f"its time is {ahead_s:.6g} s ahead of the track's other bearings")


def saved_intake(data: bytes) -> tuple[int, list[bytes]]:
    """How many bearings a saved track had been given, and the fingerprints of the latest."""
    state = _decode(data)
    starts = range(0, len(state.prints), _PRINT_BYTES)
    return state.timeline.serial, [state.prints[start : start + _PRINT_BYTES] for start in starts]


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
