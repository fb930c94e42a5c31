"""The records that the learner keeps. Angles are radians, and places are metres in one fixed plane."""

import math

import numpy as np

from tracker.compiling.decorators import inlined

LOG_ERRORS = math.log(math.radians(0.005)) + 0.44 * np.arange(22)
"""The persistent errors that are weighed against each other: from a survey camera's to 50 degrees."""

AGILITIES = np.array([1e-7, 1e-5, 3e-4, 0.01, 0.1, 1.0, 10.0, 100.0, 3e3])
"""For each of a sensor's angle filters: how far the angle wanders in a usual gap, in white variances."""


def _floats(*names: str) -> list[tuple[str, type]]:
    return [(name, np.float64) for name in names]


ANGLE_FILTER = np.dtype(
    _floats(
        *("angle", "rate"),
        *("aa", "ar", "rr"),  # Their covariance, in white variances.
        *("log_white", "log_white_variance"),
        "weight",  # How well it has predicted lately, beside the sensor's other filters.
    )
)

SENSOR = np.dtype(
    [
        ("key", np.int64),
        *_floats(
            "count",  # Of its bearings.
            "stated",  # Whether its error is stated, so that it only helps to learn the rest.
            "unseen",  # Its stated unseen error, or a negative number.
            "run",  # How many of them the angle filters have followed without a break.
            *("time", "gap_s"),  # Of the latest, and the usual time between two.
            *("x", "y", "vx", "vy", "speed"),  # The sensor's own. The velocity is 0 after a break.
            *(
                "reported",
                "resolution",
                "repeats",
            ),  # The latest angle as given, its least step, and its repeats.
            "other_side",  # What to add to `angle` for the other direction that it may mean, or 0.
            *("angle", "rate", "aa", "ar", "rr", "wander"),  # The filters' consensus, with its process noise.
            "gain",  # The share of the white variance that is left in `angle`.
            *("log_white", "log_white_variance", "white"),
            *("anchor", "anchor_time", "anchored"),  # An angle that trails this one; see `scene.note_travel`.
            *(
                "missed",
                "expected",
            ),  # Its squared misclosures, and what the sensors' common error would give.
        ),
    ]
)

SCENE = np.dtype(
    [
        *_floats(
            *("count", "start", "time"),  # Of all the bearings, the first and the latest.
            *("x", "y", "place_variance", "path_m"),  # Of the sensors' places, and how far they have moved.
            *("east", "north"),  # The mean direction.
            *("crossings", "log_range", "log_range_variance"),  # Of sure crossings of two or more sensors.
            *("travel", "travel_s"),  # How far the bearings have turned, and in what time.
            *("recent_travel", "recent_travel_s"),
            *("pace", "scale_m"),  # The target's usual speed over range, and its usual range, or 0.
            *("log_white", "persistent"),  # Of all the sensors together.
            "unchecked",  # How much of the persistent errors is new since the latest misclosure.
            "looks",  # The misclosures that went into `log_likelihood_now`.
            *("checks", "checks_now"),  # Their independent degrees of freedom, past and present.
        ),
        ("log_likelihood", np.float64, len(LOG_ERRORS)),
        ("log_likelihood_now", np.float64, len(LOG_ERRORS)),
    ]
)


@inlined
def wrap(angle: float) -> float:
    """The same direction in [-pi, pi], in float64."""
    return angle - math.tau * np.rint(angle / math.tau)
