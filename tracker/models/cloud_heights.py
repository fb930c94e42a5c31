"""The heights of a cloud in plain terms."""

import functools
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tracker.filters.history import Summary
from tracker.filters.level import Level
from tracker.filters.model import Array
from tracker.models.geometry import Information, covariance
from tracker.models.motion.height import VV, VZ, ZZ, HeightStep, Z
from tracker.models.motion.transition import X, Y

RIDGE = 1e-7  # Keeps a regression's slopes finite where x and y have no spread that float32 can hold.
_GOLDEN = (5**0.5 - 1) / 2


class Heights(NamedTuple):
    """Height and climb, as a regression on the ground position. All the matrices are 2 by 2."""

    mean: Array
    slopes: Array  # Of height and climb, by rows, on x and y.
    left: Array  # Their covariance given x and y.
    mc_var: Array
    offsets: Array  # (2, n) draws, less the mean.

    @classmethod
    def of(cls, step: HeightStep, level: Level, summary: Summary, sample: Array) -> "Heights":
        """`summary` is of the level's `summed_rows`."""
        row, mean = step.row, summary.mean[2:]
        zz, zv, vv = level.states[row + ZZ : row + VV + 1] @ level.weights().astype(np.float32)
        within = np.array([[zz, zv], [zv, vv]], float)
        spreads = np.sqrt(sample[[row + ZZ, row + VV]])
        offsets = sample[row + Z : row + VZ + 1] - mean[:, None] + spreads * _normals(sample.shape[1])
        slopes, left = regression(summary.cov)
        return cls(mean + np.array([step.origin, 0.0]), slopes, left + within, summary.mc_var[2:], offsets)

    def cov_xyz(self, ground: Array | Sequence[Sequence[float]]) -> Array:
        """The covariance of x, y and z, if x and y have the one that `ground` starts with."""
        cov = np.empty((3, 3))
        cov[:2, :2] = np.asarray(ground)[:2, :2]
        cov[2, :2] = cov[:2, 2] = self.slopes[Z] @ cov[:2, :2]
        cov[2, 2] = self.slopes[Z] @ cov[2, :2] + self.left[Z, Z]
        return cov

    def limits(self) -> list[list[float]]:
        """Lower and upper 95% limits of height and climb, each less the mean."""
        rank = max(round(0.025 * self.offsets.shape[1]), 1)
        ordered = np.sort(self.offsets)
        return ((ordered[:, [rank - 1, -rank]] + ordered[:, [rank, -rank - 1]]) / 2).tolist()


def summed_rows(step: HeightStep) -> list[int]:
    return [X, Y, step.row + Z, step.row + VZ]


def regression(cov: Array) -> tuple[Array, Array]:
    """The slopes of the last two of four values on the first two, and the covariance that is left."""
    (xx, xy), (_, yy) = cov[:2, :2].tolist()
    xx, xy, yy = covariance(Information(xx, xy, yy, 0.0, 0.0), RIDGE * (xx + yy))
    slopes = cov[2:, :2] @ np.array([[xx, xy], [xy, yy]])
    (zz, zv), (_, vv) = (cov[2:, 2:] - slopes @ cov[:2, 2:]).tolist()
    zz, vv = max(zz, 0.0), max(vv, 0.0)
    zv = min(max(zv, -((zz * vv) ** 0.5)), (zz * vv) ** 0.5)
    return slopes, np.array([[zz, zv], [zv, vv]])


@functools.lru_cache(maxsize=64)
def _normals(count: int) -> Array:
    """Evenly spaced quantiles in a well-mixed order, so that the bands of a Gaussian come out exact."""
    order = np.argsort(np.arange(count) * _GOLDEN % 1)
    return np.array([*map(statistics.NormalDist().inv_cdf, (order + 0.5) / count)])
