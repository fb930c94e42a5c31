"""Advice when a sensor's bearings keep being refused for their time."""

import statistics

from tracker.config import Config
from tracker.errors import BearingError, set_option
from tracker.messages import Bearing

_RUN = 8  # Refusals with none of the sensor's bearings used in between. Fewer may be a delay on the way.


class ClockAdvice:
    """Compares such a sensor's times with those that its tracks had reached.

    Tracks follow the clock that is furthest ahead. So if several sensors are refused and one alone is used,
    that one is named.
    """

    def __init__(self, config: Config) -> None:
        self.advice: dict[str, str] = {}  # By sensor, for as long as the refusals last.
        self._config = config
        self._leads: dict[str, list[float]] = {}
        self._used: set[str] = set()  # Since the refusals began.

    def note_used(self, bearing: Bearing) -> None:
        if not self._leads:
            return
        if self._leads.pop(bearing.sensor, None):
            self.advice.pop(bearing.sensor, None)
        if not self._leads:
            self._used.clear()
            self.advice.clear()
        elif len(self._used) < 2:
            self._used.add(bearing.sensor)

    def note_refused(self, bearing: Bearing, error: BearingError, track_time: float) -> str | None:
        """Returns the sensor for which there is new advice, if any."""
        name, is_full = bearing.sensor, len(self._leads) >= self._config.limits.sensors
        if error.cause not in ("too_late", "clock_ahead") or (is_full and name not in self._leads):
            return None
        if len(leads := self._leads.setdefault(name, [])) >= _RUN:
            return None
        leads.append(bearing.time - track_time)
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
