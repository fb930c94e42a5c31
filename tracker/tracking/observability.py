"""Whether the places that bearings were taken from can give a range at all, whatever the sensors are called.

One place cannot. Nor can places along a straight line at a steady speed, unless the target is known to be
still: a nearer, slower target would give the same bearings.
"""

import math

import msgspec

from tracker.models.measurements.measurement import Measurement

_METRES_PER_DEGREE = 111_200.0
_FITTED = 4  # A line through fewer bearings than this fits them whatever the sensors did.
_ENOUGH = 0.1  # Of the beam's width at the target. Averaging can find a smaller baseline only in white noise.


class Baseline(msgspec.Struct, frozen=True, gc=False):
    """A running regression of the sensors' places on time. Both count from the first bearing's."""

    place: tuple[float, float]
    time: float
    count: int = 0
    means: tuple[float, float, float] = 0.0, 0.0, 0.0  # Of x, y and time.
    sums: tuple[float, float, float, float] = 0.0, 0.0, 0.0, 0.0  # Of xx + yy, xt, yt and tt about the means.

    def after(self, time: float, measurement: Measurement) -> "Baseline":
        x, y = measurement.place[0] - self.place[0], measurement.place[1] - self.place[1]
        if measurement.geographic:
            east = math.remainder(y, 360.0) * math.cos(math.radians(self.place[0]))
            x, y = _METRES_PER_DEGREE * east, _METRES_PER_DEGREE * x
        count, (mean_x, mean_y, mean_t), (spread, xt, yt, tt) = self.count + 1, self.means, self.sums
        x, y, t, share = x - mean_x, y - mean_y, time - self.time - mean_t, self.count / count
        sums = spread + share * (x * x + y * y), xt + share * x * t, yt + share * y * t, tt + share * t * t
        return Baseline(
            self.place, self.time, count, (mean_x + x / count, mean_y + y / count, mean_t + t / count), sums
        )

    @property
    def is_settled(self) -> bool:
        """Whether there are enough places to tell a straight run from a baseline."""
        return self.count >= _FITTED

    def gives_range(self, beam_m: float, still: bool) -> bool:
        """`beam_m` is the width of a bearing's error at the target."""
        spread, xt, yt, tt = self.sums
        if tt > 0 and not still and self.is_settled:
            spread -= (xt * xt + yt * yt) / tt
        return spread > self.count * (_ENOUGH * beam_m) ** 2
