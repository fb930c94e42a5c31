"""Track recorded bearings without a clock, so that the same input, seed and settings give the same bytes."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Iterator

from msgspec.structs import replace

from tracker.config import Config
from tracker.errors import BearingError, InputError
from tracker.messages import Bearing, Estimate
from tracker.tracking.track import Load, Track

UNHURRIED = Load(2**40)
_USUAL_GAPS, _RECENT_GAPS = 32, 3
_FIXED_SHARE = 0.8  # Of the rate, for an engine that cannot stop early: the rest pays off a backlog.


class _Processor:
    """Spends a fixed number of proposals on each of a track's times."""

    def __init__(self, track: Track) -> None:
        self.track = track
        track.window.in_order = track.config.filter.variance_lag == "auto"

    def run_until(self, time: float) -> None:
        self.track.work(math.inf)

    def load(self, time: float) -> Load:
        return UNHURRIED

    def arrive(self, time: float) -> None:
        """Note that a bearing with a new time was taken."""


class PacedProcessor(_Processor):
    """Makes `rate` proposals in a second of stream time. A block that overruns a gap eats the next."""

    def __init__(self, track: Track, rate: float) -> None:
        self.track = track
        self.rate, self.free_at, self.paid = rate, -math.inf, 0
        self.arrived: float | None = None
        self.gaps, self.usual_s, self.recent_s = 0, 1.0, 1.0

    def run_until(self, time: float) -> None:
        """Work through the gap. The last gap has no end, so it is taken to be a usual one."""
        if self.arrived is None:
            return
        first = self.track.first_proposals
        self.free_at, self.paid = self.free_at + (first - self.paid) / self.rate, first
        length_s = time - self.arrived if time < math.inf else self.usual_s
        self.free_at += self.track.work((length_s - self.free_at) * self.rate) / self.rate

    def load(self, time: float) -> Load:
        settings = self.track.config.filter
        if self.arrived is None or time == self.arrived:
            return Load(min(self._budget(1.0), settings.particles))
        usual_s, recent_s = self._averages(time - self.arrived)
        # Bearings wait when the work still owed would fill a usual gap, and more wait the longer it is.
        backlog = int(min(max(self.free_at - (time - self.arrived), 0.0) / usual_s, 1e6))
        if settings.engine == "simcmc" and not self.track.falling_back and backlog < 2:
            return Load(self._budget(usual_s), backlog)
        return Load(self._budget(_FIXED_SHARE * (min(recent_s, usual_s) if backlog else usual_s)), backlog)

    def _budget(self, gap_s: float) -> int:
        return max(int(min(self.rate * gap_s, 2**40)), 1)

    def arrive(self, time: float) -> None:
        """`free_at` counts from the latest arrival, which keeps its precision at Unix times."""
        if self.arrived is not None:
            self.usual_s, self.recent_s = self._averages(time - self.arrived)
            self.gaps += 1
        self.free_at = 0.0 if self.arrived is None else max(self.free_at - (time - self.arrived), 0.0)
        self.arrived = time

    def _averages(self, gap_s: float) -> tuple[float, float]:
        """One long silence says little of the usual gap, so it counts as no more than eight of them."""
        recent_s = self.recent_s + (gap_s - self.recent_s) / min(self.gaps + 1, _RECENT_GAPS)
        gap_s = min(gap_s, 8 * self.usual_s) if self.gaps > 4 else gap_s
        return self.usual_s + (gap_s - self.usual_s) / min(self.gaps + 1, _USUAL_GAPS), recent_s


def track_bearings(
    bearings: Iterable[Bearing],
    config: Config | None = None,
    *,
    particles: int | None = None,
    rate: float | None = None,
    threads: int = 1,
    on_refused: Callable[[Bearing, BearingError], None] | None = None,
) -> Iterator[Estimate]:
    """One final estimate for each track and distinct time, in time order, from bearings in time order.

    The work is `particles` proposals for each time (by default `filter.particles`), or `rate` proposals for
    each track and second of stream time. A bearing that cannot be used goes to `on_refused`, or is raised.
    """
    config = unpaced(config or Config(), particles, rate)
    processors: dict[str, _Processor] = {}
    unfinished: dict[str, float] = {}  # Each track's newest time, oldest first, until its final is made.
    finals: list[tuple[float, int, Estimate]] = []
    order, latest = itertools.count(), -math.inf

    def keep(estimates: list[Estimate]) -> None:
        for estimate in estimates:
            heapq.heappush(finals, (estimate.time, next(order), estimate))

    def settle(now: float) -> Iterator[Estimate]:
        """Finish the tracks that have come to rest by now, and give up the finals that none can precede."""
        while unfinished:
            name, time = next(iter(unfinished.items()))
            if time >= now:
                break
            processors[name].run_until(now)
            if now < math.inf and not processors[name].track.resting:
                break
            keep(processors[name].track.finish())
            del unfinished[name]
        while finals and finals[0][0] <= next(iter(unfinished.values()), math.inf):
            yield heapq.heappop(finals)[2]

    for bearing in bearings:
        if bearing.track not in processors:
            track = Track(bearing.track, config, threads=threads)
            processors[bearing.track] = _Processor(track) if rate is None else PacedProcessor(track, rate)
        processor = processors[bearing.track]
        try:
            if not latest <= bearing.time < math.inf:
                raise BearingError(
                    "out_of_order",
                    f"time {bearing.time!r} does not follow {latest!r}; sort the bearings by time",
                )
            is_new = bearing.time != processor.track.time
            if is_new:
                processor.run_until(bearing.time)
            keep(processor.track.observe(bearing, processor.load(bearing.time)))
        except BearingError as error:
            if on_refused is None:
                raise
            on_refused(bearing, error)
            continue
        if is_new:
            processor.arrive(bearing.time)
            unfinished.pop(bearing.track, None)
            latest = unfinished[bearing.track] = bearing.time
            yield from settle(latest)
    yield from settle(math.inf)


def unpaced(config: Config, particles: int | None, rate: float | None = None) -> Config:
    """The config with its work set by `particles` or `rate` alone, and never by `precision`."""
    if particles is not None and rate is not None:
        raise InputError("give particles or rate, not both")
    if rate is not None and not 0 < rate < math.inf:
        raise InputError(f"rate must be a positive number, not {rate}")
    if particles is not None and not 1 <= particles <= 2**24:
        raise InputError(f"particles must be from 1 to {2**24}, not {particles}")
    settings = config.filter
    cap = settings.max_particles if rate else particles or min(settings.particles, settings.max_particles)
    return replace(config, filter=replace(settings, precision=0.0, max_particles=cap))
