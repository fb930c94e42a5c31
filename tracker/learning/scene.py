"""Learn the scene's scale, which is the target's usual range, and its speed over that range."""

import math

from tracker.compiling.decorators import inlined
from tracker.filters.model import Array
from tracker.kernels.maths import wrap
from tracker.learning.angle_filter import SHORTEST_GAP_S
from tracker.learning.state import Scene, SensorState

# Until bearings turn, they are taken to come often enough to follow the target: about a hundred for each
# range that it covers. This guess counts as much as a tenth of a radian of real turning.
_GAPS_PER_RANGE, _GUESSED_TRAVEL = 100.0, 0.1
_FIRST_SPEED = 3e-3  # Before there is even a gap: a target worth tracking changes its bearing within minutes.
_LONG_TRAVEL, _SHORT_TRAVEL = 2.0, 0.15  # Radians for each sensor, over which the two speeds are averaged.
_REMEMBERED_CROSSINGS = 500.0
_WIDEST_MISS = 1.2  # Radians. Lines that miss their crossing by more meet behind a sensor.
_SCALES_M = 1e-3, 1e8


@inlined
def note_place(scene: Scene, sensor: SensorState) -> None:
    """Add a bearing to the spread of the places and of the directions."""
    gain, east, north = 1 / scene.count, sensor.x - scene.x, sensor.y - scene.y
    scene.x, scene.y = scene.x + gain * east, scene.y + gain * north
    scene.place_variance = (1 - gain) * (scene.place_variance + gain * (east * east + north * north))
    scene.east += gain * (math.sin(sensor.angle) - scene.east)
    scene.north += gain * (math.cos(sensor.angle) - scene.north)


@inlined
def note_travel(scene: Scene, sensor: SensorState, sensors: int, moved_m: float) -> None:
    """Measure how far a sensor's angle has turned, beyond a dead band as wide as its errors."""
    if sensor.run < 3:
        return
    if not sensor.is_trailed:
        sensor.trailing, sensor.trailing_time, sensor.is_trailed = sensor.angle, sensor.time, 1.0
    ahead = wrap(sensor.angle - sensor.trailing)
    turned = max(abs(ahead) - 2 * math.sqrt(sensor.aa) - scene.persistent, 0.0)
    seconds = sensor.time - sensor.trailing_time
    sensor.trailing, sensor.trailing_time = sensor.trailing + math.copysign(turned, ahead), sensor.time
    if scene.crossings or moved_m == 0:  # A lone observer that moves turns its own bearings.
        kept = math.exp(-turned / (_LONG_TRAVEL * sensors))
        scene.travel, scene.travel_s = kept * scene.travel + turned, kept * scene.travel_s + seconds
        kept = math.exp(-turned / (_SHORT_TRAVEL * sensors))
        scene.recent_travel = kept * scene.recent_travel + turned
        scene.recent_travel_s = kept * scene.recent_travel_s + seconds


@inlined
def angular_speed(scene: Scene, sensors: Array) -> float:
    """Ranges a second. The faster of a long and a short average, to follow a target that sets off."""
    if scene.time - scene.start <= SHORTEST_GAP_S:
        return _FIRST_SPEED
    gap_s = mean_gap_s = (scene.time - scene.start) / (scene.count - 1)
    for sensor in sensors:
        gap_s = max(gap_s, min(sensor.gap_s, 4 * mean_gap_s))
    guessed_s = _GUESSED_TRAVEL * _GAPS_PER_RANGE * gap_s
    return max(
        (scene.travel + _GUESSED_TRAVEL) / (scene.travel_s + guessed_s),
        (scene.recent_travel + _GUESSED_TRAVEL) / (scene.recent_travel_s + guessed_s),
    )


@inlined
def note_crossing(scene: Scene, lines: Array, variance: float) -> bool:
    """Add the ranges of a crossing, if it is sure to half its range. Returns whether the lines meet."""
    first = second = count = 0.0
    for line in lines:
        if line.weight:
            if abs(line.miss) > _WIDEST_MISS:
                return False
            log_range = math.log(line.range_m)
            first, second, count = first + log_range, second + log_range * log_range, count + 1
    mean = first / count
    if 4 * variance < math.exp(2 * mean):
        scene.crossings += 1
        gain, change = 1 / min(scene.crossings, _REMEMBERED_CROSSINGS), mean - scene.log_range
        scene.log_range += gain * change
        scene.log_range_variance = (1 - gain) * (scene.log_range_variance + gain * change * change)
        scene.log_range_variance += gain * max(second / count - mean * mean, 0.0)
    return True


@inlined
def scale_m(scene: Scene, sensor: SensorState) -> float:
    """From crossings, or else from parallax: the spread of the places over that of the directions.

    So it comes from places and not from names, and one observer who moves has a baseline too.
    """
    turned = 1 - scene.east**2 - scene.north**2
    least_noise = math.exp(2 * (sensor.log_white - math.sqrt(sensor.log_white_variance)))
    if scene.crossings:
        found_m = math.exp(scene.log_range)
    elif turned > 1.5 * least_noise:
        found_m = math.sqrt(scene.place_variance / turned)
    else:
        return scene.scale_m
    return min(max(found_m, _SCALES_M[0]), _SCALES_M[1])
