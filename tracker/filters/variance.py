"""The Monte Carlo variance of a filter's mean, from one run (Olsson and Douc, equation 12).

Particles that share an ancestor some generations back form a family. Families err almost independently, so
the squares of their weighted deviations add up to the variance. Too short a lag misses inherited error, and
too long a lag leaves too few families.

A fixed lag traces stored ancestors. The automatic lag pools the families of a generation into 64 groups and
lets each particle inherit its group's label, which costs the same at any lag.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from tracker.filters.model import Array

_LONGEST_PERIOD = 24  # Generations. It gives a lag of up to 96, by when a moving target's past is forgotten.
_FEW_FAMILIES = 10  # With fewer the variance errs by nearly half, so the lag shortens.
MANY_FAMILIES = 18  # With more it lengthens. The gap between the two keeps it from swinging.


class LabelAges(NamedTuple):
    """How many generations ago each of the four bytes of a particle's label was given.

    The oldest byte names the particle's family, so its age is the lag. Every `period` generations a fresh
    byte pushes it out, and the level is then `renewed`. So the lag stays within three to four periods.
    """

    oldest: int = 0
    second: int = 0
    third: int = 0
    youngest: int = 0
    period: int = _LONGEST_PERIOD
    renewed: bool = False

    def aged(self, families: float) -> "LabelAges":
        """One generation later: the longest lag that still leaves enough families."""
        period = max(min(self.period, self.oldest // 5), 1) if families < _FEW_FAMILIES else self.period
        if self.youngest < period:
            return LabelAges(self.oldest + 1, self.second + 1, self.third + 1, self.youngest + 1, period)
        if families > MANY_FAMILIES:
            period = min(period + 1 + period // 2, _LONGEST_PERIOD)
        return LabelAges(self.second + 1, self.third + 1, self.youngest + 1, 1, period, renewed=True)


def lagged_variances(values: Array, weights: Array, ancestors: Sequence[Array]) -> tuple[Array, Array]:
    """Equation 12 at lags 0 to len(ancestors), already divided by the number of particles.

    `values` is (rows, n) and `weights` sum to one. `ancestors` runs from the newest generation backwards,
    in any order within a generation. Returns variances (lags, rows) and the effective number of families.
    """
    values = np.atleast_2d(values).astype(np.float64)
    sums = np.vstack([weights, weights * (values - (values @ weights)[:, None])])
    members: Array | slice = slice(None)
    squares = [np.einsum("ij,ij->i", sums, sums)]
    for generation in ancestors:
        parents = generation[members]
        sums = np.array([np.bincount(parents, row) for row in sums])
        members = np.flatnonzero(sums[0])
        sums = sums[:, members]
        squares.append(np.einsum("ij,ij->i", sums, sums))
    table = np.array(squares)
    return table[:, 1:], 1.0 / table[:, 0]


@functools.lru_cache(maxsize=1024)
def student_factors(families: int) -> tuple[float, float]:
    """What widens a variance estimated from few families, and the 95% multiplier of the widened one.

    Given the estimate, the error follows Student's distribution, whose variance is dof / (dof - 2) times
    the estimate. Reporting that keeps a plain 1.96 standard errors close to 95% too.
    """
    dof = max(families - 1, 3)
    widening = dof / (dof - 2)
    return widening, float(stdtrit(dof, 0.975)) / widening**0.5
