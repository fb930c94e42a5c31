"""All that the compiled step knows of one track. `Window` owns it, and handles whatever the step leaves."""

from collections.abc import Sequence

from tracker.compiling.arrays import clear
from tracker.compiling.decorators import kernel, subroutine
from tracker.compiling.records import Record, link, links
from tracker.filters.history import LevelHistory
from tracker.filters.level import Level
from tracker.filters.schedule import Schedule
from tracker.learning.learner import Calibration
from tracker.models.cloud import Cloud
from tracker.models.kinds.shared import KnownHeight
from tracker.models.measuring import Placed
from tracker.models.motion.model import MotionModel
from tracker.models.noise import SensorModel
from tracker.models.step import Step
from tracker.models.step_builder import Prediction
from tracker.tracking.estimates.figures import Description
from tracker.tracking.scans.scan import Scan
from tracker.tracking.scans.variance_carryover import carry

YOUNG_SCANS = 48  # By then the white errors are known to a fifth, and a redraw still takes milliseconds.
NO_CLOUD = -1
DONE, NEEDS_START, NEEDS_PLANE, NEEDS_BLOCK = range(4)
"""What the compiled step needs of Python before it can go on."""


class Settings(Record):
    """What the step needs of the config."""

    motion: MotionModel
    known: KnownHeight
    has_prior: bool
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
    block_index: int  # With `NEEDS_BLOCK`: the scan, and how many proposals.
    block_count: int
    recentres: bool  # With `NEEDS_PLANE`: it is one around the prediction, and not that of the scan before.
    is_placed: bool  # Python has just put the next scan in such a plane.
    prediction: Prediction
    cloud: Cloud = link()
    cloud_serial: int = NO_CLOUD  # Of the level that `cloud` sums up.
    description: Description = link()
    is_described: bool  # Whether `description` is of the cloud.

    @subroutine
    def scan(self, index: int) -> Scan:
        return self.slots[(self.history.dropped + index) % max(len(self.slots), 1)]

    @subroutine
    def step_of(self, level: Level) -> Step:
        return self.scan(level.serial - self.history.dropped).step

    @property
    @subroutine
    def is_young(self) -> bool:
        """Whether the track can still be drawn again from its start, with what it has learned since."""
        return self.is_whole and self.history.dropped + self.count <= YOUNG_SCANS

    @kernel
    def redraw_from(self, index: int) -> None:
        """Forget the levels from this one on, and any before it that have given up their particles."""
        history, self.is_current = self.history, False
        while 1 < index <= history.count and self.scan(index - 1).is_shed:
            index -= 1
        if index < history.count:
            history.count, self.is_answering = index, False
        if self.cloud_serial >= history.dropped + index:
            self.cloud_serial = NO_CLOUD

    @kernel
    def take_cloud(self, scan: Scan) -> bool:
        """Have `cloud` sum up a scan's level. False if none of its particles has any weight."""
        if self.cloud_serial != scan.level.serial and scan.level.has_weight:
            self.cloud.take_level(self.history, scan.level)
            self.cloud.complete(scan.step)
            carry(scan.carryover, self.cloud)
            self.cloud_serial, self.is_described = scan.level.serial, False
        return scan.level.has_weight

    @kernel
    def list_levels(self, index: int) -> None:
        """Note how many proposals each level has had, in the window that ends at this scan."""
        description = self.description
        count = description.level_count = min(index + 1, len(description.levels))
        for back in range(count):
            description.levels[-1 - back] = self.scan(index - back).level.proposals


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
    state: WindowState, index: int, sensor: SensorModel, follows: bool,
    first: float, second: float, z: float, value: float, mirror: float, curvature: float,
) -> None:  # fmt: skip
    """Give a scan the reading of a sensor at (`first`, `second`). Python projects a geographic one."""
    reading = state.scan(index).readings.add()
    clear(reading)
    reading.sensor, reading.follows, shown = sensor, follows, reading.shown
    reading.place = reading.placed = Placed(first, second, value)
    shown.kind, shown.x, shown.y, shown.z, shown.value = sensor.kind, first, second, z, value
    shown.mirror, shown.curvature = mirror, curvature
    state.redraw_from(index)
