"""Bring each sensor's smoothed bearing to the present, and find where those lines cross."""

import math

import numpy as np

from tracker.compiling.decorators import inlined, subroutine
from tracker.compiling.records import Record
from tracker.filters.model import Array
from tracker.learning.angle_filter import bend, is_stale
from tracker.learning.state import Scene
from tracker.models import geometry
from tracker.models.kinds import BEARING
from tracker.models.kinds.shared import Detection, KnownHeight


class PresentLine(Record):
    """A sensor's smoothed bearing at the present time, and how it fits the crossing."""

    sensor: int
    x: float
    y: float
    place_variance: float  # Of x and y, which are brought to the present too.
    angle: float
    other_side: float
    noise: float  # The variance of the smoothed angle at the sensor's latest bearing.
    staleness: float  # What has been added to that since.
    variance: float  # Both, and the persistent error.
    weight: float  # In the crossing, per square radian. 0 leaves it out.
    miss: float  # The angle by which it misses the crossing.
    range_m: float
    redundancy: float  # The share of its own error that shows in the miss.


LINE, _DETECTION, _FREE = PresentLine.dtype, Detection.dtype, KnownHeight()
_STALEST, _FARTHEST_TRAVEL = 0.02, 0.2  # Square radians, and ranges: beyond these a line says too little.
_MOST_AMBIGUOUS = 4  # Each doubles the crossings to try.
_LEAST_BASELINE = 3.0  # In deviations of the places. Sensors that are closer may be in one place.
_STRAY = 0.8  # Radians. A sensor that misses by more, where the others agree, is broken and not merely noisy.
_NO_CROSSING = 1e300


@inlined
def present_lines(sensors: Array, scene: Scene, lines: Array) -> int:
    """Fill `lines` from the sensors that were heard lately. Returns how many."""
    count, fastest = 0, 0.0
    for sensor in sensors:  # One that was heard only once has no speed yet, and may ride with another.
        fastest = max(fastest, sensor.speed)
    for index in range(len(sensors)):
        sensor, line = sensors[index], lines[count]
        gap_s = scene.time - sensor.time
        travel = scene.angular_speed * gap_s
        if sensor.run < 3 and sensor.is_trailed and scene.crossings:
            continue  # After a break nothing yet shows whether its bearings are outliers.
        if sensor.run < 2:
            line.staleness = travel * travel
        elif is_stale(sensor, gap_s):
            continue
        else:
            growth = gap_s * (2 * sensor.ar + gap_s * sensor.rr) + sensor.wander * gap_s**3 / 3
            line.staleness = max(growth, 0.0) + bend(sensor.rate * gap_s)
        if line.staleness <= _STALEST and travel <= _FARTHEST_TRAVEL:
            line.x, line.y = sensor.x + sensor.vx * gap_s, sensor.y + sensor.vy * gap_s
            line.place_variance = (fastest * gap_s) ** 2
            line.sensor, line.other_side = index, sensor.other_side
            line.angle = sensor.angle + sensor.rate * gap_s
            line.noise, line.variance = sensor.aa, scene.persistent**2 + sensor.aa + line.staleness
            count += 1
    return count


@inlined
def best_crossing(lines: Array) -> float:
    """Fill the lines' misses. Returns the crossing's variance in square metres, or infinity if there is none.

    Sensors that confuse two directions take the sides that agree best. One broken sensor is left out.
    """
    ambiguous = 0
    for line in lines:
        ambiguous += line.other_side != 0
    sides, least = 0, _NO_CROSSING
    for trial in range(1 << min(ambiguous, _MOST_AMBIGUOUS) if ambiguous else 0):
        cost = _cross(lines, trial, len(lines))[0]
        sides, least = (trial, cost) if cost < least else (sides, least)
    variance, worst = _cross(lines, sides, len(lines))[1], 0.0
    for line in lines:
        worst = max(worst, abs(line.miss))
    if len(lines) < 4 or worst < _STRAY / 2:
        return variance
    broken, least = len(lines), _NO_CROSSING
    for index in range(len(lines)):
        cost, others = _cross(lines, sides, index)[0], 0.0
        for line in lines:
            others = max(others, abs(line.miss) if line.weight else 0.0)
        if cost < least and abs(lines[index].miss) > max(_STRAY, 8 * others):
            broken, least = index, cost
    return _cross(lines, sides, broken)[1]


@subroutine
def _cross(lines: Array, sides: int, left_out: int) -> tuple[float, float]:
    """Returns a cost and the variance. Each bit of `sides` turns one line."""
    x = y = baseline = doubt = 0.0
    for line in lines:
        doubt += line.place_variance / len(lines)
        x, y = x + line.x / len(lines), y + line.y / len(lines)
    detections = np.zeros(len(lines), _DETECTION)
    for index in range(len(lines)):
        line, own = lines[index], detections[index]
        baseline += ((line.x - x) ** 2 + (line.y - y) ** 2) / len(lines)
        own.kind, own.x, own.y, own.value = (
            BEARING,
            line.x,
            line.y,
            line.angle + line.other_side * (sides & 1),
        )
        own.sigma = math.inf if index == left_out else math.sqrt(line.variance)
        line.weight, line.miss, sides = 0.0, 0.0, sides >> (line.other_side != 0)
    if baseline <= _LEAST_BASELINE**2 * doubt + 1e-12:
        return _NO_CROSSING, math.inf
    x, y, variance, information = geometry.cross(detections, x, y, math.inf, baseline, _FREE)
    if (
        not information.xx * information.yy - information.xy**2
        > 1e-12 * (information.xx + information.yy) ** 2
    ):
        return _NO_CROSSING, math.inf
    cost, (xx, xy, yy) = 0.0, geometry.covariance(information, 0.0)
    for index in range(len(lines)):
        line, own = lines[index], geometry.line_of_position(detections[index], x, y, variance, _FREE)
        line.miss = geometry.residual(detections[index], x, y, 0.0, False)
        # The floor keeps a crossing on top of a sensor from passing for a tiny scale.
        line.range_m = math.sqrt((x - line.x) ** 2 + (y - line.y) ** 2 + 0.01 * baseline)
        weight = geometry.robust_weight(own, geometry.distance_m(own, x, y) / own.lever_m)
        across = own.normal_x**2 * xx + 2 * own.normal_x * own.normal_y * xy + own.normal_y**2 * yy
        line.weight, line.redundancy = (
            weight * own.lever_m**2,
            max(1 - across * weight, 0.0) if weight else 0.0,
        )
        cost += line.miss**2 if weight else 0.0
    return cost, variance
