"""The report's panels over time."""

import itertools
import math
from collections.abc import Callable, Sequence
from datetime import UTC

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import (
    EngFormatter,
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    MultipleLocator,
    NullLocator,
)
from numpy.typing import ArrayLike, NDArray

from tracker.formats.write.places import utc_text
from tracker.messages import Estimate
from tracker.views import palette, series

MAX_SENSOR_KEYS = 6  # As many as fit in one row beside the panel's title.
SENSOR_MARKS = list(
    zip("osD^v<", ("#1f6fc5", "#d9620a", "#0b7d62", "#a8478f", "#1a2230", "#c9a400"), strict=True)
)


class Panels:
    """Draws one track on axes that share its time."""

    def __init__(self, parts: series.Stretches) -> None:
        self._parts = parts
        self._estimates = list(itertools.chain.from_iterable(parts))
        self._first, self._last = self._estimates[0].time, self._estimates[-1].time
        self._calendar = bool(utc_text(self._first) and utc_text(self._last))
        self._margin_s = max(self._last - self._first, 1.0) / 500

    def bands(
        self, axes: Axes, title: str, rows: list[list[series.Row]], truth: ArrayLike | None = None
    ) -> None:
        for part in rows:
            # Each stretch is a little widened, so that a lone bearing still shows its band.
            times, value, low, high, error, _ = np.array([part[0], *part, part[-1]]).T
            when = self._when(self._widened(times))
            axes.fill_between(when, low, high, **palette.BAND)
            axes.fill_between(
                when, value - error, value + error, color=palette.ORANGE, linewidth=1, zorder=2.1
            )
        for before, after in itertools.pairwise(rows):
            if title != "Course" or abs(before[-1].value - after[0].value) <= 180:
                ends = self._when([before[-1].time, after[0].time])
                axes.plot(ends, [before[-1].value, after[0].value], **palette.SILENCE)
        least, most = series.extent(list(itertools.chain.from_iterable(rows)))
        if truth is not None:
            times, values = np.asarray(truth)
            axes.plot(self._when(times), values, **palette.TRUTH, zorder=2.2)
            least, most = np.nanmin([least, *values]), np.nanmax([most, *values])
        room = 0.05 * (most - least) or 0.5
        axes.set_ylim(least - room, most + room)
        axes.set_ylabel(title)

    def motion(self, speed: Axes, course: Axes) -> None:
        if any(estimate.bands.speed[1] > 0 for estimate in self._estimates):
            self._speed(speed)
            self._course(course)
        else:
            _note(speed, "No speed: the target is modelled as still.")
            _note(course, "No course.")

    def _speed(self, axes: Axes) -> None:
        self.bands(axes, "Speed (m/s)", series.speed(self._parts))
        axes.set_ylim(bottom=max(0.0, axes.get_ylim()[0]))

    def _course(self, axes: Axes) -> None:
        rows = series.course(self._parts)
        self.bands(axes, "Course", rows)
        (low, high), middle = axes.get_ylim(), rows[0][0].near
        low, high = axes.set_ylim(max(low, middle - 180), min(high, middle + 180))
        steps = (step for step in (1, 2, 5, 10, 30, 45, 90, 180) if (high - low) / step < 6)
        axes.yaxis.set_major_locator(MultipleLocator(next(steps, 270 * math.ceil((high - low) / 1620))))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(value) % 360:03d}°"))

    def monte_carlo_error(self, axes: Axes) -> None:
        self._line(axes, lambda estimate: series.position_width(estimate.bands), palette.BLUE)
        self._line(axes, lambda estimate: series.position_width(estimate.mc_interval), palette.ORANGE)
        axes.set_title("Monte Carlo error of the position (orange) beside the posterior's spread (blue)")
        _length_axis(axes, "95% half-width")

    def misses(self, axes: Axes, misses: Sequence[tuple[float, float, bool]]) -> None:
        """Each is a time, the distance from the truth, and whether the ellipse held it."""
        self._line(axes, lambda estimate: estimate.ellipse.major_m, palette.BLUE)
        for inside, marker, colour, name in (
            (True, ".", palette.INK, "inside"),
            (False, "x", palette.PURPLE, "outside"),
        ):
            times, errors_m = np.array([miss[:2] for miss in misses if miss[2] == inside]).reshape(-1, 2).T
            size = self._dot_size() * (1 if inside else 1.3)
            axes.plot(
                self._when(times),
                errors_m,
                marker,
                color=colour,
                markersize=size,
                markeredgewidth=0.6,
                label=f"{name} it",
            )
        axes.set_title("Distance from the truth, and the ellipse's reach (blue)")
        _length_axis(axes, "Error")
        _key(axes)

    def particles(self, axes: Axes) -> None:
        times, counts = np.array([(one.time, one.particles) for one in self._estimates]).T
        axes.plot(self._when(times), counts, ".", color=palette.MUTED, markersize=self._dot_size())
        axes.set_title("Particles at each observation time")
        axes.set_ylim(0, 1.1 * counts.max() + 1)
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))

    def residuals(self, axes: Axes) -> None:
        heard: dict[str, list[tuple[float, float]]] = {}
        for estimate in self._estimates:
            for sighting in estimate.bearings:
                heard.setdefault(sighting.sensor, []).append((estimate.time, sighting.residual_deg))
        axes.set_title("Residuals")
        if not heard:
            _note(axes, "These estimates hold no bearings. JSON Lines keeps them; CSV does not.")
            return
        sizes = [abs(residual) for pairs in heard.values() for _, residual in pairs]
        limit = min(180.0, 2.5 * float(np.quantile(sizes, 0.85))) or 1.0
        named = len(heard) <= MAX_SENSOR_KEYS
        marks = SENSOR_MARKS if named else itertools.repeat(("o", palette.MUTED))
        lines = []
        for name, (marker, colour) in zip(sorted(heard), marks, strict=False):
            times, residuals = np.array(heard[name]).T
            lines += axes.plot(
                self._when(times),
                residuals.clip(-limit, limit),
                marker,
                color=colour,
                markersize=0.8 * self._dot_size(),
                markeredgewidth=0,
            )
        axes.set_ylim(-1.08 * limit, 1.08 * limit)
        axes.set_ylabel("Degrees, clipped")
        if named:
            _key(axes, lines, [palette.label(name)[:12] for name in sorted(heard)])

    def finish(self, column: Sequence[Axes]) -> None:
        """Shade the fallback's stretches, and label the time on the lowest of `column`."""
        limits = self._when([self._first - 3 * self._margin_s, self._last + 3 * self._margin_s])
        for axes in column:
            for run in series.fallbacks(self._parts):
                axes.axvspan(*self._when(self._widened(run)), **palette.FALLBACK, zorder=0)
            axes.set_xlim(*limits)
            axes.tick_params(labelbottom=axes is column[-1])
            if self._calendar:
                axes.xaxis.set_major_locator(AutoDateLocator(UTC, minticks=3, maxticks=9))
        if self._calendar:
            dates = ConciseDateFormatter(column[-1].xaxis.get_major_locator(), UTC, show_offset=False)
            column[-1].xaxis.set_major_formatter(dates)
        column[-1].set_xlabel("Time (UTC)" if self._calendar else "Time (s)")

    def _when(self, times: ArrayLike) -> NDArray[np.generic]:
        seconds = np.asarray(times, dtype=np.float64)
        return (seconds * 1e6).astype("datetime64[us]") if self._calendar else seconds

    def _widened(self, times: ArrayLike) -> NDArray[np.float64]:
        wide = np.array(times, dtype=np.float64)
        wide[[0, -1]] += [-self._margin_s, self._margin_s]
        return wide

    def _line(self, axes: Axes, size: Callable[[Estimate], float], colour: str) -> None:
        for part in self._parts:
            times, sizes = np.array([(one.time, size(one)) for one in (part[0], *part, part[-1])]).T
            axes.plot(self._when(self._widened(times)), sizes, color=colour, linewidth=1)

    def _dot_size(self) -> float:
        return 5.0 if len(self._estimates) < 100 else 2.8


def _note(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=palette.MUTED)
    axes.set_yticks([])
    axes.grid(False)


def _length_axis(axes: Axes, title: str) -> None:
    if axes.dataLim.ymax > 0:
        axes.set_yscale("log", nonpositive="mask")
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1,) if high / low > 100 else (1, 2, 5), numticks=8))
        axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: palette.length(value)))
    axes.set_ylabel(title)


def _key(axes: Axes, *entries: Sequence[object]) -> None:
    """A legend in one row, opposite the title."""
    key = axes.legend(
        *entries,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=MAX_SENSOR_KEYS,
        borderaxespad=0,
        handletextpad=0,
        columnspacing=0.6,
        markerscale=1.5,
    )
    key.set_in_layout(False)
