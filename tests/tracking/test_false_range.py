"""A range is stated only as far as the parallax gives it, and a lone observer keeps its lobes and turns."""

import math
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

from sim.benchmarks.defaults import rival_ratios, score_recordings
from sim.benchmarks.triangulation import triangulate
from tests.models.plain import bearing_to, squared_distance
from tracker import Bearing, Config, config_from_tables, load_config, track_bearings
from tracker.formats.read.truth import read_truth
from tracker.formats.recording import read_recording

CASES = Path(__file__).parents[1] / "cases"
DRAWS = 24


def parked(random):
    wander = np.zeros(2)
    for time in range(120):
        wander = 0.9 * wander + 1.5 * math.sqrt(1 - 0.9**2) * random.normal(size=2)
        yield Bearing(time, bearing_to(900, 1500, 0, 0) + 0.5 * random.normal(), "car", *wander.tolist())


def one_mast(random):
    for index in range(80):
        x, zero = (3.0, -0.75) if index % 2 else (0.0, 0.75)
        degrees = bearing_to(3000, 9000, x, 0) + zero + 0.1 * random.normal()
        yield Bearing(15.0 * index, degrees, str(x), x, 0.0)


def one_deck(random):
    """Two cameras in one place that drifts on a curve, whose zeros differ, and a boat that passes."""
    for index in range(300):
        time = 0.2 * index + 0.1 * random.random()
        x, y = 0.3 * time, 0.002 * time**2
        degrees = bearing_to(-100 + 3 * time, 80, x, y) + 3 * (index % 2) + 0.2 * random.normal()
        yield Bearing(time, degrees, str(index % 2), round(x, 3), round(y, 3))


@pytest.mark.parametrize(
    ("name", "draw", "truth"),
    [
        ("parked_gps.csv", parked, (900, 1500)),
        ("one_mast.csv", one_mast, (3000, 9000)),
        (None, one_deck, (80, 80)),
    ],
)
def test_a_baseline_within_the_errors_gives_no_range_and_the_ellipse_holds_the_truth(name, draw, truth):
    streams = [list(draw(np.random.default_rng(seed))) for seed in range(8)]
    for bearings in [*streams, CASES / name] if name else streams:
        *_, last = track_bearings(bearings, particles=2048)
        assert "range_unobservable" in last.flags and squared_distance(last, *truth) < 5.991


def redrawn(name, config):
    """For each new draw of the case's noise: its finals, and their misses of the truth."""
    bearings, [truth] = (
        list(read_recording(CASES / f"{name}.csv", Config())),
        read_truth(CASES / f"{name}.truth.csv").values(),
    )
    places = truth.in_frame(np.array([each.time for each in bearings]), None)
    for seed in range(DRAWS):
        random, drawn = np.random.default_rng(seed), []
        for each, place in zip(bearings, places, strict=True):
            degrees = bearing_to(*place, each.sensor_x, each.sensor_y) + 1.5 * random.normal()
            off_axis = each.heading_deg and abs(math.remainder(degrees - each.heading_deg, 360))
            drawn.append(replace(each, bearing_deg=off_axis or degrees))
        finals = list(track_bearings(drawn, replace(config, filter=replace(config.filter, seed=seed))))
        yield finals, [truth.miss(each) for each in finals]


@pytest.mark.parametrize("stated", [True, False])
def test_a_towed_arrays_two_lobes_survive_until_it_turns(stated):
    alone = config_from_tables({"sensors": {"default": {"mirror": True}}})
    runs = list(redrawn("towed_mirror", load_config(CASES / "towed_mirror.toml") if stated else alone))
    sure = [
        miss[1]
        for run in runs
        for each, miss in zip(*run, strict=True)
        if "range_unobservable" not in each.flags
    ]
    assert np.median([misses[-1][0] for _, misses in runs]) < 300
    assert len(sure) > 10 * DRAWS and np.mean(sure) > 0.85


def test_a_target_that_turns_and_keeps_its_speed_is_followed():
    errors = np.array([misses[-1][0] for _, misses in redrawn("turning_target", Config())])
    assert np.median(errors) < 500 and np.sqrt(np.mean(errors**2)) < 1000


def test_a_stated_error_of_place_is_worth_its_angle_at_the_target():
    def cov(**own):
        tables = {
            "motion": {"model": "still"},
            "sensors": {"default": {"noise": "gaussian"} | own},
            "prior": {"mean": {"x": 0, "y": 0}, "std": {"x": 20, "y": 20}},
        }
        bearings = [Bearing(0, 0, "south", 0, -1000), Bearing(0, 90, "west", -2000, 0)]
        [only] = track_bearings(bearings, config_from_tables(tables), particles=2**16)
        return np.diagonal(only.cov)[:2]

    across = (np.array([1000, 2000]) * math.radians(0.2)) ** 2 + 5**2
    # Of 65,536 guided proposals at least a fifth count, which gives a variance to 1.3%.
    assert cov(sigma_deg=0.2, position_std_m=5) == pytest.approx(1 / (1 / across + 1 / 20**2), rel=0.05)


def test_plain_triangulation_finds_the_point_that_most_bearings_agree_on():
    places = [(0, 0), (10, 0), (10, 10), (0, 10), (5, -3), (-4, 5)]
    bearings = [Bearing(0.0, bearing_to(3, 4, *place), str(place), *place) for place in places]
    bearings[0] = replace(bearings[0], bearing_deg=100.0)
    assert triangulate(bearings, 1.0)[0.0] == pytest.approx([3, 4], abs=0.05)


def test_real_recordings_with_little_parallax_or_many_sensors(recordings):
    scores = dict(score_recordings(recordings, ["ferry", "posts", "ceiling"], Config()))
    assert scores["ferry"].coverage > 0.85 and scores["ferry"].flagged > 0.85
    assert scores["posts"].coverage > 0.85 and scores["posts"].unflagged_coverage > 0.85
    assert 0.88 < scores["ceiling"].coverage < 0.99
    assert np.mean(np.log(rival_ratios(recordings, "ceiling", Config()))) < math.log(1.05)
