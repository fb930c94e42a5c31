"""The recent estimates of each track, kept encoded, within a fixed bound."""

import bisect
import time
from collections import OrderedDict
from dataclasses import dataclass, field
from operator import itemgetter

from tracker.messages import Estimate

# About 70 MB. Many tracks share it, so each then keeps fewer than `[http] history`.
MAX_ESTIMATES = 50_000


@dataclass
class _Recent:
    """One track's times and encoded estimates in order, and when the last one came."""

    entries: list[tuple[float, bytes]] = field(default_factory=list)
    updated: float = 0.0


class History:
    """One estimate for each track and time: the latest. The track silent longest is forgotten first."""

    def __init__(self, length: int, tracks: int) -> None:
        self._length = length
        self._max_tracks = tracks
        self._tracks: OrderedDict[str, _Recent] = OrderedDict()
        self._share = length
        self.revision = 0
        """Changes whenever `names` does."""

    def add(self, estimate: Estimate, encoded: bytes) -> None:
        recent = self._tracks.get(estimate.track) or self._open(estimate.track)
        self._tracks.move_to_end(estimate.track)
        recent.updated = time.monotonic()
        entries = recent.entries
        start = bisect.bisect_left(entries, estimate.time, key=itemgetter(0))
        # A provisional estimate is always the newest: anything after it ran on a clock since abandoned.
        end = (
            bisect.bisect_right(entries, estimate.time, start, key=itemgetter(0)) if estimate.final else None
        )
        entries[start:end] = [(estimate.time, encoded)]
        del entries[: -self._share]

    def names(self) -> list[str]:
        return sorted(self._tracks)

    def estimates(self, track: str | None) -> list[bytes]:
        """In time order; empty for an unknown track."""
        recent = self._find(track)
        return [encoded for _, encoded in recent.entries] if recent else []

    def newest(self, track: str | None) -> bytes | None:
        recent = self._find(track)
        return recent.entries[-1][1] if recent else None

    def age_s(self, track: str | None) -> float | None:
        """Seconds on the wall clock since the track's last estimate."""
        recent = self._find(track)
        return time.monotonic() - recent.updated if recent else None

    def _find(self, track: str | None) -> _Recent | None:
        return None if track is None else self._tracks.get(track)

    def _open(self, track: str) -> _Recent:
        if len(self._tracks) == self._max_tracks:
            self._tracks.popitem(last=False)
        self._tracks[track] = _Recent()
        self.revision += 1
        share = max(1, min(self._length, MAX_ESTIMATES // len(self._tracks)))
        if share < self._share:
            self._share = share
            for recent in self._tracks.values():
                del recent.entries[:-share]
        return self._tracks[track]
