"""What every kind of measurement takes and gives."""

import math
from typing import NamedTuple

from tracker.compiling.decorators import inlined
from tracker.compiling.records import Record, Single
from tracker.models.geodesy import Place
from tracker.models.grid import Grid
from tracker.models.noise import ErrorTerms, SensorNoise

MISS_DEVIATIONS = 4.0  # A Gaussian error passes this once in 16,000 times, so a miss is hardly ever chance.
RESIDUAL, SLOPE, PENALTY, SPARE, SCRATCH_ROWS = range(5)
"""The rows that `fill_residuals` is given. A kind that uses height also fills the residual's slope in height,
and the log weight that a particle loses for being out of sight."""

Value = tuple[float, float, bool, float, float]
"""What `read` gives: `value`, `sigma`, `learnable`, `mirror` and `curvature`, as in a `Measurement`."""


class Station(NamedTuple):
    """What `read` may need of a sensor's place: where it is on the Earth, and the grid that it lies on."""

    lat_lon: Place | None
    grid: Grid | None


class KnownHeight(NamedTuple):
    """`motion.height_m` and `height_std_m`. A height that is free has an infinite spread."""

    mean: float = 0.0
    std: float = math.inf


class Detection(Record):
    """A measurement in a plane: where its sensor is, its value, and its noise."""

    kind: int
    x: float
    y: float
    z: float
    value: float
    mirror: float  # What to add to `value` for the other that it may mean, or 0.
    curvature: float  # Of the Earth towards the target, per metre.
    sigma: float  # The `spread` of its noise.
    noise: SensorNoise


@inlined
def range_m(detection: Detection, x: float, y: float) -> float:
    """Along the ground, from its sensor."""
    return math.hypot(x - detection.x, y - detection.y)


class Terms(Record):
    """What the particles' kernel needs of one detection, whose sensor is here an offset like theirs."""

    kind: int
    detection: Detection
    origin_z: float
    known: KnownHeight
    height_row: int
    starts_height: bool
    lever_m: float  # The height that one unit of the value is worth, if the kind uses height.
    variance: Single  # Of the innovation, less what the particle's own height adds.
    shared_variance: Single  # Of the innovation, as the filter of the sensor's errors took it to be.
    log_peak: Single
    log_floor: Single  # The outliers' uniform density.
    errors: ErrorTerms
