"""What a track remembers of one observation time."""

import msgspec

from tracker.compiling.decorators import subroutine
from tracker.compiling.records import Record, Table, link, python_only, table
from tracker.filters.level import Level
from tracker.learning.learner import Calibration, Learner
from tracker.learning.unseen_error import unseen_cov
from tracker.models.geodesy import Place
from tracker.models.measuring import Measurement, Reading
from tracker.models.noise import ErrorFilters
from tracker.models.step import Plane, Step
from tracker.tracking.scans.health import TrackHealth
from tracker.tracking.scans.variance_carryover import Carryover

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
    is_shed: bool  # A thinned checkpoint has dropped its level's particles, which can be drawn again.
    readings: Table[Reading] = table()
    plane: Plane  # That the readings are placed in.
    learned: int  # How many of the readings these two have taken in.
    learner: Learner = link()
    elevations: Learner = link()
    is_calibrated: bool
    calibration: Calibration = link()  # The learner's, or a later one's if the track was drawn again.
    # What came of planning it. These follow from the scans up to it, and are replaced at each redraw.
    step: Step = link()
    level: Level = link()
    health: TrackHealth = link()
    carryover: Carryover
    is_range_open: bool  # The config gives no prior on it.
    reacquired: bool  # The track started again here.
    renewal: float  # The steps' running mean: one over the scans that the filter remembers.
    doubt: int  # For how many more scans a collapse leaves the Monte Carlo variance in doubt.
    surprised: bool  # A sensor that is not known for missing failed its gate.
    measurements: list[Measurement] = python_only()
    engine: str = python_only()
    reason: str = python_only()  # Why that engine.
    published: bool = python_only(False)  # Its final is out, and nothing has changed since.
    revised: bool = python_only(False)  # A final went out before a late bearing changed it.

    @classmethod
    def blank(cls) -> "Scan":
        step = Step(errors=ErrorFilters())
        level = Level.blank(4, step)
        return cls(
            learner=Learner(),
            elevations=Learner(),
            calibration=Calibration(),
            step=step,
            level=level,
            health=TrackHealth(),
        )

    @subroutine
    def reset(self, time: float, drawn_by: int, budget: int) -> None:
        self.time, self.drawn_by, self.budget, self.readings.count = time, drawn_by, budget, 0
        self.restart = self.moved = self.alert = self.surprised = self.is_shed = False
        self.learned, self.is_calibrated = 0, False

    @property
    @subroutine
    def is_next_block_the_banks(self) -> bool:
        """SMC and SQMC draw only a level's first block. The bank may top up their levels too."""
        return self.drawn_by == BY_BANK or self.level.size > 0

    @subroutine
    def unseen_cov(self, x: float, y: float, spread_m: float) -> tuple[float, float, float]:
        """xx, xy and yy of the error that its particles leave out, in the plane that estimates count from."""
        if not (self.learned and self.is_calibrated):
            return 0.0, 0.0, 0.0
        return unseen_cov(self.learner, self.health.latest, self.step.known, self.time, x, y, spread_m)

    def reserve(self, measurements: int) -> None:
        for each in (self.readings, self.step.detections, self.step.measured):
            each.reserve(measurements)

    def place(self, centre: Place | None) -> None:
        """Put the readings in the plane around `centre`."""
        self.plane = Plane.around(centre)
        for reading, measurement in zip(self.readings, self.measurements, strict=True):
            reading.placed = measurement.placed(centre)

    def take_drawn(self, other: "Scan") -> None:
        """What came of drawing another scan of the same measurements."""
        for name in (
            "step",
            "level",
            "health",
            "carryover",
            "is_range_open",
            "reacquired",
            "renewal",
            "doubt",
            "surprised",
        ):
            setattr(self, name, getattr(other, name))
        for own, its in zip(self.readings, other.readings, strict=True):
            own.placed, own.missed = its.placed, its.missed
        self.plane = other.plane
        self.reserve(self.readings.capacity)

    def past(self) -> PastScan:
        return PastScan(self.time, self.measurements, self.engine, self.budget, self.restart, self.moved)

    def twin(self) -> "Scan":
        """A copy that no later time changes. It has no level."""
        step = self.step.copy(errors=self.step.errors.copy())
        learner, calibration = self.learner.twin(), self.calibration.copy()
        return self.copy(
            learner=learner,
            elevations=self.elevations.twin(),
            calibration=calibration,
            step=step,
            level=None,
            health=self.health.copy(),
        )
