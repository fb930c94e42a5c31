"""Tracks and replays under random sequences of operations. `make test-bounds` checks every array access."""

import contextlib
import itertools
import json
import math
import random

import pytest

from tests.tracking.sequences import seeds, some_bearings, some_config, some_operations
from tracker import Bearing, BearingError, Track, config_from_tables, track_bearings
from tracker.messages import encode
from tracker.tracking import idle_tracks
from tracker.tracking.admission import PlaceVote
from tracker.tracking.replay import UNHURRIED, unpaced


@contextlib.contextmanager
def named(seed):
    try:
        yield random.Random(seed)
    except Exception as error:
        error.add_note(f"To repeat this, set TRACKER_TEST_SEED={seed}")
        raise


def finite(estimates):
    """JSON writes NaN and infinity as null."""
    data = encode(estimates)
    assert b"null" not in data
    assert all(min(each["mc_var"].values()) >= 0 for each in json.loads(data))
    return data


def driven(config, operations, meddle=None):
    track, results = Track("t", config), []
    for verb, argument in operations:
        if verb == "observe":
            try:
                results.append(finite(track.observe(*argument)))
            except BearingError as error:
                results.append(error.cause)
        elif verb == "finish":
            results.append(finite(track.finish()))
        elif verb == "thin" and meddle:
            track = track.thinned(argument)
        elif verb == "thin":
            track = Track.restore(track.checkpoint(argument), config)
        else:
            results.append(getattr(track, verb)(argument))
        track = meddle(track) if meddle else track
    return results


def replayed(bearings, config, **work):
    refused = []
    return list(
        track_bearings(bearings, config, on_refused=lambda each, _: refused.append(each), **work)
    ), refused


def meddler(chance):
    def meddle(track):
        if chance.random() < 0.6:
            finite([track.estimate()])
            assert math.isfinite(track.cloud(5).sum() + track.error)
        return Track.restore(track.checkpoint(), track.config) if chance.random() < 0.25 else track

    return meddle


def test_a_track_gives_the_same_finite_bytes_whoever_looks_at_it_or_restores_it():
    for seed in seeds(100, 0.45, once_failed=[45, 67, 1425, 2492]):
        with named(seed) as chance:
            config, operations = some_config(chance), list(some_operations(chance))
            assert driven(config, operations) == driven(config, operations, meddler(chance))


def test_a_replay_gives_the_same_finite_bytes_from_a_list_and_with_idle_tracks_on_disk(monkeypatch):
    for seed in seeds(40, 0.25, once_failed=[1195]):
        with named(seed) as chance:
            config = some_config(chance)
            streams = [some_bearings(chance, False, name) for name in "abc"[: chance.choice([1, 2, 3])]]
            bearings = sorted(itertools.chain(*streams), key=lambda bearing: bearing.time)
            work = chance.choice([{}, {"particles": 1}, {"rate": 50.0}, {"rate": 3000.0}])
            monkeypatch.setattr(idle_tracks, "MEMORY_BYTES", math.inf)
            finals, refused = replayed(bearings, config, **work)
            monkeypatch.setattr(idle_tracks, "MEMORY_BYTES", 0)
            again, _ = replayed(iter(bearings), config, **work)
            assert finite(finals) == finite(again)
            assert [each.time for each in finals] == sorted(each.time for each in finals)
            assert sum(len(each.bearings) for each in finals) + len(refused) == len(bearings)


def by_hand(bearings, config):
    """What a replay should give, from a track that keeps its whole window."""
    track, finals, vote = Track("t", unpaced(config, None)), [], PlaceVote()
    for bearing in bearings:
        if bearing.time != track.time:
            track.work(math.inf)
        try:
            finals += track.observe(bearing, UNHURRIED)
        except BearingError as error:
            if not vote.is_lost(error):
                continue
            track.work(math.inf)
            finals += track.finish()
            track = track.successor()
            finals += track.observe(bearing, UNHURRIED)
        vote.note_used()
    track.work(math.inf)
    return finals + track.finish()


def test_the_memory_that_a_replay_frees_never_changes_a_result():
    for seed in seeds(60, 0.2, once_failed=[1023]):
        with named(seed) as chance:
            config, bearings = some_config(chance), list(some_bearings(chance, late=False))
            finals = replayed(bearings, config)[0]
            assert finite(finals) == finite(by_hand(bearings, config))


@pytest.mark.parametrize("alone", [2, 4, 12])
def test_a_second_sensor_may_join_a_replay_late(alone):
    bearings = [Bearing(time, 45.0, "a", 0, 0, track="t") for time in range(alone)]
    bearings += [Bearing(alone + time, 315.0, "b", 900, 0, track="t") for time in range(3)]
    config = config_from_tables({})
    assert finite(list(track_bearings(bearings, config))) == finite(by_hand(bearings, config))


TINY, HUGE = [5e-324, 1e-300, 1e-30], [1e12]
EXTREMES = {
    "motion": {"q": [0.0, *TINY, 1e9], "speed": TINY + HUGE, "decay_s": TINY + HUGE, "agility": [0.0, 3.0]},
    "start": {"range_m": TINY + HUGE, "range_factor": [1.01, 100.0]},
    "sensor": {
        "sigma_deg": [1e-4, 180.0],
        "dof": [1.0, 200.0],
        "outlier_rate": [0.0, *TINY, 0.9],
        "correlated_share": [*TINY, 0.999],
        "correlation_s": TINY + HUGE,
        "bias_std_deg": [*TINY, 90.0],
        "front_back": [*TINY, 0.5],
        "max_range_m": TINY + HUGE,
    },
    "height": {"height_m": [-1e9, 0.0, *TINY, 1e9], "height_std_m": [0.0, *TINY, 1e9]},
    "raised": {
        "z": [-1e9, *TINY, 1e9],
        "sigma_elevation_deg": [1e-4, 90.0],
        "bias_elevation_deg": [-90.0, 90.0],
        "bias_std_elevation_deg": [0.0, *TINY, 90.0],
    },
    "std": {axis: [0.0, *TINY, 1e9] for axis in ("x", "y", "vx", "vy")},
    "mean": {axis: [-1e9, 1e-300] for axis in ("x", "vy")},
}


def test_any_setting_that_the_config_allows_gives_finite_estimates():
    for seed in seeds(200, 0.1, once_failed=[1140, 2407, 2617, 4088]):
        with named(seed) as chance:
            some = {
                table: {key: chance.choice(values) for key, values in keys.items() if chance.random() < 0.3}
                for table, keys in EXTREMES.items()
            }
            model = chance.choice(["auto", "still", "constant_velocity", "decaying_velocity", "manoeuvring"])
            noise = chance.choice(["robust", "student", "gaussian"])
            tables = {
                "motion": some["motion"]
                | {"model": model}
                | (some["height"] and {"height_m": 200.0} | some["height"]),
                "sensors": {"default": some["sensor"] | some["raised"] | {"noise": noise}},
                "start": some["start"],
                "filter": {"engine": chance.choice(["simcmc", "sqmc"])},
            } | ({"prior": {"mean": some["mean"], "std": some["std"]}} if chance.random() < 0.3 else {})
            bearings = list(some_bearings(chance, late=False))[:12]
            config = config_from_tables(tables)
            assert finite(replayed(bearings, config, particles=64)[0]) != b"[]"
