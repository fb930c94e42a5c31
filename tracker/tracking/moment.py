"""What a track remembers of one observation time in its window."""

import msgspec

from tracker.filters.model import Array
from tracker.models.sensors import Report
from tracker.tracking.health import Health


class Moment(msgspec.Struct, eq=False):
    """The reports of one time, how they are to be drawn, and what came of drawing them."""

    time: float
    reports: list[Report]
    engine: str
    reason: str
    budget: int
    restart: bool = False
    hint_m: float | None = None  # A likely range, should the track start here.
    published: bool = False
    revised: bool = False
    misses: list[bool] = []
    health: Health = msgspec.field(default_factory=Health)
    reacquired: bool = False
    renewal: float = 1.0  # The steps' running mean: one over the times that the filter remembers.
    doubt: int = 0  # For how many more times a collapse leaves the Monte Carlo variance in doubt.
    older_pull: Array | None = None  # These two carry Monte Carlo error past the lag; see `older_error`.
    shares_before: Array | None = None
