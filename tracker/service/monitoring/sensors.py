"""What a service knows of each sensor's health, and the events that it makes."""

import time

from tracker.config import Config
from tracker.events.reporter import Emit, Reporter
from tracker.messages import Bearing
from tracker.service.logs import Throttle
from tracker.service.monitoring.clocks import ClockAdvice
from tracker.service.scheduling.track_queue import TrackQueue, Turn

_FAR_LONGER, _FADING = 10.0, 0.98  # As for one sensor's silence, but of the real time between any bearings.


class SensorWatch:
    """Shows the service's bearings and turns to a `Reporter`."""

    def __init__(self, config: Config, throttle: Throttle, emit: Emit) -> None:
        self.reporter = Reporter(config, emit)
        self.clocks = ClockAdvice(config)
        self.is_live = True  # If not, as in a paced replay, real time says nothing of the stream's.
        self._throttle = throttle
        self._heard_at: float | None = None
        self._usual_s = 0.0

    def heard(self, bearing: Bearing, now: float) -> None:
        if self._heard_at is not None:
            self._usual_s = max(now - self._heard_at, _FADING * self._usual_s)
        self._heard_at = now
        self.reporter.heard(bearing)

    def adopted(self, queue: TrackQueue) -> None:
        track = queue.guarded.track
        self.reporter.resumed(queue.name, track.time, track.counts.named if track.associates else None)

    def record(self, turn: Turn) -> None:
        for bearing, _ in turn.effects.used:
            self.clocks.note_used(bearing.sensor)
        for bearing, error in turn.effects.refused:
            if advice := self.clocks.note_refused(bearing, error, turn.queue.guarded.clock_guard.newest):
                self._throttle.warn("sensor_clock", advice, sensor=bearing.sensor)
        for estimate, _ in turn.estimates:
            self.reporter.published(estimate)
        if turn.closed:
            self.reporter.closed(turn.queue.name)

    def tick(self) -> None:
        """When every sensor is silent, only real time can show it."""
        if self.is_live and self._heard_at is not None:
            quiet_s = time.monotonic() - self._heard_at
            if quiet_s > _FAR_LONGER * self._usual_s:
                self.reporter.report(self.reporter.silences.check(quiet_s))
