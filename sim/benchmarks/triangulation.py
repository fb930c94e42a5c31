"""The rival with no model: robust least squares on the latest bearings."""

from collections.abc import Sequence

import numpy as np

from tracker.filters.model import Array
from tracker.kernels.maths import wrap
from tracker.messages import Bearing

_STEPS, _DOF, _SCALE_IN_MEDIANS, _DAMPING = 8, 4.0, 1.5, 1e-3


def triangulate(bearings: Sequence[Bearing], span_s: float) -> dict[float, Array]:
    """x and y at each time, from the bearings of the last `span_s` seconds. The sensors are on a plane.

    Each has an equal weight and a Student loss. Damped Gauss-Newton steps start from the answer before.
    """
    times = np.array([each.time for each in bearings])
    places = np.array([(each.sensor_x, each.sensor_y) for each in bearings], float)
    angles = np.radians([each.bearing_deg for each in bearings])
    fixes, point = {}, places.mean(axis=0)
    for time in np.unique(times).tolist():
        recent = slice(*np.searchsorted(times, [np.nextafter(time - span_s, -np.inf), time], "right"))
        for _ in range(_STEPS):
            east, north = (point - places[recent]).T
            misses, squared = wrap(angles[recent] - np.arctan2(east, north)), east**2 + north**2 + 1e-12
            jacobian = np.array([north, -east]) / squared
            scale = _SCALE_IN_MEDIANS * np.median(abs(misses)) + 1e-9
            weighted = jacobian / (_DOF + (misses / scale) ** 2)
            normal = weighted @ jacobian.T
            step = np.linalg.solve(normal + _DAMPING * np.trace(normal) * np.eye(2), weighted @ misses)
            point = point + step * min(np.sqrt(np.median(squared)) / (2 * np.hypot(*step) + 1e-12), 1.0)
        fixes[time] = point
    return fixes
