"""The kinds of measurement. The step, the gate and the checkpoint know them only through this module.

A kind is a module with the four names that `bearing` has. Compiled code cannot loop over modules, so each
function here names them all.

    Terms        the record that its kernel reads
    fill_terms   that record for one measurement
    weigh        the inlined step that adds its log likelihood
    misses       its gate
"""

from typing import NamedTuple

from tracker.compiling.decorators import inlined, subroutine
from tracker.compiling.records import Record, Table, table
from tracker.filters.model import Array
from tracker.models.measurements import bearing
from tracker.models.measurements.bearing import Line, LineOfBearing
from tracker.models.measurements.measurement import Measurement
from tracker.models.measurements.noise import ErrorFilters, SensorModel


class Pair(NamedTuple):
    """x and y, or latitude and longitude."""

    first: float = 0.0
    second: float = 0.0


class Reading(Record):
    """A measurement as kernels take it."""

    sensor: SensorModel
    place: Pair  # As the measurement's.
    mirror: float
    shown: Line  # In the plane that the track's estimates count from.
    placed: Line  # In its step's plane.
    has_elevation: bool
    missed: bool  # It failed its gate.


def read(measurement: Measurement, readings: Table[Reading]) -> None:
    """Give the last reading whatever its measurement has besides a bearing. Those fields start at zero."""
    if measurement.elevation is not None:
        readings[-1].has_elevation = True


class Measured(Record):
    """One step's terms, in a table for each kind."""

    bearings: Table[bearing.Terms] = table()

    def reserve(self, measurements: int) -> None:
        self.bearings.reserve(measurements)


@subroutine
def forget(measured: Measured) -> None:
    measured.bearings.count = 0


@subroutine
def add_terms(
    measured: Measured, reading: Reading, line: LineOfBearing, x: float, y: float, filters: ErrorFilters
) -> None:
    """Of one measurement, for particles that are offsets from (x, y)."""
    bearing.fill_terms(reading.sensor.key, line, x, y, filters, measured.bearings.add())


@inlined
def weigh(states: Array, measured: Measured, scratch: Array, log_weights: Array) -> None:
    """Add every measurement's log likelihood."""
    for terms in measured.bearings:
        bearing.weigh(states, terms, scratch, log_weights)


@subroutine
def misses(reading: Reading, line: LineOfBearing, x: float, y: float, cov: Array) -> bool:
    """Whether a measurement fails any kind's gate around a predicted position."""
    return bearing.misses(line, x, y, cov)
