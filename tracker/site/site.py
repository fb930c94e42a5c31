"""Gather what the finals show of the sensors, say when it is worth solving, and keep the answer."""

import zlib
from collections import deque
from typing import Self, TypeVar

import msgspec
from msgspec.structs import replace

from tracker.config import Config
from tracker.config.tracking import PLACE_KEYS
from tracker.envelope import Envelope
from tracker.errors import InputError
from tracker.messages import Estimate
from tracker.models.grid import grid_of
from tracker.models.inputs import is_textbook
from tracker.site.problem import Problem, Solution
from tracker.site.snapshot import SensorReport, Snapshot
from tracker.site.stretches import COLUMNS, OpenStretch, Stretch

Stored = TypeVar("Stored")
VERSION = 1
_ENVELOPE = Envelope(b"ASIT", VERSION, "a record of a site", "the site's record")
MOST_OPEN, MOST_KEPT = 16, 48  # Stretches. Further tracks wait for one of the open ones to fill or fall idle.
_OLDEST = 40 * MOST_KEPT  # A stretch is forgotten once so many have come after it.
_LEAST_PATIENCE, _MOST_PATIENCE = 256.0, 65_536.0
_SOONEST, _LATEST = 8, 256  # Sightings of each sensor between two solutions.
_HASTE = 3  # The wait is the time since the last news, or this much less while any sensor is in doubt.
_RECENT, _SURGE = (
    32,
    1.7,
)  # The mean residual of so many sightings, rising by this factor, brings one forward.
_MOUNTING = (
    "bias_deg",
    "bias_elevation_deg",
    "clock_offset_s",
    "heading_deg",
    "declination_deg",
    "z",
    *PLACE_KEYS,
)


def uses_site(config: Config) -> bool:
    return config.site.learn and not is_textbook(config)


class _State(msgspec.Struct):
    solution: Solution = Solution()
    kept: list[tuple[int, Stretch]] = []  # Each with its number among all that were closed.
    open: dict[str, OpenStretch] = {}  # The longest idle first.
    patience: float = _LEAST_PATIENCE  # An open stretch is idle after so many sightings of other tracks.
    closed: int = 0
    offered: int = 0  # Sightings, of which `noted` were taken.
    noted: int = 0
    solved_at: int = 0  # These two are values of `noted`.
    news_at: int = 0
    recent_deg: float = 0.0  # The mean size of the latest residuals, and of a longer run of them.
    usual_deg: float = 0.0
    mountings: dict[str, list[float | str | None]] = {}  # What the config stated, in a checkpoint.


class Site:
    """It has no I/O and no clock, so the same calls in the same order give the same snapshots.

    Use it from one thread at a time. Only `Problem.solve` takes long, and that may run on any other.
    """

    def __init__(self, config: Config) -> None:
        self.config, self.learns, self._state = config, uses_site(config), _State()
        self._unit_m = grid.unit_m if (grid := grid_of(config.input)) else 1.0
        self._unshared: deque[Stretch] = deque(maxlen=MOST_KEPT)

    @property
    def snapshot(self) -> Snapshot:
        return self._state.solution.snapshot

    def note(self, final: Estimate) -> None:
        """Take what it needs from a final. Any other estimate, and a time that it has had, is passed over."""
        state = self._state
        if not (self.learns and final.final and final.bearings):
            return
        state.offered += len(final.bearings)
        origin = (final.origin.lat, final.origin.lon) if final.origin else None
        own = state.open.get(final.track)
        if own is not None and own.origin != origin:
            self._close(final.track)
            own = None
        if "revised" in final.flags or (own is None and not self._has_room()):
            return
        own = state.open[final.track] = OpenStretch(origin) if own is None else state.open.pop(final.track)
        own.add(final, self._unit_m)
        own.noted = state.offered
        for seen in final.bearings:
            state.noted += 1
            size = min(abs(seen.residual_deg), 8 * state.recent_deg or 180.0)
            state.recent_deg += (size - state.recent_deg) / min(state.noted, _RECENT)
            state.usual_deg += (size - state.usual_deg) / min(state.noted, 16 * _RECENT)
        if state.recent_deg > _SURGE * state.usual_deg:
            state.news_at, state.usual_deg = state.noted, state.recent_deg
        if own.is_full:
            self._close(final.track)

    @property
    def is_due(self) -> bool:
        """Soon after the start or any news, and then at intervals that grow."""
        state = self._state
        sensors = max(len(state.solution.snapshot.sensors), 4)
        since = (state.solved_at - state.news_at) // (_HASTE if self.snapshot.has_faults else 1)
        wait = min(max(since, _SOONEST * sensors), _LATEST * sensors)
        return state.noted - state.solved_at >= wait

    def problem(self) -> Problem:
        """A copy of all that a solution needs. Nothing is then due until more has been noted."""
        state = self._state
        state.solved_at = state.noted
        growing = (own.closed(name) for name, own in state.open.items())
        return Problem(
            (*(each for _, each in state.kept), *growing), state.solution, self.config, self._unit_m
        )

    def take(self, solution: Solution) -> Snapshot:
        """Adopt a solution. Its snapshot keeps the old serial if nothing in it has changed."""
        state, old = self._state, self.snapshot
        if solution.is_news:
            state.news_at = state.solved_at
        new = replace(solution.snapshot, serial=old.serial, time=old.time)
        new = old if new == old else replace(solution.snapshot, serial=old.serial + 1)
        state.solution = replace(solution, snapshot=new)
        return new

    def shared(self) -> bytes | None:
        """The stretches that its own finals have completed since the last call, for another site's `pool`."""
        stretches = [*self._unshared]
        self._unshared.clear()
        return _packed(stretches) if stretches else None

    def pool(self, data: bytes) -> None:
        """Take in what another site `shared`. Raises `InputError` if it is damaged."""
        for stretch in _unpacked(data, list[Stretch]) if self.learns else ():
            self._keep(stretch)
            self._state.noted += len(stretch.table)

    def checkpoint(self) -> bytes:
        return sealed(self.state())

    def state(self) -> bytes:
        """A checkpoint before it is `sealed`, which is the slow part and may be done on any thread."""
        names = {
            *self.snapshot.sensors,
            *(name for each in self._state.open.values() for name in each.sensors),
        }
        names.update(name for _, each in self._state.kept for name in each.sensors)
        mountings = {name: self._mounting(name) for name in sorted(names)}
        return msgspec.msgpack.encode(replace(self._state, mountings=mountings))

    @classmethod
    def restore(cls, data: bytes, config: Config) -> Self:
        """Raises `InputError` if it is damaged. It forgets each sensor that the config mounts anew."""
        site, state = cls(config), _unpacked(data, _State)
        if site.learns:
            site._state = replace(state, mountings={})
            if names := {name for name, own in state.mountings.items() if own != site._mounting(name)}:
                site._forget(names)
        return site

    def _mounting(self, name: str) -> list[float | str | None]:
        return [getattr(self.config.sensor(name), key, 0.0) for key in _MOUNTING]

    def _forget(self, names: set[str]) -> None:
        state, old = self._state, self.snapshot
        for track in [*state.open]:
            self._close(track)
        self._unshared.clear()
        state.kept = [(number, rest) for number, each in state.kept if (rest := each.without(names))]
        sensors = {
            name: SensorReport(revision=each.revision) if name in names else each
            for name, each in old.sensors.items()
        }
        groups = tuple(group for group in old.groups if not names & {*group})
        bases = {name: each for name, each in state.solution.bases.items() if name not in names}
        snapshot = replace(old, serial=old.serial + 1, sensors=sensors, groups=groups)
        state.solution, state.news_at = replace(state.solution, snapshot=snapshot, bases=bases), state.noted

    def _has_room(self) -> bool:
        """For one more open stretch. If an idle one had barely begun, its track may be one of very many."""
        state = self._state
        if len(state.open) < MOST_OPEN:
            return True
        name, idlest = next(iter(state.open.items()))
        if state.offered - idlest.noted <= state.patience:
            return False
        factor = 2.0 if len(idlest.values) <= 2 * COLUMNS * len(idlest.sensors) else 0.9
        state.patience = min(max(factor * state.patience, _LEAST_PATIENCE), _MOST_PATIENCE)
        self._close(name)
        return True

    def _close(self, track: str) -> None:
        own = self._state.open.pop(track)
        if len(own.sensors) > 1:  # A lone sensor checks nothing.
            self._keep(stretch := own.closed(track))
            self._unshared.append(stretch)

    def _keep(self, stretch: Stretch) -> None:
        """The newer half stay whole. The older are thinned so that their spacing grows with their age."""
        state, kept = self._state, self._state.kept
        state.closed += 1
        kept.append((state.closed, stretch))
        if state.closed - kept[0][0] > _OLDEST:
            del kept[0]
        if len(kept) > MOST_KEPT:
            older = range(1, MOST_KEPT // 2)
            del kept[
                min(older, key=lambda at: (kept[at + 1][0] - kept[at - 1][0]) / (state.closed - kept[at][0]))
            ]


def _packed(value: object) -> bytes:
    return sealed(msgspec.msgpack.encode(value))


def sealed(encoded: bytes) -> bytes:
    """Compressed, behind its version and checksum."""
    body = zlib.compress(encoded, 1)
    return _ENVELOPE.wrap(body)


def _unpacked(data: bytes, kind: type[Stored]) -> Stored:
    _, body = _ENVELOPE.open(data)
    try:
        return msgspec.msgpack.decode(zlib.decompress(body), type=kind)
    except (msgspec.DecodeError, zlib.error) as error:
        raise InputError(f"the site's record is damaged: {error}") from None
