"""Learn the errors of the sensors' elevations, as the `Learner` does those of their bearings.

An elevation is an angle too, so a second learner follows it and finds its white error. Its misclosure is in
height: where the bearings cross, each sensor's ray gives one, and so does a known height. Two are enough to
disagree.
"""

import math

import msgspec
import numpy as np

from tracker.compiling.decorators import kernel, require
from tracker.filters.model import Array
from tracker.learning import crossing, misclosure
from tracker.learning.learner import PLACE_RADIANS, Calibration, Learner, SensorErrors, index_of

# Until a sensor has given a few elevations, they are taken to be no worse than twice its bearings. The angle
# filter needs three before it learns anything.
_OWN_SAY, _LOOSER = 3.0, 2.0
_STEEPEST = 1.4  # Radians. Beyond this an error in the crossing would pass for a large one in elevation.
_MOST_RANGES_PER_RADIAN = 50.0  # That a known height's elevation may stand for. A flatter ray shows no pace.


class ElevationLearner(msgspec.Struct, frozen=True):
    """The learner after some elevations. It is never changed, so a late one can go back to an earlier."""

    angles: Learner
    heights: dict[int, float]  # Of the sensors that it remembers, by their keys.
    time: float = -math.inf
    ranged: bool = False  # An elevation has met the known height, so one sensor has a range.

    @classmethod
    def new(cls) -> "ElevationLearner":
        return cls(Learner(), {})

    def after(
        self, ground: Learner, sensor: int, time: float, angle: float, z: float, curvature: float,
        stated: bool, known: tuple[float, float] | None, ranged: bool,
    ) -> "ElevationLearner":  # fmt: skip
        """`ground` has already seen the bearing. `known` is the mean and the spread of a known height."""
        # With every sensor in one place the angles never cross, and so only their heights are compared.
        angles = self.angles.twin(spare=sensor not in self.heights)
        angles.learn(sensor, time, 0.0, 0.0, angle, 0.0, stated, 0.0 if stated else -1.0)
        heights = {key: z if key == sensor else self.heights[key] for key in angles.heard["key"].tolist()}
        if ground.count > 1 and angles.count + (known is not None) > 1:
            keys = ground.heard["key"].tolist()
            partners = [keys.index(key) if key in keys else -1 for key in heights]
            _compare_heights(
                ground.scene, ground.heard, angles.scene, angles.heard, np.array(partners),
                np.array([*heights.values()]), curvature, *(known or (0.0, math.inf)), time - self.time,
            )  # fmt: skip
        return ElevationLearner(angles, heights, time, self.ranged or ranged)

    def amend(self, ground: Calibration) -> None:
        """Add what the elevations have shown to the bearings' calibration."""
        ground.pace, heard = max(ground.pace, self._pace()), self.angles.heard
        ground.elevations.reserve(len(heard))
        rows = zip(
            self.heights, self.angles.errors.tolist(), heard["count"].tolist(), heard["stated"], strict=False
        )
        for key, row, count, is_stated in rows:
            if not is_stated:
                own, index = SensorErrors._make(row), index_of(ground.sensors, key)
                errors = _blended(
                    own,
                    ground.sensors[index].errors if index >= 0 else own,
                    count,
                    PLACE_RADIANS / ground.pace,
                )
                learned = ground.elevations.add()
                learned.key, learned.errors = key, errors
        if self.ranged and not ground.crossed:
            # A range that is measured needs no help from parallax, nor from a belief in a steady course.
            ground.alone, ground.scale_m = False, 0.0

    def _pace(self) -> float:
        """The ranges a second that the elevations have shown. At a known height they show the range's."""
        scene, sensors, ranges = self.angles.scene[0], self.angles.heard, 1.0
        if self.ranged:
            steepness = abs(math.sin(2 * sensors["angle"][sensors["time"].argmax()])) / 2
            ranges = 1 / max(steepness, 1 / _MOST_RANGES_PER_RADIAN)
        seconds = scene["recent_travel_s"]
        return ranges * float(scene["recent_travel"] / seconds) if seconds > 0 else 0.0

    def check(self) -> None:
        """Raises `ValueError` unless its parts, which may come from a checkpoint, fit each other."""
        self.angles.check()
        if [*self.heights] != self.angles.heard["key"].tolist():
            raise ValueError("what it has learned of elevations does not match its sensors")


def _blended(own: SensorErrors, bearing: SensorErrors, count: float, longest_s: float) -> SensorErrors:
    """A sensor whose bearings have proved sharp is no hand-held antenna in elevation either."""
    borrowed = 1 / (1 + (count / _OWN_SAY) ** 2)
    white, drift, bias, unseen = (
        mine * (_LOOSER * its / mine) ** borrowed if 0 < _LOOSER * its < mine else mine
        for mine, its in zip(own[:4], bearing[:4], strict=True)
    )
    return SensorErrors(white, drift, bias, unseen, min(own.correlation_s, longest_s))


@kernel
def _compare_heights(
    ground_scenes: Array, ground_sensors: Array, scenes: Array, sensors: Array, partners: Array,
    sensor_zs: Array, curvature: float, known_z: float, known_std: float, gap_s: float,
) -> None:  # fmt: skip
    """Add the rays' misses of their common height to the scene. `partners` index `ground_sensors`."""
    require(len(ground_scenes) == len(scenes) == 1 and len(sensors) == len(partners) == len(sensor_zs))
    scene = scenes[0]
    bearings: Array = np.empty(len(ground_sensors), crossing.LINE)
    scene.unchecked = min(scene.unchecked + gap_s * ground_scenes[0].pace / PLACE_RADIANS, 1.0)
    bearings = bearings[: crossing.present_lines(ground_sensors, ground_scenes[0], bearings)]
    place_variance = crossing.best_crossing(bearings) if len(bearings) > 1 else math.inf
    if place_variance == math.inf:
        return
    lines = np.empty(len(sensors) + 2, crossing.LINE)
    count, used = crossing.present_lines(sensors, scene, lines), 0
    heights, levers = np.zeros(count), np.ones(count)
    for index in range(count):
        line = lines[index]
        line.trust = line.miss = line.redundancy = 0.0
        for bearing in bearings:
            sure = bearing.trust > 0 and abs(bearing.miss) < 1 and 4 * place_variance < bearing.range_m**2
            if bearing.sensor == partners[line.sensor] and sure and abs(line.angle) < _STEEPEST:
                range_m, tangent = bearing.range_m, math.tan(line.angle)
                heights[index] = sensor_zs[line.sensor] + range_m * (tangent + curvature * range_m / 2)
                levers[index], line.trust, used = (
                    range_m * (1 + tangent * tangent),
                    1 / line.variance,
                    used + 1,
                )
    known_weight = 1 / (known_std * known_std + 1e-30)
    if used + (known_weight > 0) < 2:
        return
    for _ in range(3):  # Reweighted least squares, as for the crossing.
        total, pull = known_weight, known_weight * known_z
        for index in range(count):
            line = lines[index]
            line.trust = 1 / (line.variance + line.miss**2 / 8) if line.trust else 0.0
            weight = line.trust / levers[index] ** 2
            total, pull = total + weight, pull + weight * heights[index]
        for index in range(count):
            line = lines[index]
            line.miss = (heights[index] - pull / total) / levers[index]
            line.redundancy = max(1 - line.trust / (levers[index] ** 2 * total), 0.0) if line.trust else 0.0
    # A crossing uses up two lines and a height only one, or none if it is known. These make up the count.
    lines[count].trust, lines[count + 1].trust = 1.0, known_weight > 0
    lines[count].redundancy = lines[count + 1].redundancy = 0.0
    misclosure.note_misses(scene, sensors, lines[: count + 2])
