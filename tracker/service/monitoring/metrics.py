"""Prometheus metrics, read from plain counts when scraped, so that counting costs a bearing nothing."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import Protocol

from prometheus_client import ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from tracker.config import Config
from tracker.service.monitoring.counters import LATENCY_BOUNDS_S, Counters
from tracker.service.monitoring.health import RunningService
from tracker.service.monitoring.sensors import SensorWatch
from tracker.service.monitoring.standing import STATUSES, Standing, by_urgency
from tracker.service.scheduling.scheduler import Scheduler
from tracker.service.scheduling.site_keeper import SiteKeeper
from tracker.service.transports.protocol import Output

_Kind = type[CounterMetricFamily | GaugeMetricFamily]
MOST_NAMED_SENSORS = 32
_CORRECTIONS = {
    "bias_degrees": "bias_deg",
    "elevation_bias_degrees": "bias_elevation_deg",
    "clock_offset_seconds": "clock_offset_s",
    "shift_x_meters": "shift_x",
    "shift_y_meters": "shift_y",
}
_USUAL_CAUSES = ("shed", "too_late", "duplicate")  # Shown from zero, so that an alert sees the first one.


class Measured(RunningService, Protocol):
    """What the metrics read of a service."""

    config: Config
    counters: Counters
    scheduler: Scheduler
    outputs: list[Output]
    event_outputs: list[Output]
    sensors: SensorWatch
    site: SiteKeeper

    def inputs(self) -> dict[str, bool]: ...
    def gauges(self) -> list[tuple[str, str, float]]: ...


class Metrics(Collector):
    """No label holds a track's name, and only the most urgent sensors are named, so the series stay few."""

    def __init__(self, service: Measured) -> None:
        self._service, self._process = service, ProcessCollector(registry=None)

    def collect(self) -> Iterator[Metric]:
        yield from self._process.collect()
        service, counters, scheduler = self._service, self._service.counters, self._service.scheduler
        queues = scheduler.queues.values()
        for name, meaning, count in (
            ("bearings_received", "Messages received", counters.received),
            ("bearings_accepted", "Bearings used by a track", counters.accepted),
            ("bearings_late", "Bearings inserted before a track's newest time", counters.late),
            ("poses", "Messages that gave a sensor's pose", counters.poses),
            ("site_solutions", "Times that the site was solved", service.site.solutions),
            ("site_cpu_seconds", "Processor time spent on solving the site", service.site.solving_s),
            ("events_dropped", "Events not sent", sum(output.dropped for output in service.event_outputs)),
            ("refining_proposals", "Proposals made in idle time", counters.proposals),
        ):
            yield CounterMetricFamily(f"tracker_{name}", meaning, count)
        refused = dict.fromkeys(_USUAL_CAUSES, 0) | counters.refused
        yield _labelled(CounterMetricFamily, "bearings_refused", "Messages not used", "cause", refused)
        yield _labelled(CounterMetricFamily, "tracks_closed", "Tracks ended", "reason", counters.closed)
        dropped = {output.name: output.dropped for output in service.outputs}
        yield _labelled(CounterMetricFamily, "estimates_dropped", "Finals not sent", "output", dropped)
        if service.config.association.enabled:
            held = {
                "tentative": sum(queue.targets.tentative for queue in queues),
                "confirmed": sum(queue.targets.confirmed for queue in queues),
            }
            yield _labelled(GaugeMetricFamily, "targets", "Unlabelled targets held", "status", held)
            lost = counters.dropped_targets
            yield _labelled(CounterMetricFamily, "targets_dropped", "Targets beyond a cap", "status", lost)

        estimates = CounterMetricFamily("tracker_estimates", "Estimates sent", labels=["engine", "final"])
        for (engine, final), count in counters.estimates.items():
            estimates.add_metric([engine, str(final).lower()], count)
        yield estimates
        yield HistogramMetricFamily(
            "tracker_first_estimate_latency_seconds",
            "From reading a bearing to publishing the estimates that it brings",
            list(zip([*map(str, LATENCY_BOUNDS_S), "+Inf"], accumulate(counters.latencies), strict=True)),
            counters.latency_sum_s,
        )

        engines = dict.fromkeys(("simcmc", "smc", "sqmc"), 0) | Counter(queue.engine for queue in queues)
        yield _labelled(GaugeMetricFamily, "tracks", "Tracks, by their newest estimate", "engine", engines)
        yield _labelled(GaugeMetricFamily, "input_up", "1 if it works", "input", service.inputs())
        working = {output.name: not output.link.fault for output in service.outputs + service.event_outputs}
        yield _labelled(GaugeMetricFamily, "output_up", "1 if it works", "output", working)
        owed = {output.name: output.owed for output in service.outputs}
        yield _labelled(GaugeMetricFamily, "output_lag", "Finals since the oldest unsent", "output", owed)
        for name, meaning, value in (
            ("bearings_missing", "Gaps in sensors' seq, less what came later", counters.lost),
            ("queue_depth", "Bearings waiting to be tracked", scheduler.queued),
            ("particles", "Particles in the newest estimates", sum(queue.particles for queue in queues)),
            ("track_memory_bytes", "Memory held by tracks", sum(queue.memory_bytes for queue in queues)),
            ("sensors", "Sensors heard lately", len(counters.sensors)),
            ("loop_load", "Share of a core that the event loop uses", scheduler.workload.load),
            *service.gauges(),
        ):
            yield GaugeMetricFamily(f"tracker_{name}", meaning, value)
        yield from _of_sensors(service.sensors.standings())


def _of_sensors(standings: list[Standing]) -> Iterator[Metric]:
    counts = dict.fromkeys(STATUSES, 0) | Counter(each.status for each in standings)
    yield _labelled(GaugeMetricFamily, "sensors_by_status", "Sensors of each status", "status", counts)
    named = by_urgency(standings, MOST_NAMED_SENSORS)
    family = GaugeMetricFamily("tracker_sensor_status", "1 for its status", labels=["sensor", "status"])
    for each in named:
        family.add_metric([each.sensor, each.status], 1)
    yield family
    for name, key in _CORRECTIONS.items():
        values = {each.sensor: each.corrections.get(key, 0.0) for each in named}
        yield _labelled(GaugeMetricFamily, f"sensor_{name}", f"Its correction {key}", "sensor", values)
    for kind in ("white", "persistent"):
        values = {each.sensor: own for each in named if (own := getattr(each, f"{kind}_deg")) is not None}
        yield _labelled(GaugeMetricFamily, f"sensor_{kind}_degrees", f"Its {kind} error", "sensor", values)


def _labelled(kind: _Kind, name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = kind(f"tracker_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], float(value))
    return family
