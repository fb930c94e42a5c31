"""Which of a KrakenSDR's frequencies belong to one transmitter.

In Auto VFO mode the receiver retunes to the strongest bin at each frame, so one transmitter's frequency
wanders by kilohertz. That mode gives one record a frame. A station that gives several has fixed frequencies.
"""

import math
from collections import Counter
from collections.abc import Iterable

_WIDEST = 2.5  # Steps from a track's own frequency. Without it, noise would link the whole band.
_MOST_KNOWN = 10_000  # Frequencies or stations: four times the kilohertz in the receiver's band.

Tuning = tuple[str, float, float]  # The station, the frame's time, and the frequency in hertz.


class Channels:
    """A frequency joins the most heard track that has another less than `step_khz` from it."""

    def __init__(self, step_khz: int) -> None:
        self._step_khz = step_khz
        self._tracks: dict[int, int] = {}  # Each frequency's track, both in kilohertz.
        self._heard: Counter[int] = Counter()
        self._latest: dict[str, tuple[float, int]] = {}
        self._fixed: set[str] = set()

    def preview(self, tunings: Iterable[Tuning]) -> None:
        """Learn from a file's first records which stations are fixed, and name tracks by the commonest."""
        counts = Counter((each[0], self._notice(*each)) for each in tunings if math.isfinite(each[2]))
        for (station, khz), _ in counts.most_common():
            self._join(station, khz)
        self._latest.clear()

    def track_khz(self, station: str, time: float, hertz: float) -> int:
        if max(len(self._tracks), len(self._latest), len(self._fixed)) > _MOST_KNOWN:
            for known in (self._tracks, self._heard, self._latest, self._fixed):
                known.clear()
        return self._join(station, self._notice(station, time, hertz))

    def _notice(self, station: str, time: float, hertz: float) -> int:
        khz = whole_khz(hertz)
        last_time, last_khz = self._latest.get(station, (math.nan, khz))
        if time == last_time and khz != last_khz:
            self._fixed.add(station)
        self._latest[station] = time, khz
        return khz

    def _join(self, station: str, khz: int) -> int:
        step = 0 if station in self._fixed else self._step_khz
        near = (self._tracks[each] for each in range(khz - step + 1, khz + step) if each in self._tracks)
        tracks = (track for track in near if abs(track - khz) <= _WIDEST * step)
        track = self._tracks[khz] = max(tracks, key=self._heard.__getitem__, default=khz)
        self._heard[track] += 1
        return track


def whole_khz(hertz: float) -> int:
    """Even fixed tuners land a few hundred hertz apart on one transmitter."""
    return round(round(hertz / 1e6, 3) * 1000)
