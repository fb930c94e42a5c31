"""Which measurements a track can use, and when those that it refuses show that it is misplaced."""

import msgspec

from tracker.errors import BearingError
from tracker.models.geodesy import distance
from tracker.models.measuring import Measurement
from tracker.tracking.window.window import Window

MAX_BEARINGS_AT_ONE_TIME = 1024  # Each one draws its scan again, so their cost grows as their square.
FARTHEST_SENSOR_M = 5e6  # An eighth of the way round the Earth: such a place is a fault, not a baseline.
_YOUNG = 2  # A track of no more scans than this gives way to a sensor far from it.


class PlaceVote(msgspec.Struct):
    """A track takes its frame and its place on the globe from its first bearing, which may be the wrong one.

    It is to start again once more bearings in a row are refused for their place than it has ever used. The
    count of those used outlasts a new start, so two feeds that disagree cannot take turns for ever.
    """

    used: int = 0
    against: int = 0

    def note_used(self) -> None:
        self.used, self.against = self.used + 1, 0

    def is_lost(self, refusal: BearingError) -> bool:
        """Count a refusal. True if the track must start again from that bearing."""
        self.against += refusal.cause in ("mixed_frames", "too_far")
        if is_lost := 0 < self.used < self.against:
            self.against = 0
        return is_lost


def admit(name: str, window: Window, new: Measurement, time: float, is_newest: bool) -> bool:
    """Raise `BearingError` for what cannot be used. Returns whether a young track must move to the sensor."""
    if not (scans := window.scans):
        return False
    known = scans[-1].measurements[-1]
    if new.geographic != known.geographic:
        frames = ("sensor_x and sensor_y", "lat and lon")
        cause = f"is placed by {frames[new.geographic]}, but track {name!r} is in {frames[known.geographic]}"
        raise BearingError("mixed_frames", f"sensor {new.sensor!r} {cause}")
    if not is_newest and time < window.oldest_time:
        cause = f"time {time!r} is not after {scans[0].time!r}, where track {name!r} is settled"
        raise BearingError("too_late", cause)
    if not is_newest and any(
        s.time == time and len(s.measurements) >= MAX_BEARINGS_AT_ONE_TIME for s in scans
    ):
        raise BearingError("too_many", f"time {time!r} already has {MAX_BEARINGS_AT_ONE_TIME} bearings")
    if not new.geographic or (apart_m := distance(new.place, known.place, True)) <= FARTHEST_SENSOR_M:
        return False
    if is_newest and not window.settled and len(scans) <= _YOUNG:
        return True
    cause = f"sensor {new.sensor!r} is {apart_m / 1000:,.0f} km from the last sensor of {name!r}"
    raise BearingError("too_far", cause)
