"""Locate each group, and publish its fix as an estimate."""

import logging
import math
import os
import statistics
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from tracker.config import Config
from tracker.errors import InputError
from tracker.filters.model import Array
from tracker.formats.read.estimates import interval_95
from tracker.formats.read.recording import Recording, read_recording
from tracker.formats.read.sanity_checks import check_names
from tracker.kernels.random import make_key
from tracker.locating.groups import Group, make_groups
from tracker.locating.model import Model, make_model, wander_m
from tracker.locating.posterior.density import residuals_at
from tracker.locating.posterior.sampling import Posterior, sample
from tracker.messages import (
    ESTIMATE_VERSION,
    Bands,
    Bearing,
    Estimate,
    Intervals,
    Mode,
    Origin,
    Sighting,
    Vector,
)
from tracker.models.ellipse import ellipse_of
from tracker.models.geodesy import Place, distance, project, turned, unproject
from tracker.models.grid import Grid, grid_of
from tracker.models.kinds.shared import MISS_DEVIATIONS, range_m

log = logging.getLogger(__name__)

PARTICLES = 2048  # The Monte Carlo error is then about 4% of the posterior's deviation.
PARTICLE_LIMITS = 64, 2**22
_TRUSTED_ESS, _COLLAPSED_ESS = 50, 5  # Under 50 a variance is good to no better than a fifth.
_POOR_SCALE = math.radians(40.0)  # Twice a hand-held antenna's error.
_STILL, _AXES = (0.0, 0.0), (np.array([1.0, 0.0]), np.array([0.0, 1.0]))


def locate(
    source: str | os.PathLike[str] | Recording | Iterable[Bearing],
    config: Config | None = None,
    *,
    by: str | Sequence[str] = (),
    gap_s: float | None = None,
    particles: int = PARTICLES,
) -> list[Estimate]:
    """One fix for each group of bearings, with the target taken as still.

    `source` is a file, or bearings in any order. `by` names the columns that tell groups apart, or for
    bearings their fields. Without it, a group is a run of one track's bearings with no gap over `gap_s`
    (six hours). A file's unusable rows are skipped and logged; an unusable `Bearing` raises `BearingError`.
    """
    config, by = config or Config(), [by] if isinstance(by, str) else list(by)
    if gap_s is not None and not gap_s > 0:
        raise InputError(f"gap_s is {gap_s}, but must be above 0")
    if not PARTICLE_LIMITS[0] <= particles <= PARTICLE_LIMITS[1]:
        raise InputError(f"particles is {particles}, outside {PARTICLE_LIMITS[0]} to {PARTICLE_LIMITS[1]:,}")
    if isinstance(source, str | os.PathLike):
        recording = read_recording(source, config, need_times=False, keep=by)
        groups = groups_in(recording, config, by, gap_s)
        recording.skipped.report()
    else:
        has_times = not isinstance(source, Recording) or source.has_times
        groups = make_groups(_labelled(source, by), config, by, gap_s, has_times=has_times)
    return list(locate_groups(groups, config, particles))


def groups_in(recording: Recording, config: Config, by: Sequence[str], gap_s: float | None) -> list[Group]:
    """The groups of a recording that was read with `keep=by`."""
    bearings, has_times = recording.labelled(), recording.has_times
    groups = make_groups(bearings, config, by, gap_s, has_times=has_times, on_refused=recording.refuse)
    if not groups:
        raise recording.skipped.nothing_left("bearings")
    for column in by:
        for warning in check_names("group", sorted({group.labels[column] for group in groups} - {"default"})):
            log.warning("Warning: %s: in column %r, %s", recording.name, column, warning)
    return groups


def locate_groups(groups: Sequence[Group], config: Config, particles: int = PARTICLES) -> Iterator[Estimate]:
    """Each fix has its own random numbers, and frees its particles before the next is drawn."""
    if any(each.elevation_deg is not None for group in groups for each in group.bearings):
        log.warning("Warning: locate does not use elevations, so its fixes have no height.")
    if config.association.enabled:
        log.warning("Warning: locate takes each group for one target, and does not associate bearings.")
    usual_range_m, grid = _usual_range_m(groups, config), grid_of(config.input)
    config = grid.with_prior(config) if grid else config
    for group in groups:
        # Names play no part, so that another spelling of the file gives the same numbers.
        key = make_key(config.filter.seed, " ".join(f"{each.value:.5f}" for each in group.measurements))
        model = make_model(group, config, usual_range_m)
        generator = np.random.default_rng(key % 2**64)
        posterior = sample(model.density, model.far, model.far_odds, model.is_ranged, particles, generator)
        estimate = _estimate(group, model, posterior)
        yield _on_grid(estimate, grid) if grid else estimate


def _labelled(bearings: Iterable[Bearing], by: Sequence[str]) -> list[tuple[Bearing, tuple[str, ...]]]:
    if unknown := [name for name in by if name not in Bearing.__struct_fields__]:
        raise InputError(f"a bearing has no field {unknown[0]!r}; to group by a column, give the file's path")
    bearings = list(bearings)
    if wrong := [each for each in bearings if not isinstance(each, Bearing)]:
        raise TypeError(f"locate needs a path or Bearing objects, not {type(wrong[0]).__name__}")
    bearings.sort(key=lambda each: each.time)
    return [(each, tuple(str(getattr(each, name)) for name in by)) for each in bearings]


def _usual_range_m(groups: Sequence[Group], config: Config) -> float | None:
    """How far apart a group's stations usually are, which hints at the range of a group that has only one."""
    spans = []
    for group in groups:
        first = group.measurements[0]
        span_m = max(distance(first.place, each.place, first.geographic) for each in group.measurements)
        if span_m > 4 * wander_m(group, config):  # One wandering place spans up to four of its spreads.
            spans.append(span_m)
    return statistics.median(spans) if spans else None


def _estimate(group: Group, model: Model, posterior: Posterior) -> Estimate:
    """A geographic fix's x and y are in the plane of the group's reference. Its `cov` is true at the fix."""
    (x, y), cov, mc_cov = posterior.mean.tolist(), posterior.cov, posterior.mc_cov
    offsets, mode = posterior.offsets, Mode(*posterior.mode)
    lat = lon = origin = None
    if model.centre is not None and group.reference is not None:
        (lat, lon), to_true = unproject(model.centre, x, y)
        x, y, true_to_plane = project(group.reference, (lat, lon))
        true, plane = (np.array(turned(*_AXES, to_true + more)) for more in (0.0, true_to_plane))
        cov, mc_cov, offsets = true @ cov @ true.T, plane @ mc_cov @ plane.T, plane @ offsets
        peak = unproject(model.centre, *posterior.mode)[0]
        mode, origin = Mode(*project(group.reference, peak)[:2], *peak), Origin(*group.reference)
    (xx, xy), (_, yy) = cov.tolist()
    full = [[xx, xy, 0.0, 0.0], [xy, yy, 0.0, 0.0], [0.0] * 4, [0.0] * 4]
    mc_x, mc_y = np.maximum(mc_cov.diagonal(), 0.0).tolist()
    sightings = _sightings(group, model, posterior)
    raised = {
        "outlier": any(each.outlier for each in sightings),
        "poor_fit": model.density.learns and posterior.scale > _POOR_SCALE,
        "collapsed": posterior.ess < _COLLAPSED_ESS,
        "few_families": posterior.ess < _TRUSTED_ESS,
    }
    return Estimate(
        v=ESTIMATE_VERSION,
        track=group.track,
        time=group.time,
        final=True,
        engine="importance",
        reason="locate",
        state=Vector(x, y, 0.0, 0.0),
        lat=lat,
        lon=lon,
        origin=origin,
        group=group.labels,
        mode=mode,
        cov=full,
        bands=Bands(*_bands((x, y), offsets), _STILL, _STILL, _STILL, _STILL),
        ellipse=ellipse_of(full),
        speed=0.0,
        course_deg=0.0,
        mc_var=Vector(mc_x, mc_y, 0.0, 0.0),
        mc_interval=Intervals(interval_95(x, mc_x), interval_95(y, mc_y), _STILL, _STILL),
        mc_method="independent",
        mc_lag=0,
        mc_families=posterior.ess,
        particles=offsets.shape[1],
        ess=posterior.ess,
        acceptance=1.0,
        log_likelihood=posterior.log_evidence,
        levels=[offsets.shape[1]],
        bearings=sightings,
        flags=[*model.flags, *(flag for flag, is_raised in raised.items() if is_raised)],
    )


def _sightings(group: Group, model: Model, posterior: Posterior) -> list[Sighting]:
    """Residuals count from the mean, as a track's do. A bearing is an outlier if it misses the mode."""
    residuals = np.degrees(residuals_at(model.density, *posterior.mean.tolist())).tolist()
    misses = np.abs(residuals_at(model.density, *posterior.mode)).tolist()
    sightings = []
    for each, factor, residual, miss in zip(
        group.measurements, model.density.factors, residuals, misses, strict=True
    ):
        line = factor.detection
        sigma = math.hypot(posterior.scale if factor.learns else line.sigma, factor.place_sigma)
        is_unheard = range_m(line, *posterior.mode) > 1.01 * (line.noise.max_range_m or math.inf)
        shown = line if group.reference == model.centre else each.detection(group.reference)
        is_outlier = is_unheard or (miss > MISS_DEVIATIONS * sigma and len(misses) > 1)
        degrees = math.degrees(shown.value) % 360.0
        sightings.append(Sighting(each.sensor, shown.x, shown.y, degrees, residual, is_outlier))
    return sightings


def _on_grid(estimate: Estimate, grid: Grid) -> Estimate:
    assert estimate.mode is not None
    peak = grid.publish(replace(estimate, state=Vector(estimate.mode.x, estimate.mode.y, 0.0, 0.0)))
    published, mode = grid.publish(estimate), Mode(peak.state.x, peak.state.y, peak.lat, peak.lon)
    return replace(published, mode=mode, course_deg=0.0, bands=replace(published.bands, course_deg=_STILL))


def _bands(middle: Place, offsets: Array) -> tuple[Place, Place]:
    ordered, cut = np.sort(offsets), round(0.025 * offsets.shape[1] - 0.5)
    (west, east), (south, north) = ordered[:, [cut, -1 - cut]].tolist()
    return (middle[0] + west, middle[0] + east), (middle[1] + south, middle[1] + north)
