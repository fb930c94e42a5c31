"""Change an estimate to allow for what its track does not know: doubtful bearings, and time without any."""

import math

import numpy as np
from msgspec.structs import replace

from tracker.association.kernels.records import VX, VY, VZ, X, Y, Z
from tracker.filters.model import Array
from tracker.messages import Estimate, Interval
from tracker.models.geodesy import unproject

_ROWS = {"x": X, "y": Y, "z": Z, "vx": VX, "vy": VY, "vz": VZ}


def moved(estimate: Estimate, change: Array) -> Estimate:
    """With its position and velocity, and their bands, moved by a change in the associator's state."""
    old = estimate.state
    steps = {name: float(change[row]) for name, row in _ROWS.items() if getattr(old, name) is not None}
    state = replace(old, **{name: getattr(old, name) + step for name, step in steps.items()})
    bands, mc_interval = (
        replace(each, **{name: _shifted(getattr(each, name), step) for name, step in steps.items()})
        for each in (estimate.bands, estimate.mc_interval)
    )
    speed, course_deg = math.hypot(state.vx, state.vy), math.degrees(math.atan2(state.vx, state.vy)) % 360
    slowest, fastest = _shifted(estimate.bands.speed, speed - estimate.speed)
    courses = _shifted(estimate.bands.course_deg, course_deg - estimate.course_deg)
    bands = replace(bands, speed=(max(slowest, 0.0), max(fastest, 0.0)), course_deg=courses)
    if estimate.origin is not None:
        (lat, lon), _ = unproject((estimate.origin.lat, estimate.origin.lon), state.x, state.y)
        estimate = replace(estimate, lat=lat, lon=lon)
    return replace(
        estimate, state=state, bands=bands, mc_interval=mc_interval, speed=speed, course_deg=course_deg
    )


def offset(estimate: Estimate, state: Array) -> Array:
    """From an estimate's position to that of the associator's state."""
    return np.array([state[X] - estimate.state.x, state[Y] - estimate.state.y])


def _shifted(limits: Interval, step: float) -> Interval:
    return limits[0] + step, limits[1] + step
