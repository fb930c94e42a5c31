"""Learn the errors of the sensors' elevations, as the `Learner` does those of their bearings.

An elevation is an angle too, so a second learner follows it and finds its white error. Its misclosure is in
height: where the bearings cross, each sensor's ray gives one, and so does a known height. Two are enough to
disagree.
"""

import math

import numpy as np

from tracker.compiling.decorators import subroutine
from tracker.filters.model import Array
from tracker.learning import crossing, misclosure
from tracker.learning.learner import (
    BIAS,
    CORRELATION_S,
    DRIFT,
    PLACE_RADIANS,
    UNSEEN,
    WHITE,
    Calibration,
    Learner,
    SensorErrors,
    index_of,
)
from tracker.models.geometry import MISS_DOF
from tracker.models.kinds import elevation
from tracker.models.kinds.shared import Detection, KnownHeight

# Until a sensor has given a few elevations, they are taken to be no worse than twice its bearings. The angle
# filter needs three before it learns anything.
_OWN_SAY, _LOOSER = 3.0, 2.0
_STEEPEST = 1.4  # Radians. Beyond this an error in the crossing would pass for a large one in elevation.
_MOST_RANGES_PER_RADIAN = 50.0  # That a known height's elevation may stand for. A flatter ray shows no speed.


@subroutine
def learn(
    own: Learner, ground: Learner, key: int, time: float, seen: Detection, stated: bool, known: KnownHeight
) -> None:
    """`ground` has already seen the bearing."""
    gap_s = time - own.scene[0].time if own.count else math.inf
    # With every sensor in one place the angles never cross, and so only their heights are compared.
    index = own.learn(key, time, 0.0, 0.0, seen.value, 0.0, stated, 0.0 if stated else -1.0)
    own.sensors[index].z = seen.z
    if ground.count > 1 and own.count + (known.std < math.inf) > 1:
        scene = own.scene[0]
        scene.unchecked = min(scene.unchecked + gap_s * ground.scene[0].angular_speed / PLACE_RADIANS, 1.0)
        _compare_heights(own, ground, seen.curvature, known)


@subroutine
def amend(own: Learner, has_range: bool, known: Calibration) -> None:
    """Add what the elevations have shown to the bearings' calibration."""
    scene, latest = own.scene[0], own.sensors[0]
    for sensor in own.sensors[: own.count]:
        latest = sensor if sensor.time > latest.time else latest
    if scene.recent_travel_s > 0:  # At a known height, a change of elevation is one of range.
        per_range = (
            max(elevation.per_log_range(latest.angle), 1 / _MOST_RANGES_PER_RADIAN) if has_range else 1.0
        )
        known.angular_speed = max(
            known.angular_speed, scene.recent_travel / scene.recent_travel_s / per_range
        )
    for index in range(own.count):
        sensor, row = own.sensors[index], own.errors[index]
        if not sensor.stated:
            at, borrowed = index_of(known.sensors, sensor.key), 1 / (1 + (sensor.count / _OWN_SAY) ** 2)
            its = known.sensors[at].errors if at >= 0 else SensorErrors(0.0, 0.0, 0.0, 0.0, 0.0)
            learned = known.elevations.add()
            learned.key, learned.errors = sensor.key, SensorErrors(
                _blended(row[WHITE], its.white, borrowed), _blended(row[DRIFT], its.drift, borrowed),
                _blended(row[BIAS], its.bias, borrowed), _blended(row[UNSEEN], its.unseen, borrowed),
                min(row[CORRELATION_S], PLACE_RADIANS / known.angular_speed),
            )  # fmt: skip


@subroutine
def _blended(own: float, bearing: float, borrowed: float) -> float:
    """A sensor whose bearings have proved sharp is no hand-held antenna in elevation either."""
    return own * (_LOOSER * bearing / own) ** borrowed if 0 < _LOOSER * bearing < own else own


@subroutine
def _compare_heights(own: Learner, ground: Learner, curvature: float, known: KnownHeight) -> None:
    """Add the rays' misses of their common height to the scene."""
    scene, sensors, ground_sensors = own.scene[0], own.sensors[: own.count], ground.sensors[: ground.count]
    bearings: Array = np.empty(len(ground_sensors), crossing.LINE)
    bearings = bearings[: crossing.present_lines(ground_sensors, ground.scene[0], bearings)]
    place_variance = crossing.best_crossing(bearings) if len(bearings) > 1 else math.inf
    if place_variance == math.inf:
        return
    lines = np.empty(len(sensors) + 2, crossing.LINE)
    count, used = crossing.present_lines(sensors, scene, lines), 0
    heights, levers = np.zeros(count), np.ones(count)
    for index in range(count):
        line, sensor = lines[index], sensors[lines[index].sensor]
        line.weight = line.miss = line.redundancy = 0.0
        for bearing in bearings:
            sure = bearing.weight > 0 and abs(bearing.miss) < 1 and 4 * place_variance < bearing.range_m**2
            if ground_sensors[bearing.sensor].key == sensor.key and sure and abs(line.angle) < _STEEPEST:
                rise, levers[index] = elevation.on_ray(line.angle, curvature, bearing.range_m)
                heights[index], line.weight, used = sensor.z + rise, 1 / line.variance, used + 1
    known_weight = 1 / (known.std * known.std + 1e-30)
    if used + (known_weight > 0) < 2:
        return
    for _ in range(3):  # Reweighted least squares, as for the crossing.
        total, pull = known_weight, known_weight * known.mean
        for index in range(count):
            line = lines[index]
            line.weight = 1 / (line.variance + line.miss**2 / MISS_DOF) if line.weight else 0.0
            weight = line.weight / levers[index] ** 2
            total, pull = total + weight, pull + weight * heights[index]
        for index in range(count):
            line = lines[index]
            line.miss = (heights[index] - pull / total) / levers[index]
            line.redundancy = max(1 - line.weight / (levers[index] ** 2 * total), 0.0) if line.weight else 0.0
    # A crossing uses up two lines and a height only one, or none if it is known. These make up the count.
    lines[count].weight, lines[count + 1].weight = 1.0, known_weight > 0
    lines[count].redundancy = lines[count + 1].redundancy = 0.0
    misclosure.note_misses(scene, sensors, lines[: count + 2])
