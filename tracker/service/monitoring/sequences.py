"""Lost bearings, from the gaps in `seq`. A sensor may count all its bearings, or those of each track."""

import math
from dataclasses import dataclass, field

_AWAITED = 32  # Missing numbers remembered for each counter. An overtaken bearing comes within a few.
_MOST_TRACKS = 256  # For each sensor. The longest unheard is forgotten.
_MOST_EVIDENCE = 8  # So that a sensor which changes its way is soon believed.


@dataclass(slots=True)
class _Counter:
    """`awaited` holds the latest numbers that were counted as lost, and may only have been overtaken."""

    time: float = -math.inf
    seq: int | None = None
    awaited: tuple[int, ...] = ()

    def step(self, time: float, seq: int) -> int:
        """Move on, and say by how much: 0 for the first, a repeat, one that was overtaken, or a restart."""
        last = seq if self.seq is None else self.seq
        if seq > last or time > self.time:
            self.time, self.seq = time, seq
        return max(seq - last, 0)


@dataclass(slots=True)
class Sequence:
    """One sensor's numbers, followed both ways.

    Where the track changes, a step of one in either count shows which the sensor keeps. `evidence` sums those
    signs, and is positive for one count of all. Until it decides, the smaller step is believed.
    """

    lost: int = 0
    evidence: int = 0
    last_track: str | None = None
    whole: _Counter = field(default_factory=_Counter)
    tracks: dict[str, _Counter] = field(default_factory=dict)

    def follow(self, track: str, time: float, seq: int) -> int:
        """How many are missing just before this bearing; -1 if it is one that was taken for lost."""
        own = self._counter(track)
        for counter in (own, self.whole):
            if seq in counter.awaited and time <= counter.time:
                counter.awaited = tuple(number for number in counter.awaited if number != seq)
                self.lost -= 1
                return -1
        own_step, whole_step = own.step(time, seq), self.whole.step(time, seq)
        if self.last_track not in (None, track):
            sign = -1 if own_step == 1 else whole_step == 1
            self.evidence = min(max(self.evidence + sign, -_MOST_EVIDENCE), _MOST_EVIDENCE)
        self.last_track = track
        is_whole = self.evidence > 0 or (not self.evidence and 0 < whole_step <= own_step)
        counter, step = (self.whole, whole_step) if is_whole else (own, own_step)
        if step <= 1:
            return 0
        counter.awaited = (*counter.awaited, *range(seq - step + 1, seq)[-_AWAITED:])[-_AWAITED:]
        self.lost += step - 1
        return step - 1

    def resume(self, track: str, time: float, seq: int) -> None:
        """Take up a track's last number from before a restart. Give them in time order."""
        self._counter(track).step(time, seq)
        self.whole.step(time, seq)

    def _counter(self, track: str) -> _Counter:
        counter = self.tracks.pop(track) if track in self.tracks else _Counter()
        self.tracks[track] = counter
        if len(self.tracks) > _MOST_TRACKS:
            del self.tracks[next(iter(self.tracks))]
        return counter
