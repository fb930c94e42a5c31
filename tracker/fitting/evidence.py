"""What recordings say of a candidate: its log likelihood, and what its track implies."""

import itertools
import math
import multiprocessing
import statistics
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from types import TracebackType
from typing import Any, NamedTuple

from tracker.fitting.candidate import Candidate
from tracker.messages import Bearing
from tracker.models.initiation import crossing_range
from tracker.models.measurements.bearing import LineOfBearing
from tracker.models.measurements.measurement import measure
from tracker.models.measurements.noise import SensorNoise
from tracker.models.motion import VX, VY
from tracker.tracking.offline import drawn_windows
from tracker.tracking.window import Window

Streams = list[list[Bearing]]
"""The bearings of each track of each recording."""

_ROUGH = SensorNoise(white=0.05)  # Three degrees, the default, since nothing is fitted yet.
_shared: tuple[Streams, dict[str, Any]] = [], {}


class Survey(NamedTuple):
    """Ranges where the track was sure of them, its speeds, and each sensor's bias and error in degrees.

    `offsets` are the median residuals, in degrees, of sensors that clearly miss to one side.
    """

    ranges_m: list[float]
    unsure_share: float
    speeds: list[float]
    biases: dict[str, tuple[float, float]]
    offsets: dict[str, float]


class Evidence:
    """Runs the filter, on several processes if asked. Their number does not change a result."""

    def __init__(
        self, streams: Streams, base: dict[str, Any], processes: int, on_run: Callable[[], None]
    ) -> None:
        self.streams, self.base, self.on_run = streams, base, on_run
        _share(streams, base)
        context = multiprocessing.get_context("spawn")
        self._pool = ProcessPoolExecutor(processes, context, _share, _shared) if processes > 1 else None

    def __enter__(self) -> "Evidence":
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def log_likelihoods(self, candidates: Sequence[Candidate], particles: int, seed: int) -> list[float]:
        """All with the same random numbers, which makes their differences a little less noisy."""
        count = len(self.streams)
        jobs = [(candidate, stream, particles, seed) for candidate in candidates for stream in range(count)]
        parts = (
            self._pool.map(_log_likelihood, jobs, chunksize=-(-count // 4))
            if self._pool
            else map(_log_likelihood, jobs)
        )
        totals = []
        for _ in candidates:
            totals.append(sum(next(parts) for _ in range(count)))
            self.on_run()
        return totals

    def survey(self, candidate: Candidate, particles: int, seed: int) -> Survey:
        ranges, speeds, config = [], [], candidate.config(self.base, seed)
        unsure = 0
        biases: dict[str, list[tuple[float, float]]] = {}
        residuals: dict[str, list[float]] = {}
        for stream in self.streams:
            latest = {}
            for window in drawn_windows(stream, config, particles, None):
                cloud = window.cloud()
                seen = (line.range_m(*cloud.position) for line in cloud.step.lines)
                sure = [range_m for range_m in seen if cloud.spread_m < range_m / 4]
                ranges += sure
                unsure += not sure
                speeds.append(math.hypot(cloud.mean[VX], cloud.mean[VY]))
                latest.update(_learned_biases(window))
                for each, line in zip(window.scans[-1].measurements, cloud.step.lines, strict=True):
                    residuals.setdefault(each.sensor, []).append(math.degrees(line.residual(*cloud.position)))
            for sensor, bias in latest.items():
                biases.setdefault(sensor, []).append(bias)
        self.on_run()
        pooled = {sensor: _pooled(each) for sensor, each in biases.items()}
        return Survey(ranges, unsure / len(speeds), speeds, pooled, _offsets(residuals))

    def crossings_m(self, candidate: Candidate) -> list[float]:
        """Where each bearing is crossed by the latest from elsewhere, before any tracking."""
        config, ranges = candidate.config(self.base, 0), []
        for stream in self.streams:
            measurements = [measure(bearing, config.sensor(bearing.sensor)) for bearing in stream[:500]]
            for before, now in itertools.pairwise(measurements):
                crossed = crossing_range(
                    [LineOfBearing.of(each, now.own_centre, _ROUGH) for each in (now, before)]
                )
                ranges += [crossed[0]] if crossed else []
        return ranges


def _share(streams: Streams, base: dict[str, Any]) -> None:
    global _shared
    _shared = streams, base


def _log_likelihood(job: tuple[Candidate, int, int, int]) -> float:
    (candidate, stream, particles, seed), (streams, base) = job, _shared
    *_, window = drawn_windows(streams[stream], candidate.config(base, seed), particles, None)
    return window.cloud().summary.log_likelihood


def _learned_biases(window: Window) -> dict[str, tuple[float, float]]:
    cloud, biases = window.cloud(), {}
    for measurement in window.scans[-1].measurements:
        if state := cloud.step.errors.get(measurement.sensor):
            means = cloud.sample[state.row]
            error = math.sqrt(means.var() + state.bias)
            biases[measurement.sensor] = math.degrees(means.mean()), math.degrees(error)
    return biases


def _offsets(residuals: dict[str, list[float]]) -> dict[str, float]:
    offsets = {}
    for sensor, own in residuals.items():
        if len(own) >= 10 and sensor != "default":
            lower, median, upper = statistics.quantiles(own)
            if abs(median) > 2 * (upper - lower):
                offsets[sensor] = median
    return offsets


def _pooled(estimates: list[tuple[float, float]]) -> tuple[float, float]:
    """Weighted by precision. Recordings that disagree widen the error."""
    weights = [1 / (error * error + 1e-12) for _, error in estimates]
    mean = statistics.fmean([bias for bias, _ in estimates], weights)
    scatter = statistics.fmean([(bias - mean) ** 2 for bias, _ in estimates], weights)
    return mean, math.sqrt(1 / sum(weights) + scatter)
