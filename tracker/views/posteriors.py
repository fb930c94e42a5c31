"""Samples the posteriors that pages show, one track at a time, within a small share of a core."""

import asyncio
import itertools
import time

import numpy as np

from tracker.filters.model import Array
from tracker.messages import Estimate
from tracker.models.grid import Grid
from tracker.service.monitoring.health import RunningService
from tracker.views import plan
from tracker.views.history import History, decode_estimate
from tracker.views.stream import named_event

SAMPLE = 2000  # A region's share is then right to about one point in a hundred.
DOTS = 400  # Enough to show a cloud's shape.
PAUSE_S = 0.2  # Sampling takes a turn from the track's own work, so it is done at every other frame at most.
KEPT = 2000  # Regions of past times, in about 20 MB.
_REST = 50  # The pause after a sample, in multiples of its CPU time: 2% of a core at most.
_NEWEST = 256  # More tracks than this are not watched at once.


class Posteriors:
    """The newest `cloud` event of each wanted track, and the regions of some of its past times."""

    def __init__(self, source: RunningService, history: History, grid: Grid | None, keeps_all: bool) -> None:
        self._source = source
        self._history = history
        self._grid = grid
        self._keeps_all = keeps_all
        self._wanted: dict[str, bool] = {}  # In order of asking, with whether a page shows the track.
        self._newest: dict[str, tuple[int, bytes]] = {}
        self._past: dict[tuple[str, float], bytes] = {}
        self._task: asyncio.Task[None] | None = None
        self._is_closed = False

    def want(self, track: str, is_watched: bool = True) -> None:
        """Sample the track in its turn, unless nothing has changed since the last time."""
        record = self._history.find(track)
        if record and not self._is_closed and record.count != self._newest.get(track, (0,))[0]:
            self._wanted[track] = is_watched or self._wanted.get(track, False)
            if self._task is None or self._task.done():
                self._task = asyncio.create_task(self._work())

    def newest(self, track: str) -> bytes:
        return self._newest.get(track, (0, b""))[1]

    def at(self, track: str, time: float) -> bytes:
        return self._past.get((track, time), b"")

    def forget(self, track: str, since: float) -> None:
        """Drop the regions of the estimates that have been replaced."""
        for key in [key for key in self._past if key[0] == track and key[1] >= since]:
            del self._past[key]

    def close(self) -> None:
        self._is_closed = True
        if self._task is not None:
            self._task.cancel()

    async def _work(self) -> None:
        for turn in itertools.count():
            if not self._wanted:
                return
            # Watched tracks get at least every other turn.
            watched = (name for name, is_watched in self._wanted.items() if is_watched and turn % 2)
            track = next(watched, next(iter(self._wanted)))
            points = await self._source.cloud(track, SAMPLE)
            del self._wanted[track]
            if (record := self._history.find(track)) is None:
                continue
            count, event, spent_s = record.count, b"", 0.0
            if points is not None:
                estimate = decode_estimate(record.entries[-1][1])
                event, past, spent_s = await asyncio.to_thread(self._events, estimate, points.astype(float))
                self._keep(track, estimate.time, past)
            self._newest.pop(track, None)
            self._newest[track] = count, event
            if len(self._newest) > _NEWEST:
                del self._newest[next(iter(self._newest))]
            await asyncio.sleep(max(PAUSE_S, _REST * spent_s) if event else 0)

    def _events(self, estimate: Estimate, points: Array) -> tuple[bytes, bytes, float]:
        """With and without the dots, and the CPU time that they took."""
        from tracker.views.contours import regions  # It needs SciPy, which would slow every start.

        started = time.thread_time()
        if estimate.source is not None:
            points = _as_wide_as(estimate, points)
        decimals = 8 if plan.is_on_globe(estimate, self._grid) else 4

        def spots(part: Array) -> object:
            return np.round(plan.spots(estimate, part, self._grid), decimals).tolist()

        cloud: dict[str, object] = {"time": estimate.time}
        if found := regions(points):
            cloud |= {"half": list(map(spots, found.half)), "most": list(map(spots, found.most))}
            cloud["holds_mean"] = found.holds_mean
        dots = {"points": spots(points[:: max(1, len(points) // DOTS)])}
        return named_event("cloud", cloud | dots), named_event("cloud", cloud), time.thread_time() - started

    def _keep(self, track: str, time: float, event: bytes) -> None:
        self._past[track, time] = event
        if len(self._past) > KEPT:
            older = list(self._past)
            for key in older[1:-1:2] if self._keeps_all else older[: KEPT // 10]:
                del self._past[key]


def _as_wide_as(estimate: Estimate, points: Array) -> Array:
    """An unlabelled target's covariance adds the doubt about whose bearings it took. So must its regions."""
    if not np.isfinite(lacking := np.array(estimate.cov)[:2, :2] - np.cov(points.T)).all():
        return points
    variances, axes = np.linalg.eigh(lacking)
    noise = np.random.default_rng(0).standard_normal(points.T.shape)
    return points + (axes * np.sqrt(variances.clip(0)) @ noise).T
