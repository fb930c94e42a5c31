"""The report's panels over time."""

import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import (
    EngFormatter,
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    MultipleLocator,
    NullLocator,
)
from numpy.typing import ArrayLike, NDArray

from tracker.messages import Estimate
from tracker.views import palette, series
from tracker.views.report.time_axis import TimeAxis

MAX_SENSOR_KEYS = 6  # As many as fit in one row beside the panel's title.
SENSOR_MARKS = list(
    zip("osD^v<", ("#1f6fc5", "#d9620a", "#0b7d62", "#a8478f", "#1a2230", "#c9a400"), strict=True)
)
_FEW = 40  # Up to this many estimates, each gets a dot on its line.


class Panels:
    """Draws one track on axes that share its time. Only `parts` set the axes; `apart` is drawn if it fits."""

    def __init__(self, parts: series.Stretches, apart: series.Stretches) -> None:
        self._parts, self._apart = parts, apart
        self._estimates = sorted(itertools.chain(*parts, *apart), key=lambda estimate: estimate.time)
        self._clock = TimeAxis(self._estimates[0].time, self._estimates[-1].time)

    def position(self, axes: Axes, title: str, axis: str, truth: ArrayLike | None) -> None:
        """`axis` is x, y or z, and `truth` a row of times above a row of values."""
        self._bands(axes, title, series.position(self._parts, axis), truth)
        if apart := list(itertools.chain(*series.position(self._apart, axis))):
            times, values = np.array(apart).T[:2]
            axes.plot(self._clock.at(times), values, **palette.NO_RANGE)

    def speed(self, axes: Axes) -> None:
        self._bands(axes, "Speed (m/s)", series.speed(self._parts))
        axes.set_ylim(bottom=max(0.0, axes.get_ylim()[0]))

    def course(self, axes: Axes) -> None:
        rows = series.course(self._parts)
        self._bands(axes, "Course", rows)
        (low, high), middle = axes.get_ylim(), rows[0][0].near
        low, high = axes.set_ylim(max(low, middle - 180), min(high, middle + 180))
        step = next(step for step in (1, 2, 5, 10, 30, 45, 90) if (high - low) / step < 6)
        axes.yaxis.set_major_locator(MultipleLocator(step))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(value) % 360:03d}°"))

    def monte_carlo_error(self, axes: Axes) -> None:
        self._line(axes, lambda estimate: series.position_width(estimate.bands), palette.BLUE)
        self._line(axes, lambda estimate: series.position_width(estimate.mc_interval), palette.GREEN)
        axes.set_title("Monte Carlo error of the position (green) beside the posterior's spread (blue)")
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
                self._clock.at(times),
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
        axes.plot(self._clock.at(times), counts, ".", color=palette.MUTED, markersize=self._dot_size())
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
        counted = [seen.residual_deg for one in itertools.chain(*self._parts) for seen in one.bearings]
        sizes = np.abs(counted or [residual for pairs in heard.values() for _, residual in pairs])
        limit = min(180.0, 2.5 * float(np.quantile(sizes, 0.85))) or 1.0
        named = len(heard) <= MAX_SENSOR_KEYS
        marks = SENSOR_MARKS if named else itertools.repeat(("o", palette.MUTED))
        lines = []
        for name, (marker, colour) in zip(sorted(heard), marks, strict=False):
            times, residuals = np.array(heard[name]).T
            lines += axes.plot(
                self._clock.at(times),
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
        """Shade where the fallback ran or there was no range, and label the time under `column`."""
        fallbacks = series.fallbacks(series.stretches(self._estimates))
        unranged = [(part[0].time, part[-1].time) for part in self._apart]
        for runs, style in ((fallbacks, palette.FALLBACK), (unranged, palette.NO_RANGE_SPAN)):
            bars = [(start, end - start) for start, end in map(self._clock.widened, runs)]
            for axes in column if bars else ():
                limits = axes.get_ylim()
                axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform(), **style, zorder=0)
                axes.set_ylim(limits)
        self._clock.share(column)

    def _bands(
        self, axes: Axes, title: str, rows: list[list[series.Row]], truth: ArrayLike | None = None
    ) -> None:
        when, value, low, high, error, _ = self._joined(rows)
        axes.fill_between(when, low, high, **palette.BAND)
        axes.fill_between(when, value - error, value + error, **palette.MONTE_CARLO, zorder=2.05)
        axes.plot(when, value, color=palette.ORANGE, linewidth=0.9, zorder=2.1)
        if len(self._estimates) <= _FEW:
            times, values = np.array(list(itertools.chain(*rows))).T[:2]
            axes.plot(self._clock.at(times), values, ".", color=palette.ORANGE, markersize=6)
        gaps = [
            (before[-1][:2], after[0][:2], (np.nan, np.nan))
            for before, after in itertools.pairwise(rows)
            if title != "Course" or abs(before[-1].value - after[0].value) <= 180
        ]
        times, values = np.reshape(gaps, (-1, 2)).T
        axes.plot(self._clock.at(times), values, **palette.SILENCE)
        least, most = series.extent(list(itertools.chain(*rows)))
        if truth is not None:
            times, values = np.asarray(truth)
            axes.plot(self._clock.at(times), values, **palette.TRUTH, zorder=2.2)
            least, most = np.nanmin([least, *values]), np.nanmax([most, *values])
        room = 0.05 * (most - least) or 0.5
        axes.set_ylim(least - room, most + room)
        axes.set_ylabel(title)

    def _joined(self, parts: Iterable[Sequence[Sequence[float]]]) -> NDArray[np.float64]:
        """The columns of rows that start with a time, with NaN between the parts, where a line breaks."""
        pieces = []
        for part in parts:
            # Each stretch is a little widened, so that a lone bearing still shows its band.
            piece = np.array([part[0], *part, part[-1]])
            piece[:, 0] = self._clock.widened(piece[:, 0])
            pieces += [piece, np.full_like(piece[:1], np.nan)]
        return np.concatenate(pieces[:-1]).T

    def _line(self, axes: Axes, size: Callable[[Estimate], float], colour: str) -> None:
        rows = ([(one.time, size(one)) for one in part] for part in self._parts)
        axes.plot(*self._joined(rows), color=colour, linewidth=1)

    def _dot_size(self) -> float:
        return 5.0 if len(self._estimates) < 100 else 2.8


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
