"""Which sensors have been silent far longer than is usual for them.

Silence is measured by the gaps between the other sensors' own bearings, and never by comparing two sensors'
times. So a clock that is off, or one wild time, makes no other sensor silent.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from tracker.events.message import Event, new_event

_FAR_LONGER, _LEAST_S = 10.0, 5.0
_FEWEST_GAPS = 5  # Before these, nothing is usual.
_FADING = 0.98  # The usual gap is the longest of about the last fifty.
_MOST_GROWTH = 4.0  # Of the usual gap at one step, so that one outage does not hide the next.
_CHECK_S = 1.0  # Looking at every sensor is too slow to do for each bearing.


@dataclass(slots=True)
class _Sensor:
    time: float  # Of its newest bearing, by its own clock.
    heard_at: float  # On the clock `Silences._elapsed_s`.
    usual_s: float = 0.0
    gaps: int = 0

    @property
    def limit_s(self) -> float:
        return max(_FAR_LONGER * self.usual_s, _LEAST_S) if self.gaps >= _FEWEST_GAPS else float("inf")


class Silences:
    """Follows at most `most` sensors, and forgets the longest silent to make room."""

    def __init__(self, most: int) -> None:
        self.silent: dict[str, str] = {}  # Each with what was said of it.
        self._most = most
        self._sensors: dict[str, _Sensor] = {}
        self._elapsed_s = self._checked_s = 0.0

    def last_times(self) -> dict[str, float]:
        return {name: sensor.time for name, sensor in self._sensors.items()}

    def hear(self, name: str, time: float, track_began: float | None) -> list[Event]:
        """A gap that all sensors share counts only within a track: between tracks, nothing was there."""
        if (sensor := self._sensors.get(name)) is None:
            if len(self._sensors) >= self._most:
                oldest = next(iter(self.silent or self._sensors))
                del self._sensors[oldest]
                self.silent.pop(oldest, None)
            self._sensors[name] = _Sensor(time, self._elapsed_s)
            return []
        events, gap_s, limit_s = [], time - sensor.time, sensor.limit_s
        if (
            gap_s > limit_s
            and track_began is not None
            and track_began <= sensor.time
            and name not in self.silent
        ):
            events.append(self._fall_silent(name, sensor, limit_s))
        if self.silent.pop(name, None):
            events.append(new_event("sensor_back", time, f"Sensor {name!r} reports again.", sensor=name))
        if gap_s > 0:
            if sensor.gaps >= _FEWEST_GAPS:
                gap_s = min(gap_s, max(_MOST_GROWTH * sensor.usual_s, _LEAST_S / 2))
                self._elapsed_s = max(self._elapsed_s, sensor.heard_at + gap_s)
            sensor.usual_s, sensor.gaps = max(gap_s, _FADING * sensor.usual_s), sensor.gaps + 1
        if not -min(limit_s, 60.0) <= gap_s <= 0:  # Further back than a late bearing, its clock was set.
            sensor.time = time
        sensor.heard_at = self._elapsed_s
        if self._elapsed_s - self._checked_s >= _CHECK_S:
            self._checked_s = self._elapsed_s
            events += self.check()
        return events

    def check(self, quiet_s: float = 0.0) -> Iterator[Event]:
        """`quiet_s` is how long no sensor at all has been heard, which only a live service knows."""
        for name, sensor in self._sensors.items():
            silent_s = self._elapsed_s + quiet_s - sensor.heard_at
            if silent_s > sensor.limit_s and name not in self.silent:
                yield self._fall_silent(name, sensor, silent_s)

    def _fall_silent(self, name: str, sensor: _Sensor, silent_s: float) -> Event:
        usual = f"it usually reports within {float(f'{sensor.usual_s:.2g}'):g} s"
        message = self.silent[name] = f"Sensor {name!r} has been silent for {silent_s:,.0f} s; {usual}."
        return new_event("sensor_silent", sensor.time + silent_s, message, sensor=name)
