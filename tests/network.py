"""Four sensors at the corners of a square, and targets that circle inside it."""

import math
import random

from tracker.config import config_from_tables
from tracker.messages import Bearing

PLACES = {"sw": (0.0, 0.0), "se": (2000.0, 0.0), "ne": (2000.0, 2000.0), "nw": (0.0, 2000.0)}


def network_config(sensors=None, **tables):
    """The default model with few particles. `sensors` adds keys to their tables."""
    stated = {name: {"x": x, "y": y} for name, (x, y) in PLACES.items()}
    for name, keys in (sensors or {}).items():
        stated[name] = stated.get(name, {}) | keys
    return config_from_tables({"sensors": stated, "filter": {"max_particles": 1024}} | tables)


def target(time, number=0):
    turn, radius = time / 50 + 2.4 * number, 600 - 40 * (number % 8)
    return 1000 + radius * math.cos(turn), 1000 + radius * math.sin(turn)


def network(seconds, tracks=1, turned=None, seed=0, start=0):
    """Each sensor reports on each track once a second, in turn. `turned` has their errors in degrees."""
    noise, found = random.Random(seed), []
    for second in range(start, start + seconds):
        for turn, (name, (x, y)) in enumerate(PLACES.items()):
            for number in range(tracks):
                east, north = target(time := second + turn / 4, number)
                error = noise.gauss((turned or {}).get(name, 0.0), 1.0)
                degrees = round((math.degrees(math.atan2(east - x, north - y)) + error) % 360, 2)
                found.append(Bearing(time, degrees, name, track=f"t{number}"))
    return found
