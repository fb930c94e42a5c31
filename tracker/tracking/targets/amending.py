"""Change an estimate to allow for what its track does not know: doubtful bearings, and time without any."""

import numpy as np
from msgspec.structs import replace

from tracker.association.kernels.records import X, Y, Z
from tracker.filters.model import Array
from tracker.messages import Estimate
from tracker.models.geodesy import unproject

_ROWS = {"x": X, "y": Y, "z": Z}


def moved(estimate: Estimate, change: Array) -> Estimate:
    """With its position moved by a change in the associator's state. Its velocity stays."""
    names = ("x", "y") if estimate.state.z is None else ("x", "y", "z")
    steps = {name: float(change[_ROWS[name]]) for name in names}
    state = replace(estimate.state, **{name: getattr(estimate.state, name) + steps[name] for name in names})
    bands, mc_interval = (
        replace(each, **{name: tuple(end + steps[name] for end in getattr(each, name)) for name in names})
        for each in (estimate.bands, estimate.mc_interval)
    )
    lat, lon = estimate.lat, estimate.lon
    if estimate.origin is not None:
        (lat, lon), _ = unproject((estimate.origin.lat, estimate.origin.lon), state.x, state.y)
    return replace(estimate, state=state, bands=bands, mc_interval=mc_interval, lat=lat, lon=lon)


def offset(estimate: Estimate, state: Array) -> Array:
    """From an estimate's position to that of the associator's state."""
    return np.array([state[X] - estimate.state.x, state[Y] - estimate.state.y])
