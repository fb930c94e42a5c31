"""The records that the learner keeps, in arrays. Angles are radians, and places are metres in one plane."""

import math

import numpy as np

from tracker.compiling.records import Record, inline
from tracker.filters.model import Array

LOG_ERRORS = math.log(math.radians(0.005)) + 0.44 * np.arange(22)
"""The persistent errors that are weighed against each other: from a survey camera's to 50 degrees."""

AGILITIES = np.array([1e-7, 1e-5, 3e-4, 0.01, 0.1, 1.0, 10.0, 100.0, 3e3])
"""For each of a sensor's angle filters: how far the angle wanders in a usual gap, in white variances."""


class AngleFilter(Record):
    """A Kalman filter of an angle and its rate. Their covariance is in white variances."""

    angle: float
    rate: float
    aa: float
    ar: float
    rr: float
    log_white: float
    log_white_variance: float
    weight: float  # How well it has predicted lately, beside the sensor's other filters.


class SensorState(Record):
    """One sensor. `angle` to `wander` are its filters' mixture, with its process noise."""

    key: int
    count: float  # Of its bearings.
    stated: float  # Whether its error is stated, so that it only helps to learn the rest.
    unseen: float  # Its stated unseen error, or a negative number.
    run: float  # How many bearings the angle filters have followed without a break.
    time: float  # Of the latest, and the usual time between two.
    gap_s: float
    x: float
    y: float
    vx: float  # Its own velocity, which is 0 after a break.
    vy: float
    speed: float
    reported: float  # The latest angle as given, its least step, and its repeats.
    resolution: float
    repeats: float
    other_side: float  # What to add to `angle` for the other direction that it may mean, or 0.
    angle: float
    rate: float
    aa: float
    ar: float
    rr: float
    wander: float
    log_white: float
    log_white_variance: float
    white: float
    trailing: float  # `angle` after a dead band, with its time and whether it is set; see `note_travel`.
    trailing_time: float
    is_trailed: float
    missed: float  # Its squared misclosures, and what the sensors' common error would give.
    expected: float
    z: float


class Scene(Record):
    """What all the sensors together have shown."""

    count: float  # Of all the bearings, and the times of the first and the latest.
    start: float
    time: float
    x: float  # The mean and variance of the sensors' places.
    y: float
    place_variance: float
    east: float  # The mean direction.
    north: float
    crossings: float  # Sure ones, of two or more sensors, and the mean and variance of their log range.
    log_range: float
    log_range_variance: float
    travel: float  # How far the bearings have turned, and in what time.
    travel_s: float
    recent_travel: float
    recent_travel_s: float
    angular_speed: float  # The target's usual speed over its range.
    scale_m: float  # Its usual range, or 0.
    log_white: float
    persistent: float
    unchecked: float  # How much of the persistent errors is new since the latest misclosure.
    misclosures: float  # Those that went into `log_likelihood_now`.
    checks: float  # Their independent degrees of freedom, past and present.
    checks_now: float
    log_likelihood: Array = inline(float, len(LOG_ERRORS))
    log_likelihood_now: Array = inline(float, len(LOG_ERRORS))
    together: float  # The share of the bearings that came while two other sensors' lines were present.


ANGLE_FILTER, SENSOR, SCENE = AngleFilter.dtype, SensorState.dtype, Scene.dtype
