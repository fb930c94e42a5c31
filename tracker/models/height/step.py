"""The height's part of one step, and the kernel that runs it after the bearings'."""

from typing import NamedTuple

import msgspec
import numpy as np

from tracker.compiling.decorators import kernel, require
from tracker.filters.model import Array
from tracker.models import climbing, regularise
from tracker.models.climbing import ROWS, Climb, KnownHeight
from tracker.models.height import jitter
from tracker.models.measurements import elevation
from tracker.models.measurements.noise import ErrorFilters
from tracker.models.motion import VY

TERM_TYPES = [climbing.CLIMB_TERMS, jitter.JITTER_TERMS, elevation.TERMS]


class HeightTerms(NamedTuple):
    """All that the kernel reads, as arrays of records."""

    climb: Array
    jitter: Array
    elevations: Array


class Witness(NamedTuple):
    """A sensor's latest elevation: when, and what its lasting error is worth in metres of height."""

    time: float
    error_m: float
    correlation_s: float


class HeightStep(msgspec.Struct, eq=False, kw_only=True):
    """The terms at one time, and what the next step carries on from. Heights are offsets from `origin`."""

    row: int  # The first of a particle's height rows.
    origin: float
    known: KnownHeight | None
    sensor_z: float  # Of the latest elevation.
    terms: HeightTerms
    climb: Climb | None  # From the parent, averaged over the particles. None if the heights start here.
    errors: ErrorFilters
    witnesses: dict[str, Witness]
    missed: list[int]  # The measurements whose elevations failed their gate.
    miss_run: int  # How many elevations in a row have done so.
    gives_range: bool  # An elevation of this step meets the known height.
    range_doubt: float  # The relative error of that range that the particles leave out.

    @property
    def tip_z(self) -> float:
        """Where the cloud's wedge narrows to, as an offset."""
        return self.sensor_z - self.origin

    @property
    def rows(self) -> int:
        return ROWS + 2 * len(self.errors.states)


@kernel(nogil=True)
def climb_and_weigh(
    states: Array, noise: Array, log_weights: Array, climbs: Array, jitters: Array, elevations: Array
) -> None:
    """Carry the heights of particles that have just moved, and add every elevation's log likelihood."""
    require(len(climbs) == 1 and states.shape[1] == noise.shape[1] == len(log_weights))
    terms = climbs[0]
    require(VY < terms.row <= len(states) - ROWS)
    heights, scratch = states[terms.row : terms.row + ROWS], np.empty((4, len(log_weights)), np.float32)
    if len(jitters):
        jitter.follow(states, heights, noise[-regularise.NOISE_ROWS :], jitters[0])
    if terms.fresh:
        climbing.start(states, heights, terms, scratch[0], scratch[1])
    else:
        climbing.climb(states, heights, terms, scratch[0], scratch[1])
    climbing.keep_finite(heights)
    for index in range(len(elevations)):
        if terms.fresh and not terms.known and index == 0:
            elevation.place(states, heights, elevations[index], scratch, log_weights)
        else:
            elevation.weigh(states, heights, elevations[index], scratch, log_weights)
