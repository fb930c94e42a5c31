"""Ghosts: targets that only other targets' bearings support.

Lone bearings cannot show that two targets share a line, as a frame does by its count. So a ghost, or a target
whose range has drifted while one sensor heard it, would keep half of a real target's bearings for long.
"""

from tracker.association.kernels.records import Scene, Sensor, Target, View, X, Y
from tracker.compiling.decorators import inlined, subroutine
from tracker.filters.model import Array
from tracker.kernels.maths import wrap
from tracker.models.kinds.bearing import predict

_LATELY = 3.0  # Gaps. A sensor that has a target in sight is silent for so long once in twenty times.
_PASSING = 3.0  # Gaps. Two real targets' lines cross in less.
_SAME_LINE = 3.0  # Deviations of the angle between two targets.


@subroutine
def _hearers(scene: Scene, views: Array) -> int:
    count = 0
    for index in range(len(views)):
        count += _hears(scene, views[index])
    return count


@inlined
def _hears(scene: Scene, view: View) -> bool:
    return view.hits > 0 and scene.time - view.heard < _LATELY * scene.gap_s


@inlined
def _direction(sensor: Sensor, target: Target) -> tuple[float, float]:
    """Of the target from the sensor, and its variance."""
    (angle, by_x, by_y, _), cov = predict(sensor, target.state[X], target.state[Y], 0.0), target.cov
    return angle, max(by_x * by_x * cov[X, X] + 2 * by_x * by_y * cov[X, Y] + by_y * by_y * cov[Y, Y], 0.0)


@subroutine
def _share_line(sensor: Sensor, first: Target, second: Target) -> bool:
    (one, variance), (other, other_variance) = _direction(sensor, first), _direction(sensor, second)
    return wrap(one - other) ** 2 < _SAME_LINE**2 * 2 * (sensor.sigma**2 + min(variance, other_variance))


@inlined
def is_ghost(scene: Scene, sensors: Array, targets: Array, views: Array, index: int) -> bool:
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
def drifted_copy(scene: Scene, sensors: Array, targets: Array, views: Array, index: int) -> int:
    """A confirmed target that only one sensor hears, on the same line as this new one, or else -1."""
    for at in range(scene.targets):
        if targets[at].confirmed and targets[at].existence > 0 and _hearers(scene, views[at]) == 1:
            for k in range(len(sensors)):
                both = _hears(scene, views[at, k]) and views[index, k].hits > 1
                if both and _share_line(sensors[k], targets[index], targets[at]):
                    return at
    return -1
