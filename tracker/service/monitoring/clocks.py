"""Advice when a sensor's bearings keep being refused for their time."""

import statistics

from tracker.config import Config
from tracker.errors import BearingError, set_option
from tracker.messages import Bearing
from tracker.service.scheduling.track_queue import Turn

_RUN = 8  # Refusals with none of the sensor's bearings used in between. Fewer may be a delay on the way.


class ClockAdvice:
    """Compares such a sensor's times with those of the bearings that were used just before.

    Tracks follow the clock that is furthest ahead. So if several sensors are refused and one alone is used,
    that one is named.
    """

    def __init__(self, config: Config) -> None:
        self.advice: dict[str, str] = {}  # By sensor, for as long as the refusals last.
        self._config = config
        self._lead_s: dict[str, float] = {}  # Of each sensor's latest bearing that was not used as it came.
        self._leads: dict[str, list[float]] = {}  # The same, at each refusal in a row.
        self._used: set[str] = set()  # Since the refusals began.

    def record(self, turn: Turn) -> dict[str, str]:
        """Returns the advice that is new."""
        effects, queue = turn.effects, turn.queue
        if turn.arrivals and len(effects.used) == len(turn.arrivals) and not (effects.refused or self._leads):
            queue.last_used = turn.arrivals[-1]
            return {}
        used, news = {bearing for bearing, _ in effects.used}, {}
        for arrival in turn.arrivals:
            bearing, last = arrival.bearing, queue.last_used
            if bearing in used:
                queue.last_used = arrival
                self._note_used(bearing)
            elif last is not None:
                if len(self._lead_s) >= self._config.limits.sensors:
                    self._lead_s.clear()
                self._lead_s[bearing.sensor] = bearing.time - last.bearing.time - (arrival.at - last.at)
        for bearing, error in effects.refused:
            if error.cause in ("too_late", "clock_ahead") and (name := self._note_refused(bearing, error)):
                news[name] = self.advice[name]
        return news

    def _note_used(self, bearing: Bearing) -> None:
        if self._leads.pop(bearing.sensor, None):
            self.advice.pop(bearing.sensor, None)
        if not self._leads:
            self._used.clear()
            self.advice.clear()
        elif len(self._used) < 2:
            self._used.add(bearing.sensor)

    def _note_refused(self, bearing: Bearing, error: BearingError) -> str | None:
        """Returns the sensor for which there is new advice, if any."""
        name, is_full = bearing.sensor, len(self._leads) >= self._config.limits.sensors
        if name not in self._lead_s or (is_full and name not in self._leads):
            return None
        if len(leads := self._leads.setdefault(name, [])) >= _RUN:
            return None
        leads.append(self._lead_s[name])
        self._used.discard(name)
        if len(leads) < _RUN:
            return None
        lead_s, whose = statistics.median(leads), "its"
        if len(self._used) == 1 and len(self._leads) > 1:
            (name,), lead_s, whose = self._used, -lead_s, "their"
        if name in self.advice:
            return None
        offset_s = round(self._config.sensor(name).clock_offset_s + lead_s, 1)
        self.advice[name] = (
            f"Sensor {name!r} is about {abs(lead_s):,.1f} s {'behind' if lead_s < 0 else 'ahead of'} the "
            f"others, so {whose} bearings are refused. If its clock is wrong, set that right, or use "
            + set_option(("sensors", name, "clock_offset_s"), offset_s)
        )
        if error.cause == "too_late":
            longer = set_option("filter.window", "TIMES")
            self.advice[name] += f" (if they are only delayed on the way, wait longer with {longer})"
        return name
