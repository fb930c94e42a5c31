"""The elevation: the angle from a sensor's level up to the target, in radians, over a spherical Earth.

Given a particle's place on the ground, it is nearly linear in height. So it updates that particle's own
Kalman filter of height (see `motion.height`). It starts that filter, and not a track.
"""

import math
from typing import Any

import numpy as np
from numpy import float32 as f32

from tracker.compiling.decorators import inlined, subroutine
from tracker.config.tracking import Sensor
from tracker.filters.model import Array
from tracker.kernels.maths import HALF, ONE, ZERO, atan2
from tracker.models import geodesy
from tracker.models.kinds import bearing
from tracker.models.kinds.shared import (
    MISS_DEVIATIONS,
    PENALTY,
    RESIDUAL,
    SLOPE,
    SPARE,
    Detection,
    KnownHeight,
    Station,
    Terms,
    Value,
    range_m,
)
from tracker.models.motion.height import FARTHEST_M, ZZ, Z, bounded
from tracker.models.motion.transition import LEAST, X, Y
from tracker.models.noise import OUT_OF_RANGE

PERIOD, SPAN = math.tau, math.pi
FROM_NORTH, USES_HEIGHT = False, True
WIDEST_DOUBT = 1e3  # Radians. On top of the sensor, the doubt of a height would overflow float32.
_WIDEST_ARC = 1.5  # Radians round the Earth, within which the series hold. Nothing is seen from farther.
_VAGUEST_RANGE = 0.5  # A range whose relative error is larger is no range, as for a crossing.
_STEEPEST = math.pi / 2 - 1e-3  # A ray that is steeper says nothing more of the height above a place.
_LONGEST_LEVER = 10.0  # Ranges of height for a radian. Nearer the vertical an elevation shows no height.


def read(message: Any, settings: Sensor, station: Station) -> Value | None:
    """Unless the settings state its error, it has the bearing's."""
    if getattr(message, "elevation_deg", None) is None:
        return None
    degrees, stated = message.elevation_deg - settings.bias_elevation_deg, settings.sigma_elevation_deg
    sigma, curvature = math.radians(stated or message.sigma_deg or settings.sigma_deg), 0.0
    if lat_lon := station.lat_lon:
        curvature = geodesy.curvature(lat_lon[0], bearing.true_degrees(message, settings, lat_lon))
    return math.radians(min(max(degrees, -90.0), 90.0)), sigma, not stated, 0.0, curvature


def stated_errors(settings: Sensor) -> tuple[float, float | None]:
    bias_deg = settings.bias_std_elevation_deg
    return math.radians(settings.sigma_elevation_deg or settings.sigma_deg), bias_deg and math.radians(
        bias_deg
    )


@subroutine
def predict(sensor: Any, x: float, y: float, z: float) -> tuple[float, float, float, float]:
    ground_m, curvature = range_m(sensor, x, y) + LEAST, sensor.curvature
    out, up = ground_m, z - sensor.z  # In the sensor's own level plane.
    if curvature:
        arc, radius = min(curvature * ground_m, _WIDEST_ARC), 1 / curvature + z
        out, up = radius * math.sin(arc), up - 2 * radius * math.sin(arc / 2) ** 2
    squared = out * out + up * up
    outward = -(up + curvature * out * out) / (squared * ground_m)
    return math.atan2(up, out), outward * (x - sensor.x), outward * (y - sensor.y), out / squared


def predict_many(ground_m: Array, rise_m: Array, curvature: float) -> tuple[Array, Array]:
    """`predict` for arrays of offsets, to first order in curvature: the value, and its slope in z."""
    up = rise_m - curvature * ground_m * ground_m / 2
    return np.arctan2(up, ground_m), ground_m / (ground_m * ground_m + up * up + LEAST**2)


@subroutine
def nearest(detection: Detection, x: float, y: float, doubt: float, known: KnownHeight) -> geodesy.Place:
    """On the circle where the rays first reach a known height. NaN if they never do, or only vaguely."""
    rise, tangent = known.mean - detection.z, math.tan(detection.value)
    squared = tangent * tangent + 2 * detection.curvature * rise
    slope = math.copysign(math.sqrt(max(squared, 0.0)), rise)
    if not slope or (tangent + slope) * rise <= 0:
        return math.nan, math.nan
    radius_m, ground_m = max(2 * rise / (tangent + slope), LEAST), range_m(detection, x, y)
    if known.std >= _VAGUEST_RANGE * radius_m * abs(slope):
        return math.nan, math.nan
    east, north = ((x - detection.x) / ground_m, (y - detection.y) / ground_m) if ground_m else (0.0, 1.0)
    return detection.x + radius_m * east, detection.y + radius_m * north


@inlined
def on_ray(angle: float, curvature: float, ground_m: float) -> tuple[float, float]:
    """The ray's height above its sensor at this range, and the metres of it that a radian is worth."""
    tangent = math.tan(angle)
    lever_m = max(ground_m, LEAST) * min(1 + tangent * tangent, _LONGEST_LEVER)
    return ground_m * (tangent + curvature * ground_m / 2), lever_m


@inlined
def per_log_range(angle: float) -> float:
    """How fast the elevation of a level target changes with the logarithm of its range."""
    return abs(math.sin(2 * angle)) / 2


@inlined
def _farthest_m(terms: Terms) -> float:
    """Where a ray that surely strikes the sea is deepest. It meets a known height again as it comes out."""
    detection, known = terms.detection, terms.known
    dip = -math.tan(min(detection.value + MISS_DEVIATIONS * detection.sigma, 0.0))
    strikes = dip * dip > 2 * detection.curvature * (detection.z + max(known.mean, 0.0)) > 0
    return -math.tan(detection.value) / detection.curvature if strikes and known.std < math.inf else math.inf


@subroutine
def _fill_ground(terms: Terms, states: Array, outs: Array, drops: Array, on_rays: Array) -> f32:
    """Each particle's range out in the sensor's level plane, its drop below it, and the ray's height there.

    The first two are for a target at height 0. Returns the ray's spread in height, for each metre out.
    """
    sensor, xs, ys = terms.detection, states[X], states[Y]
    steepest = max(min(math.pi / 2 - sensor.sigma, _STEEPEST), 1.0)
    held = min(max(sensor.value, -steepest), steepest)
    x, y, z, curvature = f32(sensor.x), f32(sensor.y), f32(sensor.z), f32(sensor.curvature)
    sine, cosine, lift = f32(math.sin(held)), f32(math.cos(held)), f32(1 + curvature * terms.origin_z)
    for i in range(len(outs)):
        ground_m = np.sqrt((xs[i] - x) * (xs[i] - x) + (ys[i] - y) * (ys[i] - y)) + f32(LEAST)
        ground_m = min(ground_m, FARTHEST_M)
        arc = min(curvature * ground_m, f32(_WIDEST_ARC))
        squared = arc * arc
        out = ground_m * (ONE - squared * (f32(1 / 6) - squared * f32(1 / 120)))
        drop = HALF * ground_m * arc * (ONE - squared * (f32(1 / 12) - squared * f32(1 / 360)))
        rise = drop * cosine + out * sine
        outs[i], drops[i] = out, drop
        on_rays[i] = bounded((z * cosine + lift * rise) / max(cosine - curvature * rise, f32(1e-3)))
    return np.sqrt(terms.variance) / (cosine * cosine)


@subroutine
def fill_residuals(terms: Terms, states: Array, scratch: Array) -> None:
    """Linearised near where the update will end: at the ray if the height is vague, else at the mean."""
    sensor, zs, variances = terms.detection, states[terms.height_row + Z], states[terms.height_row + ZZ]
    outs, drops, on_rays, penalties = scratch[SLOPE], scratch[RESIDUAL], scratch[SPARE], scratch[PENALTY]
    spread, farthest = _fill_ground(terms, states, outs, drops, on_rays), f32(_farthest_m(terms))
    curvature, angle, sensor_z = f32(sensor.curvature), f32(sensor.value), f32(sensor.z)
    lift = f32(1 + curvature * terms.origin_z)
    for i in range(len(outs)):
        penalties[i] = OUT_OF_RANGE if outs[i] > farthest else ZERO
    for i in range(len(outs)):
        beam = spread * outs[i]
        step = (on_rays[i] - zs[i]) * (variances[i] / (variances[i] + beam * beam + f32(1e-30)))
        z = bounded(zs[i] + step)
        growth = lift + curvature * z
        out, up = growth * outs[i], z - sensor_z - growth * drops[i]
        slope = (out * (ONE - curvature * drops[i]) - up * curvature * outs[i]) / (out * out + up * up)
        steepest = f32(WIDEST_DOUBT) / (np.sqrt(variances[i]) + f32(1e-6))
        slope = min(max(slope, -steepest), steepest)
        outs[i], drops[i] = slope, angle - atan2(up, out) + slope * step


@inlined
def start(terms: Terms, states: Array, scratch: Array) -> None:
    """Put each particle's height on the ray."""
    outs, on_rays, heights = scratch[SLOPE], scratch[SPARE], states[terms.height_row :]
    spread = _fill_ground(terms, states, outs, scratch[RESIDUAL], on_rays)
    for i in range(len(outs)):
        heights[Z, i], heights[ZZ, i] = on_rays[i], (spread * outs[i]) * (spread * outs[i])
