"""What recordings say of a candidate: its log likelihood, and what its track implies."""

import math
import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from types import TracebackType
from typing import Any, NamedTuple

from tracker.fitting.candidate import Candidate
from tracker.fitting.learned import LearnerSummary, learn
from tracker.messages import Bearing
from tracker.models import kinds
from tracker.models.kinds.shared import range_m
from tracker.models.motion.transition import VX, VY
from tracker.tracking.offline import drawn_windows

Streams = list[list[Bearing]]
"""The bearings of each track of each recording."""

_LEARNER_SEES = 20  # Times as many bearings. Its two passes then cost a few runs of the filter.
_shared: tuple[Streams, dict[str, Any]] = [], {}


class TrackSummary(NamedTuple):
    """Ranges where the track was sure of them, and its speeds."""

    ranges_m: list[float]
    unsure_share: float
    speeds: list[float]


class Evidence:
    """Runs the filter, on several processes if asked. Their number does not change a result.

    The filter sees the first part of each track, `most` bearings in all. The learner is cheap, and sees more.
    """

    def __init__(
        self, whole: Streams, most: int, base: dict[str, Any], processes: int, on_run: Callable[[], None]
    ) -> None:
        self.streams, self._longer = _first_parts(whole, most), _first_parts(whole, _LEARNER_SEES * most)
        self.base, self.on_run = base, on_run
        _share(self.streams, base)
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

    def track_summary(self, candidate: Candidate, particles: int, seed: int) -> TrackSummary:
        ranges, speeds, config = [], [], candidate.config(self.base, seed)
        unsure = 0
        for stream in self.streams:
            for window in drawn_windows(stream, config, particles, None):
                cloud, scan = window.cloud(), window.scans[-1]
                bearings = (own for own in scan.step.detections if own.kind == kinds.BEARING)
                seen = (range_m(own, *cloud.position) for own in bearings)
                sure = [each for each in seen if cloud.spread_m < each / 4]
                ranges += sure
                unsure += not sure
                speeds.append(math.hypot(cloud.mean[VX], cloud.mean[VY]))
        self.on_run()
        return TrackSummary(ranges, unsure / len(speeds), speeds)

    def learned(self, candidate: Candidate) -> LearnerSummary:
        return learn(self._longer, candidate.config(self.base, 0))


def _first_parts(streams: Streams, most: int) -> Streams:
    share = min(most / sum(map(len, streams)), 1)
    return [stream[: math.ceil(len(stream) * share)] for stream in streams]


def _share(streams: Streams, base: dict[str, Any]) -> None:
    global _shared
    _shared = streams, base


def _log_likelihood(job: tuple[Candidate, int, int, int]) -> float:
    (candidate, stream, particles, seed), (streams, base) = job, _shared
    *_, window = drawn_windows(streams[stream], candidate.config(base, seed), particles, None)
    return window.cloud().log_likelihood
