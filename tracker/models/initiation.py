"""The first particles of a track: from a stated prior, or where its first measurement allows."""

import math
from collections.abc import Sequence

from tracker.config.tracking import Prior, Start
from tracker.filters.model import Array
from tracker.models import kinds
from tracker.models.geodesy import Place
from tracker.models.geometry import covariance, cross, gives_range
from tracker.models.kinds.shared import Detection, KnownHeight, range_m
from tracker.models.motion.model import MotionModel
from tracker.models.motion.transition import LEAST, VX, VY, X, Y
from tracker.models.range_prior import RangePrior

NOISE_ROWS = 9  # Four for a guided step of motion, four for the state, and one for a mirror's side.
NEAREST_M, FARTHEST_M = 0.5, 500_000.0  # From across a table to the radio horizon of an aircraft.
HINT_FACTOR = 3.0  # A hint comes from one noisy crossing, or only from the sensors' distance apart.


def at_range(detection: Detection, typical_m: float, known: KnownHeight) -> Place:
    """A position that gives its value, about so far from its sensor if it leaves the range open."""
    return kinds.nearest(detection, detection.x, detection.y, typical_m**2, known)


def _measured_range(detection: Detection, known: KnownHeight) -> float:
    return range_m(detection, *at_range(detection, 0.0, known)) if gives_range(detection, known) else 0.0


def crossing_range(detections: Sequence[Detection], known: KnownHeight) -> tuple[float, float] | None:
    """How far from the first one's sensor the others cross it, and the relative error of that, if they do."""
    first, detections = detections[0], [each for each in detections if not each.mirror]
    reaches = (range_m(first, each.x, each.y) + _measured_range(each, known) for each in detections)
    if first.mirror or not (baseline := max(reaches)):
        return None
    x, y, _, information = cross(
        detections, *at_range(first, baseline, known), 100 * baseline, baseline**2, known
    )
    on_x, on_y = kinds.nearest(first, x, y, 0.0, known)
    east, north = (each / range_m(first, on_x, on_y) for each in (on_x - first.x, on_y - first.y))
    along, (xx, xy, yy) = (x - first.x) * east + (y - first.y) * north, covariance(information, 0.0)
    error = math.sqrt(max(xx * east * east + 2 * xy * east * north + yy * north * north, LEAST**2))
    return (along, error / along) if error < along / 2 else None


def range_prior(
    detections: Sequence[Detection], settings: Start, hint_m: float | None, known: KnownHeight
) -> RangePrior:
    """`hint_m` is a likely range when the config has none. With neither, all scales are alike."""
    first, crossed = detections[0], crossing_range(detections, known)
    focus = (math.log(crossed[0]), 2 * crossed[1]) if crossed else None
    if settings.range_m:
        return RangePrior(
            math.log(max(settings.range_m, LEAST)), math.log(settings.range_factor), False, focus
        )
    measured_m = max(
        _measured_range(each, known) for each in detections if not range_m(first, each.x, each.y)
    )
    if typical_m := crossed[0] if crossed else measured_m or hint_m:
        return RangePrior(math.log(typical_m), math.log(HINT_FACTOR), False, focus)
    farthest = math.log(max(first.noise.max_range_m or FARTHEST_M, LEAST))
    nearest = min(math.log(NEAREST_M), farthest - 3)
    return RangePrior((farthest + nearest) / 2, (farthest - nearest) / 2, flat=True)


def spread_along(first: Detection, prior: RangePrior, origin: Place, noise: Array, states: Array) -> Array:
    """Fill the states. Returns the log of the prior's density over the proposal's."""
    east, north, log_ratios = kinds.KINDS[first.kind].start(first, prior, noise.astype(float))
    states[X], states[Y] = first.x - origin[0] + east, first.y - origin[1] + north
    return log_ratios


def shared_spreads(prior: Prior, motion: MotionModel) -> tuple[float, float]:
    """The parts of the prior's position and velocity spread that both axes share.

    The first is drawn like a step of motion, so it can be guided. The second is integrated out.
    """
    std = prior.std
    return min(std.x, std.y), 0.0 if motion.still or motion.has_regimes else min(std.vx, std.vy)


def spread_about(prior: Prior, motion: MotionModel, noise: Array, states: Array) -> None:
    """Fill the states with the prior, less its shared spreads."""
    std, (position, velocity) = prior.std, shared_spreads(prior, motion)
    xs, ys, vxs, vys = noise[4:8]
    states[X] = math.sqrt(std.x**2 - position**2) * xs
    states[Y] = math.sqrt(std.y**2 - position**2) * ys
    if not motion.still:
        states[VX] = prior.mean.vx + math.sqrt(std.vx**2 - velocity**2) * vxs
        states[VY] = prior.mean.vy + math.sqrt(std.vy**2 - velocity**2) * vys
