"""Follow one sensor's angle, and learn its white error from how each bearing misses the ones before.

This needs no position, so it works from the third bearing on, and a lost track cannot mislead it. Several
Kalman filters follow the angle and its rate, each allowing a different amount of wander. Each keeps a
Gaussian belief in the logarithm of the white error, which a five-point quadrature updates.
"""

import math

import numpy as np

from tracker.compiling.decorators import inlined
from tracker.filters.model import Array
from tracker.kernels.maths import wrap
from tracker.learning.state import AGILITIES, AngleFilter, SensorState

# Before any evidence a sensor may be a camera or a hand-held antenna: 8 degrees, within a factor of 4.
_LOG_WHITE, _LOG_WHITE_VARIANCE = math.log(math.radians(8.0)), 1.4**2
_LEAST_LOG_WHITE = -13.0  # A ten-thousandth of a degree, the least that a config may state.
_DRIFT = 0.03**2  # Of the log white error for each bearing, so that it rests on the last fifty or so.
_OUTLIERS = 0.02 / math.tau  # The density of wild bearings, as the robust noise has it.
BREAK_GAPS, _BREAK_TURN = 12.0, 1.2  # After so many usual gaps, or so many radians, a rate predicts nothing.
_NODES = np.array([-2.857, -1.3556, 0.0, 1.3556, 2.857])  # Gauss-Hermite.
_NODE_WEIGHTS = np.array([0.01126, 0.22208, 0.53333, 0.22208, 0.01126])
SHORTEST_GAP_S = 1e-9


@inlined
def follow(
    sensor: SensorState, filters: Array, time: float, x: float, y: float, angle: float, scale_m: float
) -> None:
    """Take in one bearing. `scale_m` is the usual range, or 0."""
    gap_s = time - sensor.time if time - sensor.time > SHORTEST_GAP_S else 0.0
    swerve = 0.0  # The variance that the sensor's own change of course adds to the angle.
    if sensor.count == 0:
        for each in filters:
            each.log_white, each.log_white_variance, each.weight = _LOG_WHITE, _LOG_WHITE_VARIANCE, 1.0
    elif gap_s > 0:
        vx, vy = (x - sensor.x) / gap_s, (y - sensor.y) / gap_s
        if scale_m > 0:
            swerve = 0.5 * ((vx - sensor.vx) ** 2 + (vy - sensor.vy) ** 2) * (gap_s / scale_m) ** 2
        sensor.vx, sensor.vy, sensor.speed = vx, vy, math.hypot(vx, vy)
        sensor.gap_s = sensor.gap_s or gap_s
    least = _least_log_white(sensor, angle)

    if sensor.count == 0 or is_stale(sensor, gap_s) or (sensor.run == 1 and gap_s == 0):
        sensor.run = sensor.vx = sensor.vy = 0.0
        for each in filters:
            each.angle, each.rate, each.aa, each.ar, each.rr = angle, 0.0, 1.0, 0.0, 0.0
    elif sensor.run == 1:
        for index in range(len(filters)):
            each, wander = filters[index], AGILITIES[index] / sensor.gap_s**3
            each.angle, each.rate = angle, wrap(angle - each.angle) / gap_s
            each.aa, each.ar, each.rr = 1.0, 1 / gap_s, 2 / gap_s**2 + wander * gap_s / 3
    else:
        for index in range(len(filters)):
            _update(filters[index], AGILITIES[index] / sensor.gap_s**3, gap_s, angle, swerve, least)
        _restart_lost(filters)

    if sensor.count > 0 and gap_s > 0:  # A geometric mean, which one silence moves little.
        change = min(max(math.log(gap_s / sensor.gap_s), -3.0), 3.0)
        sensor.gap_s *= math.exp(change / min(sensor.count, 30.0))
    sensor.count, sensor.run, sensor.time, sensor.x, sensor.y = sensor.count + 1, sensor.run + 1, time, x, y
    _combine(sensor, filters, angle)


@inlined
def is_stale(sensor: SensorState, gap_s: float) -> bool:
    return gap_s > BREAK_GAPS * sensor.gap_s or abs(sensor.rate * gap_s) > _BREAK_TURN


@inlined
def bend(turn: float) -> float:
    """The variance of a straight extrapolation over this many radians. A passing target's rate changes."""
    return 0.25 * turn**4


@inlined
def _least_log_white(sensor: SensorState, angle: float) -> float:
    """A sensor that repeats a value is rounding, which is error too."""
    step, sensor.reported = abs(wrap(angle - sensor.reported)), angle
    if sensor.count > 0 and step < 1e-9:
        sensor.repeats += 1
    elif sensor.count > 0:
        sensor.resolution = min(sensor.resolution or step, step)
    if sensor.repeats == 0:
        return _LEAST_LOG_WHITE
    rounding = min(sensor.resolution or math.radians(1.0), math.radians(10.0)) / math.sqrt(12)
    return max(math.log(rounding), _LEAST_LOG_WHITE)


@inlined
def _update(own: AngleFilter, wander: float, gap_s: float, angle: float, swerve: float, least: float) -> None:
    """One Kalman step with a Student innovation of four degrees of freedom."""
    aa = own.aa + gap_s * (2 * own.ar + gap_s * own.rr) + wander * gap_s**3 / 3
    ar, rr = own.ar + gap_s * own.rr + wander * gap_s**2 / 2, own.rr + wander * gap_s
    turn = own.rate * gap_s
    miss, extra = wrap(angle - own.angle - turn), min(bend(turn) + swerve, 1.0)

    spread = math.sqrt(own.log_white_variance + _DRIFT)
    likelihood = first = second = believed = 0.0
    for node in range(len(_NODES)):
        variance = math.exp(2 * (own.log_white + spread * _NODES[node])) * (aa + 1) + extra
        stretch = 1 + miss * miss / (4 * variance)
        density = 0.375 / (math.sqrt(variance * stretch) * stretch * stretch)
        mass = _NODE_WEIGHTS[node] * (density + _OUTLIERS)
        likelihood += mass
        first, second = first + mass * _NODES[node], second + mass * _NODES[node] ** 2
        believed += _NODE_WEIGHTS[node] * density * min(1.25 / stretch, 1.0)
    first, second, believed = first / likelihood, second / likelihood, max(believed / likelihood, 1e-9)
    own.log_white = min(max(own.log_white + spread * first, least), 0.0)
    # Five points cannot resolve a sudden change in the belief's width, so it is limited.
    own.log_white_variance = min(spread**2 * min(max(second - first * first, 0.3), 1.3), _LOG_WHITE_VARIANCE)
    own.weight *= likelihood

    if gap_s > 0:
        extra /= math.exp(2 * own.log_white)
        aa, ar, rr = aa + extra, ar + 1.5 * extra / gap_s, rr + 3 * extra / gap_s**2
    total = max(aa + 1 / believed, aa / (20 * believed))  # An outlier moves not even a vague filter.
    own.angle, own.rate = wrap(own.angle + turn + aa / total * miss), own.rate + ar / total * miss
    own.aa, own.ar = max(aa - aa * aa / total, 1e-12), ar - aa * ar / total
    own.rr = max(rr - ar * ar / total, 0.0)


@inlined
def _restart_lost(filters: Array) -> None:
    """A filter that has lost the angle starts again from the best, so that no kind of motion is ruled out."""
    best, total = 0, 0.0
    for index in range(len(filters)):
        total += filters[index].weight
        best = index if filters[index].weight > filters[best].weight else best
    for index in range(len(filters)):
        own, leader = filters[index], filters[best]
        own.weight /= total
        if own.weight < 2e-4:
            own.weight, own.angle, own.rate = 1e-3, leader.angle, leader.rate
            if index < best:
                own.aa, own.ar, own.rr = leader.aa, leader.ar, leader.rr
            if abs(index - best) == 1:
                own.log_white_variance = max(own.log_white_variance, 0.05)


@inlined
def _combine(sensor: SensorState, filters: Array, angle: float) -> None:
    """The mean and covariance of the filters' mixture."""
    total = offset = rate = log_white = 0.0
    for each in filters:
        total, offset = total + each.weight, offset + each.weight * wrap(each.angle - angle)
        rate, log_white = rate + each.weight * each.rate, log_white + each.weight * each.log_white
    sensor.angle, sensor.rate, sensor.log_white = angle + offset / total, rate / total, log_white / total
    sensor.aa = sensor.ar = sensor.rr = sensor.wander = sensor.log_white_variance = 0.0
    for index in range(len(filters)):
        each = filters[index]
        share, variance = each.weight / total, math.exp(2 * each.log_white + each.log_white_variance)
        angle_off, rate_off = wrap(each.angle - sensor.angle), each.rate - sensor.rate
        white_off = each.log_white - sensor.log_white
        sensor.aa += share * (variance * each.aa + angle_off * angle_off)
        sensor.ar += share * (variance * each.ar + angle_off * rate_off)
        sensor.rr += share * (variance * each.rr + rate_off * rate_off)
        sensor.log_white_variance += share * (each.log_white_variance + white_off * white_off)
        sensor.wander += share * variance * AGILITIES[index] / sensor.gap_s**3 if sensor.gap_s else 0.0
    # Too small an error does more harm than too large a one, so the estimate leans high while it is unsure.
    sensor.white = math.exp(sensor.log_white + min(math.sqrt(sensor.log_white_variance), 0.6))
