"""Good live feeds, bad messages to put among them, and the daemon's intake with a clock that is given."""

import json
import math
import random
from typing import NamedTuple

from tracker.config import config_from_tables
from tracker.errors import BearingError
from tracker.formats.read.live import MessageReader
from tracker.formats.read.live_poses import RecentPoses
from tracker.messages import Pose
from tracker.models.geodesy import project, unproject
from tracker.service.scheduling.guarded_track import Effects, GuardedTrack
from tracker.service.scheduling.operations import Finish, Take

NOW, CENTRE = 1_800_000_000.0, (50.36, -4.14)
PLACES = {"a": (0.0, 0.0), "b": (1000.0, 0.0), "c": (500.0, -300.0)}
FEEDS = ("plane", "globe", "poses", "kraken")
KRAKEN_KEYS = {
    "time": "tStamp",
    "bearing_deg": "radioBearing",
    "sensor": "station_id",
    "lat": "latitude",
    "lon": "longitude",
    "heading_deg": "gpsBearing",
}


def target_at(second):
    return 300.0 + 3 * second, 600.0 + second


def good_messages(feed, seconds, seed):
    """Each with its second. Three sensors report once a second, with an error of one degree."""
    noise, messages = random.Random(seed), []
    for second in range(seconds):
        for sensor, (x, y) in PLACES.items():
            (east, north), head = target_at(second), {"time": NOW + second, "sensor": sensor}
            angle = math.degrees(math.atan2(east - x, north - y)) + noise.gauss(0, 1)
            lat, lon = unproject(CENTRE, x, y)[0]
            place = {"sensor_x": x, "sensor_y": y} if feed == "plane" else {"lat": lat, "lon": lon}
            if feed == "poses":
                heading = 7.0 * second % 360
                messages.append((second, head | place | {"heading_deg": heading}))
                messages.append((second, head | {"bearing_deg": angle - heading}))
            elif feed == "kraken":
                heading = 40 + noise.uniform(-1, 1)
                messages.append(
                    (second, head | place | {"bearing_deg": angle - heading, "heading_deg": heading})
                )
            else:
                messages.append((second, head | place | {"bearing_deg": angle}))
    return messages


def spelled(feed, fields):
    if isinstance(fields, bytes):
        return fields
    if feed == "kraken" and "bearing_deg" in fields:
        fields = {KRAKEN_KEYS.get(key, key): value for key, value in fields.items()} | {"freq": 1e8}
        for key, factor in (("tStamp", 1000), ("radioBearing", -1)):
            fields[key] = fields[key] * factor if isinstance(fields.get(key), float) else fields.get(key)
    return json.dumps(fields).encode()


def without(fields, *keys):
    return {key: value for key, value in fields.items() if key not in keys}


def placed(fields, **place):
    return without(fields, "sensor_x", "sensor_y", "lat", "lon") | place


def pose(fields, **parts):
    return {"time": fields["time"], "sensor": fields["sensor"]} | parts


FAULTS = {
    "south": lambda m: placed(m, lat=-CENTRE[0], lon=CENTRE[1]),
    "east": lambda m: placed(m, lat=CENTRE[0], lon=-CENTRE[1]),
    "a digit of latitude": lambda m: placed(m, lat=CENTRE[0] + 0.1, lon=CENTRE[1]),
    "a continent away": lambda m: placed(m, lat=10.0, lon=CENTRE[1]),
    "the pole": lambda m: placed(m, lat=90.0, lon=0.0),
    "no fix": lambda m: placed(m, lat=0.0, lon=0.0),
    "beyond the globe": lambda m: placed(m, lat=1.0, lon=1e308),
    "x and y": lambda m: placed(m, sensor_x=0.0, sensor_y=0.0),
    "100 km away": lambda m: placed(m, sensor_x=1e5, sensor_y=0.0),
    "the plane's edge": lambda m: placed(m, sensor_x=1e9, sensor_y=-1e9),
    "another sensor": lambda m: m | {"sensor": "stranger"},
    "another track": lambda m: m | {"track": "stranger"},
    "far future": lambda m: m | {"time": 9e10},
    "next hour": lambda m: m | {"time": NOW + 3600},
    "a little ahead": lambda m: m | {"time": m["time"] + 4.5},
    "a minute ahead": lambda m: m | {"time": m["time"] + 55},
    "a minute behind": lambda m: m | {"time": m["time"] - 55},
    "a hair behind": lambda m: m | {"time": m["time"] - 1e-6},
    "1970": lambda m: m | {"time": 0.0},
    "far past": lambda m: m | {"time": -9e12},
    "turned": lambda m: m | {"heading_deg": 130.0},
    "sure": lambda m: m | {"sigma_deg": 1e-4},
    "vague": lambda m: m | {"sigma_deg": 180.0},
    "seq": lambda m: m | {"seq": 2**62},
    "elevation": lambda m: m | {"elevation_deg": 30.0},
    "zenith": lambda m: m | {"elevation_deg": 90.0},
    "in orbit": lambda m: m | {"elevation_deg": -10.0, "sensor_z": 1e9},
    "a heading alone": lambda m: pose(m, heading_deg=130.0),
    "a height alone": lambda m: pose(m, sensor_z=1e9),
    "no bearing": lambda m: without(m, "bearing_deg"),
    "no number": lambda m: m | {"bearing_deg": math.nan},
}


class Outcome(NamedTuple):
    """By second: the sensors whose bearings were used, and how far off each track's final was."""

    used: dict
    misses: dict


def follow(feed, messages, associates):
    """What a daemon does with messages that each come at their second."""
    tables = {"filter": {"particles": 1024, "max_particles": 1024}, "association": {"enabled": associates}}
    config, effects, tracks, poses = config_from_tables(tables), Effects(), {}, RecentPoses()
    reader = MessageReader(config, lambda *_: None)
    for second, fields in messages:
        try:
            item = reader.read(spelled(feed, fields), NOW + second)
            if isinstance(item, Pose):
                poses.add(item)
                continue
            item = poses.complete(item, config, reader.notice)
        except BearingError as error:
            assert error.cause != "reader_failed", error
            continue
        guarded = tracks.get(item.track) or tracks.setdefault(item.track, GuardedTrack(item.track, config))
        guarded.apply(Take(item.track, 0, NOW + second, item, 4096), effects)
    for name, guarded in tracks.items():
        guarded.apply(Finish(name, 0), effects)
    outcome = Outcome({}, {})
    for bearing, _ in effects.used:
        outcome.used.setdefault(bearing.time - NOW, set()).add(bearing.sensor)
    for final in effects.finals:
        if final.status != "ended" and not final.track.startswith("stranger"):
            place = (
                final.state.planar[:2] if final.lat is None else project(CENTRE, (final.lat, final.lon))[:2]
            )
            miss = math.dist(place, target_at(final.time - NOW))
            outcome.misses.setdefault(final.time - NOW, {})[final.track] = miss
    return outcome
