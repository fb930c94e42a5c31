"""Learn the site from a recording as it is tracked, and correct its bearings on their way in."""

import heapq
import itertools
import logging
import math
from collections.abc import Callable, Iterable, Iterator

from tracker.config import Config
from tracker.messages import Bearing, Estimate
from tracker.site.site import Site
from tracker.site.snapshot import Snapshot, changes

log = logging.getLogger(__name__)

OnSite = Callable[[Snapshot, Snapshot], None]
"""Is given the old snapshot and the new."""


def warn_of_changes(old: Snapshot, new: Snapshot) -> None:
    for change in changes(old, new):
        log.warning("Warning: at time %.10g: %s", new.time, change.message)


class SiteFeed:
    """It solves as soon as a solution is due, so the result depends on the bearings alone."""

    def __init__(self, config: Config, on_site: OnSite) -> None:
        self.site, self._on_site = Site(config), on_site
        self._waiting: list[tuple[float, int, Bearing, Bearing]] = []
        self._order, self._lead_s = itertools.count(), 0.0

    def corrected(self, bearings: Iterable[Bearing]) -> Iterator[tuple[Bearing, Bearing]]:
        """Each as given and as corrected by the newest snapshot, in the order of the corrected times.

        Bearings wait for as long as any clock is ahead.
        """
        for given in bearings:
            own = self.site.snapshot.corrected(given)
            if not (self._waiting or self._lead_s or own.time > given.time) or not math.isfinite(own.time):
                yield given, own
                continue
            heapq.heappush(self._waiting, (own.time, next(self._order), given, own))
            while self._waiting and self._waiting[0][0] <= given.time - self._lead_s:
                yield heapq.heappop(self._waiting)[2:]
        while self._waiting:
            yield heapq.heappop(self._waiting)[2:]

    def noted(self, finals: list[Estimate]) -> list[Estimate]:
        if not (finals and (site := self.site).learns):
            return finals
        for final in finals:
            site.note(final)
        if site.is_due:
            self.solve()
        return finals

    def finish(self) -> None:
        """Use what has been noted since the last solution."""
        if self.site.learns:
            self.solve()

    def solve(self) -> None:
        old = self.site.snapshot
        if (new := self.site.take(self.site.problem().solve())) is not old:
            again = ((number, given, new.corrected(given)) for _, number, given, _ in self._waiting)
            self._waiting = sorted((own.time, number, given, own) for number, given, own in again)
            self._lead_s = new.lead_s
            self._on_site(old, new)
