"""Seeded random configs, bearings and operations, for the properties in `test_sequences.py`."""

import math
import os
import random
import time

from tracker import Bearing, Load, config_from_tables

MOTIONS = ["auto", "auto", "still", "constant_velocity", "decaying_velocity", "manoeuvring"]
GAPS_S = [0, 0, 1e-6, 0.3, 1, 1, 1, 1, 2, 500, 1e7]


def seeds(count, share, once_failed=()):
    """`count` seeds, or as many as fit into this share of TRACKER_TEST_MINUTES."""
    yield from once_failed
    first = seed = int(os.environ.get("TRACKER_TEST_SEED") or 0)
    end = time.monotonic() + 60 * share * float(os.environ.get("TRACKER_TEST_MINUTES") or 0)
    while seed < first + count or time.monotonic() < end:
        yield seed
        seed += 1


def some_config(chance: random.Random):
    def some(**choices):
        return {key: chance.choice(values) for key, values in choices.items() if chance.random() < 0.4}

    tables = {
        "motion": some(model=MOTIONS, speed=[0.1, 5.0], decay_s=[3.0, 600.0], regularise=[True, False]),
        "sensors": {
            name: some(noise=["gaussian", "student"], sigma_deg=[0.05, 20.0], front_back=[0.3])
            | some(max_range_m=[3000.0])
            for name in ("default", "s1")
        },
        "start": some(restart=[True, False]) | (some(range_m=[800.0]) if chance.random() < 0.5 else {}),
        "filter": some(engine=["smc", "sqmc"], variance_lag=[0, 3], fallback=["sqmc", "none"])
        | some(step=["block", "metropolis"], burn_in=[0, 300], precision=[0.0, 0.05])
        | {"window": chance.choice([1, 2, 3, 8]), "seed": chance.randrange(100)}
        | {"max_particles": chance.choice([16, 100, 700, 1500, 1500, 5000, 9000])},
    }
    if chance.random() < 0.2:
        tables["prior"] = {"mean": {"x": 400.0, "y": 600.0}}
    if chance.random() < 0.3:
        tables["motion"] |= {"height_m": 200.0} | some(height_std_m=[0.5, 100.0])
    tables["sensors"]["s1"] |= some(z=[-30.0, 900.0], sigma_elevation_deg=[0.05, 20.0])
    return config_from_tables(tables)


def some_bearings(chance: random.Random, late: bool, name="t"):
    """Sensors join one by one. Some move, some bearings are wild, and the target may jump in a silence.

    In half the streams some or all have elevations, from the start or from later on.
    """
    raised, raised_from = chance.choice([0, 0, 0.4, 1]), chance.choice([0, 0, 2, 10])
    most, joining = chance.choice([1, 2, 2, 3, 20]), chance.choice([0.1, 0.3, 1])
    places = [(chance.uniform(-1000, 1000), chance.uniform(-1000, 1000)) for _ in range(most)]
    geographic, pace = chance.random() < 0.15, chance.choice([0, 0, 8])
    now, x, y, heard, times = chance.choice([0.0, 1.7e9]), 400.0, 600.0, 1, []
    for count in range(chance.choice([3, 12, 24, 40])):
        gap = chance.choice(GAPS_S)
        now, x, y = now + gap, x + min(gap, 600) * chance.gauss(3, 1), y + min(gap, 600) * chance.gauss(0, 1)
        heard = min(heard + (chance.random() < joining), most)
        times.append(now)
        when = now
        if late and chance.random() < 0.25:
            when = chance.choice(times[-6:]) - chance.choice([0, 0.1])
        sensor = chance.randrange(heard)
        east, north = places[sensor][0] + pace * count, places[sensor][1]
        error = chance.uniform(0, 360) if chance.random() < 0.08 else chance.gauss(0, 1)
        place = {"sensor_x": east, "sensor_y": north}
        if geographic:
            stray = chance.random() < 0.05
            place = {"lat": -40.0 if stray else 60 + north / 111e3, "lon": east / 55.5e3}
        angle = math.degrees(math.atan2(x - east, y - north)) + error
        if count >= raised_from and chance.random() < raised:
            up = math.degrees(math.atan2(200 + 3 * count, math.hypot(x - east, y - north))) + chance.gauss(
                0, 1
            )
            wild = chance.choice([-90.0, 0.0, 90.0, chance.uniform(-90, 90)])
            place["elevation_deg"] = wild if chance.random() < 0.12 else min(up, 90.0)
            place["sensor_z"] = None if sensor == 1 else 5.0 * sensor
        yield Bearing(when, angle, f"s{sensor}", track=name, **place)


def some_operations(chance: random.Random):
    """Pairs of a verb and its argument. "thin" carries on from a thinned checkpoint, or thins in place."""
    for bearing in some_bearings(chance, late=True):
        load = Load(chance.choice([None, 1, 300, 2000, 20_000]), chance.choice([0, 0, 0, 1, 5]))
        yield "observe", (bearing, load)
        while chance.random() < 0.5:
            yield chance.choice(
                [
                    *[("work", chance.choice([1, 1500, math.inf]))] * 4,
                    ("finish", None),
                    ("limit", chance.choice([1, 64, 1000, 10**6])),
                    ("thin", chance.choice([1, 50, 600])),
                ]
            )
    yield "finish", None
