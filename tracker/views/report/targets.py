"""The targets that association found, all on one plan, and when each lived."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from tracker.formats.read.truth import TruthTrack
from tracker.messages import Estimate
from tracker.scoring import Scores
from tracker.views import palette, series
from tracker.views.report import words
from tracker.views.report.plan_view import PlanView
from tracker.views.report.sheet import mark, new_sheet
from tracker.views.report.time_axis import TimeAxis

MOST_NAMES = 30  # More would cover the paths, and not fit beside their bars.
_MOST_WITH_CURVES = 8  # Of east and north over time. More would be a tangle.

Tracks = Mapping[str, Sequence[Estimate]]


def targets_figure(
    estimates: Sequence[Estimate], truths: Mapping[str, TruthTrack], scores: Scores | None
) -> Figure:
    """Each target has one colour throughout. Only the longest lived are named."""
    estimates = sorted(estimates, key=lambda estimate: estimate.time)
    tracks: dict[str, list[Estimate]] = {}
    for estimate in estimates:
        tracks.setdefault(estimate.track, []).append(estimate)
    longest = sorted(tracks, key=lambda name: tracks[name][0].time - tracks[name][-1].time)
    colours = dict(zip(longest, itertools.cycle(palette.TARGETS)))
    sources = {estimate.source for estimate in estimates}
    prefix = f"{estimates[0].source}-" if len(sources) == 1 else ""
    names = {name: name.removeprefix(prefix) for name in longest[:MOST_NAMES]}
    has_height = any(estimate.state.z is not None for estimate in estimates)

    figure = new_sheet(10)
    halves = figure.add_gridspec(1, 2, width_ratios=(1.35, 1), wspace=0.04)
    view = PlanView(figure.add_subplot(halves[0]), estimates[-1])
    _draw_plan(view, estimates, tracks, colours, names, truths)
    is_few = len(tracks) <= _MOST_WITH_CURVES
    ratios = ([1.5, 1, 1.5, 1.5] if is_few else [3.5, 1]) + [1.5] * has_height
    cells = halves[1].subgridspec(len(ratios), 1, height_ratios=ratios)
    column = [figure.add_subplot(cells[row]) for row in range(cells.nrows)]
    clock = TimeAxis(estimates[0].time, estimates[-1].time)
    _draw_lives(column[0], clock, tracks, colours, names)
    _draw_counts(column[1], clock, tracks, truths)
    if is_few:
        _draw_places(column[2:4], view, clock, tracks, colours)
    if has_height:
        _draw_heights(column[-1], clock, tracks, colours, truths)
    clock.share(column)
    figure.align_ylabels(column)

    title = words.counted(len(tracks), "target") + f" in “{palette.label(prefix[:-1])}”" * bool(prefix)
    figure.caption(title, _summary(estimates, tracks, scores), _key(estimates, bool(truths)))
    return figure


def _is_lost(estimate: Estimate) -> bool:
    """The end of a recording also ends its targets, but leaves them their chance of existing."""
    return estimate.status == "ended" and not estimate.existence


def _draw_plan(
    view: PlanView,
    estimates: Sequence[Estimate],
    tracks: Tracks,
    colours: Mapping[str, str],
    names: Mapping[str, str],
    truths: Mapping[str, TruthTrack],
) -> None:
    view.sensors(estimates)
    for truth in truths.values():
        view.truth(truth, estimates, faint=True)
    any_range = any(map(series.has_range, estimates))
    for name, track in tracks.items():
        if any_range and not any(map(series.has_range, track)):
            view.unranged(track)
            continue
        parts, apart = series.by_range(series.stretches(track))
        start, end = view.centres([parts[0][0], parts[-1][-1]])
        view.unranged(itertools.chain(*apart))
        view.path(parts, colours[name], width=1.0)
        view.points([start], "s", colours[name], markersize=4, zorder=5)
        if _is_lost(track[-1]):
            view.points([end], "x", colours[name], markersize=6, zorder=5)
        else:
            view.ellipse(parts[-1][-1], colours[name], 0.2, 1, in_view=False)
            view.points([end], "o", colours[name], markeredgecolor="white", markersize=8, zorder=5)
        if name in names:
            view.name(names[name], end, colours[name])
    view.finish()


def _draw_lives(
    axes: Axes, clock: TimeAxis, tracks: Tracks, colours: Mapping[str, str], names: Mapping[str, str]
) -> None:
    starts, ends = np.array([clock.widened([own[0].time, own[-1].time]) for own in tracks.values()]).T
    bars = [colours[name] for name in tracks]
    axes.barh(range(len(tracks)), ends - starts, 0.6, starts, color=bars)
    step = 1 + (len(tracks) - 1) // MOST_NAMES
    labels = [palette.label(names.get(name, name.rpartition("-")[2]))[-12:] for name in tracks]
    axes.set_yticks(range(0, len(tracks), step), labels[::step])
    axes.set(ylim=(max(len(tracks), 3) - 0.4, -0.6), title="Each target from its birth to its end")
    axes.grid(axis="y", visible=False)


def _draw_counts(axes: Axes, clock: TimeAxis, tracks: Tracks, truths: Mapping[str, TruthTrack]) -> None:
    def draw(lives: list[tuple[float, float]], **style: Any) -> None:
        starts, ends = np.sort(lives, axis=0).T
        times = np.unique([clock.first, *starts, *ends]).clip(clock.first, clock.last)
        # Those that last to the end have not ended.
        counts = starts.searchsorted(times, "right") - ends[ends < clock.last].searchsorted(times, "right")
        axes.step(clock.at([*times, clock.last]), [*counts, counts[-1]], where="post", **style)

    found = [(own[0].time, own[-1].time if _is_lost(own[-1]) else clock.last) for own in tracks.values()]
    draw(found, color=palette.ORANGE, linewidth=1.2)
    if truths:
        always = clock.first, clock.last
        lives = [(own.times[0], own.times[-1]) if len(own.times) > 1 else always for own in truths.values()]
        draw(lives, **palette.TRUTH)
    axes.set_ylim(0, axes.dataLim.ymax + 1)
    axes.set_ylabel("Targets at once")
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))


def _draw_places(
    pair: Sequence[Axes], view: PlanView, clock: TimeAxis, tracks: Tracks, colours: Mapping[str, str]
) -> None:
    """In the plan's own coordinates, since each target on the globe has a plane of its own."""
    for name, track in tracks.items():
        for part in series.by_range(series.stretches(track))[0]:
            for axes, values in zip(pair, np.transpose(view.centres(part)), strict=True):
                axes.plot(clock.at([one.time for one in part]), values, color=colours[name], linewidth=0.9)
    pair[0].set_ylabel(view.axes.get_xlabel())
    pair[1].set_ylabel(view.axes.get_ylabel())


def _draw_heights(
    axes: Axes, clock: TimeAxis, tracks: Tracks, colours: Mapping[str, str], truths: Mapping[str, TruthTrack]
) -> None:
    for truth in truths.values():
        if truth.heights is not None:
            axes.plot(clock.at(truth.times), truth.heights, **palette.TRUTH, alpha=0.5)
    for name, track in tracks.items():
        for part in series.position(series.by_range(series.stretches(track))[0], "z"):
            times, heights = np.array(part).T[:2]
            axes.plot(clock.at(times), heights, color=colours[name], linewidth=0.9)
    axes.set_ylabel("Height (m)")


def _summary(estimates: Sequence[Estimate], tracks: Tracks, scores: Scores | None) -> list[str]:
    lost = sum(_is_lost(track[-1]) for track in tracks.values())
    counted = list(filter(series.has_range, estimates)) or estimates
    lines = [
        f"{words.span(estimates)}. {lost:,} lost, {len(tracks) - lost:,} still there at the end. "
        + words.medians(counted),
        *words.set_apart(
            estimates, counted, scored=True
        ),  # A published target counts in GOSPA, range or not.
    ]
    if scores is not None and scores.gospa_m is not None and scores.cutoff_m is not None:
        lines += [
            words.against_truth(scores),
            f"GOSPA {palette.length(scores.gospa_m)} for each target, with a cutoff of "
            f"{palette.length(scores.cutoff_m)}; {scores.missed:.1%} missed, {scores.false:.1%} false, "
            f"{words.counted(scores.switches or 0, 'identity switch', 'identity switches')}.",
        ]
    return lines


def _key(estimates: Sequence[Estimate], has_truth: bool) -> list[Artist]:
    entries = [
        (True, mark("Birth", "s", palette.MUTED, markersize=4)),
        (any(map(_is_lost, estimates)), mark("Lost", "x", palette.MUTED)),
        (True, mark("Still there at the end", "o", palette.MUTED)),
        (True, Patch(**palette.BAND, label="Its 95% ellipse")),
        (any(one.bearings for one in estimates), mark("Sensor", "^", palette.MUTED)),
        (has_truth, Line2D([], [], **palette.TRUTH, label="Truth")),
        (not all(map(series.has_range, estimates)), Line2D([], [], **palette.NO_RANGE, label="No range")),
    ]
    return [entry for wanted, entry in entries if wanted]
