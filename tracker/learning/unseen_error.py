"""The error of position that no measurement can show.

Part of the sensors' persistent errors moves all their lines to the same wrong point. It leaves no misclosure,
and the particles follow that point. A filter that carried this part would shrink its variance with no
evidence. So it is kept out of the particles, and its covariance is added to each estimate: a consider
covariance (Schmidt). Where the particles carry no persistent error at all, the same is done with the rest.
"""

import math

import numpy as np

from tracker.compiling.decorators import kernel, require, subroutine
from tracker.compiling.records import Record, Table
from tracker.filters.model import Array
from tracker.learning.learner import BIAS, DRIFT, UNSEEN, WHITE, Learner
from tracker.models import kinds
from tracker.models.ellipse import extremes
from tracker.models.geometry import NO_INFORMATION, covariance, line_of_position, with_constraint
from tracker.models.kinds.shared import Detection, KnownHeight, range_m

_ALONG = 1.5  # A lone observer's bias also errs in range, by this many times what it does across the line.
_UNCARRIED = (
    0.7  # Of a persistent error that no particle carries. The rest has widened the particles themselves.
)
_DETECTION = Detection.dtype


class Latest(Record):
    """A sensor's latest measurement of a kind other than the bearing, with its noise and `Terms.lever_m`."""

    sensor: int
    time: float
    detection: Detection
    lever_m: float


@kernel
def unseen_cov(
    learner: Learner,
    others: Table[Latest],
    known: KnownHeight,
    time: float,
    x: float,
    y: float,
    spread_m: float,
) -> tuple[float, float, float]:
    """xx, xy and yy at an estimate that has this spread.

    The unseen errors pass through a least-squares fix from each sensor's latest measurements, by their
    Jacobians. One counts for less as the target may have moved since. A ridge bounds parallel lines.
    """
    sensors, errors, bearings = learner.sensors[: learner.count], learner.errors, np.zeros(1, _DETECTION)
    require(len(sensors) <= len(errors) and errors.shape[1] > UNSEEN)
    rows, count, speed = np.empty((len(sensors) + len(others), 5)), 0, learner.scene[0].angular_speed
    for count in range(1, len(sensors) + 1):
        sensor, own, bearing = sensors[count - 1], errors[count - 1], bearings[0]
        bearing.kind, bearing.x, bearing.y = kinds.BEARING, sensor.x, sensor.y
        lasting = own[DRIFT] ** 2 + own[BIAS] ** 2
        seen, unseen = (
            own[WHITE] ** 2 + lasting,
            own[UNSEEN] ** 2 + _UNCARRIED**2 * lasting * (not (learner.carries or sensor.stated)),
        )
        _fill_row(bearing, seen, unseen, speed * (time - sensor.time), x, y, 0.0, spread_m, rows[count - 1])
    for other in others:
        detection = other.detection
        seen = line_of_position(detection, x, y, 0.0, known).variance
        if seen < math.inf:
            of_height = max(seen - detection.sigma**2, 0.0)  # A known height's error never averages out.
            unseen = detection.noise.unseen**2 + of_height
            _fill_row(
                detection, seen, unseen, speed * (time - other.time), x, y, known.mean, spread_m, rows[count]
            )
            count += 1
    information, farthest, lines = NO_INFORMATION, 1e-12, np.empty((count, 2))
    for index in range(count):
        by_x, by_y, weight, unseen, squared = rows[index]
        information, farthest = with_constraint(information, by_x, by_y, 0.0, weight), max(farthest, squared)
        lines[index, 0], lines[index, 1] = weight * (by_x * by_x + by_y * by_y), weight * unseen
    xx, xy, yy, _, _ = information
    ridge = max(4 / farthest, 1e-12 * (xx + yy))
    cov_xx, cov_xy, cov_yy = _along_parallel_lines(lines, xx, xy, yy, ridge)
    xx, xy, yy = covariance(information, ridge)
    for index in range(count):
        by_x, by_y, weight, unseen, _ = rows[index]
        east, north = weight * (xx * by_x + xy * by_y), weight * (xy * by_x + yy * by_y)
        cov_xx, cov_xy = cov_xx + unseen * east * east, cov_xy + unseen * east * north
        cov_yy += unseen * north * north
    if count == len(sensors) == 1:
        share = _ALONG * errors[0, UNSEEN]
        east, north = share * (x - sensors[0].x), share * (y - sensors[0].y)
        cov_xx, cov_xy, cov_yy = cov_xx + east * east, cov_xy + east * north, cov_yy + north * north
    return cov_xx, cov_xy, cov_yy


@subroutine
def _fill_row(
    detection: Detection, seen: float, unseen: float, travel: float,
    x: float, y: float, z: float, spread_m: float, row: Array,
) -> None:  # fmt: skip
    """Its Jacobian, weight, unseen variance and mean square range. `travel` is in ranges.

    The Jacobian fades within the cloud's spread of the sensor, where the direction to it is unknown.
    """
    (_, by_x, by_y, _), own = kinds.predict(detection, x, y, z), range_m(detection, x, y) ** 2
    squared = own + spread_m * spread_m + 1e-12
    row[0], row[1], row[3], row[4] = by_x * own / squared, by_y * own / squared, unseen, squared
    row[2] = 1 / (seen + travel * travel * own * (by_x * by_x + by_y * by_y))


@subroutine
def _along_parallel_lines(
    lines: Array, xx: float, xy: float, yy: float, ridge: float
) -> tuple[float, float, float]:
    """What the ridge takes away. Each line has its information, and its unseen variance over its seen one.

    As lines turn parallel, the fix's error along them rises, and the ridge then takes it back to nothing. A
    track remembers its place, and so that error. It is held at the most that any crossing would give.
    """
    best, others, unseen = 0, 0.0, 0.0
    for index in range(len(lines)):
        best = index if lines[index, 0] > lines[best, 0] else best
    for index in range(len(lines)):
        if index != best:
            others, unseen = others + lines[index, 0], unseen + lines[index, 0] * lines[index, 1]
    weak, peak = max(extremes(xx, xy, yy)[0], 0.0), min(others, ridge)
    if weak >= peak:
        return 0.0, 0.0, 0.0
    lost = unseen / others * (peak / (peak + ridge) ** 2 - weak / (weak + ridge) ** 2)
    across = math.atan2(2 * xy, xx - yy) / 2
    east, north = -math.sin(across), math.cos(across)
    return lost * east * east, lost * east * north, lost * north * north
