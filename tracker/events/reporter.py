"""Turns what a replay or a service sees into events. It has no clock and no I/O but the log."""

import logging
from collections.abc import Callable, Iterable

import msgspec

from tracker.config import Config
from tracker.events.message import Event, new_event
from tracker.events.silence import Silences
from tracker.messages import Bearing, Estimate
from tracker.site.snapshot import Snapshot, changes

log = logging.getLogger(__name__)

Emit = Callable[[Event], None]
_ENDED_KEPT = 1024  # A late bearing may bring a target's last estimate again.


def log_event(event: Event, prefix: str = "") -> None:
    """A sensor's event as a line of the log, with its fields for a collector."""
    fields = {"stream_time" if key == "time" else key: own for key, own in msgspec.to_builtins(event).items()}
    del fields["v"], fields["message"]
    level = logging.INFO if event.event == "sensor_back" else logging.WARNING
    log.log(
        level,
        "%sAt time %.12g: %s",
        prefix * (level > logging.INFO),
        round(event.time, 1),
        event.message,
        extra={"fields": fields},
    )


class Reporter:
    """Gives every event to `emit`, and those of sensors to `tell` too."""

    def __init__(self, config: Config, emit: Emit | None = None, tell: Emit = log_event) -> None:
        self.config = config
        self.silences = Silences(config.limits.sensors)
        self.snapshot = Snapshot()
        self.findings: dict[str, str] = {}  # By sensor: the site's last word on it.
        self.time = 0.0  # The stream's: that of the last estimate.
        self._emit, self._tell = emit or (lambda _: None), tell
        self._open: dict[str, float] = {}  # Each track that has started, with its newest time.
        self._first: dict[str, float] = {}  # By the `track` of the bearings: when it had its first estimate.
        self._named: dict[str, int] = {}  # By resumed source: how many targets it had named.
        self._ended: dict[str, None] = {}

    def heard(self, bearing: Bearing) -> None:
        self.report(self.silences.hear(bearing.sensor, bearing.time, self._first.get(bearing.track)))

    def published(self, estimate: Estimate) -> None:
        name, time, source = estimate.track, estimate.time, estimate.source
        self.time = time
        if name not in self._open:
            if name in self._ended:
                return
            self._first.setdefault(source or name, time)
            if source is None or int(name.rpartition("-")[2]) > self._named.get(source, 0):
                self._emit(new_event("track_started", time, f"Track {name!r} has started.", track=name))
        self._open[name] = max(time, self._open.get(name, time))
        if estimate.status == "ended":
            self.closed(name)
            self._ended[name] = None
            if len(self._ended) > _ENDED_KEPT:
                del self._ended[next(iter(self._ended))]

    def take_site(self, snapshot: Snapshot, is_news: bool = True) -> None:
        """It is no news if an earlier run has reported it."""
        found, self.snapshot = changes(self.snapshot, snapshot), snapshot
        time = self.time if snapshot.time is None else snapshot.time
        self.findings = {name: words for name, words in self.findings.items() if name in snapshot.sensors}
        for change in found:
            self.findings |= dict.fromkeys(
                [change.sensor] if change.sensor else change.sensors, change.message
            )
            if is_news:
                names = {"sensor": change.sensor, "sensors": list(change.sensors) or None}
                self.report(
                    [new_event(change.event, time, change.message, **names, **change.correction.found())]
                )

    def resumed(self, name: str, time: float | None, targets_named: int | None) -> None:
        """A track, or a source of unlabelled targets, that started before this run or on another worker."""
        if time is not None:
            self._first[name] = time
            if targets_named is None:
                self._open[name] = time
            else:
                self._named[name] = targets_named

    def forget(self, name: str) -> float | None:
        """With no event, as when it goes on elsewhere. Returns its newest time, if it had started."""
        self._named.pop(name, None)
        if self._first.pop(name, None) is not None and self.config.association.enabled:
            for held in (self._open, self._ended):  # A source that comes back counts its targets from 1.
                for target in [each for each in held if each.rpartition("-")[0] == name]:
                    del held[target]
        return self._open.pop(name, None)

    def closed(self, name: str) -> None:
        if (time := self.forget(name)) is not None:
            self._emit(new_event("track_ended", time, f"Track {name!r} has ended.", track=name))

    def close_all(self) -> None:
        for name in sorted(self._open, key=self._open.__getitem__):
            self.closed(name)

    def report(self, events: Iterable[Event]) -> None:
        """Events of sensors."""
        for event in events:
            self._tell(event)
            self._emit(event)


def replay_reporter(config: Config, emit: Emit | None) -> Reporter:
    """For a log whose lines do not show their level."""
    return Reporter(config, emit, lambda event: log_event(event, "Warning: "))
