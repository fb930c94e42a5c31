"""Whether the places that bearings were taken from can give a range at all, whatever the sensors are called.

One place cannot. Nor can places along a straight line at a steady speed, unless the target is known to be
still: a nearer, slower target would give the same bearings.
"""

import math

from tracker.compiling.decorators import subroutine
from tracker.compiling.records import Record
from tracker.kernels.maths import wrap
from tracker.models.measuring import Placed

_METRES_PER_DEGREE = 111_200.0
_FITTED = 4  # A line through fewer bearings than this fits them whatever the sensors did.
_ENOUGH = 0.1  # Of the beam's width at the target. Averaging can find a smaller baseline only in white noise.


class Baseline(Record):
    """A running regression of the sensors' places on time. Both count from the first bearing's."""

    place: Placed
    time: float
    count: int
    mean_x: float
    mean_y: float
    mean_t: float
    spread: float  # The sums of xx + yy, xt, yt and tt about those means.
    xt: float
    yt: float
    tt: float

    @subroutine
    def offset(self, place: Placed, is_geographic: bool) -> tuple[float, float]:
        """East and north of the first bearing's place, roughly."""
        x, y = place.x - self.place.x, place.y - self.place.y
        if is_geographic:
            east = wrap(y, 360.0) * math.cos(math.radians(self.place.x))
            x, y = _METRES_PER_DEGREE * east, _METRES_PER_DEGREE * x
        return x, y

    @subroutine
    def add(self, time: float, place: Placed, is_geographic: bool) -> None:
        x, y = self.offset(place, is_geographic)
        x, y, t = x - self.mean_x, y - self.mean_y, time - self.time - self.mean_t
        count, share = self.count + 1, self.count / (self.count + 1)
        self.mean_x, self.mean_y, self.mean_t = (
            self.mean_x + x / count,
            self.mean_y + y / count,
            self.mean_t + t / count,
        )
        self.count, self.spread, self.tt = (
            count,
            self.spread + share * (x * x + y * y),
            self.tt + share * t * t,
        )
        self.xt, self.yt = self.xt + share * x * t, self.yt + share * y * t

    @property
    @subroutine
    def is_settled(self) -> bool:
        """Whether there are enough places to tell a straight run from a baseline."""
        return self.count >= _FITTED

    @subroutine
    def gives_range(self, beam_m: float, still: bool) -> bool:
        """`beam_m` is the width of a bearing's error at the target."""
        spread = self.spread
        if self.tt > 0 and not still and self.is_settled:
            spread -= (self.xt * self.xt + self.yt * self.yt) / self.tt
        return spread > self.count * (_ENOUGH * beam_m) ** 2
