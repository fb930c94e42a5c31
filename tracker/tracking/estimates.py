"""Turn a cloud into the published estimate."""

import math

import numpy as np

from tracker.filters.model import Array
from tracker.filters.variance import student_factors
from tracker.learning.learner import Learner, SensorErrors
from tracker.learning.unseen_error import unseen_cov
from tracker.messages import (
    ESTIMATE_VERSION,
    Bands,
    Estimate,
    Intervals,
    Learned,
    LearnedErrors,
    LearnedMotion,
    Origin,
    Sighting,
    Vector,
)
from tracker.models.cloud import Cloud
from tracker.models.ellipse import ellipse_of
from tracker.models.geodesy import Place, project, turned, unproject
from tracker.models.measurements.bearing import LineOfBearing
from tracker.models.motion import VX, VY, X, Y
from tracker.tracking.fallback import collapsed
from tracker.tracking.height_estimates import unseen_range_cov, with_height
from tracker.tracking.scan import Scan

_TRUSTED_FAMILIES = 5  # A variance from fewer errs by over two thirds. Independent scramblings need half.
_NORMAL_95, _DEGREES = 1.96, math.degrees(1.0)


def make_estimate(
    name: str, scan: Scan, cloud: Cloud, reference: Place | None, levels: list[int], final: bool
) -> Estimate:
    """A geographic track's x and y are in the plane of `reference`; its directions are true at the target."""
    summary, (x, y, vx, vy), cov = cloud.summary, cloud.mean, cloud.cov.tolist()
    lat = lon = origin = None
    turn = from_true = 0.0
    if reference is not None and cloud.step.centre is not None:
        (lat, lon), turn = unproject(cloud.step.centre, x, y)
        x, y, from_true = project(reference, (lat, lon))
        (vx, vy), cov, origin = turned(vx, vy, turn), _turned_covariance(cov, turn), Origin(*reference)

    speed, course = math.hypot(vx, vy), math.degrees(math.atan2(vx, vy)) % 360.0
    *offsets, (slower, faster), (left, right) = cloud.bands(turn)
    if scan.learner and scan.calibration:
        _widen(cov, offsets, _unseen(scan.learner, scan, cloud, x, y), -from_true)
    state, carried = (x, y, vx, vy), cloud.carried_error
    bands = [(middle + low, middle + high) for middle, (low, high) in zip(state, offsets, strict=True)]
    bands.append((max(speed + slower, 0.0), speed + faster))
    bands.append((course + math.degrees(left), course + math.degrees(right)))
    variance = (summary.mc_var if carried is None else summary.mc_var + carried.diagonal()).tolist()
    multiplier = student_factors(round(summary.families))[1]
    halves = [multiplier * math.sqrt(value) for value in variance]
    estimate = Estimate(
        v=ESTIMATE_VERSION,
        track=name,
        time=scan.time,
        final=final,
        engine=scan.engine,
        reason=scan.reason,
        state=Vector(*state),
        lat=lat,
        lon=lon,
        origin=origin,
        cov=cov,
        bands=Bands(*bands),
        ellipse=ellipse_of(cov),
        speed=speed,
        course_deg=course,
        mc_var=Vector(*variance),
        mc_interval=Intervals(
            *[(middle - half, middle + half) for middle, half in zip(state, halves, strict=True)]
        ),
        mc_method=summary.mc_method,
        mc_lag=summary.mc_lag,
        mc_families=summary.families,
        particles=summary.particles,
        ess=summary.ess,
        acceptance=summary.acceptance,
        log_likelihood=summary.log_likelihood,
        levels=levels,
        bearings=_sightings(scan, cloud, reference),
        flags=_flags(scan, cloud),
        learned=_learned(scan, cloud),
    )
    return estimate if cloud.heights is None else with_height(estimate, scan, cloud, turn)


def published_offsets(estimate: Estimate, scan: Scan, cloud: Cloud, sample: Array) -> Array:
    """(n, 2) metres from an estimate's state to a cloud's particles, each with its share of unseen error."""
    state, origin, offsets = estimate.state, estimate.origin, sample[:2] - cloud.summary.mean[:2, None]
    place = cloud.position
    if cloud.step.centre is not None and origin is not None:
        place, (_, to_true) = (state.x, state.y), unproject(cloud.step.centre, *cloud.position)
        turn = to_true - unproject((origin.lat, origin.lon), *place)[1]
        offsets = np.array(turned(offsets[X], offsets[Y], turn))
    if scan.learner and scan.calibration:
        xx, xy, yy = _unseen(scan.learner, scan, cloud, *place)
        variances, axes = np.linalg.eigh([[xx, xy], [xy, yy]])
        noise = np.random.default_rng(0).standard_normal(offsets.shape)
        # It is an error of angle, so it grows with range. The same for all would blur a wedge's tip away.
        line = cloud.step.lines[-1]
        ranges = np.hypot(sample[X] - line.x, sample[Y] - line.y)
        noise *= ranges / (np.sqrt(np.mean(np.square(ranges, dtype=float))) or 1.0)
        offsets = offsets + axes * np.sqrt(variances.clip(0)) @ noise
    return offsets.T


def _unseen(learner: Learner, scan: Scan, cloud: Cloud, x: float, y: float) -> tuple[float, ...]:
    unseen = unseen_cov(learner, x, y, cloud.spread_m)
    if cloud.step.height is None:
        return unseen
    return tuple(map(sum, zip(unseen, unseen_range_cov(scan, cloud, x, y), strict=True)))


def _widen(cov: list[list[float]], limits: list[list[float]], unseen: tuple[float, ...], turn: float) -> None:
    """Add the error that the particles leave out to the covariance, and to the limits of x and y."""
    xx, xy, yy = unseen
    if turn:
        (xx, xy), (yx, yy) = turned(xx, xy, turn), turned(xy, yy, turn)
        (xx, _), (xy, yy) = turned(xx, yx, turn), turned(xy, yy, turn)
    for axis, variance in ((X, max(xx, 0.0)), (Y, max(yy, 0.0))):
        if variance:
            cov[axis][axis] += variance
            low, high = limits[axis]
            middle = (low + high) / 2
            half = math.hypot(high - middle, _NORMAL_95 * math.sqrt(variance))
            limits[axis] = [middle - half, middle + half]
    cov[X][Y] = cov[Y][X] = cov[X][Y] + xy


def _learned(scan: Scan, cloud: Cloud) -> Learned | None:
    if (known := scan.calibration) is None or not (known.sensors or known.scale_m or cloud.shares):
        return None
    motion = cloud.shares and LearnedMotion(*cloud.shares)
    elevations = _in_degrees(known.elevations) if known.elevations else None
    return Learned(_in_degrees(known.sensors), known.checked, known.scale_m or None, motion, elevations)


def _in_degrees(sensors: dict[str, SensorErrors]) -> dict[str, LearnedErrors]:
    return {
        name: LearnedErrors(_DEGREES * each.white, _DEGREES * each.persistent)
        for name, each in sensors.items()
    }


def _sightings(scan: Scan, cloud: Cloud, reference: Place | None) -> list[Sighting]:
    sightings = []
    for measurement, line, missed in zip(
        scan.measurements, cloud.step.lines, scan.findings.misses, strict=True
    ):
        shown = line if reference is None else LineOfBearing.of(measurement, reference)
        degrees, residual = math.degrees(shown.angle) % 360.0, math.degrees(line.residual(*cloud.position))
        sightings.append(Sighting(measurement.sensor, shown.x, shown.y, degrees, residual, missed))
    return sightings


def _flags(scan: Scan, cloud: Cloud) -> list[str]:
    summary, findings, health = cloud.summary, scan.findings, scan.findings.health
    traced, lag = summary.mc_method == "fixed_lag", summary.mc_lag
    vague = 2 * cloud.spread_m > cloud.step.lines[-1].range_m(*cloud.position) and all(
        2 * cloud.spread_m > score.range_m for score in health.scores.values() if score.heard < health.age
    )
    raised = {
        "outlier": True in findings.misses,
        "sensor_missing": health.sensor_missing,
        "range_unobservable": vague or not health.ranged,
        "reacquired": findings.reacquired,
        "collapsed": collapsed(summary),
        "few_families": findings.doubt or summary.families < _TRUSTED_FAMILIES / (1 if traced else 2),
        "short_lag": traced and lag < health.age - 1 and lag * findings.renewal < 0.5,
        "revised": scan.revised,
    }
    return [flag for flag, is_raised in raised.items() if is_raised]


def _turned_covariance(cov: list[list[float]], turn: float) -> list[list[float]]:
    for _ in range(2):
        rows = [(*turned(row[X], row[Y], turn), *turned(row[VX], row[VY], turn)) for row in cov]
        cov = [list(column) for column in zip(*rows, strict=True)]
    return [[cov[min(i, j)][max(i, j)] for j in range(4)] for i in range(4)]
