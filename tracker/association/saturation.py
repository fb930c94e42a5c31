"""Whether a source has more bearings than its associator can give to targets."""

import numpy as np

from tracker.association.kernels.records import IN_FRAMES
from tracker.filters.model import Array

# A crowd that can be followed at all is mostly found within this many frames, or lone bearings, of a sensor.
_SETTLING_FRAMES, _SETTLING_LONE = 50, 300
_MANY = 10.0  # Unexplained bearings in a frame, or for each lone bearing that is explained.
# Tentative targets for each bearing of a frame. With room for 5, a crowd of 100 was found later than with 20.
# With room for 10, a crowd of 50 was not.
_TOO_FEW, _AMPLE, _LEAST_FRAME = 8, 20, 8.0


def saturated_share(sensors: Array) -> float:
    """The share of bearings that no confirmed target explains, if most sensors are saturated, or 0."""
    unexplained, reports = sensors["coarse"].sum(axis=1), sensors["reports"]
    framed = sensors["several"] > IN_FRAMES
    settled = sensors["times"] >= np.where(framed, _SETTLING_FRAMES, _SETTLING_LONE)
    many = unexplained > _MANY * np.where(framed, sensors["frames"], reports - unexplained)
    saturated = settled & many & (2 * unexplained > reports)
    return float(unexplained.sum() / reports.sum()) if 2 * saturated.sum() > len(sensors) else 0.0


def reports_frames(sensors: Array) -> bool:
    """Whether any sensor does."""
    return bool((sensors["several"] > IN_FRAMES).any())


def better_cap(sensors: Array, max_tentative: int) -> int | None:
    """A cap on tentative targets that would find targets sooner, if there is one."""
    frame = np.max(sensors["reports"] / np.maximum(sensors["frames"], 1.0), initial=_LEAST_FRAME)
    cap = min(int(_AMPLE * frame), 65_536)
    return cap if max_tentative < min(_TOO_FEW * frame, cap) else None
