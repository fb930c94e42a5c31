import json
import math

import pytest
from click.testing import CliRunner

from sim.commands.score import score
from sim.scoring import score_estimates
from tests.formats.samples import estimate
from tracker.errors import InputError
from tracker.formats.read.truth import TruthPoint, read_truth, truth_tracks
from tracker.messages import Origin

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
