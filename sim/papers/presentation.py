"""A reproduction's result as Markdown tables and as a figure."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from sim.papers.experiment import Panel, Result, Series

_LONGEST_ROW = 7  # A table with more columns is turned on its side, to fit a page.


def markdown(result: Result, runs: int) -> str:
    caption = f"{runs:,} runs; ± is one standard error; the paper's figure is in brackets. {result.notes}"
    return "\n\n".join([*map(_table, result.panels), caption]) + "\n"


def _table(panel: Panel) -> str:
    header = [panel.column_label, *map(_name, panel.columns)]
    rows = [header, *([series.label, *_cells(series)] for series in panel.series)]
    if len(panel.columns) > _LONGEST_ROW:
        rows = [list(column) for column in zip(*rows, strict=True)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(map(str.ljust, row, widths)) for row in rows)
    return f"{panel.title}:\n\n" + "\n".join(f"| {line} |" for line in lines)


def _name(column: Any) -> str:
    return column if isinstance(column, str) else f"{column:,}"


def _cells(series: Series) -> list[str]:
    printed = series.paper or [None] * len(series.values)
    return [
        _measured(value, error) + ("" if figure is None else f" [{figure:,g}]")
        for value, error, figure in zip(series.values, series.errors, printed, strict=True)
    ]


def _measured(value: float, error: float) -> str:
    """Rounded where the error's second digit stands, or its first if that is 3 or more."""
    if math.isnan(value):
        return "-"
    if not 0 < error < math.inf:
        return f"{value:.3g}"
    digits = -math.floor(math.log10(error / 3))
    return " ± ".join(f"{round(number, digits):,.{max(digits, 0)}f}" for number in (value, error))


def plot(result: Result, title: str, path: Path) -> None:
    figure = Figure(figsize=(max(4.4 * len(result.panels), 8), 4.2), layout="constrained")
    figure.suptitle(title)
    for axes, panel in zip(
        figure.subplots(1, len(result.panels), squeeze=False)[0], result.panels, strict=True
    ):
        _draw(axes, panel)
        beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if len(result.panels) == 1 else {}
        axes.legend(fontsize="small", **beside)
    figure.savefig(path, dpi=90)


def _draw(axes: Any, panel: Panel) -> None:
    named = isinstance(panel.columns[0], str)
    places = np.arange(len(panel.columns)) if named else np.array(panel.columns)
    for index, series in enumerate(panel.series):
        style = {"color": f"C{index}", "linestyle": "none" if named else "-", "markersize": 4}
        axes.errorbar(
            places, series.values, series.errors, marker="o", capsize=3, label=series.label, **style
        )
        if any(figure is not None for figure in series.paper):
            style |= {"linestyle": "none" if named else ":", "markersize": 8}
            axes.plot(
                places, np.array(series.paper, float), marker="x", label=f"{series.label}, paper", **style
            )
    if panel.mark:
        axes.axhline(panel.mark[1], color="black", linewidth=0.8, label=panel.mark[0])
    if panel.log_columns and not named:
        axes.set_xscale("log")
    if len(places) <= _LONGEST_ROW or named:
        axes.set_xticks(places, list(map(_name, panel.columns)))
        axes.set_xticks([], minor=True)
    if named and len(places) > 4:
        for label in axes.get_xticklabels():
            label.set(rotation=30, horizontalalignment="right", rotation_mode="anchor")
    if panel.log_values:
        axes.set_yscale("log")
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.tick_params(axis="y", which="minor", labelleft=False)
    else:
        axes.set_ylim(0, 1.05 * max(axes.get_ylim()[1], panel.mark[1] if panel.mark else 0))
    axes.set_title(panel.title, fontsize="medium")
    axes.set_xlabel(panel.column_label)
    axes.grid(alpha=0.3)
