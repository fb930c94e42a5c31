"""The Monte Carlo variance of a filter's mean, from one run (Olsson and Douc, equation 12).

Particles that share an ancestor some generations back form a family. Families err almost independently, so
the squares of their weighted deviations add up to the variance. Too short a lag misses inherited error, and
too long a lag leaves too few families.

A fixed lag traces stored ancestors. The automatic lag pools the families of a generation into 64 groups and
lets each particle inherit its group's label, which costs the same at any lag.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tracker.compiling.decorators import kernel, require, subroutine
from tracker.filters.model import Array

_LONGEST_PERIOD = 24  # Generations. It gives a lag of up to 96, by when a moving target's past is forgotten.
_FEW_FAMILIES = 10  # With fewer the variance errs by nearly half, so the lag shortens.
MANY_FAMILIES = 18  # With more it lengthens. The gap between the two keeps it from swinging.
# The 97.5% points of Student's distribution from three degrees of freedom, until its series is within 1e-6.
_STUDENT_975 = (
    3.1824463,
    2.7764451,
    2.5705818,
    2.4469119,
    2.3646243,
    2.3060041,
    2.2621572,
    2.2281389,
    2.2009852,
)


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


FIRST_AGES = LabelAges()


@subroutine
def aged(ages: LabelAges, families: float) -> LabelAges:
    """One generation later: the longest lag that still leaves enough families."""
    oldest, second, third, youngest, period, _ = ages
    if families < _FEW_FAMILIES:
        period = max(min(period, oldest // 5), 1)
    renewed = youngest >= period
    if renewed:
        oldest, second, third, youngest = second, third, youngest, 0
        if families > MANY_FAMILIES:
            period = min(period + 1 + period // 2, _LONGEST_PERIOD)
    return LabelAges(oldest + 1, second + 1, third + 1, youngest + 1, period, renewed)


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


@subroutine
def _freedom(families: float) -> int:
    return max(round(families) - 1, 3)


@kernel
def widen(variance: Array, cov: Array, families: float) -> None:
    """Allow for a variance that was estimated from few families.

    Given the estimate, the error follows Student's distribution, whose variance is dof / (dof - 2) times
    the estimate. Reporting that keeps a plain 1.96 standard errors close to 95% too.
    """
    require(len(cov) == cov.shape[1] == len(variance))
    dof = _freedom(families)
    for row in range(len(variance)):
        variance[row] *= dof / (dof - 2)
        if families < 1.5:  # One family deviates from nothing. Its mean is no better than a single draw.
            variance[row] = max(variance[row], cov[row, row])


@subroutine
def student_multiplier(families: float) -> float:
    """Half the width of a 95% interval, in deviations of a variance that `widen` has widened."""
    dof = _freedom(families)
    series = 1.959963985 + (2.372271230 + (2.822498616 + (2.555849680 + 1.65 / dof) / dof) / dof) / dof
    return (_STUDENT_975[dof - 3] if dof - 3 < len(_STUDENT_975) else series) * math.sqrt((dof - 2) / dof)
