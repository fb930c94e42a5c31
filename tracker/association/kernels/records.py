"""The records that the associator keeps. Angles are radians, and places are metres in one fixed plane."""

import math
from typing import Any

import numpy as np

from tracker.compiling.decorators import inlined

X, Y, Z, VX, VY, VZ = range(6)
CALM, USUAL, AGILE = range(3)
"""A component's mode of motion."""
MOST_COMPONENTS = 20  # Enough to cover a new target's line over three orders of magnitude in range.
COARSE_BINS, FINE_BINS, ELEVATION_BINS = 24, 180, 36


def _record(**fields: Any) -> np.dtype[Any]:
    return np.dtype(list(fields.items()))


COMPONENT = _record(weight="f8", mode="i8", state=("f8", 6), cov=("f8", (6, 6)))
"""One Gaussian of a target's mixture."""

TARGET = _record(
    serial="i8",  # Of the bearing that began it, so it is the same when a late bearing has the scans redone.
    existence="f8",
    floor="f8",  # It is forgotten below this existence.
    error_scale="f8",  # Of the sensors' errors, as this target supposes them while they are unknown.
    speed_scale="f8",  # Likewise of the usual speed.
    components="i8",
    confirmed="i8",
    turned_away="i8",  # It would be confirmed but for the cap.
    fresh="i8",  # It has not been moved yet, so it has no velocity.
    heard="f8",  # When it last had a bearing.
    independent="f8",  # When it last had a line that no better-heard target shared.
    mixed="f8",  # When its modes last had the chance to change.
    state=("f8", 6),  # The mean and covariance of the whole mixture.
    cov=("f8", (6, 6)),
)

VIEW = _record(visible="f4", hits="f4", heard="f8")
"""One target from one sensor: the chance that it is in sight, its recent bearings, and their last time."""

SENSOR = _record(
    x="f8",
    y="f8",
    max_range_m="f8",
    heard="f8",
    sigma="f8",  # Of its latest bearing.
    times="f8",  # At how many times it has reported.
    several="f8",  # The running share of those that held more than one bearing.
    learns="i8",  # The size of its errors is not stated,
    guessed="i8",  # and not learned yet.
    log_scale=("f8", 2),  # Of its errors' variance over the stated one, in bearing and in elevation.
    scale_count=("f8", 2),
    bias=("f8", 2),
    bias_information=("f8", 2),
    frames="f8",  # These and the rest are running sums, in which the past fades.
    unclaimed="f8",
    claimed_each="f8",  # Bearings that a target in sight has had.
    detected="f8",
    looked_for="f8",
    reports="f8",  # All its bearings, and the same by direction.
    reported=("f8", COARSE_BINS),
    in_sight=("f8", COARSE_BINS),  # By direction, of `in_range` targets.
    in_range=("f8", COARSE_BINS),
    coarse=("f8", COARSE_BINS),  # Unclaimed bearings, by direction and by elevation.
    fine=("f8", FINE_BINS),
    elevations=("f8", ELEVATION_BINS),
)

SCENE = _record(
    time="f8",
    scans="i8",
    targets="i8",  # The first so many rows are in use.
    confirmed="i8",
    gap_s="f8",  # The usual time from one bearing of a target to its next from the same sensor.
    gaps="f8",
    centre_x="f8",
    centre_y="f8",
    radius_m="f8",  # Of the sensors' places, or 0 while there is no scale.
    alone="i8",  # All bearings have come from one sensor, or one place.
    moving="i8",  # A target has been confirmed, so the first guess of the motion is fixed:
    first_speed="f8",
    first_q="f8",
    speed_squared="f8",  # The running mean on one axis, over `speeds` looks at confirmed targets.
    speeds="f8",
    log_agility="f8",  # Of the learned acceleration over the first guess.
    dropped_tentative="i8",
    dropped_confirmed="i8",
)

SETTINGS = _record(
    has_area="i8",
    low=("f8", 2),
    high=("f8", 2),
    range_m="f8",  # Each of these five is 0 unless the config states it.
    speed="f8",
    decay_s="f8",
    detection="f8",
    end_after_s="f8",
    learns_motion="i8",
    q="f8",
    has_height="i8",
    height_m="f8",
    height_std_m="f8",
    curvature="f8",  # How far the ground falls away, for each square metre of range.
    max_targets="i8",
    max_tentative="i8",
)

DETECTION = _record(
    serial="i8",
    sensor="i8",
    x="f8",
    y="f8",
    z="f8",
    angle="f8",
    other_side="f8",  # What to add to `angle` for the direction that the sensor confuses it with.
    other_share="f8",
    elevation="f8",  # NaN without one.
    sigma=("f8", 2),
    bias_std=("f8", 2),
    learns="i8",  # The config leaves its errors out, so `sigma` is only a guess.
    max_range_m="f8",
    owner="i8",  # The answer: the serial of the confirmed target that it is given to, or -1.
)
"""A bearing as the associator takes it."""

PAIR = _record(target="i8", bearing="i8", likelihood="f8", odds="f8", offer="f8", free="f8", chance="f8")
"""A target with a bearing inside its gate; `weights` explains the last four."""

TYPES = (COMPONENT, TARGET, VIEW, SENSOR, SCENE)


@inlined
def wrap(angle: float) -> float:
    return angle - math.tau * np.rint(angle / math.tau)
