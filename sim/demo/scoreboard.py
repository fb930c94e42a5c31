"""The newest estimate of each live track beside its truth, as a table for the terminal."""

import math
import statistics
from collections import OrderedDict

from rich import box
from rich.console import Console, ConsoleOptions, RenderResult
from rich.table import Table
from rich.text import Text

from tracker.messages import Estimate
from tracker.models.ellipse import is_inside
from tracker.views.palette import length
from tracker.views.series import position_width
from tracker.views.truth import State, Truth, nearest

SCORED = 10_000  # The latest estimates that count, so that an endless demo's memory is bounded.
_FULL_WIDTH = 100  # The terminal columns that the whole table needs.
_BARS = "▁▂▃▄▅▆▇█"


class Scoreboard:
    """Not thread-safe: add and draw on one thread."""

    def __init__(self, truth: Truth) -> None:
        self._truths = truth
        self._newest: dict[str, Estimate] = {}
        self._misses: OrderedDict[tuple[str, float], tuple[float, bool] | None] = OrderedDict()

    def add(self, estimate: Estimate) -> None:
        if estimate.status == "ended":
            self._newest.pop(estimate.track, None)
            return
        if estimate.time >= self._newest.get(estimate.track, estimate).time:
            self._newest[estimate.track] = estimate
        if estimate.final:
            self._misses[estimate.track, estimate.time] = self._miss(estimate)
            if len(self._misses) > SCORED:
                self._misses.popitem(last=False)

    def _truth(self, estimate: Estimate) -> State | None:
        found = nearest(self._truths, estimate)
        return found[1] if found else None

    def _miss(self, estimate: Estimate) -> tuple[float, bool] | None:
        if (truth := self._truth(estimate)) is None:
            return None
        offset = truth[0] - estimate.state.x, truth[1] - estimate.state.y
        return math.hypot(*offset), is_inside(estimate.cov, *offset)

    def summary(self) -> str:
        """An estimate with no target near has an endless error, and counts as outside its ellipse."""
        if not self._misses:
            return "No final estimate yet."
        errors_m, inside = zip(*(miss or (math.inf, False) for miss in self._misses.values()), strict=True)
        median_m, astray = statistics.median(errors_m), errors_m.count(math.inf)
        median = length(median_m) if median_m < math.inf else "unknown"
        return (
            f"{len(errors_m):,} estimates: median error {median}; "
            f"the 95% ellipse held the truth in {statistics.fmean(inside):.0%}."
        ) + f" {astray:,} had no target near." * (astray > 0)

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        rows = [self._cells(self._newest[name]) for name in self._newest]
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        optional = ("Time (s)", "Window") if options.max_width < _FULL_WIDTH else ()
        titles = [title for title in (rows[0] if rows else ()) if title not in optional]
        for title in titles:
            table.add_column(title, justify="left" if title == "Track" else "right", no_wrap=True)
        for cells in rows:
            table.add_row(*(cells[title] for title in titles))
        yield from ("", table, "")
        yield Text(self.summary())

    def _cells(self, estimate: Estimate) -> dict[str, Text]:
        state, truth = estimate.state, self._truth(estimate)
        fullest = max([1, *estimate.levels])
        return {
            "Track": Text(estimate.track),
            "Time (s)": Text(f"{estimate.time:7.1f}"),
            "Estimate\nx, y (m)": Text(f"{state.x:4.0f},{state.y:5.0f}"),
            "Truth\nx, y (m)": Text(f"{truth[0]:4.0f},{truth[1]:5.0f}" if truth else ""),
            "Error": Text(f"{math.dist((state.x, state.y), truth[:2]):3.0f} m" if truth else ""),
            "Within\n(95%)": Text(f"±{length(estimate.ellipse.major_m)}", "bright_blue"),
            "MC error\n(95%)": Text(f"±{length(position_width(estimate.mc_interval))}", "dark_orange"),
            "Particles": Text(f"{estimate.particles:,}"),
            "Window": Text("".join(_BARS[7 * count // fullest] for count in estimate.levels[-8:]).rjust(8)),
            "Engine": Text(estimate.engine),
        }
