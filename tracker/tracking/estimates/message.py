"""Turn a cloud into the published estimate."""

import math
from collections.abc import Mapping

import numpy as np

from tracker.compiling.records import Table
from tracker.filters.model import Array
from tracker.learning.learner import LearnedSensor
from tracker.messages import (
    ESTIMATE_VERSION,
    Bands,
    Ellipse,
    Estimate,
    Intervals,
    Learned,
    LearnedErrors,
    LearnedMotion,
    Origin,
    Sighting,
    Vector,
)
from tracker.models.cloud import METHODS, Cloud
from tracker.models.geodesy import Place, project, turned, unproject
from tracker.models.motion.transition import X, Y
from tracker.tracking.estimates.figures import FLAGS, Description, describe
from tracker.tracking.estimates.heights import with_height
from tracker.tracking.scans.scan import Scan

_DEGREES = math.degrees(1.0)
_RAISED = [[flag for place, flag in enumerate(FLAGS) if bits >> place & 1] for bits in range(1 << len(FLAGS))]
Names = Mapping[int, str]  # Of the sensors, by their keys.


def make_estimate(
    name: str, scan: Scan, cloud: Cloud, reference: Place | None, names: Names,
    levels: list[int], final: bool, description: Description, is_described: bool = False,
) -> Estimate:  # fmt: skip
    """A geographic track's x and y are in the plane of `reference`; its directions are true at the target."""
    turn, lat, lon, origin = 0.0, None, None, None
    if not is_described:
        (x, y), from_true = cloud.position, 0.0
        if reference is not None and (centre := scan.step.centre) is not None:
            (lat, lon), turn = unproject(centre, x, y)
            (x, y, from_true), origin = project(reference, (lat, lon)), Origin(*reference)
        description.sightings.reserve(len(scan.measurements))
        describe(scan, cloud, x, y, turn, from_true, description)
    sightings = []
    # In the order of `Figures`. One unpacking is far quicker than reading each field.
    (
        x, y, vx, vy,
        xx, xy, xu, xv, _, yy, yu, yv, _, _, uu, uv, _, _, _, vv,
        x_low, x_high, y_low, y_high, vx_low, vx_high, vy_low, vy_high, slowest, fastest, leftmost, rightmost,
        major_m, minor_m, angle_deg, speed, course_deg,
        x_var, y_var, vx_var, vy_var,
        x_from, x_to, y_from, y_to, vx_from, vx_to, vy_from, vy_to,
        method, lag, families, particles, ess, acceptance, log_likelihood, flags,
    ) = description.figures.numbers()  # fmt: skip
    for sensor, east, north, bearing_deg, residual_deg, outlier in description.sightings.rows():
        sightings.append(Sighting(names[sensor], east, north, bearing_deg, residual_deg, outlier))
    estimate = Estimate(
        v=ESTIMATE_VERSION, track=name, time=scan.time, final=final, engine=scan.engine, reason=scan.reason,
        state=Vector(x, y, vx, vy), lat=lat, lon=lon, origin=origin,
        cov=[[xx, xy, xu, xv], [xy, yy, yu, yv], [xu, yu, uu, uv], [xv, yv, uv, vv]],
        bands=Bands(
            (x_low, x_high), (y_low, y_high), (vx_low, vx_high), (vy_low, vy_high),
            (slowest, fastest), (leftmost, rightmost),
        ),
        ellipse=Ellipse(major_m, minor_m, angle_deg), speed=speed, course_deg=course_deg,
        mc_var=Vector(x_var, y_var, vx_var, vy_var),
        mc_interval=Intervals((x_from, x_to), (y_from, y_to), (vx_from, vx_to), (vy_from, vy_to)),
        mc_method=METHODS[method], mc_lag=lag, mc_families=families,
        particles=particles, ess=ess, acceptance=acceptance, log_likelihood=log_likelihood, levels=levels,
        bearings=sightings, flags=[*_RAISED[flags], "revised"] if scan.revised else [*_RAISED[flags]],
        learned=_learned(scan, cloud, names) if scan.is_calibrated else None,
    )  # fmt: skip
    return estimate if cloud.heights is None else with_height(estimate, scan, cloud, turn)


def published_offsets(estimate: Estimate, scan: Scan, cloud: Cloud, sample: Array) -> Array:
    """(n, 2) metres from an estimate's state to a cloud's particles, each with its share of unseen error."""
    state, origin, offsets = estimate.state, estimate.origin, sample[:2] - cloud.offset[:2, None]
    place = cloud.position
    if (centre := scan.step.centre) is not None and origin is not None:
        place, (_, to_true) = (state.x, state.y), unproject(centre, *cloud.position)
        turn = to_true - unproject((origin.lat, origin.lon), *place)[1]
        offsets = np.array(turned(offsets[X], offsets[Y], turn))
    xx, xy, yy = scan.unseen_cov(*place, cloud.spread_m)
    if xx or yy:
        variances, axes = np.linalg.eigh([[xx, xy], [xy, yy]])
        noise = np.random.default_rng(0).standard_normal(offsets.shape)
        # It is an error of angle, so it grows with range. The same for all would blur a wedge's tip away.
        line = scan.step.detections[-1]
        ranges = np.hypot(sample[X] - line.x, sample[Y] - line.y)
        noise *= ranges / (np.sqrt(np.mean(np.square(ranges, dtype=float))) or 1.0)
        offsets = offsets + axes * np.sqrt(variances.clip(0)) @ noise
    return offsets.T


def _learned(scan: Scan, cloud: Cloud, names: Names) -> Learned | None:
    known = scan.calibration
    sensors, scale_m = _in_degrees(known.sensors, names), known.scale_m
    motion = (
        LearnedMotion(cloud.still, cloud.steady, cloud.agile)
        if cloud.has_regimes and scan.step.motion.learned
        else None
    )
    if not (sensors or scale_m or motion):
        return None
    elevations = _in_degrees(known.elevations, names) if known.elevations.count else None
    return Learned(sensors, known.checked, scale_m or None, motion, elevations)


def _in_degrees(sensors: Table[LearnedSensor], names: Names) -> dict[str, LearnedErrors]:
    errors = {}
    for key, white, drift, bias, unseen, _ in sensors.rows():
        errors[names[key]] = LearnedErrors(_DEGREES * white, _DEGREES * math.hypot(drift, bias, unseen))
    return errors
