"""Finals made from the truth, so that the site can be tested without a filter."""

import functools

import numpy as np
from msgspec.structs import replace

from tracker import Bearing, Config, Track
from tracker.messages import Sighting, Vector
from tracker.site.site import Site
from tracker.site.snapshot import changes


@functools.cache
def _any_final():
    track = Track()
    track.observe(Bearing(0.0, 0.0, sensor_x=0.0, sensor_y=0.0))
    return replace(track.finish()[0], learned=None, flags=[])


def finals_of(bearings, truths, off_m=50.0):
    """Of uncorrected tracks that lie `off_m` east of the truth."""
    finals = []
    for name, truth in truths.items():
        own = [each for each in bearings if each.track == name]
        times = np.clip([each.time for each in own], truth.times[0], truth.times[-1] - 0.5)
        places = truth.at(times)
        states = np.column_stack([np.add(places, (off_m, 0)), 2 * (truth.at(times + 0.5) - places)]).tolist()
        for each, state in zip(own, states, strict=True):
            seen = Sighting(
                each.sensor,
                each.sensor_x,
                each.sensor_y,
                each.bearing_deg,
                1.0,
                False,
                0.0,
                each.elevation_deg,
            )
            finals.append(
                replace(_any_final(), track=name, time=each.time, state=Vector(*state), bearings=[seen])
            )
    return sorted(finals, key=lambda each: each.time)


def learn(finals, site=None):
    """The site after them and one last solution, and its events."""
    site, events = site or Site(Config()), []
    for final in finals:
        site.note(final)
        if site.is_due or final is finals[-1]:
            events += changes(site.snapshot, site.take(site.problem().solve()))
    return site, events


def corrections(site):
    return {name: each.correction.found() for name, each in site.snapshot.sensors.items() if each.correction}
