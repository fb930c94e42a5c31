"""What a track remembers of one observation time in its window."""

import msgspec

from tracker.learning.elevations import ElevationLearner
from tracker.learning.learner import Calibration, Learner
from tracker.models.measurements.measurement import Measurement
from tracker.tracking.health import TrackHealth
from tracker.tracking.variance_carryover import Carryover


class Findings(msgspec.Struct, frozen=True):
    """What came of planning a scan. They follow from the scans up to it, and are replaced at each redraw."""

    misses: list[bool] = []  # For each measurement, whether it failed its gate.
    health: TrackHealth = msgspec.field(default_factory=TrackHealth)
    reacquired: bool = False  # The track started again here.
    renewal: float = 1.0  # The steps' running mean: one over the scans that the filter remembers.
    doubt: int = 0  # For how many more scans a collapse leaves the Monte Carlo variance in doubt.


class Scan(msgspec.Struct, eq=False):
    """The measurements of one time, and how they are to be drawn: by which engine, why, and how many."""

    time: float
    measurements: list[Measurement]
    engine: str
    reason: str
    budget: int
    restart: bool = False  # The track must start again here.
    moved: bool = False  # It does so in another part of the world, where nothing learned still holds.
    alert: bool = False  # Bearings missed from here on, so it is drawn with a manoeuvre in mind.
    published: bool = False  # Its final is out, and nothing has changed since.
    revised: bool = False  # A final went out before a late bearing changed it.
    findings: Findings = msgspec.field(default_factory=Findings)
    carryover: Carryover | None = None
    learner: Learner | None = None  # After this scan's measurements.
    elevations: ElevationLearner | None = None  # Likewise, from the first elevation on.
    calibration: Calibration | None = None  # The learner's, or a later one's if the track was drawn again.
