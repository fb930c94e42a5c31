"""One track's story: where it went, or for a still target where it is, and how sure that is."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from msgspec.structs import replace

from tracker.formats.read.truth import TruthTrack
from tracker.messages import Estimate
from tracker.scoring.labelled import score_by_name
from tracker.views import palette, plan, series
from tracker.views.report import words
from tracker.views.report.fixes import draw_bearing_table
from tracker.views.report.panels import Panels
from tracker.views.report.plan_view import PlanView, time_colours
from tracker.views.report.sheet import Sheet, mark, new_sheet

ELLIPSES = 14  # Enough to show how the uncertainty changed, without hiding the track.
RECENT_TIMES = 6  # A page of paper cannot fade older lines of bearing, so a moving target shows few.
STILL_TIMES = 40  # A still target's bearings never grow old, but more lines than this hide their crossing.
LONG_TRACK = 100  # Estimates. A shorter track seldom crosses itself, and is easy to follow in one colour.
_MOST_NAMED = 10  # Tracks. More names would cover the one that is drawn.
_FEWEST_FOR_PANELS = 4  # Fewer estimates than this make no curve.
_STAYED_SHARE = 0.9  # 95% ellipses miss now and then, so not every estimate need agree with the last.

Panel = Callable[[Axes], None]


def report_figure(tracks: Mapping[str, Sequence[Estimate]], name: str, truth: TruthTrack | None) -> Figure:
    """The track called `name` in full, and the others in the plan view. Each is in time order."""
    estimates = tracks[name]
    parts, apart = series.by_range(series.stretches(estimates))
    still = is_still(list(itertools.chain(*parts)))
    has_panels = sum(map(len, parts)) >= _FEWEST_FOR_PANELS
    if (still or not has_panels) and parts[-1][-1] is not estimates[-1]:
        # The last estimate has used every bearing, so here it is the answer even if it is flagged.
        parts, apart = [*parts, [estimates[-1]]], list(filter(None, [*apart[:-1], apart[-1][:-1]]))
    counted = list(itertools.chain(*parts))
    figure = new_sheet(10 if has_panels and not still else 8.5)
    if has_panels:
        axes = _draw_panels(figure, Panels(parts, apart), estimates, counted, truth, still)
    elif any(one.bearings for one in estimates):
        axes, table = figure.subplots(1, 2, width_ratios=(1.5, 1))
        draw_bearing_table(table, estimates, counted[-1] if still else None)
    else:
        axes = figure.add_subplot()

    view = PlanView(axes, counted[-1])
    for other, track in tracks.items():
        if other != name and plan.is_on_globe(track[-1]) == plan.is_on_globe(counted[-1]):
            spots = view.centres(filter(series.has_range, track))
            view.line(spots, color=palette.FAINT, linewidth=0.6, alpha=0.45, marker="o", ms=3, markevery=[-1])
            for spot in spots[-1:] if len(tracks) <= _MOST_NAMED else ():
                view.name(other, spot, palette.FAINT)
    view.sensors(estimates)
    view.unranged(itertools.chain(*apart))
    (_draw_fix if still else _draw_path)(view, estimates, parts)
    view.ellipse(counted[-1], palette.BLUE, 0.25, 1, in_view=True)
    view.points(view.centres(counted[-1:]), "o", palette.ORANGE, mec="white", markersize=8, zorder=5)
    if truth is not None:
        view.truth(truth, estimates)
    view.finish()

    title = f"{'Still target' if still else 'Track'} “{palette.label(name)}”"
    key = _key(estimates, parts, bool(apart), truth is not None, has_panels, still)
    figure.caption(title, _summary(estimates, counted, truth, still), key)
    return figure


def is_still(estimates: Sequence[Estimate]) -> bool:
    """Whether the model is of a still target, or found one. A target that moved and then stopped is not."""
    last = estimates[-1]
    motion = last.learned.motion if last.learned else None
    if motion is not None and motion.still <= max(motion.steady, motion.manoeuvring):
        return False
    if motion is None and any(one.bands.speed[1] > 0 for one in estimates):
        return False
    if motion is None and any(one.particles for one in estimates):
        return True
    # This also judges another program's estimates, which may simply leave the velocity out.
    stayed = [
        one.origin == last.origin
        and math.dist(one.state.planar[:2], last.state.planar[:2])
        <= one.ellipse.major_m + last.ellipse.major_m
        for one in estimates
    ]
    return np.mean(stayed).item() >= _STAYED_SHARE


def _draw_panels(
    figure: Sheet,
    panels: Panels,
    estimates: Sequence[Estimate],
    counted: Sequence[Estimate],
    truth: TruthTrack | None,
    still: bool,
) -> Axes:
    """Only the panels that have something to show. Returns the axes that are left for the plan."""
    east, north, height = _truth_paths(estimates, truth) if truth else (None, None, None)
    right: list[Panel] = [
        partial(panels.position, title="East (m)", axis="x", truth=east),
        partial(panels.position, title="North (m)", axis="y", truth=north),
    ]
    if any(one.bands.z is not None for one in counted):
        right.append(partial(panels.position, title="Height (m)", axis="z", truth=height))
    if not still and any(one.bands.speed[1] > 0 for one in counted):
        right += [panels.speed, panels.course]
    if any(one.mc_var.x > 0 for one in counted):
        right.append(panels.monte_carlo_error)
    if misses := [(one.time, *miss) for one in counted if truth and (miss := truth.miss(one))]:
        right.append(partial(panels.misses, misses=misses))
    left: list[Panel] = [panels.particles] * (not still and len({one.particles for one in estimates}) > 1)
    if any(one.bearings for one in estimates):
        (right if still else left).append(panels.residuals)

    halves = figure.add_gridspec(1, 2, width_ratios=(1, 1 if still else 1.15), wspace=0.04)
    beside = halves[0].subgridspec(1 + len(left), 1, height_ratios=[5] + [1] * len(left))
    axes = figure.add_subplot(beside[0])
    for drawers, cells, first in ((left, beside, 1), (right, halves[1].subgridspec(len(right), 1), 0)):
        column = [figure.add_subplot(cells[row]) for row in range(first, cells.nrows)]
        for draw, panel in zip(drawers, column, strict=True):
            draw(panel)
        panels.finish(column)
        figure.align_ylabels(column)
    return axes


def _draw_path(view: PlanView, estimates: Sequence[Estimate], parts: series.Stretches) -> None:
    counted = list(itertools.chain(*parts))
    view.path(parts, time_colours([view.axes], counted) if len(counted) >= LONG_TRACK else palette.ORANGE)
    # These do not set the view: a track's first ellipses can be vast.
    for one in _spread_out(counted, ELLIPSES + 1)[1:-1]:
        view.ellipse(one, palette.BLUE, 0, 0.4, in_view=False)
    view.bearings(itertools.chain(*map(plan.rays, estimates[-RECENT_TIMES:])))


def _draw_fix(view: PlanView, estimates: Sequence[Estimate], parts: series.Stretches) -> None:
    """The earlier estimates are no path. Every line of bearing runs as far as the final fix."""
    *earlier, last = itertools.chain(*parts)
    view.points(view.centres(earlier), ".", (palette.ORANGE, 0.45), markersize=5, in_view=False)
    for one in _spread_out(estimates, STILL_TIMES):
        view.bearings(plan.rays(replace(last, bearings=one.bearings) if one.origin == last.origin else one))


def _spread_out(estimates: Sequence[Estimate], count: int) -> list[Estimate]:
    return [estimates[at] for at in np.unique(np.linspace(0, len(estimates) - 1, count).astype(int))]


def _truth_paths(estimates: Sequence[Estimate], truth: TruthTrack) -> list[np.ndarray]:
    """(times, x), (times, y) and (times, z), through the silences too, each in the frame then in use."""
    pieces: list[np.ndarray] = []
    for origin, group in itertools.groupby(estimates, lambda estimate: estimate.origin):
        run = list(group)
        first, last = run[0].time, run[-1].time
        if truth.geographic and origin is None:  # Only the estimates tie a map grid to the globe.
            times, places = np.array([one.time for one in run]), np.array(list(map(truth.beside, run)))
        else:
            times = np.array([first, *truth.times[(truth.times > first) & (truth.times < last)], last])
            places = truth.in_frame(times, origin)
        pieces += [np.column_stack([times, places, truth.height_at(times)]), np.full((1, 4), math.nan)]
    path = np.concatenate(pieces).T
    return [path[[0, axis]] for axis in (1, 2, 3)]


def _summary(
    estimates: Sequence[Estimate], counted: Sequence[Estimate], truth: TruthTrack | None, still: bool
) -> list[str]:
    last, opening = counted[-1], f"{words.span(estimates)}. {words.makers(estimates)}"
    what = "Final fix" if still else "Last position"
    if last is not estimates[-1]:
        what += f" with a range, at {words.moment(last.time)}"
    if last.particles and len({one.particles for one in estimates}) == 1:
        opening = f"{opening[:-1]}, with {last.particles:,} particles each."
    if not still:
        opening += f" {words.medians(counted)}"
    elif last.learned and last.learned.motion:
        opening += f" The model finds it still, with a chance of {min(last.learned.motion.still, 0.99):.0%}."
    lines = [f"{what}: {words.place(last)}", opening, *words.set_apart(estimates, counted)]
    if not series.has_range(last) and series.has_range(counted[0]):
        lines.append(
            "Warning: this last estimate is flagged as having no range, though earlier ones were not."
        )
    if still and (error_m := series.position_width(last.mc_interval)):
        lines[0] += f" Monte Carlo error ±{palette.length(error_m)}."
    if truth and still and (miss := truth.miss(last)):
        where = "inside" if miss[1] else "outside"
        lines.append(f"Against the truth: the fix is {palette.length(miss[0])} off, {where} the 95% ellipse.")
    elif truth and any(map(truth.miss, counted)):
        finals = (replace(one, final=True) for one in counted)
        lines.append(words.against_truth(score_by_name(finals, {last.track: truth})))
    return lines


def _key(
    estimates: Sequence[Estimate],
    parts: series.Stretches,
    has_unranged: bool,
    has_truth: bool,
    has_panels: bool,
    still: bool,
) -> list[Artist]:
    no_range = Line2D([], [], **palette.NO_RANGE, label="No range" + " (shaded yellow)" * has_panels)
    entries = [
        (True, Line2D([], [], color=palette.ORANGE, marker="o", markersize=4, label="Estimate")),
        (True, Patch(**palette.BAND, label="Where the target may be, given the bearings (95%)")),
        (
            has_panels,
            Patch(**palette.MONTE_CARLO, label="Monte Carlo error (95%), often thinner than the line"),
        ),
        (any(one.bearings for one in estimates), mark("Sensor, where last heard", "^", palette.MUTED)),
        (has_truth, Line2D([], [], **palette.TRUTH, marker="+", label="Truth")),
        (still and len(estimates) > 1, mark("Earlier estimate", ".", palette.ORANGE, alpha=0.45)),
        (
            len(series.legs(parts)) > 1 and not still,
            Line2D([], [], **palette.SILENCE, label="Silence or jump"),
        ),
        (has_panels and series.fallbacks([list(estimates)]), Patch(**palette.FALLBACK, label="Fallback ran")),
        (has_unranged, no_range),
    ]
    return [entry for wanted, entry in entries if wanted]
