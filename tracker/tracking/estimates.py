"""Turn a cloud into the published estimate."""

import math

import numpy as np

from tracker.filters.model import Array
from tracker.filters.variance import student_factors
from tracker.messages import ESTIMATE_VERSION, Bands, Estimate, Intervals, Origin, Sighting, Vector
from tracker.models.cloud import Cloud
from tracker.models.ellipse import ellipse_of
from tracker.models.geodesy import Place, project, turned, unproject
from tracker.models.measurements.bearing import LineOfBearing
from tracker.models.motion import VX, VY, X, Y
from tracker.tracking.fallback import collapsed
from tracker.tracking.scan import Scan

_TRUSTED_FAMILIES = 5  # A variance from fewer errs by over two thirds. Independent scramblings need half.


def make_estimate(
    name: str, scan: Scan, cloud: Cloud, reference: Place | None, levels: list[int], final: bool
) -> Estimate:
    """A geographic track's x and y are in the plane of `reference`; its directions are true at the target."""
    summary, (x, y, vx, vy), cov = cloud.summary, cloud.mean, cloud.cov.tolist()
    lat = lon = origin = None
    turn = 0.0
    if reference is not None and cloud.step.centre is not None:
        (lat, lon), turn = unproject(cloud.step.centre, x, y)
        x, y, _ = project(reference, (lat, lon))
        (vx, vy), cov, origin = turned(vx, vy, turn), _turned_covariance(cov, turn), Origin(*reference)

    speed, course = math.hypot(vx, vy), math.degrees(math.atan2(vx, vy)) % 360.0
    *offsets, (slower, faster), (left, right) = cloud.bands(turn)
    state, carried = (x, y, vx, vy), cloud.carried_error
    bands = [(middle + low, middle + high) for middle, (low, high) in zip(state, offsets, strict=True)]
    bands.append((max(speed + slower, 0.0), speed + faster))
    bands.append((course + math.degrees(left), course + math.degrees(right)))
    variance = (summary.mc_var if carried is None else summary.mc_var + carried.diagonal()).tolist()
    multiplier = student_factors(round(summary.families))[1]
    halves = [multiplier * math.sqrt(value) for value in variance]
    return Estimate(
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
    )


def published_positions(estimate: Estimate, cloud: Cloud, sample: Array) -> Array:
    """(n, 2) positions of a cloud's particles, in the frame of its estimate's state."""
    state, origin, (east, north) = estimate.state, estimate.origin, sample[:2] - cloud.summary.mean[:2, None]
    if cloud.step.centre is not None and origin is not None:
        _, to_true = unproject(cloud.step.centre, *cloud.position)
        east, north = turned(east, north, to_true - unproject((origin.lat, origin.lon), state.x, state.y)[1])
    return np.column_stack((state.x + east, state.y + north))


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
    vague = health.sensor is not None and 2 * cloud.spread_m > cloud.step.lines[-1].range_m(*cloud.position)
    raised = {
        "outlier": True in findings.misses,
        "sensor_missing": health.sensor_missing,
        "range_unobservable": health.station is not None or vague,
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
