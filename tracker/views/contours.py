"""The smallest regions that hold 50% and 95% of a posterior, from a sample of its particles.

The sample is counted on a grid along its own axes and smoothed. A region is all that is denser than some
level, which is set by the share of the particles above it. No particle counts towards its own density, or
the region would fit this sample and miss the next.
"""

import math
from typing import NamedTuple

import numpy as np
from contourpy import contour_generator
from numpy.typing import NDArray

Array = NDArray[np.float64]

_CELLS = 80
_MARGIN = 0.2  # Of the sample's extent, on each side: room for the smoothing.
_WIDTHS = (0.7, 1.2, 2.0, 3.2)  # Of the smoothing, in cells: from two far lobes to one round cloud.
_SLACK = 1.12  # A region may be this much larger than the smallest, for the sake of a smoother edge.
_CORE = 0.8  # The inner region gets a grid of its own over this share, since a wedge's tip is tiny.

_OFFSETS = np.subtract.outer(np.arange(_CELLS), np.arange(_CELLS))
_SMOOTHERS = [np.exp(-0.5 * (_OFFSETS / width) ** 2) for width in _WIDTHS]


class Regions(NamedTuple):
    """Each region is a list of closed rings of (x, y). A ring inside another is a hole."""

    half: list[Array]
    most: list[Array]
    holds_mean: bool
    """False where the mean lies outside the 95% region, as it does between two lobes."""


def regions(points: Array) -> Regions | None:
    """None for a sample with too few distinct points, or with no area."""
    _, kind, copies = np.unique(points[:, 0] + 1j * points[:, 1], return_inverse=True, return_counts=True)
    if len(copies) < 50 or not np.isfinite(points).all():
        return None
    try:
        most = _Density(points, copies[kind], points, 0.95)
        core = points[most.at_points >= np.quantile(most.at_points, 1 - _CORE)]
        half = _Density(points, copies[kind], core, 0.5)
    except np.linalg.LinAlgError:
        return None
    return Regions(half.rings(), most.rings(), most.holds(points.mean(axis=0)))


class _Density:
    """Of `points`, on a grid that covers `framed`, with the level that `share` of the points lie above."""

    def __init__(self, points: Array, copies: NDArray[np.intp], framed: Array, share: float) -> None:
        variances, axes = np.linalg.eigh(np.cov(framed.T))
        middle = framed.mean(axis=0)
        low, high = np.quantile((framed - middle) @ axes, [0.003, 0.997], axis=0)
        if not (variances[0] > 1e-14 * variances[1] and (high > low).all()):
            raise np.linalg.LinAlgError("the points lie on a line")
        self._corner = middle + axes @ (low - _MARGIN * (high - low))
        self._cell = (axes * (1 + 2 * _MARGIN) * (high - low) / _CELLS).T
        cells, inside = self._cells(points)
        counts = np.bincount(cells[inside], minlength=_CELLS**2).reshape(_CELLS, _CELLS)
        tried = []
        for smoother in _SMOOTHERS:
            grid = smoother @ counts @ smoother
            at_points = np.where(inside, grid.ravel()[cells] - copies, 0.0)
            rank = int((1 - share) * len(points))
            level = float(np.partition(at_points, rank)[rank])
            # Under a tenth of one particle, the smoothing is too narrow to join the sample up.
            tried.append(
                ((grid > level).sum() if level > 0.1 else math.inf, grid, at_points, max(level, 0.1))
            )
        smallest = min(area for area, *_ in tried)
        _, self._grid, self.at_points, self._level = [one for one in tried if one[0] <= _SLACK * smallest][-1]

    def holds(self, point: Array) -> bool:
        (cell,), (inside,) = self._cells(point[None])
        return bool(inside and self._grid.ravel()[cell] > self._level)

    def rings(self) -> list[Array]:
        # A border of zeros closes the rings that meet the grid's edge.
        lines = contour_generator(z=np.pad(self._grid.T, 1), line_type="Separate").lines(self._level)
        return [self._corner + (np.asarray(line) - 0.5) @ self._cell for line in lines]

    def _cells(self, points: Array) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        places = np.floor((points - self._corner) @ np.linalg.inv(self._cell))
        inside = ((places >= 0) & (places < _CELLS)).all(axis=1)
        return (np.clip(places, 0, _CELLS - 1) @ (_CELLS, 1)).astype(np.intp), inside
