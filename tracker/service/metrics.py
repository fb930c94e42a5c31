"""Prometheus metrics, read from plain counts when scraped, so that counting costs a bearing nothing."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import TYPE_CHECKING

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from tracker.service.ledger import LATENCY_BOUNDS_S

if TYPE_CHECKING:
    from tracker.service.base import Service

_USUAL_CAUSES = ("shed", "too_late", "duplicate")


class Metrics(Collector):
    """No label holds a track's or a sensor's name, so the number of series stays small."""

    def __init__(self, service: "Service") -> None:
        self._service = service
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        service = self._service
        ledger, scheduler = service.ledger, service.scheduler
        lanes = scheduler.lanes.values()
        for name, meaning, count in (
            ("received", "Messages received", ledger.received),
            ("accepted", "Bearings used by a track", ledger.accepted),
            ("late", "Bearings inserted before a track's newest time", ledger.late),
        ):
            yield CounterMetricFamily(f"tracker_bearings_{name}", meaning, count)
        refused = dict.fromkeys(_USUAL_CAUSES, 0) | ledger.refused
        yield _labelled(CounterMetricFamily, "bearings_refused", "Messages not used", "cause", refused)
        yield _labelled(CounterMetricFamily, "tracks_closed", "Tracks ended", "reason", ledger.closed)
        dropped = {output.name: output.dropped for output in service.outputs}
        yield _labelled(CounterMetricFamily, "estimates_dropped", "Finals not sent", "output", dropped)
        yield CounterMetricFamily(
            "tracker_refining_proposals", "Proposals made in idle time", ledger.proposals
        )

        estimates = CounterMetricFamily(
            "tracker_estimates", "Estimates published", labels=["engine", "final"]
        )
        for (engine, final), count in ledger.estimates.items():
            estimates.add_metric([engine, str(final).lower()], count)
        yield estimates
        yield HistogramMetricFamily(
            "tracker_first_estimate_latency_seconds",
            "From reading a bearing to publishing the estimates that it brings",
            list(zip([*map(str, LATENCY_BOUNDS_S), "+Inf"], accumulate(ledger.latencies), strict=True)),
            ledger.latency_sum_s,
        )

        engines = dict.fromkeys(("simcmc", "smc", "sqmc"), 0) | Counter(lane.engine for lane in lanes)
        yield _labelled(GaugeMetricFamily, "tracks", "Tracks, by their newest estimate", "engine", engines)
        yield _labelled(GaugeMetricFamily, "input_up", "1 if it works", "input", service.inputs())
        working = {output.name: not output.link.fault for output in service.outputs}
        yield _labelled(GaugeMetricFamily, "output_up", "1 if it works", "output", working)
        owed = {output.name: output.owed for output in service.outputs}
        yield _labelled(GaugeMetricFamily, "output_lag", "Finals since the oldest unsent", "output", owed)
        for name, meaning, value in (
            ("bearings_missing", "Gaps in sensors' seq, less what came later", ledger.lost),
            ("queue_depth", "Bearings waiting to be tracked", scheduler.queued),
            ("particles", "Particles in all tracks' newest estimates", sum(lane.particles for lane in lanes)),
            ("track_memory_bytes", "Memory held by tracks", sum(lane.memory_bytes for lane in lanes)),
            ("sensors", "Sensors heard lately", len(ledger.sensors)),
            ("loop_load", "Share of a core that the event loop uses", scheduler.load),
            *service.gauges(),
        ):
            yield GaugeMetricFamily(f"tracker_{name}", meaning, value)


def _labelled(
    kind: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    meaning: str,
    label: str,
    values: Mapping[str, float],
) -> Metric:
    family = kind(f"tracker_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], float(value))
    return family
