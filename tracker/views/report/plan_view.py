"""The report's plan view, at equal scale."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from tracker.formats.read.truth import TruthTrack
from tracker.messages import Estimate
from tracker.views import palette, plan, series
from tracker.views.plan import Spot
from tracker.views.report.time_axis import TimeAxis

# Plasma's ends are left off: the darkest is the truth's colour, and the lightest is lost on white.
_BY_TIME = ListedColormap(matplotlib.colormaps["plasma"](np.linspace(0.08, 0.88, 256)))


class _Degrees(ScalarFormatter):
    """Ticks that read as longitudes again where the axis runs past 180 degrees."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{super().__call__(math.remainder(x, 360), pos)}°"


class PlanView:
    """Draws in the frame of one estimate, `home`. What is drawn sets the view, unless it says otherwise."""

    def __init__(self, axes: Axes, home: Estimate) -> None:
        self.axes, self._home = axes, home
        self._on_globe = plan.is_on_globe(home)

    def chart(self, spots: Iterable[Spot]) -> list[Spot]:
        """Keeps longitudes on one side of the antimeridian."""
        near = plan.centre(self._home)[0]
        return [(near + math.remainder(x - near, 360) if self._on_globe else x, y) for x, y in spots]

    def centres(self, estimates: Iterable[Estimate]) -> list[Spot]:
        return self.chart(map(plan.centre, estimates))

    def line(self, spots: Sequence[Spot], *, in_view: bool = True, **style: Any) -> None:
        if spots:
            line = Line2D(*zip(*spots, strict=True), **style)
            (self.axes.add_line if in_view else self.axes.add_artist)(line)

    def points(self, spots: Sequence[Spot], marker: str, colour: Any, **style: Any) -> None:
        self.line(spots, marker=marker, color=colour, linestyle="", **style)

    def name(self, name: str, spot: Spot, colour: Any, away_from: Spot | None = None) -> None:
        angle = math.pi if away_from is None else math.atan2(*np.subtract(spot, away_from))
        east, north = round(1.3 * math.sin(angle)), round(1.3 * math.cos(angle))
        side = {"ha": ("center", "left", "right")[east], "va": ("center", "bottom", "top")[north]}
        style: dict[str, Any] = {"textcoords": "offset points", "color": colour, "fontsize": 8, **side}
        note = self.axes.annotate(palette.label(name), (spot[0], spot[1]), (6 * east, 6 * north), **style)
        note.set(in_layout=False, zorder=7, path_effects=[withStroke(linewidth=2.5, foreground="white")])

    def path(self, parts: series.Stretches, colour: str | ScalarMappable, width: float = 1.2) -> None:
        """A line through the estimates, which is only dotted across a silence or a jump."""
        legs = series.legs(parts)
        runs = [self.centres(leg) for leg in legs]
        jumps = [(before[-1], after[0]) for before, after in itertools.pairwise(runs)]
        self.axes.add_collection(LineCollection(jumps, **palette.SILENCE))

        def colours(estimates: list[Estimate]) -> Any:
            times = np.array([one.time for one in estimates])
            return colour if isinstance(colour, str) else colour.to_rgba(times)

        if lone := [leg[0] for leg in legs if len(leg) == 1]:
            east, north = np.transpose(self.centres(lone))
            self.axes.scatter(east, north, s=9, color=colours(lone), linewidths=0)
        steps = [step for run in runs for step in itertools.pairwise(run)]
        ends = [one for leg in legs for one in leg[1:]]
        self.axes.add_collection(LineCollection(steps, colors=colours(ends), lw=width, capstyle="round"))

    def unranged(self, estimates: Iterable[Estimate]) -> None:
        self.line(self.centres(estimates), in_view=False, **palette.NO_RANGE)

    def ellipse(self, estimate: Estimate, colour: Any, fill: float, edge: float, *, in_view: bool) -> None:
        ring = self.chart(plan.ring(estimate))
        patch = Polygon(ring, facecolor=(colour, fill), edgecolor=(colour, edge), linewidth=0.8)
        (self.axes.add_patch if in_view else self.axes.add_artist)(patch)

    def mode(self, estimate: Estimate, colour: Any) -> None:
        if estimate.mode is not None:
            spots = self.chart(plan.spots(estimate, (estimate.mode.x, estimate.mode.y)))
            self.points(spots, "x", colour, markersize=5, zorder=5, in_view=False)

    def sensors(self, estimates: Sequence[Estimate]) -> None:
        """Each where it was last heard."""
        latest = dict(plan.sensors(estimates))
        spots = self.chart(latest.values())
        self.points(spots, "^", palette.MUTED, markersize=7, zorder=4)
        for name, spot in zip(latest, spots, strict=True) if len(latest) <= plan.MAX_SENSORS else ():
            if name != "default":
                self.name(name, spot, palette.MUTED, tuple(np.mean(spots, axis=0)))

    def bearings(self, rays: Iterable[plan.Ray], *, lines: bool = True) -> None:
        """Each line of bearing, from a mark at its sensor."""
        charted = [(self.chart(ray.ends), ray.outlier) for ray in rays]
        self.points([ends[0] for ends, _ in charted], "^", palette.FAINT, markersize=4)
        for ends, outlier in charted if lines else ():
            colour, dashes = (palette.PURPLE, ":") if outlier else (palette.FAINT, "-")
            self.line(ends, in_view=False, color=colour, linestyle=dashes, linewidth=0.6, zorder=1)

    def truth(self, truth: TruthTrack, estimates: Sequence[Estimate], *, faint: bool = False) -> list[Spot]:
        """Its path while these estimates last, and a cross at its end unless it is `faint`."""
        first, last = estimates[0].time, estimates[-1].time
        times = np.array([first, *truth.times[(truth.times > first) & (truth.times < last)], last])
        if self._on_globe:
            points = truth.at(times)[:, ::-1]
        else:
            points = (
                np.array([truth.beside(one) for one in estimates]) if truth.geographic else truth.at(times)
            )
        spots = self.chart(spot for spot in points.tolist() if not math.isnan(spot[0]))
        self.line(spots, **palette.TRUTH, alpha=0.35 if faint else 1, zorder=1.5)
        self.points([] if faint else spots[-1:], "+", palette.INK, markersize=9, zorder=6)
        return spots

    def finish(self) -> None:
        axes = self.axes
        # Room for the sensors' names. A margin would not do, since the equal scale may take it back.
        axes.update_datalim(axes.dataLim.expanded(1.22, 1.1).get_points())
        axes.autoscale_view()
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        east_m, north_m = plan.unit_m(self._home)
        axes.set_aspect(north_m / east_m, adjustable="datalim")
        if not self._on_globe:
            axes.set(xlabel="East (m)", ylabel="North (m)")
            return
        axes.set(xlabel="Longitude", ylabel="Latitude")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(_Degrees())


def time_colours(plans: Sequence[Axes], estimates: Sequence[Estimate]) -> ScalarMappable:
    """A colour for each time, explained by a bar under the plans. `estimates` are in time order."""
    clock = TimeAxis(estimates[0].time, estimates[-1].time)
    shown = ScalarMappable(Normalize(*clock.at([clock.first, clock.last])), _BY_TIME)
    bar = plans[0].figure.colorbar(shown, ax=list(plans), location="bottom", aspect=60, pad=0.015)
    bar.ax.spines["outline"].set_visible(False)
    clock.label(bar.ax)
    return ScalarMappable(Normalize(clock.first, clock.last), _BY_TIME)
