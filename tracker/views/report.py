"""One track's story as a single matplotlib figure."""

import io
import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from tracker.formats.read.truth import TruthTrack
from tracker.formats.write.places import utc_text
from tracker.messages import Estimate
from tracker.views import palette, series
from tracker.views.report_panels import Panels
from tracker.views.report_plan import draw_plan

# Without its date, the same estimates give the same file.
FORMATS: dict[str, dict[str, None]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_ENGINES = {"simcmc": "SIMCMC bank", "smc": "SMC", "sqmc": "SQMC"}

Miss = tuple[float, float, bool]


def render_report(
    tracks: Mapping[str, Sequence[Estimate]], name: str, truth: TruthTrack | None, kind: str
) -> bytes:
    """The bytes of a file in one of `FORMATS`."""
    data = io.BytesIO()
    with matplotlib.style.context(["default", palette.STYLE]):
        report_figure(tracks, name, truth).savefig(data, format=kind, metadata=FORMATS[kind])
    return data.getvalue()


def report_figure(tracks: Mapping[str, Sequence[Estimate]], name: str, truth: TruthTrack | None) -> Figure:
    """The track called `name` in full, and the others in the plan view. Each is in time order."""
    estimates = tracks[name]
    misses = [(one.time, *miss) for one in estimates if truth and (miss := truth.miss(one))]
    parts = series.stretches(estimates)
    figure = Figure(figsize=(14, 10))
    figure.set_layout_engine("constrained", rect=(0.012, 0.01, 0.976, 0.865))
    rows = 6 if misses else 5
    grid = figure.add_gridspec(rows, 2, width_ratios=(1, 1.25), wspace=0.04)
    plan = figure.add_subplot(grid[:-2, 0])
    left = [figure.add_subplot(grid[row, 0]) for row in (-2, -1)]
    right = [figure.add_subplot(grid[row, 1]) for row in range(rows)]

    draw_plan(plan, parts, {other: track for other, track in tracks.items() if other != name}, truth)
    panels = Panels(parts)
    paths = _truth_paths(estimates, truth) if truth and misses else (None, None)
    panels.bands(right[0], "East (m)", series.position(parts, "x"), paths[0])
    panels.bands(right[1], "North (m)", series.position(parts, "y"), paths[1])
    panels.motion(right[2], right[3])
    panels.monte_carlo_error(right[4])
    if misses:
        panels.misses(right[5], misses)
    panels.particles(left[0])
    panels.residuals(left[1])
    for column in (left, right):
        panels.finish(column)
        figure.align_ylabels(column)

    figure.text(0.015, 0.985, f"Track “{palette.label(name)}”", fontsize=15, fontweight="bold", va="top")
    figure.text(
        0.015,
        0.955,
        _summary(estimates, misses),
        color=palette.MUTED,
        va="top",
        linespacing=1.6,
        fontsize=9.5,
    )
    _add_keys(figure, bool(misses), len(series.legs(parts)) > 1, bool(series.fallbacks(parts)))
    return figure


def _truth_paths(estimates: Sequence[Estimate], truth: TruthTrack) -> tuple[np.ndarray, np.ndarray]:
    """(times, x) and (times, y), through the silences too, each stretch in the frame then in use."""
    runs = [list(run) for _, run in itertools.groupby(estimates, lambda estimate: estimate.origin)]
    pieces: list[np.ndarray] = []
    for run in runs:
        first, last = run[0].time, run[-1].time
        times = np.array([first, *truth.times[(truth.times > first) & (truth.times < last)], last])
        pieces += [
            np.column_stack([times, truth.in_frame(times, run[0].origin)]),
            np.array([[last, math.nan, math.nan]]),
        ]
    path = np.concatenate(pieces).T
    return path[[0, 1]], path[[0, 2]]


def _summary(estimates: Sequence[Estimate], misses: Sequence[Miss]) -> str:
    first, last = estimates[0].time, estimates[-1].time
    start, end = ((utc_text(time) or "")[:19].replace("T", " ") for time in (first, last))
    if start and end:
        span = f"{start} to {end.removeprefix(start[:11])} UTC"
    else:
        span = f"{first:,.1f} to {last:,.1f} s"
    engines = Counter(_ENGINES.get(one.engine, one.engine) for one in estimates).most_common()
    made = ", ".join(f"{count:,} by {engine}" for engine, count in engines)
    spread = palette.length(float(np.median([one.ellipse.major_m for one in estimates])))
    error = palette.length(float(np.median([series.position_width(one.mc_interval) for one in estimates])))
    lines = [f"{span}. Estimates: {made}.", f"Medians: target within ±{spread}, Monte Carlo error ±{error}."]
    if misses:
        _, errors_m, inside = np.array(misses).T
        rmse, median = (
            palette.length(size) for size in (math.sqrt(np.mean(errors_m**2)), np.median(errors_m))
        )
        lines.append(
            f"Against the truth: RMSE {rmse}, median error {median}, "
            f"{inside.mean():.1%} inside the 95% ellipse."
        )
    return "\n".join(lines)


def _add_keys(figure: Figure, has_truth: bool, has_silence: bool, has_fallback: bool) -> None:
    bands = [
        Patch(
            **palette.BAND,
            label="Where the target may be: given the bearings, it lies in the blue band (95%).",
        ),
        Line2D(
            [],
            [],
            color=palette.ORANGE,
            linewidth=2.5,
            label="Monte Carlo error: unlimited particles would put the estimate in the orange band (95%).",
        ),
    ]
    marks = [
        (
            True,
            Line2D([], [], color=palette.MUTED, marker="^", linestyle="", label="Sensor, where last heard"),
        ),
        (has_truth, Line2D([], [], **palette.TRUTH, label="Truth")),
        (has_silence, Line2D([], [], **palette.SILENCE, label="Silence or jump")),
        (has_fallback, Patch(**palette.FALLBACK, label="Fallback ran")),
    ]
    figure.legend(handles=bands, loc="upper left", bbox_to_anchor=(0.505, 0.963), labelspacing=0.75)
    shown = [mark for wanted, mark in marks if wanted]
    figure.legend(handles=shown, loc="upper left", bbox_to_anchor=(0.505, 0.921), ncols=len(shown))
