"""What came in and what became of it: the counts behind the log, the metrics and the dashboard."""

import bisect
import time
from collections import Counter, defaultdict
from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any

from tracker.config.intake import DISABLED
from tracker.config.service import Limits
from tracker.errors import BearingError, set_option
from tracker.messages import Bearing
from tracker.service.logs import Throttle, inform
from tracker.service.monitoring.health import SensorHealth
from tracker.service.monitoring.sequences import Sequence
from tracker.service.scheduling.operations import SEQ_KEY_SEPARATOR, seq_key
from tracker.service.scheduling.track_queue import Turn
from tracker.service.transports.link import Link

# Steps of 1, 2 and 5, from a lone first estimate to a long backlog.
LATENCY_BOUNDS_S = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)
_FAULT_SHOWN_S = 60.0  # Long enough for a monitor that looks once a minute.
_SENSORS_SHOWN = 64  # For each track: as many as anyone would read in the dashboard's table.
_TRACKS_SHOWN_WITHOUT_QUEUE = 256  # Enough to show why new tracks are refused, with bounded memory.


@dataclass(slots=True)
class _Sensor:
    heard_at: float
    sequence: Sequence = field(default_factory=Sequence)


@dataclass(slots=True)
class _Row:
    """One sensor's bearings on one track."""

    last: Bearing
    heard_at: float
    accepted: int = 0
    late: int = 0
    refused: dict[str, int] = field(default_factory=dict)

    def health(self, now: float, lost: int) -> SensorHealth:
        latest = self.last.sensor, self.last.time, self.last.bearing_deg, now - self.heard_at
        return SensorHealth(*latest, self.accepted, self.late, lost, dict(self.refused))


class Counters:
    """Counts messages, refusals, estimates and latencies, and logs what is refused or missing."""

    def __init__(self, limits: Limits, watches_seq: bool = True) -> None:
        self.received = self.accepted = self.late = self.lost = self.proposals = self.poses = 0
        self.refused: Counter[str] = Counter()
        self.estimates: defaultdict[tuple[str, bool], int] = defaultdict(int)  # Faster than a Counter.
        self.closed: Counter[str] = Counter()
        self.dropped_targets = {"tentative": 0, "confirmed": 0}
        self.latencies = [0] * (len(LATENCY_BOUNDS_S) + 1)
        self.latency_sum_s = 0.0
        self.throttle = Throttle()
        self.pose_link = Link("poses", "input")
        self.sensors: dict[str, _Sensor] = {}
        self._limits = limits
        self._watches_seq = watches_seq
        self._rows: dict[str, dict[str, _Row]] = {}

    def admit(self, bearing: Bearing, now: float) -> None:
        """Note an arrival and any gap in its sensor's `seq`. Raises if there are too many sensors."""
        sensor = self.sensors.get(bearing.sensor)
        if sensor is None:
            if len(self.sensors) >= self._limits.sensors:
                message = f"limits.sensors allows {self._limits.sensors} sensors"
                message += f"; raise it with {set_option('limits.sensors', 2 * self._limits.sensors)}"
                raise BearingError("too_many_sensors", message)
            sensor = self.sensors[bearing.sensor] = _Sensor(now)
        sensor.heard_at = now
        if bearing.seq is not None and self._watches_seq:
            self._follow_seq(sensor.sequence, bearing, bearing.seq)

    def last_seqs(self) -> dict[str, tuple[float, int]]:
        """The last time and `seq` by `seq_key`, so that a restart can report what it missed."""
        return {
            seq_key(name, track): (last.time, last.seq)
            for name, sensor in self.sensors.items()
            for track, last in sensor.sequence.tracks.items()
            if last.seq is not None
        }

    def resume_seqs(self, last_seqs: dict[str, tuple[float, int]]) -> None:
        for key, last in sorted(last_seqs.items(), key=lambda item: item[1]):
            name, _, track = key.partition(SEQ_KEY_SEPARATOR)
            sensor = self.sensors.setdefault(name, _Sensor(time.monotonic()))
            sensor.sequence.resume(track or "default", *last)

    def refuse(self, error: BearingError, bearing: Bearing | None = None, place: str = "") -> None:
        self.refused[error.cause] += 1
        fields: dict[str, Any] = {"input": place} if place else {}
        if bearing is not None:
            place = f"sensor {bearing.sensor!r}, track {bearing.track!r}, time {bearing.time}"
            fields |= {"sensor": bearing.sensor, "track": bearing.track}
            if error.cause not in ("too_many_tracks", "too_many_sensors"):
                refused = self._row(bearing, time.monotonic()).refused
                refused[error.cause] = refused.get(error.cause, 0) + 1
        if error.cause == DISABLED and self.refused[DISABLED] > 1:
            return  # The user asked for it, so one line will do.
        message = f"Refused ({error.cause}) {place}: {error}"
        trace = error.__cause__ if error.cause == "reader_failed" else None
        self.throttle.warn("refused", message, trace=trace, cause=error.cause, **fields)
        if error.cause == "stale_pose":
            self.pose_link.fail(
                "bearings are refused as stale_pose; the log names their sensors", "age", _FAULT_SHOWN_S
            )

    def refuse_message(self, error: BearingError, place: str, count: int = 1) -> None:
        """Count messages that came, and are refused before they are read as bearings."""
        self.received += count
        self.refused[error.cause] += count - 1
        self.refuse(error, place=place)

    def record(self, turn: Turn, now: float) -> None:
        """Count a turn whose estimates went out at `now`."""
        queue, effects = turn.queue, turn.effects
        self.proposals += turn.proposals
        for bearing, is_late in effects.used:
            row = self._row(bearing, now)
            row.accepted += 1
            self.accepted += 1
            if is_late:
                row.late += 1
                self.late += 1
        for bearing, error in effects.refused:
            self.refuse(error, bearing)
        if effects.used:
            for arrival in turn.arrivals:
                self.latencies[bisect.bisect_left(LATENCY_BOUNDS_S, now - arrival.clock)] += 1
                self.latency_sum_s += now - arrival.clock
        for estimate, _ in turn.estimates:
            self.estimates[estimate.engine, estimate.final] += 1
        if any(turn.dropped_targets):
            for kind, count in zip(self.dropped_targets, turn.dropped_targets, strict=True):
                self.dropped_targets[kind] += count
        for cause, text in turn.warnings.items():
            self.throttle.warn(cause, f"Source {queue.name!r} {text}", track=queue.name)
        if why := effects.restarted:
            message = f"Track {queue.name!r} starts again, as most of its bearings differ: {why}"
            self.throttle.warn(
                "clock_reset" if why.cause == "too_late" else "place_reset", message, track=queue.name
            )
        if turn.closed:
            self._record_close(turn, turn.closed)

    def sensors_of(self, track: str | None) -> list[SensorHealth]:
        rows, now = self._rows.get(track or "", {}), time.monotonic()
        lost = {name: self.sensors[name].sequence.lost for name in rows if name in self.sensors}
        return [rows[name].health(now, lost.get(name, 0)) for name in sorted(rows)]

    def prune(self, tracks: Container[str]) -> None:
        """Forget silent sensors, and all but the latest tracks that have only had refusals."""
        if self._limits.expire_s:
            oldest = time.monotonic() - self._limits.expire_s
            self.sensors = {name: last for name, last in self.sensors.items() if last.heard_at > oldest}
        for name in [name for name in self._rows if name not in tracks][:-_TRACKS_SHOWN_WITHOUT_QUEUE]:
            del self._rows[name]

    def _follow_seq(self, sequence: Sequence, bearing: Bearing, seq: int) -> None:
        missing = sequence.follow(bearing.track, bearing.time, seq)
        self.lost += missing
        if missing > 0:
            message = (
                f"Sensor {bearing.sensor!r}: seq went from {seq - missing - 1} to {seq}; {missing} missing"
            )
            self.throttle.warn("seq_gap", message, sensor=bearing.sensor, missing=missing)

    def _row(self, bearing: Bearing, now: float) -> _Row:
        try:
            row = self._rows[bearing.track][bearing.sensor]
        except KeyError:
            rows = self._rows.setdefault(bearing.track, {})
            if len(rows) >= _SENSORS_SHOWN:
                del rows[min(rows, key=lambda name: rows[name].heard_at)]
            row = rows[bearing.sensor] = _Row(bearing, now)
        row.last, row.heard_at = bearing, now
        return row

    def _record_close(self, turn: Turn, reason: str) -> None:
        name = turn.queue.name
        if reason == "unused":
            return
        self.closed[reason] += 1
        self._rows.pop(name, None)
        if turn.failure is None:
            inform("track_closed", f"Track {name!r} {reason}", track=name, reason=reason)
            return
        if (untracked := len(turn.arrivals) - len(turn.effects.used) - len(turn.effects.refused)) > 0:
            self.refused["track_failed"] += untracked
        message = f"Track {name!r} failed, and starts again at its next bearing: {turn.failure!r}"
        self.throttle.warn("track_failed", message, trace=turn.failure, track=name)
