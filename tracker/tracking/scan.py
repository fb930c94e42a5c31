"""What a track remembers of one observation time."""

import msgspec

from tracker.compiling.decorators import subroutine
from tracker.compiling.records import Record, Table, link, python_only, table
from tracker.filters.level import Level
from tracker.learning.elevations import ElevationLearner
from tracker.learning.learner import Calibration, Learner
from tracker.models.geodesy import Place
from tracker.models.measurements.bearing import placed
from tracker.models.measurements.kinds import Reading
from tracker.models.measurements.measurement import Measurement
from tracker.models.step import Plane, Step
from tracker.tracking.health import TrackHealth
from tracker.tracking.variance_carryover import Carryover

ENGINES = {"simcmc": 0, "smc": 1, "sqmc": 2}
BY_BANK, BY_SMC, BY_SQMC = ENGINES.values()


class PastScan(msgspec.Struct, frozen=True):
    """Enough of a scan that has left the window to draw it again."""

    time: float
    measurements: list[Measurement]
    engine: str
    budget: int
    restart: bool
    moved: bool


class Scan(Record):
    """The measurements of one time, how they are to be drawn, and what came of that.

    Once it leaves the window it is used again for a later time, with all its memory.
    """

    time: float
    drawn_by: int  # One of `ENGINES`.
    budget: int
    restart: bool  # The track must start again here.
    moved: bool  # It does so in another part of the world, where nothing learned still holds.
    alert: bool  # Bearings missed from here on, so it is drawn with a manoeuvre in mind.
    readings: Table[Reading] = table()
    plane: Plane  # That the readings are placed in.
    has_learned: bool
    learner: Learner = link()  # After this scan's measurements.
    is_calibrated: bool
    calibration: Calibration = link()  # The learner's, or a later one's if the track was drawn again.
    # What came of planning it. These follow from the scans up to it, and are replaced at each redraw.
    step: Step = link()
    level: Level = link()
    health: TrackHealth = link()
    carryover: Carryover
    reacquired: bool  # The track started again here.
    renewal: float  # The steps' running mean: one over the scans that the filter remembers.
    doubt: int  # For how many more scans a collapse leaves the Monte Carlo variance in doubt.
    surprised: bool  # A sensor that is not known for missing failed its gate.
    measurements: list[Measurement] = python_only()
    engine: str = python_only()
    reason: str = python_only()  # Why that engine.
    published: bool = python_only(False)  # Its final is out, and nothing has changed since.
    revised: bool = python_only(False)  # A final went out before a late bearing changed it.
    elevations: ElevationLearner | None = python_only()  # Like `learner`, from the first elevation on.

    @classmethod
    def blank(cls) -> "Scan":
        step = Step.blank()
        level = Level.blank(4, step)
        return cls(learner=Learner(), calibration=Calibration(), step=step, level=level, health=TrackHealth())

    @subroutine
    def reset(self, time: float, drawn_by: int, budget: int) -> None:
        self.time, self.drawn_by, self.budget, self.readings.count = time, drawn_by, budget, 0
        self.restart = self.moved = self.alert = self.surprised = False
        self.has_learned = self.is_calibrated = False

    @property
    @subroutine
    def has_elevations(self) -> bool:
        found = False
        for reading in self.readings:
            found |= reading.has_elevation
        return found

    @property
    @subroutine
    def is_next_block_the_banks(self) -> bool:
        """SMC and SQMC draw only a level's first block. The bank may top up their levels too."""
        return self.drawn_by == BY_BANK or self.level.size > 0

    def reserve(self, measurements: int) -> None:
        for each in (self.readings, self.step.lines, self.step.measured):
            each.reserve(measurements)

    def place(self, centre: Place | None) -> None:
        """Put the readings in the plane around `centre`."""
        self.plane = Plane.around(centre)
        for reading, measurement in zip(self.readings, self.measurements, strict=True):
            reading.placed = placed(measurement, centre)

    def past(self) -> PastScan:
        return PastScan(self.time, self.measurements, self.engine, self.budget, self.restart, self.moved)

    def twin(self) -> "Scan":
        """A copy that no later time changes. It has no level."""
        step = self.step.copy(errors=self.step.errors.copy(), measured=self.step.measured.copy())
        learner, calibration = self.learner.twin(), self.calibration.copy()
        return self.copy(
            learner=learner, calibration=calibration, step=step, level=None, health=self.health.copy()
        )
