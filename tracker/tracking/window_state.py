"""All that the compiled step knows of one track. `Window` owns it, and handles whatever the step leaves."""

from collections.abc import Sequence

from tracker.compiling.arrays import clear
from tracker.compiling.decorators import kernel, subroutine
from tracker.compiling.records import Record, link, links
from tracker.filters.history import LevelHistory
from tracker.filters.schedule import Schedule
from tracker.learning.learner import Calibration
from tracker.models.cloud import Cloud
from tracker.models.measurements.bearing import Line
from tracker.models.measurements.kinds import Pair
from tracker.models.measurements.noise import SensorModel
from tracker.models.motion import MotionModel
from tracker.models.step_builder import Prediction
from tracker.tracking.describing import Description
from tracker.tracking.scan import Scan

YOUNG_SCANS = 48  # By then the white errors are known to a fifth, and a redraw still takes milliseconds.
NO_CLOUD = -1


class Settings(Record):
    """What the step needs of the config."""

    motion: MotionModel
    regularises: bool
    restarts: bool
    learns_scale: bool
    precision: float
    has_fixed_lag: bool
    steps_by_blocks: bool


class WindowState(Record):
    """`count` scans, the oldest `history.count` of which have a level. Each is in the slot of its level."""

    settings: Settings
    schedule: Schedule = link()
    history: LevelHistory = link()
    slots: Sequence[Scan] = links()
    count: int
    is_whole: bool  # It learns, and Python has kept every scan that has left.
    opening: Calibration = link()  # That of the track's first scan, once that has left.
    is_answering: bool  # The newest level has not yet got all its first particles.
    is_current: bool  # Every scan is drawn, and `is_resting` holds.
    is_resting: bool
    first_proposals: int  # Those of first answers.
    worked: int  # Those of the latest refinement.
    cramped_index: int  # The scan whose level last lacked room, and for how many proposals.
    cramped_count: int
    prediction: Prediction
    cloud: Cloud = link()
    cloud_serial: int = NO_CLOUD  # Of the level that `cloud` sums up.
    has_heights: bool  # Python has added them to the cloud.
    description: Description = link()
    is_described: bool  # Whether `description` is of the cloud.

    @subroutine
    def scan(self, index: int) -> Scan:
        return self.slots[(self.history.dropped + index) % max(len(self.slots), 1)]

    @property
    @subroutine
    def is_young(self) -> bool:
        """Whether the track can still be drawn again from its start, with what it has learned since."""
        return self.is_whole and self.history.dropped + self.count <= YOUNG_SCANS

    @kernel
    def redraw_from(self, index: int) -> None:
        """Forget the levels from this one on."""
        history, self.is_current = self.history, False
        if index < history.count:
            history.count, self.is_answering = index, False
        if self.cloud_serial >= history.dropped + index:
            self.cloud_serial = NO_CLOUD


@kernel
def open_scan(state: WindowState, time: float, drawn_by: int, budget: int) -> None:
    """Begin the scan in the next slot."""
    scan = state.scan(state.count)
    scan.reset(time, drawn_by, budget)
    if state.count:
        scan.plane = state.scan(state.count - 1).step.plane
    state.count, state.is_current = state.count + 1, False


@kernel
def add_reading(
    state: WindowState,
    index: int,
    sensor: SensorModel,
    first: float,
    second: float,
    angle: float,
    mirror: float,
) -> None:
    """Give a scan the reading of a sensor at (`first`, `second`). Python projects a geographic one."""
    reading = state.scan(index).readings.add()
    clear(reading)
    reading.sensor, reading.place, reading.mirror = sensor, Pair(first, second), mirror
    reading.shown = reading.placed = Line(first, second, angle)
    state.redraw_from(index)
