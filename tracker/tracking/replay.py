"""Track recorded bearings without a clock, so that the same input, seed and settings give the same bytes."""

import contextlib
import heapq
import itertools
import logging
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sized

from msgspec.structs import replace

from tracker.config import Config
from tracker.errors import BearingError, InputError
from tracker.messages import Bearing, Estimate
from tracker.site.site import Site
from tracker.tracking.admission import PlaceVote
from tracker.tracking.idle_tracks import IdleTracks
from tracker.tracking.protocol import Tracking
from tracker.tracking.site_feed import OnSite, SiteFeed, warn_of_changes
from tracker.tracking.targets.summary import report
from tracker.tracking.track import Load

log = logging.getLogger(__name__)

UNHURRIED = Load(2**40)  # A budget so large that every level fills up.
_USUAL_GAPS, _RECENT_GAPS = 32, 3  # The usual gap should be steady, and the recent follow a burst at once.
_USUAL_WAIT = 0.5  # In gaps. A bearing that has waited longer gets less, as in the daemon, so a burst clears.
_FIXED_SHARE = 0.8  # Of the rate, for an engine that cannot stop early: the rest pays off a backlog.


class PacedProcessor:
    """Makes `rate` proposals in a second of stream time. A block that overruns a gap eats the next."""

    def __init__(self, rate: float) -> None:
        self.rate, self.free_at, self.paid = rate, -math.inf, 0
        self.arrived: float | None = None
        self.gaps, self.usual_s, self.recent_s = 0, 1.0, 1.0

    def run_until(self, track: Tracking, time: float) -> None:
        """Work through the gap. The last gap has no end, so it is taken to be a usual one."""
        if self.arrived is None:
            return
        track.answer()
        first = track.first_proposals
        self.free_at, self.paid = self.free_at + (first - self.paid) / self.rate, first
        length_s = time - self.arrived if time < math.inf else self.usual_s
        self.free_at += track.work((length_s - self.free_at) * self.rate) / self.rate

    def load(self, track: Tracking, time: float) -> Load:
        settings = track.config.filter
        if self.arrived is None or time == self.arrived:
            return Load(min(self._budget(1.0), settings.particles))
        usual_s, recent_s = self._averages(time - self.arrived)
        # Bearings wait when the work still owed would fill a usual gap, and more wait the longer it is.
        wait = min(max(self.free_at - (time - self.arrived), 0.0) / usual_s, 1e6)
        backlog = int(wait)
        if settings.engine == "simcmc" and not track.falling_back and backlog < 2:
            return Load(self._budget(usual_s / max(wait / _USUAL_WAIT, 1.0)), backlog)
        return Load(self._budget(_FIXED_SHARE * (min(recent_s, usual_s) if backlog else usual_s)), backlog)

    def _budget(self, gap_s: float) -> int:
        return max(int(min(self.rate * gap_s, 2**40)), 1)

    def arrive(self, time: float) -> None:
        """Note that a bearing with a new time was taken.

        `free_at` counts from the latest arrival, which keeps its precision at Unix times.
        """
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


class _Replay:
    """Many tracks, whose finals come out in time order. `counts` are their bearings to come, if known.

    With a `rate` each track has a processor. With none, every level is filled.
    """

    def __init__(self, idle: IdleTracks, rate: float | None, counts: Counter[str] | None, site: Site) -> None:
        self._idle, self._rate, self._counts, self._site = idle, rate, counts, site
        self._processors: dict[str, PacedProcessor] = {}
        # The tracks that owe a final, each with its time, the longest waiting first.
        self._unfinished: dict[str, tuple[Tracking, float]] = {}
        self._open: set[str] = set()  # Sources of unlabelled targets, which end with their bearings.
        self._votes: defaultdict[str, PlaceVote] = defaultdict(PlaceVote)
        self._finals: list[tuple[float, int, Estimate]] = []
        self._latest_given: dict[str, float] = {}  # By each of the site's sensors, on its own clock.
        self._order, self._latest = itertools.count(), -math.inf

    def take(self, given: Bearing, bearing: Bearing) -> list[Estimate]:
        """Track a bearing as the site corrected it, and return the finals that are then ready.

        When a clock's correction first applies, a few bearings belong before those that have been tracked.
        They take the latest time, which is nearer the truth than their own.
        """
        if self._counts is not None:
            self._counts[bearing.track] -= 1
        is_in_order = given.time >= self._latest_given.get(given.sensor, math.inf)
        if bearing.time < self._latest and is_in_order and self._site.snapshot.revisions:
            bearing = replace(bearing, time=self._latest)
        is_new = self._observe(bearing)
        if given.sensor in self._site.snapshot.sensors:
            self._latest_given[given.sensor] = given.time
        return self.settle(bearing.time) if is_new else []

    def _observe(self, bearing: Bearing) -> bool:
        name, time, unfinished = bearing.track, bearing.time, self._unfinished
        track, track_time = unfinished.get(name) or self._take_out(name)
        processor, is_new = self._processors.get(name), time != track_time
        try:
            if not self._latest <= time < math.inf:
                raise BearingError(
                    "out_of_order",
                    f"time {time!r} does not follow {self._latest!r}; sort the bearings by time",
                )
            if is_new and processor:
                processor.run_until(track, time)
            elif is_new:
                track.work(math.inf)
            track.take_site(self._site.snapshot)
            self._keep(track.observe(bearing, processor.load(track, time) if processor else UNHURRIED))
        except BearingError as error:
            if self._votes[name].is_lost(error):
                log.warning("Warning: track %r starts again, as most of its bearings differ: %s", name, error)
                self._keep(track.end(self._latest))
                unfinished.pop(name, None)
                self._processors.pop(name, None)
                self._idle.put(track.successor())
                return self._observe(bearing)
            if name not in unfinished:
                self._put_away(track)
            raise
        self._votes[name].note_used()
        if is_new:
            if processor:
                processor.arrive(time)
            if track.associates:
                self._open.add(name)
            unfinished.pop(name, None)
            unfinished[name], self._latest = (track, time), time
        return is_new

    def _take_out(self, name: str) -> tuple[Tracking, float | None]:
        track = self._idle.take(name)
        track.promise_order(fills_levels=self._rate is None)
        if self._rate is not None and name not in self._processors:
            self._processors[name] = PacedProcessor(self._rate)
        return track, track.time

    def settle(self, now: float) -> list[Estimate]:
        """Finish the tracks that have come to rest by now, and give up the finals that none can precede."""
        unfinished, finals, ready, waiting_since = self._unfinished, self._finals, [], math.inf
        while unfinished:
            track, time = unfinished[name := next(iter(unfinished))]
            if time >= now or not self._finish(name, track, now):
                waiting_since = time
                break
        for name in sorted(self._open) if now == math.inf else ():
            self._keep(self._end(self._idle.take(name), self._latest))
        while finals and finals[0][0] <= waiting_since:
            ready.append(heapq.heappop(finals)[2])
        return ready

    def _finish(self, name: str, track: Tracking, now: float) -> bool:
        """False if the track is still at work."""
        if processor := self._processors.get(name):
            processor.run_until(track, now)
        else:
            track.work(math.inf)
        if now < math.inf and not track.resting:
            return False
        is_over = now == math.inf or (self._counts is not None and not self._counts[name])
        self._keep(self._end(track) if is_over and name in self._open else track.finish())
        del self._unfinished[name]
        self._put_away(track)
        return True

    def _end(self, source: Tracking, time: float | None = None) -> list[Estimate]:
        finals = source.end(time)
        self._open.discard(source.name)
        report(source)
        return finals

    def _keep(self, estimates: list[Estimate]) -> None:
        for estimate in estimates:
            heapq.heappush(self._finals, (estimate.time, next(self._order), estimate))

    def _put_away(self, track: Tracking) -> None:
        if self._counts is None or self._counts[track.name] or track.name in self._open:
            self._idle.put(track)
        else:
            self._processors.pop(track.name, None)
            self._votes.pop(track.name, None)


def track_bearings(
    bearings: Iterable[Bearing],
    config: Config | None = None,
    *,
    particles: int | None = None,
    rate: float | None = None,
    threads: int = 1,
    on_refused: Callable[[Bearing, BearingError], None] | None = None,
    on_bearing: Callable[[], None] = lambda: None,
    on_site: OnSite = warn_of_changes,
    on_given: Callable[[Bearing], None] = lambda _: None,
) -> Iterator[Estimate]:
    """One final estimate for each track and distinct time, in time order, from bearings in time order.

    The work is `particles` proposals for each time (by default `filter.particles`), or `rate` proposals for
    each track and second of stream time. A bearing that cannot be used goes to `on_refused`, or is raised.

    Bearings that have a length, such as a list, are read twice, so that each track is let go after its last.
    """
    config = unpaced(config or Config(), particles, rate)
    with contextlib.closing(IdleTracks(config, threads)) as idle:
        counts = Counter(bearing.track for bearing in bearings) if isinstance(bearings, Sized) else None
        feed = SiteFeed(config, on_site)
        replay = _Replay(idle, rate, counts, feed.site)
        for given, bearing in feed.corrected(bearings):
            on_bearing()
            on_given(given)
            try:
                finals = replay.take(given, bearing)
            except BearingError as error:
                if on_refused is None:
                    raise
                on_refused(given, error)
                continue
            yield from feed.noted(finals)
        yield from feed.noted(replay.settle(math.inf))
        feed.finish()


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
