"""The report's plan view, at equal scale."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from tracker.formats.read.truth import TruthTrack
from tracker.messages import Estimate
from tracker.views import palette, plan
from tracker.views.plan import Spot
from tracker.views.series import Stretches, legs

ELLIPSES = 14  # Enough to show how the uncertainty changed, without hiding the track.
RECENT_TIMES = 6  # A page of paper cannot fade older lines of bearing, so it shows few.

Chart = Callable[[Iterable[Spot]], list[Spot]]
"""Keeps the longitudes of spots on one side of the antimeridian."""


class _Degrees(ScalarFormatter):
    """Ticks that read as longitudes again where the axis runs past 180 degrees."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{super().__call__(math.remainder(x, 360), pos)}°"


def draw_plan(
    axes: Axes, parts: Stretches, others: Mapping[str, Sequence[Estimate]], truth: TruthTrack | None
) -> None:
    estimates = list(itertools.chain.from_iterable(parts))
    newest = estimates[-1]
    near = plan.centre(newest)[0]

    def chart(spots: Iterable[Spot]) -> list[Spot]:
        return [(near + math.remainder(x - near, 360) if newest.origin else x, y) for x, y in spots]

    for name, track in others.items():
        if (track[-1].origin is None) == (newest.origin is None):
            spots = chart(map(plan.centre, track))
            style: dict[str, Any] = {"linewidth": 0.6, "alpha": 0.45, "markersize": 3, "markevery": [-1]}
            axes.plot(*zip(*spots, strict=True), "o-", color=palette.FAINT, **style)
            _name(axes, name, spots[-1], palette.FAINT)
    _draw_sensors(axes, chart, estimates)
    runs = [chart(map(plan.centre, part)) for part in legs(parts)]
    for before, after in itertools.pairwise(runs):
        axes.plot(*zip(before[-1], after[0], strict=True), **palette.SILENCE)
    for run in runs:
        axes.plot(*zip(*run, strict=True), "." if len(run) == 1 else "-", color=palette.ORANGE, linewidth=1.2)
    axes.plot(*runs[-1][-1], "o", color=palette.ORANGE, markeredgecolor="white", markersize=8, zorder=5)
    if truth is not None:
        _draw_truth(axes, chart, truth, estimates[0].time, newest)
    _draw_ellipses(axes, chart, estimates)
    _draw_bearings(axes, chart, estimates[-RECENT_TIMES:])
    _label_axes(axes, newest)


def _name(axes: Axes, name: str, spot: Spot, colour: str, away_from: Spot | None = None) -> None:
    angle = math.pi if away_from is None else math.atan2(*np.subtract(spot, away_from))
    east, north = round(1.3 * math.sin(angle)), round(1.3 * math.cos(angle))
    side = {"ha": ("center", "left", "right")[east], "va": ("center", "bottom", "top")[north]}
    style: dict[str, Any] = {"textcoords": "offset points", "color": colour, "fontsize": 8, **side}
    note = axes.annotate(palette.label(name), (spot[0], spot[1]), (6 * east, 6 * north), **style)
    note.set(in_layout=False, zorder=7, path_effects=[withStroke(linewidth=2.5, foreground="white")])


def _draw_sensors(axes: Axes, chart: Chart, estimates: list[Estimate]) -> None:
    latest = dict(plan.sensors(estimates))
    spots = chart(latest.values())
    for name, spot in zip(latest, spots, strict=True):
        axes.plot(*spot, "^", color=palette.MUTED, markersize=7, zorder=4)
        if len(latest) <= plan.MAX_SENSORS:
            _name(axes, name, spot, palette.MUTED, tuple(np.mean(spots, axis=0)))


def _draw_truth(axes: Axes, chart: Chart, truth: TruthTrack, first: float, newest: Estimate) -> None:
    times = np.array([first, *truth.times[(truth.times > first) & (truth.times < newest.time)], newest.time])
    points = truth.at(times)[:, ::-1] if newest.origin else truth.in_frame(times, None)
    if spots := chart(spot for spot in points.tolist() if not math.isnan(spot[0])):
        axes.plot(*zip(*spots, strict=True), **palette.TRUTH)
        axes.plot(*spots[-1], "+", color=palette.INK, markersize=9, zorder=6)


def _draw_ellipses(axes: Axes, chart: Chart, estimates: list[Estimate]) -> None:
    """A few, evenly spread. Only the last sets the view: a track's first ellipses can be vast."""
    for index in sorted({*np.linspace(0, len(estimates) - 1, ELLIPSES + 1).astype(int)[1:].tolist()}):
        last = index == len(estimates) - 1
        fill, edge = (palette.BLUE, 0.25 if last else 0.03), (palette.BLUE, 1 if last else 0.4)
        patch = Polygon(chart(plan.ring(estimates[index])), facecolor=fill, edgecolor=edge, linewidth=0.8)
        (axes.add_patch if last else axes.add_artist)(patch)


def _draw_bearings(axes: Axes, chart: Chart, recent: list[Estimate]) -> None:
    for ray in itertools.chain.from_iterable(map(plan.rays, recent)):
        ends = chart(ray.ends)
        axes.plot(*ends[0], "^", color=palette.FAINT, markersize=4)
        line = Line2D(*zip(*ends, strict=True), linestyle=":" if ray.outlier else "-", lw=0.6, zorder=1)
        line.set_color(palette.PURPLE if ray.outlier else palette.FAINT)
        axes.add_artist(line)


def _label_axes(axes: Axes, newest: Estimate) -> None:
    # Room for the sensors' names. A margin would not do, since the equal scale may take it back.
    axes.update_datalim(axes.dataLim.expanded(1.22, 1.1).get_points())
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    east_m, north_m = plan.unit_m(newest)
    axes.set_aspect(north_m / east_m, adjustable="datalim")
    if newest.origin is None:
        axes.set(xlabel="East (m)", ylabel="North (m)")
        return
    axes.set(xlabel="Longitude", ylabel="Latitude")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(_Degrees())
