"""Turn a cloud into the published estimate."""

import math

from tracker.filters.variance import student_factors
from tracker.messages import ESTIMATE_VERSION, Bands, Estimate, Intervals, Origin, Sighting, Vector
from tracker.models.cloud import Cloud
from tracker.models.ellipse import ellipse_of
from tracker.models.frames import Place, look_from, project, turned, unproject
from tracker.models.motion import VX, VY, X, Y
from tracker.tracking.fallback import collapsed
from tracker.tracking.moment import Moment

_TRUSTED_FAMILIES = 5


def make_estimate(
    name: str, moment: Moment, cloud: Cloud, reference: Place | None, levels: list[int], final: bool
) -> Estimate:
    """A geographic track's x and y are in the plane of `reference`; its directions are true at the target."""
    summary, (x, y, vx, vy), cov = cloud.summary, cloud.mean, cloud.cov
    lat = lon = origin = None
    turn = 0.0
    if reference is not None and cloud.step.centre is not None:
        (lat, lon), turn = unproject(cloud.step.centre, x, y)
        x, y, _ = project(reference, (lat, lon))
        (vx, vy), cov, origin = turned(vx, vy, turn), _turned_covariance(cov, turn), Origin(*reference)

    speed, course = math.hypot(vx, vy), math.degrees(math.atan2(vx, vy)) % 360.0
    edge, older = cloud.bands(turn), cloud.older_error
    variance = (summary.mc_var if older is None else summary.mc_var + older.diagonal()).tolist()
    multiplier = student_factors(round(summary.families))[1]
    half_x, half_y, half_vx, half_vy = [multiplier * math.sqrt(value) for value in variance]
    return Estimate(
        v=ESTIMATE_VERSION,
        track=name,
        time=moment.time,
        final=final,
        engine=moment.engine,
        reason=moment.reason,
        state=Vector(x, y, vx, vy),
        lat=lat,
        lon=lon,
        origin=origin,
        cov=cov,
        bands=Bands(
            (x + edge[0], x + edge[1]),
            (y + edge[2], y + edge[3]),
            (vx + edge[4], vx + edge[5]),
            (vy + edge[6], vy + edge[7]),
            (max(speed + edge[8], 0.0), speed + edge[9]),
            (course + math.degrees(edge[10]), course + math.degrees(edge[11])),
        ),
        ellipse=ellipse_of(cov),
        speed=speed,
        course_deg=course,
        mc_var=Vector(*variance),
        mc_interval=Intervals(
            (x - half_x, x + half_x),
            (y - half_y, y + half_y),
            (vx - half_vx, vx + half_vx),
            (vy - half_vy, vy + half_vy),
        ),
        mc_method=summary.mc_method,
        mc_lag=summary.mc_lag,
        mc_families=summary.families,
        particles=summary.particles,
        ess=summary.ess,
        acceptance=summary.acceptance,
        log_likelihood=summary.log_likelihood,
        levels=levels,
        bearings=_sightings(moment, cloud, reference),
        flags=_flags(moment, cloud),
    )


def _sightings(moment: Moment, cloud: Cloud, reference: Place | None) -> list[Sighting]:
    sightings, (x, y, _, _) = [], cloud.mean
    for index, look in enumerate(cloud.step.looks):
        report = moment.reports[index]
        residual = look.residual_deg(x, y)
        shown = look if reference is None else look_from(reference, report)
        degrees = math.degrees(shown.angle) % 360.0
        sightings.append(Sighting(report.sensor, shown.x, shown.y, degrees, residual, moment.misses[index]))
    return sightings


def _flags(moment: Moment, cloud: Cloud) -> list[str]:
    summary, health, look, mean, cov = (
        cloud.summary,
        moment.health,
        cloud.step.looks[-1],
        cloud.mean,
        cloud.cov,
    )
    flags, traced = [], summary.mc_method == "fixed_lag"
    if True in moment.misses:
        flags.append("outlier")
    if health.sensor_missing:
        flags.append("sensor_missing")
    if health.station is not None or (
        health.sensor is not None
        and 4 * (cov[X][X] + cov[Y][Y]) > (mean[X] - look.x) ** 2 + (mean[Y] - look.y) ** 2
    ):
        flags.append("range_unobservable")
    if moment.reacquired:
        flags.append("reacquired")
    if collapsed(summary):
        flags.append("collapsed")
    if moment.doubt or summary.families < (_TRUSTED_FAMILIES if traced else _TRUSTED_FAMILIES / 2):
        flags.append("few_families")
    if traced and summary.mc_lag < health.age - 1 and summary.mc_lag * moment.renewal < 0.5:
        flags.append("short_lag")
    if moment.revised:
        flags.append("revised")
    return flags


def _turned_covariance(cov: list[list[float]], turn: float) -> list[list[float]]:
    for _ in range(2):
        rows = [(*turned(row[X], row[Y], turn), *turned(row[VX], row[VY], turn)) for row in cov]
        cov = [list(column) for column in zip(*rows, strict=True)]
    return [[cov[min(i, j)][max(i, j)] for j in range(4)] for i in range(4)]
