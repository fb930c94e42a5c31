"""Every target at once, in brief: what the map draws of the tracks that a page has not selected."""

import itertools
import math
import time
from collections import deque

import msgspec

from tracker.messages import Ellipse, Interval, Origin
from tracker.views.history import History, Record
from tracker.views.series import is_jump
from tracker.views.stream import named_event

UPDATE_S = 0.25  # Markers move smoothly enough, and 200 targets cost about 1% of a core.
TRAIL = 40  # Marks in one trail.
_TRAIL_TIMES = 80  # A trail is drawn through this many of the latest times.
_MARKS = 6000  # In all the trails together, which then take about 30 ms to read.
_ENDED_TRAILS = 30  # Only the targets that ended last are still on the map.
_UPDATES = 16  # A page that falls further behind is sent the whole scene again.


class _Position(msgspec.Struct, gc=False):
    """Of an estimate's `state`."""

    x: float
    y: float


class _Speed(msgspec.Struct, gc=False):
    """Of an estimate's `bands`."""

    speed: Interval


class _Brief(msgspec.Struct, gc=False):
    """The few fields of an estimate that are needed here, which are quicker to decode than all."""

    time: float
    state: _Position
    bands: _Speed
    ellipse: Ellipse
    lat: float | None = None
    lon: float | None = None
    origin: Origin | None = None
    status: str | None = None


_decode = msgspec.json.Decoder(_Brief).decode


class Scene:
    """Builds each event once, however many pages take it."""

    def __init__(self, history: History, has_grid: bool) -> None:
        self._history = history
        self._has_grid = has_grid
        self._serial = 0
        self._updates: deque[bytes] = deque(maxlen=_UPDATES)
        self._updated_at = -math.inf
        self._count = 0
        self._sent: dict[str, _Brief] = {}
        self._whole = (-math.inf, 0, b"")

    def events_since(self, serial: int | None) -> tuple[int, bytes]:
        """What a page lacks that was last given `serial`, and the serial to ask with next."""
        now = time.monotonic()
        if now - self._updated_at >= UPDATE_S and self._count != self._history.count:
            self._updated_at = now
            self._update()
        if serial is None or self._serial - serial > len(self._updates):
            if now - self._whole[0] > 4 * UPDATE_S:
                self._whole = now, self._serial, self.at(math.inf)
            _, serial, whole = self._whole
        else:
            whole = b""
        missed = itertools.islice(self._updates, len(self._updates) - (self._serial - serial), None)
        return self._serial, whole + b"".join(missed)

    def at(self, time: float) -> bytes:
        """Each target as it was at this time, with its trail."""
        records = self._history.records
        ends = {name: end for name, one in records.items() if (end := one.count_until(time))}
        ended = [name for name, end in ends.items() if records[name].has_ended_by(end)]
        gone = set(sorted(ended, key=lambda name: records[name].entries[-1][0])[:-_ENDED_TRAILS])
        length = max(2, min(TRAIL, _MARKS // max(len(ends) - len(gone), 1)))
        targets = []
        for name, end in ends.items():
            record = records[name]
            recent = record.entries[max(0, end - (1 if name in gone else _TRAIL_TIMES)) : end]
            chosen = recent[:: -math.ceil(len(recent) / length)][::-1]
            targets.append(self._target(name, record, None, [_decode(encoded) for _, encoded in chosen]))
        return named_event("scene", targets)

    def _update(self) -> None:
        records, targets = self._history.records, []
        for name, record in self._history.changed_since(self._count):
            newest = _decode(record.entries[-1][1])
            targets.append(self._target(name, record, self._sent.get(name), [newest]))
            self._sent[name] = newest
        if len(self._sent) > len(records):
            self._sent = {name: brief for name, brief in self._sent.items() if name in records}
        self._count, self._serial = self._history.count, self._serial + 1
        self._updates.append(named_event("targets", targets))

    def _target(self, name: str, record: Record, before: _Brief | None, trail: list[_Brief]) -> object:
        """A mark is a time, a spot, and whether a line should lead to it."""
        newest, marks = trail[-1], []
        on_globe = newest.lat is not None and (self._has_grid or newest.origin is not None)
        for one in trail:
            spot = (one.lon, one.lat) if on_globe else (one.state.x, one.state.y)
            marks.append((one.time, *spot, before is not None and _follows(before, one)))
            before = one
        return {
            "name": name,
            "globe": on_globe,
            "born": record.born,
            "ended": newest.status == "ended",
            "age_s": round(time.monotonic() - record.updated, 1),
            "ellipse": msgspec.structs.astuple(newest.ellipse),
            "marks": marks,
        }


def _follows(before: _Brief, after: _Brief) -> bool:
    moved_m = math.hypot(after.state.x - before.state.x, after.state.y - before.state.y)
    return not is_jump(moved_m, after.time - before.time, after.ellipse.major_m, after.bands.speed[1])
