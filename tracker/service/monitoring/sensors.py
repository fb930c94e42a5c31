"""What a service knows of each sensor's health, and the events that it makes."""

import time

from tracker.config import Config
from tracker.events.message import new_event
from tracker.events.reporter import Emit, Reporter
from tracker.messages import Bearing
from tracker.service.monitoring.clocks import ClockAdvice
from tracker.service.monitoring.standing import UNUSUAL, Standing, by_urgency
from tracker.service.scheduling.track_queue import TrackQueue, Turn
from tracker.site.site import uses_site
from tracker.site.snapshot import SensorReport

_MOST_UNUSUAL = 100  # As many as the page's table shows.
_FAR_LONGER, _FADING = 10.0, 0.98  # As for one sensor's silence, but of the real time between any bearings.


class SensorWatch:
    """Shows the service's bearings and turns to a `Reporter`."""

    def __init__(self, config: Config, emit: Emit) -> None:
        self.reporter = Reporter(config, emit)
        self.clocks = ClockAdvice(config)
        self.is_live = True  # If not, as in a paced replay, real time says nothing of the stream's.
        self._config, self._learns = config, uses_site(config)
        self._disabled = [
            name for name, own in config.sensors.items() if not own.enabled and name != "default"
        ]
        self._heard_at: float | None = None
        self._usual_s = 0.0

    def heard(self, bearing: Bearing, now: float) -> None:
        self._note_arrival(now)
        self.reporter.heard(bearing)

    def heard_elsewhere(self, times: dict[str, float]) -> None:
        """By another worker of the cluster."""
        self._note_arrival(time.monotonic())
        for name, newest in times.items():
            self.reporter.report(self.reporter.silences.hear(name, newest, None))

    def standings(self) -> list[Standing]:
        """Of every sensor that has been heard, or that the site or the config names."""
        times = self.reporter.silences.last_times()
        names = {*times, *self.reporter.snapshot.sensors, *self._config.sensors.keys() - {"default"}}
        return [self._standing(name, times.get(name)) for name in sorted(names)]

    def unusual(self) -> list[Standing]:
        """The most urgent of those that are suspect, silent, corrected or disabled."""
        reporter = self.reporter
        names = {*reporter.silences.silent, *reporter.snapshot.sensors, *self.clocks.advice, *self._disabled}
        return by_urgency(
            [own for name in names if (own := self._standing(name)).status in UNUSUAL], _MOST_UNUSUAL
        )

    def _standing(self, name: str, newest: float | None = None) -> Standing:
        snapshot = self.reporter.snapshot
        report = snapshot.sensors.get(name) or SensorReport()
        status, message = str(report.status) if self._learns else "unchecked", ""
        if not self._config.sensor(name).enabled:
            status = "disabled"
        elif name in self.reporter.silences.silent:
            status, message = "silent", self.reporter.silences.silent[name]
        elif name in self.clocks.advice:
            status, message = "suspect", self.clocks.advice[name]
        elif status in UNUSUAL:
            message = self.reporter.findings.get(name, "")
        suspects = next((group for group in snapshot.groups if name in group), ())
        errors = report.white_deg, report.persistent_deg, report.doubt_deg or None
        return Standing(
            name, status, message, newest, *errors, report.correction.found(), report.std.found(), suspects
        )

    def _note_arrival(self, now: float) -> None:
        if self._heard_at is not None:
            self._usual_s = max(now - self._heard_at, _FADING * self._usual_s)
        self._heard_at = now

    def adopted(self, queue: TrackQueue) -> None:
        track = queue.guarded.track
        self.reporter.resumed(queue.name, track.time, track.counts.named if track.associates else None)

    def record(self, turn: Turn) -> None:
        for estimate, _ in turn.estimates:
            self.reporter.published(estimate)
        for name, advice in self.clocks.record(turn).items():
            self.reporter.report([new_event("sensor_suspect", self.reporter.time, advice, sensor=name)])
        if turn.closed:
            self.reporter.closed(turn.queue.name)

    def tick(self) -> None:
        """When every sensor is silent, only real time can show it."""
        if self.is_live and self._heard_at is not None:
            quiet_s = time.monotonic() - self._heard_at
            if quiet_s > _FAR_LONGER * self._usual_s:
                self.reporter.report(self.reporter.silences.check(quiet_s))
