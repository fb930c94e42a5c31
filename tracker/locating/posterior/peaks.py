"""Find where a posterior's mass lies, and cover each such place with a patch.

A patch is a density in direction and log range from a pivot, which is a station, and in the logarithm of the
error scale. In those coordinates a wedge is as plain as a small ellipse. Patches only guide the sampling:
a poor one costs precision, which `mc_var` then shows.
"""

import math

import numpy as np
from numpy import float32 as f32

from tracker.compiling.decorators import kernel, require, subroutine
from tracker.compiling.records import Record
from tracker.filters.model import Array
from tracker.kernels.maths import wrap
from tracker.locating.posterior.density import (
    GAUSSIAN,
    LOG_SCALES,
    POSITION_DOF,
    STUDENT,
    Density,
    Factor,
    log_density,
    way_of,
)
from tracker.models import geometry, kinds
from tracker.models.kinds.shared import Detection, KnownHeight, range_m
from tracker.models.noise import log_shape


class Patch(Record):
    """Its peak is at `x`, `y` and `log_scale`."""

    x: float
    y: float
    log_scale: float
    pivot_x: float
    pivot_y: float
    radial: float  # The width in log range.
    slant: float  # How the direction turns with log range.
    angular: float  # The width in direction at one range.
    scale_width: float
    log_area: float
    log_mass: float  # Laplace's guess at the posterior mass that it covers.


PATCH = Patch.dtype
RUNG = math.log(2.0)  # The step between the error scales that are tried.
_MOST_PATCHES = 64
_CROSSED_RAYS = 16  # Their 120 crossings include one of two good rays, even if half are wild.
_CLIMBS = 6  # From the best crossings.
_LONG_CLIMB, _SHORT_CLIMB = np.int64(60), np.int64(10)  # A plain literal would compile `climb` anew for each.
_NEGLIGIBLE = 9.0  # In log mass. It is more than the dip between the two parts of the scale's prior.


@subroutine
def pick_ray(density: Density, index: int, most: int, ray: Detection) -> None:
    """Make `ray` one way of one bearing. Golden-ratio steps never fall in with sensors that take turns."""
    count = len(density.factors) * density.ways
    index = index if count <= most else int(index * 0.6180339887 % 1 * count)
    factor = density.factors[index // density.ways]
    own, way = factor.detection, index % density.ways
    ray.kind, ray.x, ray.y, ray.sigma = own.kind, own.x, own.y, 0.0 if factor.learns else own.sigma
    ray.value = way_of(own, way if own.noise.front_back else way % 2)[0]


@subroutine
def _meeting(a: Detection, b: Detection) -> tuple[float, float]:
    """Where two rays from different places cross ahead of both, or NaN."""
    a.sigma = b.sigma = 1.0
    middle_x, middle_y, doubt = (a.x + b.x) / 2, (a.y + b.y) / 2, range_m(a, b.x, b.y) ** 2
    x, y, _, _ = geometry.cross((a, b), middle_x, middle_y, math.inf, doubt, KnownHeight(0.0, math.inf))
    misses = abs(geometry.residual(a, x, y, 0.0, False)) + abs(geometry.residual(b, x, y, 0.0, False))
    return (x, y) if doubt and misses < 1 else (math.nan, math.nan)


@kernel(nogil=True)
def any_cross(density: Density) -> bool:
    """Whether any two rays meet. Some hundreds stand for a large group."""
    for at in range(min(len(density.factors) * density.ways, 256)):
        pick_ray(density, at, 256, density.first)
        for other in range(at):
            pick_ray(density, other, 256, density.second)
            if not math.isnan(_meeting(density.first, density.second)[0]):
                return True
    return False


@subroutine
def linearised(factor: Factor, ways: int, x: float, y: float, scale: float) -> tuple[float, ...]:
    """A factor along its likeliest way: its residual, Jacobian (2), precision and weight as an inlier."""
    own, best, residual, robust = factor.detection, -1e300, 0.0, 0.0
    sigma = math.hypot(scale if factor.learns else own.sigma, factor.place_sigma)
    predicted, by_x, by_y, _ = kinds.predict(own, x, y, 0.0)
    for way in range(ways):
        value, chance = way_of(own, way)
        miss = wrap(value - predicted, kinds.PERIODS[own.kind])
        shape, weight = log_shape(f32((miss / sigma) ** 2), f32(own.noise.dof))
        core = factor.log_peak + math.log(chance + 1e-300) + float(shape)
        if chance > 0 and core > best:
            best, residual, robust = core, miss, float(weight)
    inliers = factor.weight / (1 + sigma * math.exp(min(factor.log_floor - best, 200.0)))
    return residual, by_x, by_y, inliers * robust / sigma**2, inliers


@subroutine
def normal_equations(density: Density, x: float, y: float, log_scale: float) -> tuple[float, ...]:
    """Reweighted least squares about a point.

    Returns the gradient (2), the information (3), the most informative factor, and for those of unknown
    scale their expected number of inliers and their sum of squares in units of that scale.
    """
    prior = density.prior
    east, north, scale = x - prior.x, y - prior.y, math.exp(log_scale)
    squared = east * east + north * north + 1e-300
    if prior.kind == GAUSSIAN:
        xx, yy = 1 / prior.size**2, 1 / prior.other**2
        gx, gy = -east * xx, -north * yy
    elif prior.kind == STUDENT:
        xx = yy = (POSITION_DOF + 2) / (POSITION_DOF * prior.size**2 + squared)
        gx, gy = -east * xx, -north * yy
    else:  # Towards the median range, where the mass is, and not towards the density's peak.
        xx = yy = 1 / (prior.other**2 * squared)
        pull = -0.5 * math.log(squared / prior.size**2) * xx
        gx, gy = east * pull, north * pull
    xy = count = squares = 0.0
    nearest, most = 0, 0.0
    for index in range(len(density.factors)):
        factor = density.factors[index]
        residual, jx, jy, precision, inliers = linearised(factor, density.ways, x, y, scale)
        gx, gy = gx + precision * residual * jx, gy + precision * residual * jy
        xx, xy, yy = xx + precision * jx * jx, xy + precision * jx * jy, yy + precision * jy * jy
        if factor.learns:
            count, squares = count + inliers, squares + precision * residual**2
        if precision * (jx * jx + jy * jy) > most:
            nearest, most = index, precision * (jx * jx + jy * jy)
    return gx, gy, xx, xy, yy, float(nearest), count, squares


@kernel(nogil=True)
def climb(
    density: Density, x: float, y: float, log_scale: float, steps: np.int64, rescales: np.bool_, patch: Patch
) -> None:
    """Take up to `steps` towards the nearest peak, and fit `patch` to where they end."""
    step = 0
    while True:
        gx, gy, xx, xy, yy, nearest, count, squares = normal_equations(density, x, y, log_scale)
        pivot = density.factors[int(nearest)].detection
        east, north = x - pivot.x, y - pivot.y
        if east == 0 and north == 0:
            north = 1e-6 * density.prior.size
        # The information in direction (a) and log range (r). The constants keep a patch within a turn, and
        # within a few-fold of its range.
        aa = xx * north * north - 2 * xy * east * north + yy * east * east + 0.5
        ar = (xx - yy) * east * north + xy * (north * north - east * east)
        rr = max(xx * east * east + 2 * xy * east * north + yy * north * north - ar * ar / aa, 0.0) + 0.5
        ga, gr = gx * north - gy * east, gx * east + gy * north
        outward = min(max((gr - ga * ar / aa) / rr, -1.0), 1.0)
        turn = min(max((ga - ar * outward) / aa, -0.5), 0.5)
        # A few bearings leave the scale to the ladder in `find_patches`.
        rescale = 0.5 * math.log(squares / (count - 2) + 1e-9) if rescales and count > 8 else 0.0
        if step == steps or turn * ga + outward * gr + count * rescale**2 < 0.01:
            break
        sine, cosine = math.exp(outward) * math.sin(turn), math.exp(outward) * math.cos(turn)
        x, y = pivot.x + east * cosine + north * sine, pivot.y + north * cosine - east * sine
        log_scale, step = min(max(log_scale + rescale, LOG_SCALES[0] + 1e-3), LOG_SCALES[1] - 1e-3), step + 1
    patch.x, patch.y, patch.log_scale = pivot.x + east, pivot.y + north, log_scale
    patch.pivot_x, patch.pivot_y = pivot.x, pivot.y
    patch.radial, patch.slant, patch.angular = rr**-0.5, -ar / aa, aa**-0.5
    patch.scale_width = min(0.5 * RUNG, 1 / math.sqrt(count + 1))
    patch.log_area = math.log((east * east + north * north) * patch.radial * patch.angular)


@subroutine
def _weigh(density: Density, patch: Patch) -> None:
    heights = log_density(density, np.full(1, patch.x), np.full(1, patch.y), np.full(1, patch.log_scale))
    patch.log_mass = heights[0] + patch.log_area


@subroutine
def _starts(density: Density) -> tuple[Array, Array]:
    """Where chosen rays cross, and a point along each in case none do."""
    prior, a, chosen = density.prior, density.first, min(len(density.factors) * density.ways, _CROSSED_RAYS)
    xs, ys, found = np.empty(chosen * chosen + 1), np.empty(chosen * chosen + 1), 1
    xs[0], ys[0] = prior.x + 0.01 * prior.size, prior.y
    for at in range(chosen):
        pick_ray(density, at, chosen, a)
        doubt = max(prior.size**2 - range_m(a, prior.x, prior.y) ** 2, 0.0)
        xs[found], ys[found] = kinds.nearest(a, prior.x, prior.y, doubt, KnownHeight(0.0, math.inf))
        found += 1
        for other in range(at):
            pick_ray(density, other, chosen, density.second)
            xs[found], ys[found] = _meeting(a, density.second)
            found += range_m(a, xs[found], ys[found]) < density.farthest
    return xs[:found], ys[:found]


@subroutine
def _is_covered(patches: Array, x: float, y: float, log_scale: float) -> bool:
    for index in range(len(patches)):
        patch = patches[index]
        east, north = patch.x - patch.pivot_x, patch.y - patch.pivot_y
        dx, dy, squared = x - patch.x, y - patch.y, east * east + north * north
        outward, turn = (dx * east + dy * north) / squared, (dx * north - dy * east) / squared
        apart = (outward / patch.radial) ** 2 + ((turn - patch.slant * outward) / patch.angular) ** 2
        if apart < 1 and abs(log_scale - patch.log_scale) < 1.5 * patch.scale_width:
            return True
    return False


@kernel(nogil=True)
def find_patches(density: Density) -> Array:
    """Climb from the likeliest crossings, and follow each peak up and down a ladder of error scales."""
    require(len(density.factors) > 0)
    xs, ys = _starts(density)
    merits, scales = np.full(len(xs), -np.inf), np.zeros(len(xs))
    for rung in range(10 if density.learns else 1):
        log_scale = math.log(math.radians(40.0)) - 2 * RUNG * rung
        heights = log_density(density, xs, ys, np.full(len(xs), log_scale))
        for i in range(len(xs)):
            if heights[i] + 2 * log_scale > merits[i]:
                merits[i], scales[i] = heights[i] + 2 * log_scale, log_scale

    patches, found, best, climbs = np.zeros(_MOST_PATCHES, PATCH), 0, -np.inf, 0
    for _ in range(min(len(xs), 4 * _CLIMBS)):
        start = np.argmax(merits)
        merits[start] = -np.inf
        if climbs == _CLIMBS or found == _MOST_PATCHES:
            break
        if _is_covered(patches[:found], xs[start], ys[start], scales[start]):
            continue
        peak = patches[found]
        climb(density, xs[start], ys[start], scales[start], _LONG_CLIMB, np.True_, peak)
        if _is_covered(patches[:found], peak.x, peak.y, peak.log_scale):
            continue
        _weigh(density, peak)
        found, climbs, best = found + 1, climbs + 1, max(best, peak.log_mass)
        for sign in (1.0, -1.0):
            last = peak
            while density.learns and found < _MOST_PATCHES and last.log_mass > best - _NEGLIGIBLE:
                log_scale = last.log_scale + sign * 2 * last.scale_width
                if not LOG_SCALES[0] < log_scale < LOG_SCALES[1]:
                    break
                climb(density, last.x, last.y, log_scale, _SHORT_CLIMB, np.False_, patches[found])
                last = patches[found]
                if _is_covered(patches[:found], last.x, last.y, log_scale):
                    break
                _weigh(density, last)
                found, best = found + 1, max(best, last.log_mass)
    return patches[:found]
