"""Find how the sensors are turned, placed and timed, by the site's solver, with a truth or without."""

from collections.abc import Callable, Sequence

import numpy as np
from msgspec.structs import replace

from tracker.config import Config
from tracker.config.tracking import Site
from tracker.errors import InputError
from tracker.filters.model import Array
from tracker.messages import Bearing, Estimate, Vector
from tracker.models.grid import grid_of
from tracker.site.problem import Problem, Solution
from tracker.site.stretches import OpenStretch
from tracker.tracking.hindsight import PARTICLES, Hindsight
from tracker.tracking.replay import track_bearings

TruePlace = Callable[[Estimate], Array]
"""The true x, y and z at an estimate's time, in the frame of its state. Each is NaN if it is not known."""

_MOST_MOMENTS, _SOLUTIONS = 4000, 3  # Each solution starts from the one before.
_FEWEST_SURVEYED = 10


def from_bearings(streams: Sequence[list[Bearing]], config: Config) -> Hindsight:
    """Tracks of different recordings may share a name, so each gets its number."""
    bearings = (replace(each, track=str(number)) for number, own in enumerate(streams) for each in own)
    return Hindsight.of(sorted(bearings, key=lambda each: each.time), replace(config, site=Site(learn=True)))


def from_truth(streams: Sequence[list[Bearing]], config: Config, true_place: TruePlace) -> Hindsight:
    """A replay puts the sightings in one frame, and the truth then takes the place of its states."""
    config, stretches = replace(config, site=Site(learn=False)), []
    unit_m = grid.unit_m if (grid := grid_of(config.input)) else 1.0
    for number, stream in enumerate(streams):
        finals = list(track_bearings(stream, config, particles=PARTICLES, on_refused=lambda *_: None))
        pairs = [(each, true_place(each)) for each in finals if each.origin == finals[-1].origin]
        pairs = [(each, place) for each, place in pairs if np.isfinite(place[:2]).all()]
        if len(pairs) < _FEWEST_SURVEYED:
            continue
        times, places = [each.time for each, _ in pairs], np.array([place for _, place in pairs])
        origin, velocities = finals[-1].origin, np.gradient(places[:, :2], times, axis=0).tolist()
        stretch = OpenStretch((origin.lat, origin.lon) if origin else None)
        for (final, _), (x, y, z), (vx, vy) in zip(pairs, places.tolist(), velocities, strict=True):
            stretch.add(replace(final, state=Vector(x, y, vx, vy, z)), unit_m)
        stretches.append(stretch.closed(str(number)))
    if not stretches:
        raise InputError(
            f"the truth covers fewer than {_FEWEST_SURVEYED} times of any track; check its times and names"
        )
    solution = Solution()
    for _ in range(_SOLUTIONS):
        solution = Problem(tuple(stretches), solution, config, unit_m, True, _MOST_MOMENTS).solve()
    snapshot = solution.snapshot
    return Hindsight([snapshot] if snapshot.since is None else [Solution().snapshot, snapshot])
