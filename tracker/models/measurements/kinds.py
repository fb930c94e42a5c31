"""The kinds of measurement. The step, the gate and the checkpoint know them only through this module.

A kind is a module with the four names that `bearing` has:

    TERMS      the record that its kernel reads
    terms_of   that record for one measurement, or None if the measurement has nothing of this kind
    weigh      the inlined step that adds its log likelihood
    misses     its gate
"""

from collections.abc import Sequence

import numpy as np

from tracker.filters.model import Array
from tracker.kernels.compiling import inlined
from tracker.kernels.records import packed
from tracker.models.geodesy import Place
from tracker.models.measurements import bearing
from tracker.models.measurements.bearing import LineOfBearing
from tracker.models.measurements.measurement import Measurement
from tracker.models.measurements.noise import ErrorFilters

KINDS = (bearing,)


@inlined
def weigh(states: Array, terms: tuple[Array, ...], log_weights: Array) -> None:
    """Add every measurement's log likelihood. Compiled code cannot loop over `KINDS`, so each is named."""
    (bearings,) = terms
    residuals = np.empty_like(log_weights)
    for index in range(len(bearings)):
        bearing.weigh(states, bearings[index], residuals, log_weights)


def terms_of(
    measurements: Sequence[Measurement], lines: Sequence[LineOfBearing], origin: Place, filters: ErrorFilters
) -> tuple[Array, ...]:
    """An array of records for each kind."""
    arrays = []
    for kind in KINDS:
        terms = []
        for measurement, line in zip(measurements, lines, strict=True):
            if (own := kind.terms_of(measurement, line, origin, filters)) is not None:
                terms.append(own)
        arrays.append(packed(terms, kind.TERMS))
    return tuple(arrays)


def misses(
    measurements: Sequence[Measurement], lines: Sequence[LineOfBearing], position: Place, cov: Array
) -> list[bool]:
    """For each measurement, whether it fails any kind's gate around a predicted position."""
    missed = [False] * len(measurements)
    for kind in KINDS:
        for index, line in enumerate(lines):
            missed[index] |= kind.misses(measurements[index], line, position, cov)
    return missed
