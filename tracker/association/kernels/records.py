"""The associator's records. Angles are radians, and places are metres in one fixed plane.

Checkpoints hold the first five, whose flags are therefore whole words.
"""

from tracker.compiling.records import Record, Single, inline
from tracker.filters.model import Array

X, Y, Z, VX, VY, VZ = range(6)
STEADY, USUAL, AGILE = range(3)  # A component's regime of motion.
MOST_COMPONENTS = 20  # Enough to cover a new target's line over three orders of magnitude in range.
COARSE_BINS, FINE_BINS, ELEVATION_BINS = 24, 180, 36
IN_FRAMES = 0.15  # Clocks that round make a few bearings coincide, but not at this share of times.


class Component(Record):
    """One Gaussian of a target's mixture."""

    weight: float
    mode: int  # Its regime.
    state: Array = inline(float, 6)
    cov: Array = inline(float, 6, 6)


class Target(Record):
    """A Bernoulli component: a target that may exist."""

    serial: int  # Of the bearing that began it, so it is the same when a late bearing has the scans redone.
    existence: float
    floor: float  # It is forgotten below this existence.
    error_scale: float  # Of the sensors' errors, as this target supposes them while they are unknown.
    speed_scale: float  # Likewise of the usual speed.
    components: int
    confirmed: int
    turned_away: int  # It would be confirmed but for the cap.
    fresh: int  # It has not been moved yet, so it has no velocity.
    heard: float  # When it last had a bearing.
    independent: float  # When it last had a line that no better-heard target shared.
    mixed: float  # When its regimes last had the chance to change.
    state: Array = inline(float, 6)  # The mean and covariance of the whole mixture.
    cov: Array = inline(float, 6, 6)


class View(Record):
    """One target from one sensor: the chance that it is in sight, and its recent bearings."""

    visible: Single
    hits: Single
    heard: float


class Sensor(Record):
    """Where a sensor is, and what is learned of it."""

    x: float
    y: float
    max_range_m: float
    heard: float
    sigma: float  # Of its latest bearing.
    times: float  # At how many times it has reported.
    several: float  # The running share of those that held more than one bearing.
    learns: int  # The size of its errors is not stated,
    guessed: int  # and not learned yet.
    log_scale: Array = inline(float, 2)  # Of its variance over the stated one, in bearing and elevation.
    scale_count: Array = inline(float, 2)
    bias: Array = inline(float, 2)
    bias_information: Array = inline(float, 2)
    frames: float  # These and the rest are running sums, in which the past fades.
    unclaimed: float
    claimed_each: float  # Bearings that a target in sight has had.
    detected: float
    looked_for: float
    reports: float  # All its bearings, and the same by direction.
    reported: Array = inline(float, COARSE_BINS)
    in_sight: Array = inline(float, COARSE_BINS)  # By direction, of `in_range` targets.
    in_range: Array = inline(float, COARSE_BINS)
    coarse: Array = inline(float, COARSE_BINS)  # Unclaimed bearings, by direction and by elevation.
    fine: Array = inline(float, FINE_BINS)
    elevations: Array = inline(float, ELEVATION_BINS)


class Scene(Record):
    """What is learned of the whole source."""

    time: float
    scans: int
    targets: int  # The first so many rows are in use.
    confirmed: int
    gap_s: float  # The usual time from one bearing of a target to its next from the same sensor.
    gaps: float
    centre_x: float
    centre_y: float
    radius_m: float  # Of the sensors' places, or 0 while there is no scale.
    alone: int  # All bearings have come from one sensor, or one place.
    moving: int  # A target has been confirmed, so the first guess of the motion is fixed:
    first_speed: float
    first_q: float
    speed_squared: float  # The running mean on one axis, over `speeds` samples of confirmed targets.
    speeds: float
    log_agility: float  # Of the learned acceleration over the first guess.
    dropped_tentative: int
    dropped_confirmed: int


class Settings(Record):
    """What the config states."""

    has_area: bool
    low: Array = inline(float, 2)
    high: Array = inline(float, 2)
    range_m: float  # Each of these four is 0 unless the config states it.
    speed: float
    detection: float
    end_after_s: float
    learns_motion: bool
    q: float
    decay_s: float
    has_height: bool
    height_m: float
    height_std_m: float
    max_targets: int
    max_tentative: int


class Detection(Record):
    """A bearing, with its elevation if it has one."""

    serial: int
    sensor: int
    x: float
    y: float
    z: float
    angle: float
    curvature: float  # Of the Earth, per metre.
    other_side: float  # What to add to `angle` for the direction that the sensor confuses it with.
    other_share: float
    elevation: float  # NaN without one.
    sigma: Array = inline(float, 2)
    bias_std: Array = inline(float, 2)
    learns: int  # The config leaves its errors out, so `sigma` is only a guess.
    max_range_m: float
    owner: int  # The answer: the serial of the confirmed target that it is given to, or -1.


class Pair(Record):
    """A target with a bearing inside its gate; `weights` explains the last four."""

    target: int
    bearing: int
    likelihood: float
    odds: float
    offer: float
    free: float
    chance: float


STORED = tuple(kind.dtype for kind in (Scene, Sensor, Target, Component, View))
