import math

import numpy as np
import pytest
from click.testing import CliRunner

from sim.benchmarks.accuracy import KINDS, _read, _rival_rows, score
from sim.benchmarks.rivals import Answer
from tracker.cli.main import main
from tracker.config import load_config
from tracker.tracking.replay import track_bearings


@pytest.fixture
def folder(tmp_path):
    """Exact bearings of a tag at (0, 0), from four sides."""
    (tmp_path / "collars").mkdir()
    rows = "time,sensor_x,sensor_y,bearing_deg\n0,0,-200,0\n60,-200,0,90\n120,0,200,180\n180,200,0,270\n"
    (tmp_path / "collars" / "tag.csv").write_text(rows)
    (tmp_path / "collars" / "tag.truth.csv").write_text("time,x,y\n0,0,0\n180,0,0\n")
    return tmp_path


def test_scores_are_means_over_streams_or_pooled_last_fixes():
    misses = [np.array([[1.0, 1], [7.0, 0]]), np.array([[1.0, 1]])]
    assert score(misses, last_only=False) == (3.0, 2.5, 0.75)
    assert score(misses, last_only=True) == (5.0, 4.0, 0.5)
    assert score([*misses, np.empty((0, 2))], last_only=False).rmse_m == math.inf


def test_the_rival_gets_its_best_settings_and_none_that_diverge(folder):
    class Rival:
        def run(self, looks, settings, **_):
            miss = abs(settings["sigma_deg"] - 20) + settings["range_m"] / 100 + settings["range_factor"]
            times = 2 if settings["range_m"] == 100 else len(looks)
            return Answer(0, 0, 0, np.array([[miss, 0, 9, 0, 0, 9]] * times))

    rows = list(_rival_rows(Rival(), KINDS[2], _read(folder / "collars"), False, 0, 4096))
    assert [row[1:] for row in rows] == [
        ["5.30", "5.30", "100.0%", "sigma_deg 18, range_m 200, range_factor 1.3"]
    ] * 3


def test_we_are_scored_with_the_shipped_config(folder):
    result = CliRunner().invoke(main, ["bench", "accuracy", str(folder), "--without", "stonesoup"])
    assert result.exit_code == 0, result.output
    cells = [cell.strip() for cell in result.output.splitlines()[-1].split("|")]
    *_, last = track_bearings(_read(folder / "collars")[0].bearings, load_config("telemetry"))
    assert float(cells[2]) == pytest.approx(math.hypot(last.state.x, last.state.y), rel=0.005)
    assert cells[4:6] == ["100.0%", "--config telemetry"]


def test_a_folder_without_recordings_is_refused(tmp_path):
    result = CliRunner().invoke(main, ["bench", "accuracy", str(tmp_path), "--without", "all"])
    assert result.exit_code == 2 and "no NAME.csv with a NAME.truth.csv" in result.output
