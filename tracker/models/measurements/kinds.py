"""The kinds of measurement. The step, the gate and the checkpoint know them only through this module.

A kind is a module with the four names that `bearing` has. Compiled code cannot loop over modules, so each
function here names them all.

    Terms        the record that its kernel reads
    fill_terms   that record for one measurement
    weigh        the inlined step that adds its log likelihood
    misses       its gate
"""

from tracker.filters.model import Array
from tracker.kernels.compiling import inlined, subroutine
from tracker.kernels.records import Record, Table, table
from tracker.models.measurements import bearing
from tracker.models.measurements.bearing import LineOfBearing
from tracker.models.measurements.noise import ErrorFilters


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
    measured: Measured, sensor: int, line: LineOfBearing, x: float, y: float, filters: ErrorFilters
) -> None:
    """Of one measurement, for particles that are offsets from (x, y)."""
    bearing.fill_terms(sensor, line, x, y, filters, measured.bearings.add())


@inlined
def weigh(states: Array, measured: Measured, scratch: Array, log_weights: Array) -> None:
    """Add every measurement's log likelihood."""
    for terms in measured.bearings:
        bearing.weigh(states, terms, scratch, log_weights)


@subroutine
def misses(line: LineOfBearing, x: float, y: float, cov: Array) -> bool:
    """Whether a measurement fails any kind's gate around a predicted position."""
    return bearing.misses(line, x, y, cov)
