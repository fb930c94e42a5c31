"""One time's bearings, through a multi-Bernoulli filter: each possible target has a chance and a mixture."""

import math

import numpy as np

from tracker.association.kernels.frame import intensities, take_frame, weigh
from tracker.association.kernels.kalman import Forecast
from tracker.association.kernels.management import review, sweep
from tracker.association.kernels.mixture import summarise
from tracker.association.kernels.motion import move_all
from tracker.association.kernels.records import MOST_COMPONENTS, Component, Detection, Scene, Sensor, Settings
from tracker.association.kernels.sensors import meet, reports_frames, usually_in_sight
from tracker.compiling.decorators import inlined, kernel, require
from tracker.filters.model import Array
from tracker.kernels.maths import wrap

_CANDIDATES = 5 * MOST_COMPONENTS
_COMPONENT, _FORECAST = Component.dtype, Forecast.dtype
_RUNNING = 50.0  # Times of one sensor in a running mean.
_LONGEST_GAP = 8.0  # One long silence says little of the usual gap, so it counts as no more than eight.
# With no second place and no range in the config, this many scans pass before this range is assumed.
_SCANS_ALONE, _RANGE_ALONE_M = 10, 1000.0
# A bearing's neighbours lie within twice the guessed error of it. Ten people in a room have up to two each.
_NEAR, _FEW_NEIGHBOURS, _PER_NEIGHBOUR = 0.1, 2.0, 1.4
_OWNED, _RIVAL = 0.5, 0.01  # The chance from which a bearing is given, and an existence that can contest it.


@kernel(nogil=True)
def take_scan(
    scenes: Array, settings: Settings, sensors: Array, targets: Array, mixtures: Array, views: Array,
    bearings: Array, time: float,
) -> None:  # fmt: skip
    """`bearings` are sorted by sensor. Each loses its sensor's bias, and gains its `owner`."""
    require(len(scenes) == 1 and mixtures.shape[1] == MOST_COMPONENTS)
    scene = scenes[0]
    require(0 <= scene.targets <= len(targets) - len(bearings))
    require(len(targets) == len(mixtures) == len(views) and views.shape[1] == len(sensors))
    candidates, forecasts = np.zeros(_CANDIDATES, _COMPONENT), np.zeros(MOST_COMPONENTS + 1, _FORECAST)

    gap_s, scene.time, scene.scans = time - scene.time, time, scene.scans + 1
    crowding = _crowding(bearings)
    _note_sensors(scene, sensors, bearings, crowding)
    _find_scale(scene, settings, sensors)
    if scene.targets:
        move_all(scene, settings, targets, mixtures, candidates, gap_s, crowding)
    first = 0
    while first < len(bearings):
        frame, sensor = _next_frame(sensors, bearings, first), sensors[bearings[first].sensor]
        _first_views(scene, sensor, targets, views[:, frame[0].sensor])
        take_frame(scene, settings, sensor, targets, mixtures, views, frame, candidates, forecasts, crowding)
        sweep(scene, settings, targets, mixtures, views)
        first += len(frame)
    for index in range(scene.targets):
        summarise(targets[index], mixtures[index])
    review(scene, settings, sensors, targets, views, crowding > 1)
    sweep(scene, settings, targets, mixtures, views)

    # The bearings are given out last, so that each sensor's share profits from what the later ones saw.
    first = 0
    while first < len(bearings) and scene.confirmed:
        frame, sensor = _next_frame(sensors, bearings, first), sensors[bearings[first].sensor]
        seen_from = views[:, frame[0].sensor]
        _first_views(scene, sensor, targets, seen_from)
        others = intensities(scene, settings, sensor, frame, candidates, forecasts, crowding)[0]
        for pair in weigh(
            scene, settings, sensor, targets, mixtures, seen_from, frame, others, forecasts, _RIVAL
        )[0]:
            if pair.chance > _OWNED and targets[pair.target].confirmed:
                frame[pair.bearing].owner = targets[pair.target].serial
        first += len(frame)


@inlined
def _next_frame(sensors: Array, bearings: Array, first: int) -> Array:
    """The bearings of one sensor from one place, or just the first if it reports them one by one."""
    lead, last = bearings[first], first + 1
    sensor = sensors[lead.sensor]
    while reports_frames(sensor) and last < len(bearings) and _together(lead, bearings[last]):
        last += 1
    return bearings[first:last]


@inlined
def _together(first: Detection, second: Detection) -> bool:
    return first.sensor == second.sensor and first.x == second.x and first.y == second.y


@inlined
def _crowding(bearings: Array) -> float:
    """1 in a sparse scene. In a dense one it grows as the angle between a frame's bearings shrinks.

    Targets can be followed only if their errors, and their moves between frames, are well within that angle.
    So the first guesses of both are divided by this.
    """
    pairs = 0
    for i in range(len(bearings)):
        for j in range(i + 1, len(bearings)):
            one, other = bearings[i], bearings[j]
            if not _together(one, other):
                break
            is_above = abs(one.elevation - other.elevation) > _NEAR
            pairs += abs(wrap(one.angle - other.angle)) < _NEAR and not is_above
    return 1 + _PER_NEIGHBOUR * max(2 * pairs / len(bearings) - _FEW_NEIGHBOURS, 0.0)


@inlined
def _first_views(scene: Scene, sensor: Sensor, targets: Array, views: Array) -> None:
    for index in range(scene.targets):
        if math.isnan(views[index].visible):
            views[index].visible = usually_in_sight(sensor, targets[index])


@inlined
def _note_sensors(scene: Scene, sensors: Array, bearings: Array, crowding: float) -> None:
    """Follow each sensor's place and rhythm, and apply what is known of its errors to its bearings."""
    for index in range(len(bearings)):
        bearing = bearings[index]
        require(0 <= bearing.sensor < len(sensors))
        sensor, bearing.owner = sensors[bearing.sensor], -1
        if not sensor.times:
            meet(sensor, sensors, bearing.learns)
        sensor.learns |= bearing.learns
        if sensor.guessed and not scene.moving:
            sensor.log_scale[:] = -2 * math.log(crowding)
        bearing.angle = wrap(bearing.angle - sensor.bias[0])
        bearing.elevation -= sensor.bias[1]
        for which in range(2):
            bearing.sigma[which] *= math.exp(sensor.log_scale[which] / 2)
        if sensor.times and sensor.heard == scene.time:
            continue
        several = index + 1 < len(bearings) and _together(bearing, bearings[index + 1])
        sensor.several += (several - sensor.several) / min(sensor.times + 1, _RUNNING)
        if sensor.times:
            gap_s = (scene.time - sensor.heard) * (1 if reports_frames(sensor) else max(scene.confirmed, 1))
            gap_s = min(gap_s, _LONGEST_GAP * scene.gap_s) if scene.gaps > _LONGEST_GAP else gap_s
            scene.gaps += 1
            scene.gap_s += (gap_s - scene.gap_s) / min(scene.gaps, _RUNNING * len(sensors))
        sensor.x, sensor.y, sensor.max_range_m = bearing.x, bearing.y, bearing.max_range_m
        sensor.heard, sensor.times, sensor.sigma = scene.time, sensor.times + 1, bearing.sigma[0]


@inlined
def _find_scale(scene: Scene, settings: Settings, sensors: Array) -> None:
    west, east, south, north, reach_m = math.inf, -math.inf, math.inf, -math.inf, 0.0
    for sensor in sensors:
        # A sensor that was heard once and never again may be a stray message, from anywhere.
        is_stray = sensor.times == 1 and scene.gaps and scene.time - sensor.heard > _LONGEST_GAP * scene.gap_s
        if sensor.times and not is_stray:
            west, east = min(west, sensor.x), max(east, sensor.x)
            south, north = min(south, sensor.y), max(north, sensor.y)
            reach_m = max(reach_m, sensor.max_range_m)
    scene.centre_x, scene.centre_y = (west + east) / 2, (south + north) / 2
    radius_m = math.hypot(east - west, north - south) / 2
    scene.alone = radius_m == 0
    if settings.has_area:
        radius_m = math.hypot(settings.high[0] - settings.low[0], settings.high[1] - settings.low[1]) / 2
    elif settings.range_m:
        radius_m = max(radius_m, settings.range_m)
    elif scene.alone and scene.scans > _SCANS_ALONE:
        radius_m = reach_m / 2 if reach_m < math.inf else _RANGE_ALONE_M
    scene.radius_m = radius_m
