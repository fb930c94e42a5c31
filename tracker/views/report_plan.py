"""The report's plan view, at equal scale."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from tracker.formats.read.truth import TruthTrack
from tracker.messages import Estimate, Sighting
from tracker.models.frames import project, unproject
from tracker.views import palette
from tracker.views.series import Stretches, legs

ELLIPSES = 14
MAX_NAMED_SENSORS = 24
RECENT_TIMES = 6

Spot = tuple[float, float]


class _Map:
    """Metres unchanged, or longitude and latitude, kept on one side of the antimeridian."""

    def __init__(self, newest: Estimate) -> None:
        self.near_lon = newest.lon

    def degrees(self, lat: float, lon: float) -> Spot:
        assert self.near_lon is not None
        return self.near_lon + math.remainder(lon - self.near_lon, 360), lat

    def centre(self, estimate: Estimate) -> Spot:
        if estimate.lat is None or estimate.lon is None:
            return estimate.state.x, estimate.state.y
        return self.degrees(estimate.lat, estimate.lon)

    def place(self, estimate: Estimate, x: float, y: float) -> Spot:
        origin = estimate.origin
        if origin is None:
            return x, y
        return self.degrees(*unproject((origin.lat, origin.lon), x, y)[0])


class _Degrees(ScalarFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{super().__call__(math.remainder(x, 360), pos)}°"


def draw_plan(
    axes: Axes, parts: Stretches, others: Mapping[str, Sequence[Estimate]], truth: TruthTrack | None
) -> None:
    estimates = list(itertools.chain.from_iterable(parts))
    newest = estimates[-1]
    chart = _Map(newest)
    for name, track in others.items():
        if (track[-1].origin is None) == (newest.origin is None):
            spots = [chart.centre(estimate) for estimate in track]
            axes.plot(
                *zip(*spots, strict=True),
                color=palette.FAINT,
                linewidth=0.6,
                alpha=0.45,
                marker="o",
                markersize=3,
                markevery=[-1],
            )
            _name(axes, name, spots[-1], palette.FAINT)
    _draw_sensors(axes, chart, estimates)
    runs = [[chart.centre(estimate) for estimate in part] for part in legs(parts)]
    for before, after in itertools.pairwise(runs):
        axes.plot(*zip(before[-1], after[0], strict=True), **palette.SILENCE)
    for run in runs:
        axes.plot(
            *zip(*run, strict=True), color=palette.ORANGE, linewidth=1.2, marker="." if len(run) == 1 else ""
        )
    axes.plot(*runs[-1][-1], "o", color=palette.ORANGE, markeredgecolor="white", markersize=8, zorder=5)
    if truth is not None:
        _draw_truth(axes, chart, truth, estimates[0].time, newest.time)
    _draw_ellipses(axes, chart, estimates)
    _draw_bearings(axes, chart, estimates[-RECENT_TIMES:])
    _label_axes(axes, newest)


def _name(axes: Axes, name: str, spot: Spot, colour: str, away_from: Spot | None = None) -> None:
    angle = math.pi if away_from is None else math.atan2(*np.subtract(spot, away_from))
    east, north = round(1.3 * math.sin(angle)), round(1.3 * math.cos(angle))
    side = {"ha": ("center", "left", "right")[east], "va": ("center", "bottom", "top")[north]}
    style: dict[str, Any] = {"textcoords": "offset points", "color": colour, "fontsize": 8, **side}
    note = axes.annotate(palette.label(name), spot, (6 * east, 6 * north), **style)
    note.set(in_layout=False, zorder=7, path_effects=[withStroke(linewidth=2.5, foreground="white")])


def _draw_sensors(axes: Axes, chart: _Map, estimates: list[Estimate]) -> None:
    latest: dict[str, tuple[Estimate, Sighting]] = {
        sighting.sensor: (estimate, sighting) for estimate in estimates for sighting in estimate.bearings
    }
    spots = {name: chart.place(estimate, seen.x, seen.y) for name, (estimate, seen) in latest.items()}
    for name, spot in spots.items():
        axes.plot(*spot, "^", color=palette.MUTED, markersize=7, zorder=4)
        if len(latest) <= MAX_NAMED_SENSORS:
            _name(axes, name, spot, palette.MUTED, tuple(np.mean(list(spots.values()), axis=0)))


def _draw_truth(axes: Axes, chart: _Map, truth: TruthTrack, first: float, last: float) -> None:
    times = [first, *truth.times[(truth.times > first) & (truth.times < last)], last]
    known = [(one, other) for one, other in truth.at(times).tolist() if not math.isnan(one)]
    spots = [chart.degrees(*spot) for spot in known] if truth.geographic else known
    if spots:
        axes.plot(*zip(*spots, strict=True), **palette.TRUTH)
        axes.plot(*spots[-1], "+", color=palette.INK, markersize=9, zorder=6)


def _draw_ellipses(axes: Axes, chart: _Map, estimates: list[Estimate]) -> None:
    """A few, evenly spread. Only the last sets the view: a track's first ellipses can be vast."""
    turn = np.linspace(0, math.tau, 73)
    for index in sorted({*np.linspace(0, len(estimates) - 1, ELLIPSES + 1).astype(int)[1:].tolist()}):
        estimate = estimates[index]
        state, ellipse = estimate.state, estimate.ellipse
        # As complex numbers north is real and east imaginary, so angles run clockwise from north.
        ring = ellipse.major_m * np.cos(turn) + 1j * ellipse.minor_m * np.sin(turn)
        ring *= np.exp(1j * math.radians(ellipse.angle_deg))
        spots = [chart.place(estimate, state.x + point.imag, state.y + point.real) for point in ring]
        last = index == len(estimates) - 1
        patch = Polygon(
            spots,
            facecolor=(palette.BLUE, 0.25 if last else 0.03),
            edgecolor=(palette.BLUE, 1 if last else 0.4),
            linewidth=0.8,
        )
        (axes.add_patch if last else axes.add_artist)(patch)


def _draw_bearings(axes: Axes, chart: _Map, recent: list[Estimate]) -> None:
    for estimate in recent:
        for sighting in estimate.bearings:
            reach = 1.2 * math.hypot(estimate.state.x - sighting.x, estimate.state.y - sighting.y)
            angle = math.radians(sighting.bearing_deg)
            ends = [
                chart.place(estimate, sighting.x + far * math.sin(angle), sighting.y + far * math.cos(angle))
                for far in (0.0, reach)
            ]
            axes.plot(*ends[0], "^", color=palette.FAINT, markersize=4)
            colour = palette.PURPLE if sighting.outlier else palette.FAINT
            axes.add_artist(
                Line2D(
                    *zip(*ends, strict=True),
                    color=colour,
                    linestyle=":" if sighting.outlier else "-",
                    linewidth=0.6,
                    zorder=1,
                )
            )


def _label_axes(axes: Axes, newest: Estimate) -> None:
    # Room for the sensors' names. A margin would not do, since the equal scale may take it back.
    axes.update_datalim(axes.dataLim.expanded(1.22, 1.1).get_points())
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    if newest.lat is None:
        axes.set(xlabel="East (m)", ylabel="North (m)")
        axes.set_aspect(1, adjustable="datalim")
        return
    lat = min(abs(newest.lat), 89.9)
    east_m, north_m = (math.hypot(*project((lat, 0), end)[:2]) for end in ((lat, 1e-3), (lat + 1e-3, 0)))
    axes.set(xlabel="Longitude", ylabel="Latitude")
    axes.set_aspect(north_m / east_m, adjustable="datalim")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(_Degrees())
