"""Advice for a sensor whose bearings keep being refused for their time."""

import statistics

from tracker.config import Config
from tracker.errors import BearingError, set_option
from tracker.messages import Bearing

_RUN = 8  # Refusals with none of the sensor's bearings used in between. Fewer may be a delay on the way.


class ClockAdvice:
    """Compares such a sensor's times with those that its tracks had reached."""

    def __init__(self, config: Config) -> None:
        self.advice: dict[str, str] = {}  # By sensor, until one of its bearings is used.
        self._config = config
        self._leads: dict[str, list[float]] = {}

    def note_used(self, sensor: str) -> None:
        if self._leads:
            self._leads.pop(sensor, None)
            self.advice.pop(sensor, None)

    def note_refused(self, bearing: Bearing, error: BearingError, track_time: float) -> str | None:
        """Returns the advice, once, when it is due."""
        name = bearing.sensor
        if error.cause not in ("too_late", "clock_ahead") or name in self.advice:
            return None
        if name not in self._leads and len(self._leads) >= self._config.limits.sensors:
            return None
        leads = self._leads.setdefault(name, [])
        leads.append(bearing.time - track_time)
        if len(leads) < _RUN:
            return None
        lead_s = statistics.median(leads)
        option = set_option(("sensors", name, "clock_offset_s"), round(bearing.subtracted_s + lead_s, 1))
        self.advice[name] = (
            f"Sensor {name!r} is about {abs(lead_s):,.1f} s {'behind' if lead_s < 0 else 'ahead of'} the "
            f"others, so its bearings are refused. If its clock is wrong, set that right or use {option}"
        )
        if lead_s < 0:
            longer = set_option("filter.window", "TIMES")
            self.advice[name] += f". If they are delayed on the way, wait longer for them with {longer}"
        return self.advice[name]
