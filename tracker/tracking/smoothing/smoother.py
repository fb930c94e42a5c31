"""The best track in hindsight, by backward sampling.

Paths start from the last cloud and step backwards, each choosing a particle of the earlier cloud in
proportion to the chance that it led to where the path already is. With little process noise only a path's
own ancestor could have, so each particle stands for a narrow Gaussian that keeps the cloud's covariance, and
the path is drawn from that Gaussian given its next state. The pass is over position and velocity: sensor
errors and manoeuvres act through the forward clouds only.
"""

import heapq
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from tracker.compiling.decorators import kernel, require
from tracker.config import Config
from tracker.errors import InputError, set_option
from tracker.filters.model import Array
from tracker.kernels.maths import HALF, ZERO, exp
from tracker.kernels.random import make_key
from tracker.kernels.selection import skip, total
from tracker.messages import Bearing, Estimate
from tracker.models.cloud import Cloud
from tracker.models.geodesy import Place, project
from tracker.models.grid import grid_of
from tracker.models.motion.transition import predict_cov, turn_states
from tracker.models.step import Step
from tracker.site.snapshot import Snapshot
from tracker.tracking.estimates.figures import Description
from tracker.tracking.estimates.message import Names, make_estimate
from tracker.tracking.hindsight import Hindsight
from tracker.tracking.offline import Refusal, by_track, drawn_windows
from tracker.tracking.scans.scan import Scan
from tracker.tracking.site_feed import warn_of_changes
from tracker.tracking.smoothing.gaussians import balanced_noise, root
from tracker.tracking.smoothing.heights import draw_heights, smoothed_heights

PATHS, COMPONENTS = 512, 2048  # The paths' mean then errs by 4% of the spread. A step costs their product.
STRETCH, LOOK_AHEAD = 4000, 1000  # Scans smoothed in one pass, which bounds memory, and later ones it sees.
_KERNEL_SHARE = 0.05  # Of the cloud's covariance, that each particle's Gaussian holds.


class _Filtered(NamedTuple):
    """What the backward pass needs of one scan."""

    scan: Scan
    cloud: Cloud
    sample: Array
    reference: Place | None
    names: Names


def smooth_bearings(
    bearings: Iterable[Bearing],
    config: Config | None = None,
    *,
    particles: int | None = None,
    threads: int = 1,
    on_refused: Refusal | None = None,
    on_time: Callable[[], None] = lambda: None,
) -> Iterator[Estimate]:
    """One estimate for each track and time, in time order, each given the later bearings too.

    `on_time` is called twice for each: once going forwards and once going back.
    """
    config = config or Config()
    if config.association.enabled:
        raise InputError(
            "smoothing needs bearings that name their target. Track these with `tracker replay`, or if each "
            f"`track` is one target, use {set_option('association.enabled', False)}"
        )
    bearings = list(bearings)
    hindsight = Hindsight.of(sorted(bearings, key=lambda each: each.time), config)
    warn_of_changes(Snapshot(), hindsight.last)
    pairs = hindsight.corrected(bearings)
    given = {id(own): each for own, each in pairs if own is not each}
    refuse = on_refused and (lambda own, error: on_refused(given.get(id(own), own), error))
    tracks = (
        hindsight.amended(_smooth_track(own, config, particles, threads, refuse, on_time))
        for own in by_track(own for own, _ in pairs).values()
    )
    estimates, grid = heapq.merge(*tracks, key=lambda estimate: estimate.time), grid_of(config.input)
    return map(grid.publish, estimates) if grid else iter(estimates)


def _smooth_track(
    bearings: list[Bearing],
    config: Config,
    particles: int | None,
    threads: int,
    on_refused: Refusal | None,
    on_time: Callable[[], None],
) -> Iterator[Estimate]:
    name = bearings[0].track
    random = np.random.default_rng(make_key(config.filter.seed, name) % 2**64)
    forward: list[_Filtered] = []
    for window in drawn_windows(bearings, config, particles, on_refused, threads):
        scan, own, sample = (
            window.scans[-1].twin(),
            window.published_cloud(),
            window.sample(COMPONENTS)[:4].copy(),
        )
        cloud = Cloud.of(scan.step, own.summary, own.sample[: scan.step.motion.rows], own.mass)
        cloud.heights = own.heights
        forward.append(_Filtered(scan, cloud, sample, window.reference, window.sensors.names))
        on_time()
        if len(forward) == STRETCH + LOOK_AHEAD:
            yield from _backward_pass(name, forward, STRETCH, random, on_time)
            del forward[:STRETCH]
    estimates = _backward_pass(name, forward, len(forward), random, on_time)
    forward.clear()
    yield from estimates


def _backward_pass(
    name: str, forward: list[_Filtered], wanted: int, random: np.random.Generator, on_time: Callable[[], None]
) -> list[Estimate]:
    estimates, paths, share = [], np.empty((4, PATHS)), np.zeros(4)
    following, heights = None, None
    for index in reversed(range(len(forward))):
        now = forward[index]
        means, kernel_cov = _components(now)
        own = now.cloud.summary.mc_var / np.maximum(np.diagonal(now.cloud.cov), 1e-300)
        if index + 1 == len(forward) or forward[index + 1].scan.reacquired:
            share, following = own, None
            paths = means[:, :: COMPONENTS // PATHS] + root(kernel_cov) @ balanced_noise(random, (4, PATHS))
        else:
            following = forward[index + 1].cloud
            later = _seen_from(now.cloud.step, following.step, paths)
            transition = following.step.transition
            predict_cov(transition, kernel_cov, True, spread := np.empty((4, 4)))
            motion = np.kron([[1, transition.reach], [0, transition.decay]], np.eye(2))
            paths = _step_back(later, means, kernel_cov, motion, spread, random)
            share = own + _explained(paths, later) * (share - own)
        heights = draw_heights(now.cloud, paths, following, heights, random)
        if index < wanted:
            estimates.append(_estimate(name, now, paths, heights, share))
            on_time()
    return estimates[::-1]


def _components(now: _Filtered) -> tuple[Array, Array]:
    """Means and shared covariance of a mixture with exactly the cloud's moments."""
    cloud, sample = now.cloud, now.sample.astype(np.float64)
    deviations = sample - sample.mean(axis=1, keepdims=True)
    matching = root(cloud.summary.cov) @ root(deviations @ deviations.T / COMPONENTS, inverse=True)
    deviations = math.sqrt(1 - _KERNEL_SHARE) * matching @ deviations
    return cloud.summary.mean[:, None] + deviations, cloud.cov - deviations @ deviations.T / COMPONENTS


def _seen_from(step: Step, following: Step, paths: Array) -> Array:
    """Paths that are offsets from the following step's origin, as offsets from this step's."""
    paths, origin = paths.copy(), following.origin
    if step.centre is not None and following.centre is not None and step.centre != following.centre:
        x, y, turn = project(step.centre, following.centre)
        paths[:2] += np.array(origin)[:, None]
        turn_states(paths, turn)
        origin = x, y
    paths[:2] += np.subtract(origin, step.origin)[:, None]
    return paths


def _step_back(
    later: Array, means: Array, kernel_cov: Array, motion: Array, spread: Array, random: np.random.Generator
) -> Array:
    """`motion` is the transition matrix, and `spread` the covariance of one component after it."""
    predicted, whitening = motion @ means, root(spread, inverse=True)
    centre = later.mean(axis=1, keepdims=True)
    chosen = np.empty(PATHS, np.int64)
    _choose(
        (whitening @ (predicted - centre)).astype(f32), (whitening @ (later - centre)).astype(f32),
        random.random(PATHS), chosen,
    )  # fmt: skip
    gain = kernel_cov @ motion.T @ whitening.T @ whitening
    left = root(kernel_cov - gain @ spread @ gain.T)
    return (
        means[:, chosen] + gain @ (later - predicted[:, chosen]) + left @ balanced_noise(random, (4, PATHS))
    )


@kernel(nogil=True)
def _choose(predicted: Array, later: Array, chances: Array, chosen: Array) -> None:
    """For each path, a component in proportion to a standard normal density of the gap between them."""
    require(len(predicted) == len(later) == 4 and later.shape[1] == len(chances) == len(chosen))
    a, b, c, d = predicted[0], predicted[1], predicted[2], predicted[3]
    weights = np.empty(len(a), f32)
    for path in range(len(chosen)):
        p, q, r, s = later[0, path], later[1, path], later[2, path], later[3, path]
        nearest = np.int32(2**31 - 1)
        for i in range(len(a)):
            east, north, third, fourth = a[i] - p, b[i] - q, c[i] - r, d[i] - s
            weights[i] = HALF * (east * east + north * north + third * third + fourth * fourth)
            nearest = min(nearest, f32(weights[i]).view(np.int32))
        least = np.int32(nearest).view(f32)
        for i in range(len(a)):
            weights[i] = exp(least - weights[i]) if weights[i] - least < f32(30) else ZERO
        index, position = skip(weights, 0, len(a), -chances[path] * total(weights), 1.0)
        while index < len(a) - 1 and position + weights[index] <= 0.0:
            index, position = index + 1, position + weights[index]
        chosen[path] = index


def _explained(paths: Array, later: Array) -> Array:
    """The share of each row's variance that the later states decide, and so of its error that they bring."""
    joint = np.cov(paths, later)
    slopes = joint[:4, 4:] @ root(joint[4:, 4:], inverse=True).T
    return np.minimum((slopes**2).sum(axis=1) / np.maximum(joint.diagonal()[:4], 1e-300), 1.0)


def _estimate(name: str, now: _Filtered, paths: Array, heights: Array | None, share: Array) -> Estimate:
    """The Monte Carlo variance is the paths' own, plus the filter's `share` of the posterior variance."""
    filtered, cov = now.cloud.summary, np.cov(paths)
    mc_var = (share + 1 / PATHS) * cov.diagonal()
    summary = filtered._replace(
        mean=paths.mean(axis=1), cov=cov, mc_var=mc_var, mc_method="backward_sampling"
    )
    cloud = Cloud.of(now.cloud.step.copy(velocity_variance=0.0), summary, paths.astype(f32), PATHS)
    cloud.heights = None if heights is None else smoothed_heights(now.cloud, paths, heights)
    return make_estimate(
        name, now.scan, cloud, now.reference, now.names, [filtered.particles], True, Description.blank()
    )
