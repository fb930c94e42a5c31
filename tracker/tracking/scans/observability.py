"""How well the places that bearings came from can give a range, whatever the sensors are called.

One place cannot. Nor can places along a straight line at a steady speed, unless the target is known to be
still: a nearer, slower target would give the same bearings. What is left of the places' spread is the
baseline, and the angle that it subtends at the target is the parallax. The range is known only as far as that
exceeds the errors that do not average out.
"""

import math

from tracker.compiling.decorators import subroutine
from tracker.compiling.records import Record
from tracker.kernels.maths import wrap
from tracker.models.measuring import Placed
from tracker.models.noise import SensorNoise

_METRES_PER_DEGREE = 111_200.0
_LONE_DRIFT = 0.25  # Of the error that one sensor cannot show, the part that may change as it moves.
_FITTED = 4  # A line through fewer bearings than this fits them whatever the sensors did.


class Baseline(Record):
    """A running regression of the sensors' places on time. Both count from the first bearing's."""

    place: Placed
    time: float
    sensor: int  # The first one's key, and whether another has been heard.
    is_shared: bool
    count: int
    mean_x: float
    mean_y: float
    mean_t: float
    spread: float  # The sums of xx + yy, xt, yt and tt about those means.
    xt: float
    yt: float
    tt: float
    length_m: float  # The longest root mean square baseline so far.

    @subroutine
    def offset(self, place: Placed, is_geographic: bool) -> tuple[float, float]:
        """East and north of the first bearing's place, roughly."""
        x, y = place.x - self.place.x, place.y - self.place.y
        if is_geographic:
            east = wrap(y, 360.0) * math.cos(math.radians(self.place.x))
            x, y = _METRES_PER_DEGREE * east, _METRES_PER_DEGREE * x
        return x, y

    @subroutine
    def add(self, time: float, sensor: int, place: Placed, is_geographic: bool, still: bool) -> None:
        x, y = self.offset(place, is_geographic)
        x, y, t = x - self.mean_x, y - self.mean_y, time - self.time - self.mean_t
        count, share = self.count + 1, self.count / (self.count + 1)
        self.count, self.is_shared = count, self.is_shared or sensor != self.sensor
        self.mean_x, self.mean_y = self.mean_x + x / count, self.mean_y + y / count
        self.mean_t, self.tt = self.mean_t + t / count, self.tt + share * t * t
        self.spread += share * (x * x + y * y)
        self.xt, self.yt = self.xt + share * x * t, self.yt + share * y * t
        spread, is_fitted = self.spread, count >= _FITTED
        if self.tt > 0 and not still and is_fitted:
            spread -= (self.xt * self.xt + self.yt * self.yt) / self.tt
        self.length_m = max(math.sqrt(max(spread, 0.0) / count), self.length_m if count > _FITTED else 0.0)

    @subroutine
    def parallax(self, range_m: float, noise: SensorNoise, sensors: int) -> float:
        """At this range, in deviations of the errors that could pass for it. One sensor's zero cannot."""
        variance = noise.white**2 / self.count + noise.persistent**2
        if self.is_shared:
            variance = (variance + noise.bias**2 + noise.unseen**2) / max(sensors, 2)
        else:
            variance += (_LONE_DRIFT * noise.unseen) ** 2
        length_m = math.sqrt(max(self.length_m**2 - 2 * noise.place_m**2, 0.0))
        return length_m / (math.sqrt(variance * range_m**2 + noise.place_m**2) + 1e-30)
