"""Track management: which targets are merged, confirmed, ended, or turned away by a cap."""

import math

import numpy as np

from tracker.association.kernels.ghosts import drifted_copy, is_ghost
from tracker.association.kernels.mixture import separation, spread_m
from tracker.association.kernels.records import Scene, Settings, Target, X, Y
from tracker.association.kernels.sensors import reports_frames
from tracker.compiling.decorators import inlined, subroutine
from tracker.filters.model import Array

# Under clutter alone the odds of existing are a martingale, so about one in 200 expected births reaches
# odds of 200. A real target needs only a bearing or two more than it would for even odds.
_CONFIRMED = 0.995
# Low, since a name that has ended is not given again. Lone bearings leave an existence in doubt for longer.
_ENDED, _ENDED_IF_LONE = 0.2, 0.03
_GAPS_UNHEARD = 25.0  # Without a bearing for so long, a target could be almost anywhere.
_CAUTION = 2.0  # The first target fits best of all, and errors taken too small would split the others in two.
_SLOWEST = 0.15  # Of the guessed speed: the least that a first target can lower it to.
_BRIEF = 100.0  # Gaps: four times as long as a target lasts without any bearing.
_LOCATED = 0.2  # The spread of a confirmed position, over its range from the nearest sensor that hears it.
_SECOND_SENSOR_HITS = 1.5  # Any two lines cross once, so it takes a second bearing to agree.
# Squared deviations over five dimensions. Within the first, a tentative target is a copy of another. Lone
# bearings cannot tell confirmed ones apart within the second. Frames can, so within the third two targets are
# one only if fewer sensors than `_SEEN_APART` have both in sight.
_SAME, _INSEPARABLE, _NEIGHBOURS, _SEEN_APART = 4.0, 0.1, 16.0, 1.5


@subroutine
def review(
    scene: Scene, settings: Settings, sensors: Array, targets: Array, views: Array, crowded: bool
) -> None:
    """After a scan. What is to be forgotten gets an existence of 0."""
    end_after_s = settings.end_after_s or (_GAPS_UNHEARD * scene.gap_s if scene.gaps else math.inf)
    framed = True
    for sensor in sensors:
        framed &= reports_frames(sensor) or sensor.heard < scene.time - end_after_s
    least = _ENDED if framed else _ENDED_IF_LONE
    for index in range(scene.targets):
        target = targets[index]
        if scene.time - target.heard > end_after_s or (target.confirmed and target.existence < least):
            target.existence = 0.0
        elif target.heard == scene.time and target.existence > 0.01:
            # In a crowd, a target that is still a line crosses many others, which are no copies of it.
            if not crowded or target.confirmed or spread_m(target) < _LOCATED * scene.radius_m / 4:
                _absorb_copies(scene, targets, views, index, framed)
            if not framed and target.confirmed and is_ghost(scene, sensors, targets, views, index):
                target.existence = 0.0
    scene.confirmed = 0
    for target in targets[: scene.targets]:
        scene.confirmed += target.confirmed and target.existence > 0
    if scene.moving and not scene.confirmed and scene.speeds < _BRIEF:
        _guess_again(scene, sensors)
    for index in range(scene.targets):
        target = targets[index]
        if target.confirmed or target.existence < _CONFIRMED or target.heard < scene.time:
            continue
        if _is_located(scene, sensors, target, views[index], end_after_s):
            target.independent = scene.time
            old = -1 if framed else drifted_copy(scene, sensors, targets, views, index)
            if old >= 0:
                target.confirmed, target.serial, targets[old].existence = True, targets[old].serial, 0.0
            elif scene.confirmed < settings.max_targets:
                speed_scale = max(target.speed_scale, 1.0 if framed else _SLOWEST)
                _adopt_scales(scene, sensors, targets, target.error_scale, speed_scale)
                target.confirmed, scene.confirmed = True, scene.confirmed + 1
            elif not target.turned_away:
                target.turned_away, scene.dropped_confirmed = True, scene.dropped_confirmed + 1


@inlined
def _adopt_scales(scene: Scene, sensors: Array, targets: Array, scale: float, speed_scale: float) -> None:
    """The first target to be confirmed shows how large the unknown errors and speeds are.

    It may just be standing still, so it lowers the guess of speed only where lone bearings hide the gap.
    """
    scale, speed_scale, scene.moving = min(_CAUTION * scale, 1.0), 1.0 if scene.moving else speed_scale, True
    scene.first_speed *= speed_scale
    scene.first_q *= speed_scale**2
    for sensor in sensors:
        if sensor.guessed:
            sensor.log_scale[0] += 2 * math.log(scale)
            sensor.log_scale[1] += 2 * math.log(scale)
    for target in targets[: scene.targets]:
        target.error_scale = target.speed_scale = 1.0


@inlined
def _guess_again(scene: Scene, sensors: Array) -> None:
    """The target that set the scales was soon lost, so it may have been none."""
    scene.moving, scene.speeds, scene.log_agility = False, 0.0, 0.0
    for sensor in sensors:
        if sensor.guessed:
            sensor.log_scale[0] = sensor.log_scale[1] = 0.0


@inlined
def _absorb_copies(scene: Scene, targets: Array, views: Array, index: int, framed: bool) -> None:
    """Each sensor begins a target of its own, and sensors that disagree may each keep one."""
    target = targets[index]
    for at in range(scene.targets):
        other = targets[at]
        if at == index or other.existence == 0 or target.existence == 0:
            continue
        apart = separation(target, other)
        if apart > _NEIGHBOURS or not 0.3 * spread_m(other) < spread_m(target) < 3 * spread_m(other):
            continue
        both = target.confirmed and other.confirmed
        if framed and (target.confirmed or other.confirmed):
            is_sure = min(target.existence, other.existence) > 0.9
            same = is_sure and _seen_together(views[index], views[at]) < _SEEN_APART
        else:
            same = apart < (_INSEPARABLE if both else _SAME)
        if same:
            likelier = target.confirmed or (not other.confirmed and target.existence >= other.existence)
            kept, lost = (index, at) if (target.serial < other.serial if both else likelier) else (at, index)
            odds = target.existence / (1 - target.existence) + other.existence / (1 - other.existence)
            targets[kept].existence, targets[lost].existence = odds / (1 + odds), 0.0
            for k in range(views.shape[1]):
                views[kept, k].visible = max(views[kept, k].visible, views[lost, k].visible)


@inlined
def _seen_together(first: Array, second: Array) -> float:
    """How many sensors have both targets in sight."""
    total = 0.0
    for k in range(len(first)):
        if first[k].hits > 0 and second[k].hits > 0:
            total += min(first[k].visible, second[k].visible)
    return total


@inlined
def _is_located(scene: Scene, sensors: Array, target: Target, views: Array, silent_s: float) -> bool:
    """One sensor's steady false alarm looks like a target, so a second must agree, if one could."""
    hearing, could_hear, nearest_m = 0, 0, math.inf
    for index in range(len(sensors)):
        sensor = sensors[index]
        range_m = math.hypot(target.state[X] - sensor.x, target.state[Y] - sensor.y)
        could_hear += range_m <= sensor.max_range_m and sensor.heard >= scene.time - silent_s
        if views[index].hits > _SECOND_SENSOR_HITS:
            hearing, nearest_m = hearing + 1, min(nearest_m, range_m)
    if scene.alone:
        return hearing > 0
    is_narrow = spread_m(target) < _LOCATED * max(nearest_m, scene.radius_m / 4)
    return is_narrow and hearing >= max(min(could_hear, 2), 1)


@subroutine
def sweep(scene: Scene, settings: Settings, targets: Array, mixtures: Array, views: Array) -> None:
    """Remove the forgotten, and the least likely of the tentative targets that are beyond the cap."""
    tentative = 0
    for target in targets[: scene.targets]:
        if not (target.existence >= target.floor or (target.confirmed and target.existence > 0)):
            target.existence = 0.0
        tentative += target.existence > 0 and not target.confirmed
    for _ in range(tentative - settings.max_tentative):
        least, weakest = np.inf, 0
        for index in range(scene.targets):
            if 0 < targets[index].existence < least and not targets[index].confirmed:
                least, weakest = targets[index].existence, index
        targets[weakest].existence = 0.0
        scene.dropped_tentative += 1
    for index in range(scene.targets - 1, -1, -1):
        if targets[index].existence == 0:
            last = scene.targets = scene.targets - 1
            targets[index] = targets[last]
            for k in range(targets[index].components):
                mixtures[index, k] = mixtures[last, k]
            for k in range(views.shape[1]):
                views[index, k] = views[last, k]
