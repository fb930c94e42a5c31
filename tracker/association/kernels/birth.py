"""A new target from one bearing: a row of Gaussians along its line, weighed by where targets may appear."""

import math

from tracker.association.kernels.kalman import correct, fit, linearise
from tracker.association.kernels.records import (
    MOST_COMPONENTS,
    USUAL,
    Component,
    Detection,
    Scene,
    Settings,
    X,
    Y,
    Z,
)
from tracker.compiling.decorators import inlined, subroutine
from tracker.filters.model import Array
from tracker.models.geodesy import Place
from tracker.models.kinds.bearing import nearest
from tracker.models.kinds.elevation import on_ray
from tracker.models.kinds.shared import KnownHeight
from tracker.models.measuring import Placed

_NEAREST, _FARTHEST = 0.05, 50.0  # With no area: in radii of the sensors' places.
_NEAREST_IN_AREA = 0.02  # Of the way to the area's far edge.
_CELL_RATIO = 1.25  # Of the ends of a cell, if there are enough: so short a piece of line is nearly linear.


@subroutine
def along_line(
    scene: Scene, settings: Settings, bearing: Detection, parts: Array, forecasts: Array, level: float
) -> tuple[int, float]:
    """Fill `parts`. Returns their number, and the density that a new target would give this bearing.

    `level` stands in for the density of the elevation where no height is known.
    """
    count, total, sides = 0, 0.0, 2 if bearing.other_share > 0 else 1
    for side in range(sides):
        line = Placed(0.0, 0.0, bearing.angle + side * bearing.other_side)  # `ray` is one metre along it.
        ray = nearest(line, 0.0, 1.0, 0.0, KnownHeight(0.0, math.inf))  # type: ignore[arg-type]
        near, far = _span(scene, settings, bearing, ray)
        if not 0 < near < far:
            continue
        cells = min(int(math.log(far / near) / math.log(_CELL_RATIO)) + 1, MOST_COMPONENTS // sides)
        ratio = (far / near) ** (1 / cells)
        for _ in range(cells):
            part, range_m, length = parts[count], near * (1 + ratio) / 2, near * (ratio - 1)
            _place(part, settings, bearing, ray, range_m, length / 2)
            part.weight = bearing.other_share if side else 1 - bearing.other_share
            part.weight *= _density(scene, settings, part) * range_m * length
            if not math.isnan(bearing.elevation):
                part.weight *= _fit_height(part, bearing, forecasts) if settings.has_height else level
            near, total, count = near * ratio, total + part.weight, count + (part.weight > 0)
    return count, total


@inlined
def _span(scene: Scene, settings: Settings, bearing: Detection, ray: Place) -> tuple[float, float]:
    """The ranges between which a target may appear on this line."""
    if not settings.has_area:
        far = min(_FARTHEST * scene.radius_m, bearing.max_range_m)
        return _NEAREST * min(scene.radius_m, far / 2), far
    near, far = 0.0, bearing.max_range_m
    for axis in range(2):
        start, step = bearing.y if axis else bearing.x, ray[axis]
        step = step if abs(step) > 1e-12 else 1e-12
        first, second = (settings.low[axis] - start) / step, (settings.high[axis] - start) / step
        near, far = max(near, min(first, second)), min(far, max(first, second))
    return max(near, _NEAREST_IN_AREA * far), far


@inlined
def _density(scene: Scene, settings: Settings, part: Component) -> float:
    """With no area, half of all targets appear within the sensors' radius, and a hundredth beyond ten."""
    if settings.has_area:
        return 1 / ((settings.high[0] - settings.low[0]) * (settings.high[1] - settings.low[1]))
    squared = (part.state[X] - scene.centre_x) ** 2 + (part.state[Y] - scene.centre_y) ** 2
    return 1 / (math.pi * (scene.radius_m + squared / scene.radius_m) ** 2)


@inlined
def _place(
    part: Component, settings: Settings, bearing: Detection, ray: Place, range_m: float, spread: float
) -> None:
    (sine, cosine), state, cov = ray, part.state, part.cov
    along, across = spread**2, (range_m * bearing.sigma[0]) ** 2
    state[:], cov[:], part.mode = 0.0, 0.0, USUAL
    state[X], state[Y] = bearing.x + range_m * sine, bearing.y + range_m * cosine
    cov[X, X], cov[Y, Y] = along * sine**2 + across * cosine**2, along * cosine**2 + across * sine**2
    cov[X, Y] = cov[Y, X] = (along - across) * sine * cosine
    if settings.has_height:
        state[Z], cov[Z, Z] = settings.height_m, settings.height_std_m**2
    elif math.isnan(bearing.elevation):
        state[Z], cov[Z, Z] = bearing.z, (range_m / 3) ** 2
    else:
        rise, lever_m = on_ray(min(max(bearing.elevation, -1.5), 1.5), bearing.curvature, range_m)
        state[Z], slope = bearing.z + rise, rise / range_m
        cov[Z, Z] = along * slope**2 + (lever_m * bearing.sigma[1]) ** 2
        cov[X, Z] = cov[Z, X] = along * slope * sine
        cov[Y, Z] = cov[Z, Y] = along * slope * cosine


@inlined
def _fit_height(part: Component, bearing: Detection, forecasts: Array) -> float:
    """Take in the elevation, and return its density. The bearing is in already, so it is blurred here."""
    linearise(forecasts[0], part, part.state[X], part.state[Y], part.state[Z], bearing)
    forecasts[0].error_scale = 1.0
    sigma, bearing.sigma[0] = bearing.sigma[0], 1.0
    density, stretch = fit(forecasts[0], bearing)
    if density > 0:
        correct(part, forecasts[0], forecasts[1], bearing, stretch)
    bearing.sigma[0] = sigma
    return density * math.sqrt(math.tau) / (1 - bearing.other_share)
