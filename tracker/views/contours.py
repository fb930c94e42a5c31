"""The smallest regions that hold 50% and 95% of a posterior, from a sample of its particles.

The sample is counted on a grid along its own axes and smoothed: most where it is sparse, so that the dense
tip of a wedge does not spill out behind its sensor. A region is all that is denser than some level, which is
set by the share of the particles above it. No particle counts towards its own density, or the region would
fit this sample and miss the next.
"""

import math
from typing import NamedTuple

import numpy as np
from contourpy import contour_generator
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

Array = NDArray[np.float64]
Indexes = NDArray[np.intp]

_CELLS = 80
_MARGIN = 0.2  # Of the sample's extent, on each side: room for the smoothing.
_WIDTHS = 0.5 * 1.5 ** np.arange(7)  # Of the smoothing, in cells: from two far lobes to one round cloud.
_PILOT = 2  # The width that gives a first, rough density.
_FRAMED = 0.985  # The outer region's grid covers this share. A few strays would make its cells coarse.
_SLACK = 1.12  # A region may be this much larger than the smallest, for the sake of a smoother edge.
_CORES = (0.8, 0.7, 0.6)  # The inner region's grid closes in on these shares, since a wedge's tip is tiny,
_ENOUGH_CELLS = 60  # until the densest half of the sample lies in this many cells.

_OFFSETS = np.subtract.outer(np.arange(_CELLS), np.arange(_CELLS))
_SMOOTHERS = np.exp(-0.5 * (_OFFSETS / _WIDTHS[:, None, None]) ** 2) / _WIDTHS[:, None, None]
_SMOOTHERS[_SMOOTHERS < 1e-9] = 0  # Numbers that underflow are slow to multiply.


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
        framed = _Grid(points, points).densest(_FRAMED)
        most = _Region(_Grid(points, framed), copies[kind], 0.95)
        grid = most.grid
        for core in _CORES:
            grid = _Grid(points, grid.densest(core))
            if len(np.unique(grid.cells[grid.rough >= np.median(grid.rough)])) >= _ENOUGH_CELLS:
                break
        half = _Region(grid, copies[kind], 0.5)
    except np.linalg.LinAlgError:
        return None
    return Regions(half.rings(), most.rings(), most.holds(points.mean(axis=0)))


class _Grid:
    """Cells that cover `framed`, and the cell of each of `points`."""

    def __init__(self, points: Array, framed: Array) -> None:
        variances, axes = np.linalg.eigh(np.cov(framed.T))
        middle = framed.mean(axis=0)
        low, high = np.quantile((framed - middle) @ axes, [0.003, 0.997], axis=0)
        if not (variances[0] > 1e-14 * variances[1] and (high > low).all()):
            raise np.linalg.LinAlgError("the points lie on a line")
        self.corner = middle + axes @ (low - _MARGIN * (high - low))
        self.cell = (axes * (1 + 2 * _MARGIN) * (high - low) / _CELLS).T
        self._points = points
        self._places = self.places(points)
        self.inside = ((self._places >= 0) & (self._places < _CELLS)).all(axis=1)
        self.cells = np.clip(self._places, 0, _CELLS - 1).astype(np.intp) @ (_CELLS, 1)
        self.rough = self.at_points(self.smoothed(np.full(len(points), _PILOT)))

    def places(self, points: Array) -> Array:
        """In cells from the corner."""
        return (points - self.corner) @ np.linalg.inv(self.cell)

    def smoothed(self, widths: Indexes) -> Array:
        """The density, with each point spread by the width of this index."""
        density = np.zeros((_CELLS, _CELLS))
        for width in np.unique(widths):
            counts = np.bincount(self.cells[self.inside & (widths == width)], minlength=_CELLS**2)
            density += _SMOOTHERS[width] @ counts.reshape(_CELLS, _CELLS) @ _SMOOTHERS[width]
        return density

    def at_points(self, density: Array, points: Array | None = None) -> Array:
        """Interpolated as the contours are, so that a share is right even where the cells are coarse."""
        places = self._places if points is None else self.places(points)
        return np.asarray(map_coordinates(density, places.T - 0.5, order=1))

    def densest(self, share: float) -> Array:
        return self._points[self.rough >= np.quantile(self.rough, 1 - share)]


class _Region:
    """Where the density is above the level that `share` of the points lie above."""

    def __init__(self, grid: _Grid, copies: Indexes, share: float) -> None:
        self.grid = grid
        rank, tried = int((1 - share) * len(copies)), []
        # Widths go as one over the root of the density, from that at the region's edge.
        rough = np.maximum(grid.rough, _WIDTHS[_PILOT] ** -2)
        narrower = np.log(rough / np.partition(rough, rank)[rank]) / (2 * np.log(_WIDTHS[1] / _WIDTHS[0]))
        for at_edge in range(_PILOT, len(_WIDTHS)):
            widths = np.clip(at_edge - narrower.round(), 0, at_edge).astype(np.intp)
            density = grid.smoothed(widths)
            level = float(np.partition(grid.at_points(density) - copies / _WIDTHS[widths] ** 2, rank)[rank])
            # Under a tenth of one particle, the smoothing is too narrow to join the sample up.
            least = 0.1 / _WIDTHS[at_edge] ** 2
            tried.append(((density > level).sum() if level > least else math.inf, density, max(level, least)))
        smallest = min(area for area, *_ in tried)
        _, self._density, self._level = [one for one in tried if one[0] <= _SLACK * smallest][-1]

    def holds(self, point: Array) -> bool:
        return bool(self.grid.at_points(self._density, point[None])[0] > self._level)

    def rings(self) -> list[Array]:
        # A border of zeros closes the rings that meet the grid's edge.
        lines = contour_generator(z=np.pad(self._density.T, 1), line_type="Separate").lines(self._level)
        return [self.grid.corner + (np.asarray(line) - 0.5) @ self.grid.cell for line in lines]
