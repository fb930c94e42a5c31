"""Targets that live only on another's bearings.

Lone bearings cannot show that two targets share a line, as a frame does by its count. So a ghost, or a target
whose range has drifted while one sensor heard it, would keep half of a real target's bearings for long.
"""

import math
from typing import Any

from tracker.association.kernels.records import X, Y, wrap
from tracker.compiling.decorators import inlined, subroutine
from tracker.filters.model import Array

_LATELY = 3.0  # Gaps. A sensor that has a target in sight is silent for so long once in twenty times.
_PASSING = 3.0  # Gaps. Two real targets' lines cross in less.
_SAME_LINE = 3.0  # Deviations of the angle between two targets.


@subroutine
def _hearers(scene: Any, views: Array) -> int:
    count = 0
    for index in range(len(views)):
        count += _hears(scene, views[index])
    return count


@inlined
def _hears(scene: Any, view: Any) -> bool:
    return view.hits > 0 and scene.time - view.heard < _LATELY * scene.gap_s


@inlined
def _variance(sensor: Any, target: Any) -> float:
    """Of the target's direction from the sensor."""
    east, north, cov = target.state[X] - sensor.x, target.state[Y] - sensor.y, target.cov
    across = north * north * cov[X, X] - 2 * east * north * cov[X, Y] + east * east * cov[Y, Y]
    return max(across, 0.0) / (east * east + north * north + 1e-18) ** 2


@subroutine
def _share_line(sensor: Any, first: Any, second: Any) -> bool:
    one = math.atan2(first.state[X] - sensor.x, first.state[Y] - sensor.y)
    other = math.atan2(second.state[X] - sensor.x, second.state[Y] - sensor.y)
    variance = sensor.sigma**2 + min(_variance(sensor, first), _variance(sensor, second))
    return wrap(one - other) ** 2 < _SAME_LINE**2 * 2 * variance


@inlined
def is_ghost(scene: Any, sensors: Array, targets: Array, views: Array, index: int) -> bool:
    """Whether each line of this target has for a while been that of another, which more sensors hear."""
    target, hearers = targets[index], _hearers(scene, views[index])
    for k in range(len(sensors)):
        shared = not _hears(scene, views[index, k])
        for at in range(0 if shared else scene.targets):
            other = targets[at]
            if at != index and other.confirmed and other.existence > 0 and _hears(scene, views[at, k]):
                shared |= _share_line(sensors[k], target, other) and _hearers(scene, views[at]) > hearers
        if not shared:
            target.independent = scene.time
            break
    return scene.time - target.independent > _PASSING * scene.gap_s


@inlined
def drifted_self(scene: Any, sensors: Array, targets: Array, views: Array, index: int) -> int:
    """A confirmed target that only one sensor hears, on the same line as this new one, or else -1."""
    for at in range(scene.targets):
        if targets[at].confirmed and targets[at].existence > 0 and _hearers(scene, views[at]) == 1:
            for k in range(len(sensors)):
                both = _hears(scene, views[at, k]) and views[index, k].hits > 1
                if both and _share_line(sensors[k], targets[index], targets[at]):
                    return at
    return -1
