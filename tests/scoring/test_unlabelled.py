import itertools
import json
import math

import numpy as np
import pytest
from click.testing import CliRunner

from sim.commands.score import score as command
from tests.formats.samples import estimate
from tracker import score
from tracker.errors import InputError
from tracker.formats.read.truth import TruthPoint
from tracker.messages import encode


def brute_force(targets, tracks, cutoff):
    """The least cost, and its number of pairs, over every way to pair some targets with some tracks."""
    return min(
        (sum(map(math.dist, some, others)) + (len(targets) + len(tracks) - 2 * n) * cutoff / 2, n)
        for n in range(min(len(targets), len(tracks)) + 1)
        for some in itertools.combinations(targets, n)
        for others in itertools.permutations(tracks, n)
    )


def still(times, **places):
    return [TruthPoint(time, x, 0.0, track=name) for time in times for name, x in places.items()]


@pytest.mark.parametrize("cutoff", [0.2, 0.5, 3.0])
def test_gospa_matches_brute_force(cutoff):
    rng = np.random.default_rng(1)
    frames = [(rng.random((rng.integers(1, 5), 2)), rng.random((rng.integers(5), 2))) for _ in range(60)]
    truth = [
        TruthPoint(time, *place, track=str(index))
        for time, (targets, _) in enumerate(frames)
        for index, place in enumerate(targets)
    ]
    estimates = [
        estimate(time, *place, track=f"{time}-{index}")
        for time, (_, tracks) in enumerate(frames)
        for index, place in enumerate(tracks)
    ]
    costs, pairs = np.array([brute_force(*frame, cutoff) for frame in frames]).T
    counts = [len(targets) for targets, _ in frames]
    scores = score(estimates, truth, cutoff=cutoff)
    assert scores.gospa_m == pytest.approx(costs.sum() / len(truth))
    assert scores.gospa_by_time_m == pytest.approx(np.mean(costs / counts))
    assert scores.missed == pytest.approx(1 - pairs.sum() / len(truth))
    assert scores.false == pytest.approx((len(estimates) - pairs.sum()) / len(truth))


def test_a_swap_is_two_switches_and_a_new_name_after_a_gap_is_one():
    paths = {"p": {0: 0, 1: 0, 2: 10, 3: 10, 4: 10, 5: 10}, "q": {0: 10, 1: 10, 2: 0}, "r": {5: 0}}
    estimates = [estimate(t, x, 0.0, track=name) for name, path in paths.items() for t, x in path.items()]
    scores = score(estimates, still(range(6), a=0.0, b=10.0), cutoff=1)
    assert (scores.switches, scores.tracks["a"].switches, scores.false) == (3, 2, 0)
    assert (scores.missed, scores.tracks["a"].missed) == pytest.approx((2 / 12, 2 / 6))


def test_the_latest_estimate_stands_and_no_later_one_is_used():
    estimates = [estimate(time, x, 0.0, track="p") for time, x in [(0.5, 0.1), (0.9, 0.3), (2.1, 0.0)]]
    scores = score(estimates, still([0, 1, 2], a=0.0), cutoff=1)
    assert scores.gospa_m == pytest.approx((0.5 + 0.3 + 0.3) / 3)


def test_targets_logged_at_their_own_times_are_interpolated():
    truth = still([0, 2, 4], a=0.0) + still([1, 3], b=10.0)
    estimates = [estimate(t, 0.0, 0.0, track="p") for t in (0, 4)]
    estimates += [estimate(t, 10.0, 0.0, track="q") for t in (1, 3)]
    scores = score(estimates, truth, cutoff=1)
    assert (scores.count, scores.gospa_m) == (8, 0)


def test_geographic_targets_across_the_antimeridian():
    truth = [TruthPoint(0, lat=0.0, lon=179.9995, track="a"), TruthPoint(0, lat=1.0, lon=179.0, track="b")]
    scores = score([estimate(0.0, lat=0.0, lon=-179.9995, track="p")], truth, cutoff=200)
    assert scores.gospa_m == pytest.approx((6378.137 * math.pi / 180 + 100) / 2)


def test_the_command_leaves_out_an_area_and_says_when_it_guesses_the_cutoff(tmp_path, caplog):
    (tmp_path / "truth.csv").write_text("time,track,x,y\n0,1,3,0\n0,2,23,0\n1,1,3,0\n1,2,23,0\n")
    places = {"p": 3.5, "q": 23.0, "waiting": 1.0}
    lines = b"\n".join(encode(estimate(t, x, 0.0, track=name)) for t in (0, 1) for name, x in places.items())

    def run(*options):
        return CliRunner().invoke(command, ["-", str(tmp_path / "truth.csv"), *options], input=lines).stdout

    assert "missed 0.0%, false 50.0%, identity switches 0" in run()
    assert "up to 2 m apart" in caplog.text
    scores = json.loads(run("--cutoff", "1", "--leave-out", "x<2.1", "--json"))
    assert (scores["gospa_m"], scores["false"], scores["cutoff_m"]) == (0.25, 0, 1)


@pytest.mark.parametrize(
    ("time", "options", "message"),
    [
        (0, {"cutoff": math.nan}, "above 0"),
        (0, {"leave_out": "lat<3"}, "such as 'x<2.1'"),
        (0, {"leave_out": "x<near"}, "such as 'x<2.1'"),
        (0, {"leave_out": "x<99"}, "whole truth"),
        (9, {}, "from time 9.000"),
    ],
)
def test_what_cannot_be_scored_says_why(time, options, message):
    with pytest.raises(InputError, match=message):
        score([estimate(time, track="p")], still([0, 1], a=0.0, b=5.0), **options)


def test_a_confirmed_track_stands_until_it_is_ended():
    own = {"source": "default", "status": "confirmed"}
    estimates = [estimate(0, 0.0, 0.0, track="p", **own), estimate(0, 10.0, 0.0, track="q", **own)]
    estimates.append(estimate(2, 10.0, 0.0, track="q", source="default", status="ended"))
    scores = score(estimates, still(range(4), a=0.0, b=10.0))
    assert (scores.tracks["a"].count, scores.tracks["b"].count) == (4, 2)
