"""Bring each sensor's smoothed bearing to the present, and find where those lines cross."""

import math
from typing import Any

import numpy as np

from tracker.compiling.decorators import inlined, subroutine
from tracker.filters.model import Array
from tracker.learning.angle_filter import bend, is_stale
from tracker.learning.state import wrap

LINE = np.dtype(
    [
        ("sensor", np.int64),
        *[(name, np.float64) for name in ("x", "y", "angle", "other_side")],
        ("noise", np.float64),  # The variance of the smoothed angle at the sensor's latest bearing.
        ("staleness", np.float64),  # What has been added to that since.
        ("variance", np.float64),  # Both, and the persistent error.
        ("trust", np.float64),  # Its weight in the crossing, per square radian. 0 leaves it out.
        ("miss", np.float64),  # The angle by which it misses the crossing.
        ("range_m", np.float64),
        ("redundancy", np.float64),  # The share of its own error that shows in the miss.
    ]
)
_STALEST, _FARTHEST_TRAVEL = 0.02, 0.2  # Square radians, and ranges: beyond these a line says too little.
_MOST_AMBIGUOUS = 4  # Each doubles the crossings to try.
_STRAY = 0.8  # Radians. A sensor that misses by more, where the others agree, is broken and not merely noisy.
_NO_CROSSING = 1e300


@inlined
def present_lines(sensors: Array, scene: Any, lines: Array) -> int:
    """Fill `lines` from the sensors that were heard lately. Returns how many."""
    count = 0
    for index in range(len(sensors)):
        sensor, line = sensors[index], lines[count]
        gap_s = scene.time - sensor.time
        travel = scene.pace * gap_s
        if sensor.run < 3 and sensor.anchored and scene.crossings:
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
            others = max(others, abs(line.miss) if line.trust else 0.0)
        if cost < least and abs(lines[index].miss) > max(_STRAY, 8 * others):
            broken, least = index, cost
    return _cross(lines, sides, broken)[1]


@subroutine
def _cross(lines: Array, sides: int, left_out: int) -> tuple[float, float]:
    """By reweighted least squares. Returns a cost and the variance. Each bit of `sides` turns one line."""
    x = y = baseline = 0.0
    for line in lines:
        x, y = x + line.x / len(lines), y + line.y / len(lines)
    angles = np.empty(len(lines))
    for index in range(len(lines)):
        line = lines[index]
        baseline += ((line.x - x) ** 2 + (line.y - y) ** 2) / len(lines)
        line.trust, line.miss, line.range_m = (index != left_out) / line.variance, 0.0, 1.0
        angles[index] = line.angle + line.other_side * (sides & 1)
        sides >>= line.other_side != 0
    xx = xy = yy = determinant = 0.0
    for attempt in range(3):
        xx = xy = yy = pull_x = pull_y = 0.0
        for index in range(len(lines)):
            line, east, north = lines[index], math.cos(angles[index]), -math.sin(angles[index])
            if attempt and line.trust:
                line.trust = 1 / (line.variance + line.miss**2 / 8)
            weight, offset = line.trust / line.range_m**2, east * (line.x - x) + north * (line.y - y)
            xx, xy, yy = xx + weight * east * east, xy + weight * east * north, yy + weight * north * north
            pull_x, pull_y = pull_x + weight * east * offset, pull_y + weight * north * offset
        determinant = xx * yy - xy * xy
        if not (baseline > 1e-12 and determinant > 1e-12 * (xx + yy) ** 2):
            return _NO_CROSSING, math.inf
        x, y = x + (yy * pull_x - xy * pull_y) / determinant, y + (xx * pull_y - xy * pull_x) / determinant
        for index in range(len(lines)):
            line = lines[index]
            line.miss = wrap(angles[index] - math.atan2(x - line.x, y - line.y))
            # The floor keeps a crossing on top of a sensor from giving it all the weight.
            line.range_m = math.sqrt((x - line.x) ** 2 + (y - line.y) ** 2 + 0.01 * baseline)
    cost = 0.0
    for index in range(len(lines)):
        line, east, north = lines[index], math.cos(angles[index]), -math.sin(angles[index])
        across = (east * east * yy - 2 * east * north * xy + north * north * xx) / determinant
        line.redundancy = max(1 - across * line.trust / line.range_m**2, 0.0) if line.trust else 0.0
        cost += line.miss**2 if line.trust else 0.0
    return cost, (xx + yy) / determinant
