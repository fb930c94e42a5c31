"""A service's site: it notes finals on the event loop, and solves on another thread."""

import asyncio
import time
from collections.abc import Callable

import msgspec

from tracker.config import Config
from tracker.service.logs import Throttle
from tracker.service.scheduling.track_queue import Turn
from tracker.site.problem import Problem, Solution
from tracker.site.site import Site
from tracker.site.snapshot import Snapshot

_RESTS, _LONGEST_REST_S = 9, 10.0  # While bearings need the processor, solving takes a tenth of the time.


class SiteKeeper:
    """Gives each new snapshot to `use`. If solving fails, the last one stays and tracking goes on."""

    def __init__(self, config: Config, throttle: Throttle, use: Callable[[Snapshot], None]) -> None:
        self.site = Site(config)
        self.solutions = 0
        self.solving_s = 0.0  # Of the processor.
        self._throttle, self._use = throttle, use
        self._due = asyncio.Event()
        self._last_s, self._is_solving = 0.0, False

    @property
    def is_behind(self) -> bool:
        """Whether a solution is due or under way."""
        return self._is_solving or self.site.is_due

    def note(self, turn: Turn) -> None:
        if self.site.learns:
            for estimate, _ in turn.estimates:
                self.site.note(estimate)
            if self.site.is_due:
                self._due.set()

    async def run(self, is_busy: Callable[[], bool]) -> None:
        while True:
            await self._due.wait()
            self._due.clear()
            if self.site.is_due:
                old = self.site.snapshot
                if await self.solve(self.site) and self.site.snapshot is not old:
                    self._use(self.site.snapshot)
                await self.rest(is_busy())

    async def solve(self, site: Site) -> Solution | None:
        """The solution that `site` has taken, if there is one."""
        self._is_solving = True
        try:
            solution, self._last_s = await asyncio.to_thread(_solved, site.problem())
        except Exception as error:
            message = f"The site cannot be solved, so its corrections stay as they are: {error!r}"
            self._throttle.warn("site_failed", message, trace=error)
            return None
        finally:
            self._is_solving = False
        self.solutions, self.solving_s = self.solutions + 1, self.solving_s + self._last_s
        return msgspec.structs.replace(solution, snapshot=site.take(solution))

    async def rest(self, is_busy: bool) -> None:
        await asyncio.sleep(min(_RESTS * self._last_s, _LONGEST_REST_S) if is_busy else 0)


def _solved(problem: Problem) -> tuple[Solution, float]:
    """Its snapshot is as a journal would read it back, so that tracks and their replay agree."""
    started = time.thread_time()
    solution = problem.solve()
    snapshot = msgspec.json.decode(msgspec.json.encode(solution.snapshot), type=Snapshot)
    return msgspec.structs.replace(solution, snapshot=snapshot), time.thread_time() - started
