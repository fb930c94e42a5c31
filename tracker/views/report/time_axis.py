"""A report's time, as seconds or as a calendar."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from numpy.typing import ArrayLike, NDArray

from tracker.formats.write.places import utc_text

_DAY_S = 86_400


class TimeAxis:
    """The horizontal axis that a report's panels share, from `first` to `last` seconds."""

    def __init__(self, first: float, last: float) -> None:
        self.first, self.last = first, last
        self._calendar = bool(utc_text(first) and utc_text(last))
        self._margin_s = max(last - first, 1.0) / 500

    def at(self, times: ArrayLike) -> NDArray[np.float64]:
        """Where these seconds lie on the axis."""
        seconds = np.asarray(times, dtype=np.float64)
        return seconds / _DAY_S + date2num(datetime(1970, 1, 1)) if self._calendar else seconds

    def widened(self, times: ArrayLike) -> NDArray[np.float64]:
        """As `at`, with the ends a little farther apart, so that a single time has a width."""
        wide = np.array(times, dtype=np.float64)
        wide[[0, -1]] += [-self._margin_s, self._margin_s]
        return self.at(wide)

    def share(self, column: Sequence[Axes]) -> None:
        """Give these panels the same span, and label the lowest."""
        for axes in column:
            axes.set_xlim(*self.at([self.first - 5 * self._margin_s, self.last + 5 * self._margin_s]))
            self.label(axes)
        for axes in column[:-1]:
            axes.tick_params(labelbottom=False)
            axes.set_xlabel("")

    def label(self, axes: Axes) -> None:
        if self._calendar:
            axes.xaxis.set_major_locator(locator := AutoDateLocator(UTC, minticks=3, maxticks=9))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, UTC, show_offset=False))
        axes.set_xlabel("Time (UTC)" if self._calendar else "Time (s)")
