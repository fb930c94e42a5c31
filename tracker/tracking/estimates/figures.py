"""Work out the numbers of an estimate. `message` puts them into a message."""

import math

import numpy as np

from tracker.compiling.arrays import copy
from tracker.compiling.decorators import kernel, subroutine
from tracker.compiling.records import Record, Table, inline, outside, table
from tracker.filters.model import Array
from tracker.filters.variance import student_multiplier
from tracker.models.bands import band_normals, fill_bands
from tracker.models.cloud import FIXED_LAG, Cloud
from tracker.models.ellipse import CHI_SQUARED_95, axes
from tracker.models.geodesy import turned, turned_cov
from tracker.models.geometry import residual
from tracker.models.initiation import FARTHEST_M
from tracker.models.kinds import BEARING
from tracker.models.kinds.shared import range_m
from tracker.models.motion.transition import VX, VY, X, Y
from tracker.tracking.scans.scan import Scan

FLAGS = (
    "outlier",
    "sensor_missing",
    "range_unobservable",
    "reacquired",
    "collapsed",
    "few_families",
    "short_lag",
)
SPEED, COURSE = 4, 5  # The last two bands.
_TRUSTED_FAMILIES = 5  # A variance from fewer errs by over two thirds. Independent scramblings need half.
_NORMAL_95 = 1.96


class Figures(Record):
    """The `Estimate`'s fields of the same names."""

    state: Array = inline(float, 4)
    cov: Array = inline(float, 4, 4)
    bands: Array = inline(float, 6, 2)
    ellipse: Array = inline(float, 3)
    speed: float
    course_deg: float
    mc_var: Array = inline(float, 4)
    mc_interval: Array = inline(float, 4, 2)
    mc_method: int
    mc_lag: int
    mc_families: float
    particles: int
    ess: float
    acceptance: float
    log_likelihood: float
    flags: int  # A bit for each of `FLAGS`.


class SightingFigures(Record):
    """A `Sighting`'s, with the sensor's key for its name."""

    sensor: int
    x: float
    y: float
    bearing_deg: float
    residual_deg: float
    outlier: bool


class Description(Record):
    """Room for the numbers of one estimate."""

    figures: Figures
    sightings: Table[SightingFigures] = table()
    normals: Array = outside("f4", 2)
    levels: Array = outside("i8")  # The proposals of the window's levels. The last `level_count` are in use.
    level_count: int

    @classmethod
    def blank(cls, window: int = 0) -> "Description":
        return cls(normals=band_normals(), levels=np.zeros(window, np.int64))


@kernel
def describe(
    scan: Scan, cloud: Cloud, x: float, y: float, turn: float, from_true: float, out: Description
) -> None:
    """Of a cloud whose mean is at (x, y) in the plane that estimates count from.

    `turn` takes the directions of the cloud's plane to true ones, and `from_true` those to the other's.
    """
    figures = out.figures
    state, cov, bands = figures.state, figures.cov, figures.bands
    vx, vy = turned(cloud.mean[VX], cloud.mean[VY], turn)
    state[X], state[Y], state[VX], state[VY] = x, y, vx, vy
    figures.speed, figures.course_deg = math.hypot(vx, vy), math.degrees(math.atan2(vx, vy)) % 360.0
    copy(cloud.cov, cov)
    if turn:
        _turn_covariance(cov, turn)
    fill_bands(cloud, out.normals, turn, bands)
    _widen(cov, bands, scan.unseen_cov(x, y, cloud.spread_m), -from_true)
    if scan.is_range_open and not scan.health.ranged:
        _reach_farther(scan, cloud, turn, cov, bands)
    multiplier = student_multiplier(cloud.families)
    for row in range(4):
        figures.mc_var[row] = cloud.mc_var[row] + (cloud.carried_error[row, row] if cloud.carries else 0.0)
        half = multiplier * math.sqrt(figures.mc_var[row])
        figures.mc_interval[row, 0], figures.mc_interval[row, 1] = state[row] - half, state[row] + half
        bands[row, 0], bands[row, 1] = state[row] + bands[row, 0], state[row] + bands[row, 1]
    for end in range(2):
        bands[SPEED, end] += figures.speed
        bands[COURSE, end] = figures.course_deg + math.degrees(bands[COURSE, end])
    bands[SPEED, 0] = max(bands[SPEED, 0], 0.0)
    figures.ellipse[0], figures.ellipse[1], figures.ellipse[2] = axes(cov[X, X], cov[X, Y], cov[Y, Y])
    figures.mc_method, figures.mc_lag, figures.mc_families = cloud.mc_method, cloud.mc_lag, cloud.families
    figures.particles, figures.ess, figures.acceptance = cloud.particles, cloud.ess, cloud.acceptance
    figures.log_likelihood, figures.flags = cloud.log_likelihood, _flags(scan, cloud)
    out.sightings.count = 0
    for index in range(len(scan.readings)):
        reading, detection = scan.readings[index], scan.step.detections[index]
        if detection.kind == BEARING:
            seen, shown = out.sightings.add(), reading.shown
            seen.sensor, seen.x, seen.y, seen.outlier = reading.sensor.key, shown.x, shown.y, reading.missed
            seen.bearing_deg = math.degrees(shown.value) % 360.0
            seen.residual_deg = math.degrees(residual(detection, cloud.mean[X], cloud.mean[Y], 0.0, False))


@subroutine
def _turn_covariance(cov: Array, turn: float) -> None:
    for row in range(4):
        for east in (X, VX):
            cov[row, east], cov[row, east + 1] = turned(cov[row, east], cov[row, east + 1], turn)
    for column in range(4):
        for east in (X, VX):
            cov[east, column], cov[east + 1, column] = turned(cov[east, column], cov[east + 1, column], turn)
    for row in range(4):
        for column in range(row):
            cov[row, column] = cov[column, row]


@subroutine
def _widen(cov: Array, limits: Array, unseen: tuple[float, float, float], turn: float) -> None:
    """Add the error that the particles leave out to the covariance, and to the limits of x and y."""
    xx, xy, yy = turned_cov(unseen[0], unseen[1], unseen[2], turn) if turn else unseen
    for axis in (X, Y):
        variance = yy if axis == Y else xx
        if variance > 0:
            cov[axis, axis] += variance
            middle = (limits[axis, 0] + limits[axis, 1]) / 2
            half = math.hypot(limits[axis, 1] - middle, _NORMAL_95 * math.sqrt(variance))
            limits[axis, 0], limits[axis, 1] = middle - half, middle + half
    cov[X, Y] = cov[Y, X] = cov[X, Y] + xy


@subroutine
def _reach_farther(scan: Scan, cloud: Cloud, turn: float, cov: Array, limits: Array) -> None:
    """Stretch the ellipse along its line to the farthest range, since no cloud stays so wide."""
    sensor = scan.step.detections[-1]
    east, north = turned(cloud.mean[X] - sensor.x, cloud.mean[Y] - sensor.y, turn)
    own_m, far_m = math.hypot(east, north) + 1e-30, sensor.noise.max_range_m or FARTHEST_M
    east, north = east / own_m, north / own_m
    own = cov[X, X] * east * east + 2 * cov[X, Y] * east * north + cov[Y, Y] * north * north
    along = max(far_m - own_m, 0.0) ** 2 / CHI_SQUARED_95 - own
    if along > 0:
        across = along * (sensor.sigma**2 + sensor.noise.unseen**2)
        xx, yy = along * east * east + across * north * north, along * north * north + across * east * east
        _widen(cov, limits, (xx, (along - across) * east * north, yy), 0.0)


@subroutine
def _longest_sight_m(scan: Scan, cloud: Cloud) -> float:
    """The range that the cloud's spread is judged against: the longest of those that still tell."""
    health, step = scan.health, scan.step
    longest_m = range_m(step.detections[-1], cloud.mean[X], cloud.mean[Y])
    for score in health.scores:
        if score.heard != health.age:
            longest_m = max(longest_m, score.range_m)
    if step.motion.still and health.baseline.count:
        # An observer who has come up to the target saw the same place from afar.
        east, north = health.baseline.offset(scan.readings[-1].place, step.plane.is_geographic)
        longest_m = max(longest_m, math.hypot(east, north) - longest_m)
    return longest_m


@subroutine
def _flags(scan: Scan, cloud: Cloud) -> int:
    health, traced, lag, outlier = scan.health, cloud.mc_method == FIXED_LAG, cloud.mc_lag, False
    for reading in scan.readings:
        outlier |= reading.missed
    few_families = scan.doubt > 0 or cloud.families < _TRUSTED_FAMILIES / (1 if traced else 2)
    short_lag = traced and lag < health.age - 1 and lag * scan.renewal < 0.5
    unobservable, bits = 2 * cloud.spread_m > _longest_sight_m(scan, cloud) or not health.ranged, 0
    raised = (
        outlier,
        health.sensor_missing,
        unobservable,
        scan.reacquired,
        cloud.is_collapsed,
        few_families,
        short_lag,
    )
    for place in range(len(raised)):
        bits += raised[place] * (1 << place)
    return bits
