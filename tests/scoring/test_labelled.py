import json
import math
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import tracker
from sim.commands.score import score
from sim.scoring import score_estimates
from tests.formats.samples import estimate
from tracker.errors import InputError
from tracker.formats.read.recording import read_recording
from tracker.formats.read.truth import TruthPoint, read_truth, truth_tracks
from tracker.messages import Mode, Origin, Vector
from tracker.scoring.tables import as_text
from tracker.tracking.replay import track_bearings

CASES = Path(__file__).parents[1] / "cases"
UNIT = [[1.0, 0.0, 0.0, 0.0], [0.0, 1.0, 0.0, 0.0], [0.0, 0.0, 1.0, 0.0], [0.0, 0.0, 0.0, 1.0]]
EASTWARDS = truth_tracks([TruthPoint(10, 100, 0), TruthPoint(0, 0, 0)])
EQUATOR_M_PER_DEG = 6378137 * math.pi / 180


def test_only_the_last_finals_within_the_truth_are_scored():
    estimates = [
        estimate(1.0, 500.0, 0.0, UNIT),
        estimate(1.0, 10.0, 2.4, UNIT),
        estimate(1.0, 900.0, 0.0, UNIT, final=False),
        estimate(2.0, 22.5, 0.0, UNIT),
        estimate(10.0, 103.0, 4.0, UNIT),
        estimate(11.0, 0.0, 0.0, UNIT),
    ]
    scores = score_estimates(estimates, EASTWARDS)
    assert scores.rmse_m == pytest.approx(math.sqrt((2.4**2 + 2.5**2 + 25) / 3))
    assert (scores.median_m, scores.max_m, scores.coverage) == (2.5, 5, 1 / 3)
    assert (scores.count, scores.unscored) == (3, 1)


def test_each_track_meets_its_own_truth():
    truths = truth_tracks([TruthPoint(0, 0, 0, track="a"), TruthPoint(0, 50, 0, track="b")])
    scores = score_estimates([estimate(5.0, 1.0, 0.0, track=name) for name in "abc"], truths)
    assert {name: own.rmse_m for name, own in scores.tracks.items()} == {"a": 1, "b": 49}
    assert scores.unscored == 1


def test_geographic_truth_across_the_antimeridian(tmp_path):
    path = tmp_path / "truth.csv"
    path.write_text("Time;Latitude;Longitude\n0;0;179,5\n1;NA;NA\n2;0;-179,5\n")
    truths = read_truth(path)
    long_east = [[1e4, 0.0, 0.0, 0.0], *UNIT[1:]]
    scores = score_estimates([estimate(1.0, cov=long_east, lat=0.0, lon=-179.999)], truths)
    assert (scores.rmse_m, scores.coverage) == (pytest.approx(EQUATOR_M_PER_DEG / 1000), 1)
    inside, outside = truths["default"].in_frame([1, 3], Origin(0, 179)).tolist()
    assert inside == pytest.approx([EQUATOR_M_PER_DEG, 0], abs=1e-6) and math.isnan(outside[0])


@pytest.mark.parametrize(
    ("fix", "message"),
    [
        (estimate(50.0), r"from time 50\.000.*truth from 0\.000"),
        (estimate(1.0, lat=1.0, lon=1.0), "lat and lon"),
    ],
)
def test_a_truth_that_does_not_fit_says_why(fix, message):
    with pytest.raises(InputError, match=message):
        score_estimates([fix], EASTWARDS)


def test_the_command_scores_minimal_estimates(tmp_path):
    (tmp_path / "truth.csv").write_text("time,x,y\n0,0,0\n10,100,0\n")
    minimal = {"v": 1, "track": "boat", "time": 5, "state": {"x": 53, "y": 4, "vx": 1, "vy": 0}, "cov": UNIT}
    arguments = ["-", str(tmp_path / "truth.csv")]
    table = CliRunner().invoke(score, arguments, input=json.dumps(minimal)).stdout
    assert table.splitlines()[1].split() == ["boat", "1", "5.000", "5.000", "5.000", "0.0%"]
    scores = json.loads(CliRunner().invoke(score, [*arguments, "--json"], input=json.dumps(minimal)).stdout)
    assert (scores["v"], scores["rmse_m"], scores["tracks"]["boat"]["count"]) == (1, 5, 1)


def test_an_estimate_that_does_not_know_its_range_is_scored_apart(tmp_path):
    (tmp_path / "truth.csv").write_text("x,y\n3,2\n")
    estimates = list(track_bearings(read_recording(CASES / "first_estimate.csv"), particles=4096))
    flagged = [one for one in estimates if "range_unobservable" in one.flags]
    scores = tracker.score(estimates, tmp_path / "truth.csv")
    assert estimates[0] in flagged and scores.range_unobservable.count == len(flagged)
    assert scores.count == len(estimates) - len(flagged) and scores.rmse_m < 3
    assert score_estimates(estimates, read_truth(tmp_path / "truth.csv")).count == len(estimates)
    assert "\n\nrange unobservable  estimates" in as_text(scores)
    alone = tracker.score(flagged, tmp_path / "truth.csv")
    assert alone.only_unobservable and as_text(alone).startswith("range unobservable")


def test_the_ellipsoid_of_an_exact_gaussian_holds_95_percent():
    cov = np.array([[4.0, 1.0, 1.5], [1.0, 2.0, -1.0], [1.5, -1.0, 3.0]])
    errors = np.random.default_rng(0).multivariate_normal([0, 0, 0], cov, 2000)
    estimates = [
        estimate(time, state=Vector(x, y, 0.0, 0.0, 50 + z, 0.0), cov_xyz=cov.tolist())
        for time, (x, y, z) in enumerate(errors.tolist())
    ]
    scores = tracker.score(estimates, [TruthPoint(0, 0, 0, z=50)])
    assert scores.height.coverage_3d == pytest.approx(0.95, abs=4 * math.sqrt(0.95 * 0.05 / 2000))
    assert scores.height.median_3d_m == pytest.approx(np.median(np.linalg.norm(errors, axis=1)))
    assert scores.height.rmse_m == pytest.approx(np.sqrt(np.mean(errors[:, 2] ** 2)))
    assert "3-D median m" in as_text(scores)
    assert tracker.score(estimates[:3], [TruthPoint(0, 0, 0)]).height is None


def test_fixes_meet_the_truth_of_their_group(tmp_path):
    (tmp_path / "truth.csv").write_text("occasion,x,y\nmon,0,0\ntue,100,0\n")
    fixes = [
        estimate(0.0, x + 3, 4.0, group={"occasion": day}, mode=Mode(x + 1, 0.0))
        for day, x in (("mon", 0.0), ("tue", 100.0), ("wed", 0.0))
    ]
    scores = tracker.score(fixes, tmp_path / "truth.csv")
    assert (scores.count, scores.unscored, scores.max_m, scores.mode_median_m) == (2, 1, 5, 1)
