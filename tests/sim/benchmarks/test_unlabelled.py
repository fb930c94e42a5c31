import math
import re

import pytest
from click.testing import CliRunner

from sim.benchmarks import unlabelled
from sim.benchmarks.rivals import Worker, environment_of, installed
from tracker.cli.main import main

START = {key: values[0] for key, values in unlabelled.CHOICES.items()}


def test_the_search_finds_the_best_of_each_setting():
    wanted = START | {"noise": 2.5, "points": 1, "method": "jpda"}
    assert unlabelled.search(START, lambda tried: sum(tried[key] != wanted[key] for key in tried)) == wanted


def test_an_excerpt_is_scored_only_after_its_start(monkeypatch):
    monkeypatch.setattr(unlabelled, "EXCERPT", 400)
    excerpt = unlabelled.simulated_case(0).excerpt()
    assert len(excerpt.bearings) == 400
    for truth in excerpt.truths.values():
        assert 20 < excerpt.bearings[0].time < truth.times[0] <= truth.times[-1] < excerpt.bearings[-1].time


@pytest.mark.parametrize("elevation", [False, True])
def test_each_of_stone_soups_trackers_follows_a_clean_target(elevation):
    if not (environment_of("stonesoup") / "ready").exists():
        pytest.skip("stonesoup is not installed; `tracker bench` installs it")
    case = unlabelled.simulated_case(0, tracks=1, length=20, clutter=0, detection=1, elevation=elevation)
    with Worker("stonesoup", installed("stonesoup")) as worker:
        for method in unlabelled.TRACKERS:
            scores, _ = unlabelled.run_rival(worker, case, START | {"method": method})
            # One bearing misses by this much, from the ring to the middle.
            assert scores.median_m < 870 * math.radians(0.5) and scores.missed <= 0.1 and scores.false == 0


def test_the_speed_is_a_ratio_of_two_crowds_that_were_tracked():
    result = CliRunner().invoke(main, ["bench", "targets", "--tracks", "1", "--length", "10"])
    assert result.exit_code == 0, result.output
    rows = [line.split("|") for line in result.output.splitlines() if "crowd of" in line]
    ratio = float(re.search(r"cost (\S+) times", result.output)[1])
    assert ratio == pytest.approx(float(rows[1][3]) / float(rows[0][3]), rel=0.02, abs=0.05)
    assert all(float(row[5].strip(" %")) < 50 for row in rows[:2])
    assert "no config" in rows[2][1] and rows[2][2] == rows[1][2]
