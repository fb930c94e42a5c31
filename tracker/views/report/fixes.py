"""The fixes of `locate`, as a map beside a table."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.cluster.hierarchy import fcluster, linkage

from tracker.formats.read.truth import TruthTrack, surface_normals, truth_of
from tracker.messages import Estimate
from tracker.scoring import Scores
from tracker.views import palette, plan, series
from tracker.views.report import words
from tracker.views.report.plan_view import PlanView, time_colours
from tracker.views.report.sheet import TABLE_ROWS, draw_table, mark, new_sheet

_MOST_WITH_LINES = 8  # Beyond this, nobody can tell whose line of bearing is whose.
_MOST_WITH_ELLIPSES = 300  # More would paint the map over.
_MOST_SITES = 4  # Maps on one sheet.
_SITE_GAP = 5  # Sites get a map each when they lie this many of their own widths apart, and would be dots.
_MOST_TO_CLUSTER = 3000  # Clustering holds the distance between every pair.
_EARTH_RADIUS_M = 6.371e6


def fixes_figure(
    fixes: Sequence[Estimate], truths: Mapping[str, TruthTrack] | None, scores: Scores | None
) -> Figure:
    """`fixes` are in time order. Their numbers on the map are those of the table."""
    figure = new_sheet(8.5)
    counted = list(filter(series.has_range, fixes)) or list(fixes)
    known = [truth_of(truths, fix) if truths else None for fix in fixes]
    misses = [truth.miss(fix) if truth else None for fix, truth in zip(fixes, known, strict=True)]
    has_table, sites = len(fixes) > 1 or bool(fixes[0].bearings), _sites(fixes, counted)
    halves = figure.add_gridspec(1, 1 + has_table, width_ratios=(1.15, 1)[: 1 + has_table])
    cells = halves[0].subgridspec(min(len(sites), 2), 1 + (len(sites) > 2))
    maps = [figure.add_subplot(cells[at]) for at in range(len(sites))]
    if len(fixes) > 1:
        _draw_fix_table(figure.add_subplot(halves[1]), fixes, misses)
    elif has_table:
        draw_bearing_table(figure.add_subplot(halves[1]), fixes, fixes[0])

    colours, key = _colours(maps, fixes)
    for axes, site in zip(maps, sites, strict=True):
        numbers = [at + 1 if at < TABLE_ROWS and len(fixes) > 1 else None for at in site]
        own = [fixes[at] for at in site]
        _draw_map(axes, numbers, own, [colours[at] for at in site], [known[at] for at in site])

    key += [mark("Most probable point", "x", palette.MUTED), Patch(**palette.BAND, label="95% ellipse")]
    key += [mark("Where a bearing was taken", "^", palette.FAINT)] * any(fix.bearings for fix in fixes)
    key += [mark("Truth", "+", palette.INK)] * any(known)
    key += [mark("No range", "o", palette.MUTED, fillstyle="none")] * (len(counted) < len(fixes))
    figure.caption(_title(fixes), _summary(fixes, counted, scores), key)
    return figure


def draw_bearing_table(axes: Axes, estimates: Sequence[Estimate], fix: Estimate | None) -> None:
    """The last bearings. Residuals count from `fix` if there is one, or else from their own estimates."""
    rows, heard = [], [(one, seen) for one in estimates for seen in one.bearings]
    for one, seen in heard[-TABLE_ROWS:]:
        residual = seen.residual_deg
        if fix is not None and fix is not one and fix.origin == one.origin:
            towards = math.degrees(math.atan2(fix.state.x - seen.x, fix.state.y - seen.y))
            residual = math.remainder(seen.bearing_deg - towards, 360)
        when, name = words.moment(one.time) * (len(estimates) > 1), palette.label(seen.sensor)
        angles = f"{seen.bearing_deg:05.1f}°", f"{residual:+z.1f}°"
        rows.append((when, name * (name != "default"), *angles, "outlier" * seen.outlier))
    title = f"The last {len(rows)} of {len(heard):,} bearings" if len(heard) > len(rows) else "Bearings"
    draw_table(
        axes, title, ("Time", "Sensor", "Bearing", "Misses the fix by" if fix else "Residual", ""), rows
    )


def _sites(fixes: Sequence[Estimate], counted: Sequence[Estimate]) -> list[list[int]]:
    """The indices of the fixes at each study site. Usually there is one."""
    everything = [list(range(len(fixes)))]
    if not 1 < len(counted) <= _MOST_TO_CLUSTER:
        return everything

    def metres(some: Sequence[Estimate]) -> np.ndarray:
        spots = np.array([plan.centre(fix) for fix in some])
        return _EARTH_RADIUS_M * surface_normals(spots[:, ::-1]) if plan.is_on_globe(some[0]) else spots

    places, tree = metres(counted), linkage(metres(counted), "single")
    # A map also holds the stations, which lie several ellipses away.
    least_width_m = 10 * np.median([fix.ellipse.major_m for fix in counted])
    for count in range(2, min(_MOST_SITES, len(counted)) + 1):
        labels = fcluster(tree, count, "maxclust")
        groups = [places[labels == label] for label in np.unique(labels)]
        width_m = max(least_width_m, *(np.linalg.norm(np.ptp(group, axis=0)) for group in groups))
        if tree[1 - count, 2] > _SITE_GAP * width_m:
            middles = np.array([group.mean(axis=0) for group in groups])
            nearest = np.linalg.norm(metres(fixes)[:, None] - middles, axis=2).argmin(axis=1)
            return sorted(np.flatnonzero(nearest == site).tolist() for site in np.unique(nearest))
    return everything


def _draw_map(
    axes: Axes,
    numbers: Sequence[int | None],
    fixes: Sequence[Estimate],
    colours: Sequence[Any],
    truths: Sequence[TruthTrack | None],
) -> None:
    counted = list(filter(series.has_range, fixes)) or fixes
    view, is_crowded = PlanView(axes, counted[-1]), len(fixes) > _MOST_WITH_LINES
    widest_m = series.WIDEST_BAND * np.median([fix.ellipse.major_m for fix in counted])
    view.bearings(itertools.chain(*map(plan.rays, fixes)), lines=not is_crowded)
    for number, fix, colour, truth in zip(numbers, fixes, colours, truths, strict=True):
        (spot,) = view.centres([fix])
        if number is not None:
            view.name(str(number), spot, palette.INK)
        if not series.has_range(fix) and len(counted) < len(fixes):
            view.unranged([fix])
            continue
        if len(fixes) <= _MOST_WITH_ELLIPSES:
            fill, edge = 0.2 / len(fixes) ** 0.6, 0.45 if is_crowded else 0.9
            view.ellipse(fix, colour, fill, edge, in_view=fix.ellipse.major_m <= widest_m)
            view.mode(fix, colour)
        view.points([spot], "o", colour, markeredgecolor="white", markersize=7, zorder=5)
        if truth is not None:
            view.line([spot, *view.truth(truth, [fix])[-1:]], **palette.TRUTH)
    view.finish()


def _colours(maps: Sequence[Axes], fixes: Sequence[Estimate]) -> tuple[list[Any], list[Artist]]:
    """By track where there are a few, or else by time. Also the entries of the key."""
    names = sorted({fix.track for fix in fixes})
    if 1 < len(names) <= len(palette.TARGETS):
        of_track = dict(zip(names, palette.TARGETS, strict=False))
        key: list[Artist] = [mark(f"“{palette.label(name)}”", "o", of_track[name]) for name in names]
        return [of_track[fix.track] for fix in fixes], key
    key = [mark("Fix: the posterior's mean", "o", palette.BLUE)]
    if fixes[0].time == fixes[-1].time:
        return [palette.BLUE] * len(fixes), key
    by_time = time_colours(maps, fixes).to_rgba(np.array([fix.time for fix in fixes]))
    return [tuple(colour[:3]) for colour in by_time], key


def _draw_fix_table(
    axes: Axes, fixes: Sequence[Estimate], misses: Sequence[tuple[float, bool] | None]
) -> None:
    has_tracks = len({fix.track for fix in fixes}) > 1

    def row(number: int, fix: Estimate, miss: tuple[float, bool] | None) -> tuple[str, ...]:
        texts = list((fix.group or {}).values())
        if len(texts) > 1 and fix.track == "|".join(texts):  # The file named no track, so the group did.
            labels = texts
        else:
            labels = [fix.track] * has_tracks + [text for text in texts if text != fix.track]
        if fix.time and set(fix.group or ()) == {"track", "occasion"}:  # Its time says more than its number.
            labels[has_tracks:] = [words.moment(fix.time)]
        return (
            str(number),
            palette.label(" · ".join(labels)),
            words.coordinates(fix),
            f"±{palette.length(fix.ellipse.major_m)}",
            str(len(fix.bearings) or ""),
            palette.length(miss[0]) + ", outside" * (not miss[1]) if miss else "",
            ", ".join(fix.flags).replace("range_unobservable", "no range").replace("_", " ")[:30],
        )

    rows = list(map(row, itertools.count(1), fixes[:TABLE_ROWS], misses))
    frame = "Lat, lon" if fixes[0].origin else "x, y (m)"
    title = f"The first {len(rows)} of {len(fixes):,} fixes" if len(fixes) > len(rows) else "Fixes"
    draw_table(axes, title, ("", "Group", frame, "Ellipse", "Bearings", "Error", "Flags"), rows)


def _title(fixes: Sequence[Estimate]) -> str:
    names = {fix.track for fix in fixes}
    whose = f" of “{palette.label(fixes[0].track)}”" if len(names) == 1 else f" of {len(names):,} targets"
    # Groups that name no track are given their own names, which say nothing of how many targets there are.
    is_told = names != {"default"} and not 1 < len(names) == len(fixes)
    return words.counted(len(fixes), "fix", "fixes") + whose * is_told


def _summary(fixes: Sequence[Estimate], counted: Sequence[Estimate], scores: Scores | None) -> list[str]:
    when = f"{words.span(fixes)}. " * any(fix.time for fix in fixes)
    lines = [when + words.medians(counted)] if len(fixes) > 1 else [f"{when}Fix: {words.place(fixes[0])}"]
    return [*lines, *words.set_apart(fixes, counted), *([words.against_truth(scores)] if scores else [])]
