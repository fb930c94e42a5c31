"""What every reproduction shares: its replicates, its results and their standard errors."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tracker.filters.model import Array

# The papers' data are not published. One fixed seed stands for them, whatever seed the filters get.
DATA_SEED = 0


@dataclass(frozen=True)
class Effort:
    """How much to run. `watch(items, label)` yields the items, and may show progress."""

    runs: int
    quick: bool = False
    seed: int = 0
    watch: Callable[[Sequence[Any], str], Iterable[Any]] = lambda items, label: items

    def repeat(self, label: str, run: Callable[[int], Any], times: int | None = None) -> Array:
        """Stack `run(seed)` over independent seeds, which differ from label to label."""
        random = np.random.default_rng([self.seed, *label.encode()])
        seeds = random.integers(2**62, size=times or self.runs).tolist()
        return np.array([run(seed) for seed in self.watch(seeds, label)])


class Series(NamedTuple):
    """Our values and their standard errors, and the paper's where it prints them (None elsewhere)."""

    label: str
    values: Array
    errors: Array
    paper: Sequence[float | None] = ()


class Panel(NamedTuple):
    """One table and one plot. Columns that are names, not numbers, are drawn as categories."""

    title: str
    column_label: str
    columns: Sequence[Any]
    series: Sequence[Series]
    log_columns: bool = True
    log_values: bool = True
    mark: tuple[str, float] | None = None  # A named level to draw across the plot.


class Result(NamedTuple):
    """An experiment's tables, and the notes that go under them."""

    panels: Sequence[Panel]
    notes: str


def mean(replicates: Array) -> tuple[Array, Array]:
    """The mean over the first axis, and its standard error."""
    return replicates.mean(axis=0), replicates.std(axis=0, ddof=1) / np.sqrt(len(replicates))


def root_mean_square(errors: Array) -> tuple[Array, Array]:
    square, error = mean(errors**2)
    return np.sqrt(square), error / (2 * np.sqrt(square))


def variance(replicates: Array) -> tuple[Array, Array]:
    """The variance over the first axis (averaged over a third axis, if any), and its standard error."""
    count = len(replicates)
    squares = (replicates - replicates.mean(axis=0)) ** 2 * count / (count - 1)
    return mean(squares.mean(axis=2) if squares.ndim == 3 else squares)


def ratio(top: tuple[Array, Array], bottom: tuple[Array, Array]) -> tuple[Array, Array]:
    """The ratio of two independent (value, standard error) pairs."""
    value = top[0] / bottom[0]
    return value, value * np.hypot(top[1] / top[0], bottom[1] / bottom[0])
