"""Find where a posterior's mass lies, and cover each such place with a patch.

A patch is a density in direction and log range from a pivot, which is a station, and in the logarithm of the
error scale. In those coordinates a wedge is as plain as a small ellipse. Patches only guide the sampling:
a poor one costs precision, which `mc_var` then shows.
"""

import math
from typing import Any

import numpy as np

from tracker.compiling.decorators import kernel, require
from tracker.filters.model import Array
from tracker.locating.posterior.density import GAUSSIAN, LOG_SCALES, POSITION_DOF, STUDENT, log_density

PATCH = np.dtype(
    [
        ("x", "f8"),
        ("y", "f8"),
        ("log_scale", "f8"),
        ("pivot_x", "f8"),
        ("pivot_y", "f8"),
        ("radial", "f8"),  # The width in log range.
        ("slant", "f8"),  # How the direction turns with log range.
        ("angular", "f8"),  # The width in direction at one range.
        ("scale_width", "f8"),
        ("log_area", "f8"),
        ("log_mass", "f8"),  # Laplace's guess at the posterior mass that it covers.
    ]
)

RUNG = math.log(2.0)  # The step between the error scales that are tried.
_MOST_PATCHES = 64
_CROSSED_RAYS = 16  # Their 120 crossings include one of two good rays, even if half are wild.
_CLIMBS = 6  # From the best crossings.
_LONG_CLIMB, _SHORT_CLIMB = np.int64(60), np.int64(10)  # A plain literal would compile `climb` anew for each.
_NEGLIGIBLE = 9.0  # In log mass. It is more than the dip between the two parts of the scale's prior.


@kernel(nogil=True)
def pick(index: int, chosen: int, count: int) -> int:
    """One of `chosen` among `count`. Golden-ratio steps never fall in with sensors that take turns."""
    return index if chosen == count else int(index * 0.6180339887 % 1 * count)


@kernel(nogil=True)
def _slope(rays: Any, prior: Any, x: float, y: float, log_scale: float) -> tuple[float, ...]:
    """Reweighted least squares about a point, with each bearing taken along its likeliest ray.

    Returns the gradient (2), the information (3), the nearest believed ray, and for the rays of unknown
    scale their believed number and their sum of squares in units of that scale.
    """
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
    best, residual, nearest, least = -np.inf, 0.0, 0, np.inf
    for index in range(len(rays)):
        ray = rays[index]
        east, north, sigma = x - ray.x, y - ray.y, ray.sigma or scale
        own = math.atan2(north * ray.sine - east * ray.cosine, east * ray.sine + north * ray.cosine)
        z2 = (own / sigma) ** 2
        core = ray.log_peak - (0.5 * (ray.dof + 1) * math.log1p(z2 / ray.dof) if ray.dof else 0.5 * z2)
        if core > best:
            best, residual = core, own
        if ray.last:
            z2, squared = (residual / sigma) ** 2, east * east + north * north + 1e-300
            believed = 1 / (1 + sigma * math.exp(min(ray.log_floor - best, 200.0)))
            trust = ray.weight * believed * ((ray.dof + 1) / (ray.dof + z2) if ray.dof else 1.0)
            jx, jy, precision = north / squared, -east / squared, trust / sigma**2
            gx, gy = gx + precision * residual * jx, gy + precision * residual * jy
            xx, xy, yy = xx + precision * jx * jx, xy + precision * jx * jy, yy + precision * jy * jy
            if ray.sigma == 0:
                count, squares = count + ray.weight * believed, squares + trust * z2
            if squared < least * precision:
                nearest, least = index, squared / precision
            best = -np.inf
    return gx, gy, xx, xy, yy, float(nearest), count, squares


@kernel(nogil=True)
def climb(
    rays: Any, priors: Any, x: float, y: float, log_scale: float, steps: Any, rescales: Any, patch: Any
) -> None:
    """Take up to `steps` towards the nearest peak, and fit `patch` to where they end."""
    require(len(rays) > 0 and len(priors) == 1)
    step = 0
    while True:
        gx, gy, xx, xy, yy, nearest, count, squares = _slope(rays, priors[0], x, y, log_scale)
        pivot = rays[int(nearest)]
        east, north = x - pivot.x, y - pivot.y
        if east == 0 and north == 0:
            north = 1e-6 * priors[0].size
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


@kernel(nogil=True)
def _weigh(rays: Any, priors: Any, patch: Any) -> None:
    heights = log_density(rays, priors, np.full(1, patch.x), np.full(1, patch.y), np.full(1, patch.log_scale))
    patch.log_mass = heights[0] + patch.log_area


@kernel(nogil=True)
def _starts(rays: Any, prior: Any) -> tuple[Array, Array]:
    """Where chosen rays cross, and a point along each in case none do."""
    chosen = min(len(rays), _CROSSED_RAYS)
    xs, ys, found = np.empty(chosen * chosen + 1), np.empty(chosen * chosen + 1), 1
    xs[0], ys[0] = prior.x + 0.01 * prior.size, prior.y
    for at in range(chosen):
        a = rays[pick(at, chosen, len(rays))]
        along = max(math.hypot(prior.x - a.x, prior.y - a.y), prior.size)
        xs[found], ys[found], found = a.x + along * a.sine, a.y + along * a.cosine, found + 1
        for other in range(at):
            b = rays[pick(other, chosen, len(rays))]
            cross, east, north = a.sine * b.cosine - a.cosine * b.sine, b.x - a.x, b.y - a.y
            along = (east * b.cosine - north * b.sine) / cross
            if 0 < along < prior.farthest and (east * a.cosine - north * a.sine) / cross > 0:
                xs[found], ys[found], found = a.x + along * a.sine, a.y + along * a.cosine, found + 1
    return xs[:found], ys[:found]


@kernel(nogil=True)
def _is_covered(patches: Any, x: float, y: float, log_scale: float) -> bool:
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
def find_patches(rays: Any, priors: Any) -> Any:
    """Climb from the likeliest crossings, and follow each peak up and down a ladder of error scales."""
    require(len(rays) > 0 and len(priors) == 1)
    prior = priors[0]
    xs, ys = _starts(rays, prior)
    merits, scales = np.full(len(xs), -np.inf), np.zeros(len(xs))
    for rung in range(10 if prior.learns else 1):
        log_scale = math.log(math.radians(40.0)) - 2 * RUNG * rung
        heights = log_density(rays, priors, xs, ys, np.full(len(xs), log_scale))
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
        climb(rays, priors, xs[start], ys[start], scales[start], _LONG_CLIMB, np.True_, peak)
        if _is_covered(patches[:found], peak.x, peak.y, peak.log_scale):
            continue
        _weigh(rays, priors, peak)
        found, climbs, best = found + 1, climbs + 1, max(best, peak.log_mass)
        for sign in (1.0, -1.0):
            last = peak
            while prior.learns and found < _MOST_PATCHES and last.log_mass > best - _NEGLIGIBLE:
                log_scale = last.log_scale + sign * 2 * last.scale_width
                if not LOG_SCALES[0] < log_scale < LOG_SCALES[1]:
                    break
                climb(rays, priors, last.x, last.y, log_scale, _SHORT_CLIMB, np.False_, patches[found])
                last = patches[found]
                if _is_covered(patches[:found], last.x, last.y, log_scale):
                    break
                _weigh(rays, priors, last)
                found, best = found + 1, max(best, last.log_mass)
    return patches[:found]
