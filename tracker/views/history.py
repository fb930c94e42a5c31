"""The estimates of each track, kept encoded, within a fixed bound."""

import bisect
import functools
import itertools
import time
from collections import OrderedDict
from dataclasses import dataclass, field
from operator import itemgetter

import msgspec

from tracker.messages import Estimate, Interval

# About 70 MB. Many tracks share it, so each may then keep fewer than `[http] history`.
MAX_ESTIMATES = 50_000
_ROOM = 0.1  # The share that is freed when the bound is met, so that freeing is rare.

decode_estimate = msgspec.json.Decoder(Estimate).decode
decode_watched = functools.lru_cache(4096)(decode_estimate)  # Holds the default history of two tracks.

_time_of = itemgetter(0)


@dataclass
class Record:
    """One track's times and encoded estimates, in order."""

    born: float
    entries: list[tuple[float, bytes]] = field(default_factory=list)
    has_ended: bool = False
    updated: float = 0.0
    """On the monotonic clock."""
    count: int = 0
    """The history's `count` at this track's last estimate."""

    def count_until(self, time: float) -> int:
        return bisect.bisect_right(self.entries, time, key=_time_of)

    def has_ended_by(self, count: int) -> bool:
        return self.has_ended and count == len(self.entries)


class History:
    """One estimate for each track and time: the latest. The track silent longest is forgotten first.

    With `keeps_all`, as for a replay, a track keeps its whole span, and is thinned if room runs out.
    """

    def __init__(self, length: int, tracks: int, keeps_all: bool = False) -> None:
        self._length = length
        self._max_tracks = tracks
        self._keeps_all = keeps_all
        self._held = 0
        self.records: OrderedDict[str, Record] = OrderedDict()
        """The most recently updated is last."""
        self.count = 0
        """Estimates ever added."""
        self.revision = 0
        """Changes whenever `names` does."""

    def add(self, estimate: Estimate, encoded: bytes) -> bool:
        """Returns whether the track went back in time."""
        record = self.records.get(estimate.track) or self._open(estimate)
        self.records.move_to_end(estimate.track)
        self.count += 1
        record.updated, record.count = time.monotonic(), self.count
        record.has_ended = estimate.status == "ended"
        entries, before = record.entries, len(record.entries)
        start = bisect.bisect_left(entries, estimate.time, key=_time_of)
        if not start:
            record.born = min(record.born, estimate.time)
        # Any estimate but a revision is the newest. Later ones are about to be published again, after a late
        # bearing, or else are of a run that the track has abandoned.
        is_revision = "revised" in estimate.flags
        end = bisect.bisect_right(entries, estimate.time, start, key=_time_of) if is_revision else None
        goes_back = start < before and estimate.time < entries[-1][0]
        entries[start:end] = [(estimate.time, encoded)]
        if not self._keeps_all:
            del entries[: -self._length]
        self._held += len(entries) - before
        if self._held > MAX_ESTIMATES:
            self._make_room()
        return goes_back

    def names(self) -> list[str]:
        return sorted(self.records)

    def find(self, track: str | None) -> Record | None:
        return None if track is None else self.records.get(track)

    def estimates(self, track: str | None) -> list[bytes]:
        """In time order; empty for an unknown track."""
        record = self.find(track)
        return [encoded for _, encoded in record.entries] if record else []

    def age_s(self, track: str | None) -> float | None:
        """Seconds on the wall clock since the track's last estimate."""
        record = self.find(track)
        return time.monotonic() - record.updated if record else None

    def changed_since(self, count: int) -> list[tuple[str, Record]]:
        return list(itertools.takewhile(lambda item: item[1].count > count, reversed(self.records.items())))

    def span(self, track: str | None) -> Interval | None:
        """The times that a page can go back through. Live tracks need not share a clock; a recording's do."""
        if self._keeps_all and self.records:
            held = [record.entries for record in self.records.values()]
            return min(entries[0][0] for entries in held), max(entries[-1][0] for entries in held)
        record = self.find(track)
        return (record.entries[0][0], record.entries[-1][0]) if record else None

    def _open(self, estimate: Estimate) -> Record:
        if len(self.records) == self._max_tracks:
            self._held -= len(self.records.popitem(last=False)[1].entries)
        self.revision += 1
        return self.records.setdefault(estimate.track, Record(estimate.time))

    def _make_room(self) -> None:
        """Live, targets that have ended give way first. Then the longest tracks do."""
        goal = int((1 - _ROOM) * MAX_ESTIMATES)
        for record in self.records.values():
            if record.has_ended and self._held > goal and not self._keeps_all:
                self._held -= len(record.entries) - 1
                del record.entries[:-1]
        share = _fair_share([len(record.entries) for record in self.records.values()], goal)
        for record in self.records.values():
            if len(record.entries) > share:
                record.entries = (
                    _thinned(record.entries, share) if self._keeps_all else record.entries[-share:]
                )
        self._held = sum(len(record.entries) for record in self.records.values())


def _fair_share(lengths: list[int], total: int) -> int:
    """The highest cap on the lengths that holds their sum to `total`."""
    for index, length in enumerate(sorted(lengths)):
        if length > (share := total // (len(lengths) - index)):
            return max(share, 1)
        total -= length
    return max(lengths)


def _thinned(entries: list[tuple[float, bytes]], count: int) -> list[tuple[float, bytes]]:
    """At most `count`, evenly over time: the first in each equal step, and the newest."""
    if count < 3:
        return entries[-count:]
    first, step = entries[0][0], (entries[-1][0] - entries[0][0]) / (count - 2)
    steps = itertools.groupby(entries[:-1], lambda entry: (entry[0] - first) // step)
    return [*(next(group) for _, group in steps), entries[-1]]
