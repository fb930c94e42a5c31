import numpy as np
import pytest
from click.testing import CliRunner

from sim.scenarios import SCENARIOS, paper
from tracker.cli.main import main
from tracker.config import load_config
from tracker.formats.read.recording import read_recording
from tracker.formats.read.truth import read_truth
from tracker.messages import parse_bearing


def simulate(*arguments):
    return CliRunner().invoke(main, ["simulate", *map(str, arguments)], catch_exceptions=False)


@pytest.mark.parametrize("extension", ["csv", "jsonl.gz"])
@pytest.mark.parametrize("name", SCENARIOS)
def test_the_files_hold_the_scenario(tmp_path, name, extension):
    out, config = tmp_path / f"run.{extension}", tmp_path / "run.toml"
    simulate(name, "--seed", 3, "--length", 9, "--tracks", 2, "--out", out, "--config-out", config)
    world = SCENARIOS[name](3, length=9, tracks=2)
    assert list(read_recording(out, strict=True)) == world.bearings
    assert load_config(config) == world.config
    truths = read_truth(tmp_path / f"run.truth.{extension}")
    for track, truth in world.truth.items():
        np.testing.assert_array_equal(truths[track].positions, truth.positions)


@pytest.mark.parametrize("extension", ["csv", "jsonl.gz"])
def test_a_truth_file_that_nobody_named_is_never_replaced(tmp_path, extension):
    out, truth = tmp_path / f"run.{extension}", tmp_path / f"run.truth.{extension}"
    assert [simulate("paper", "--out", out).exit_code for _ in range(2)] == [0, 0]
    before = out.read_bytes(), truth.read_bytes()
    for change in (("--seed", 1), ("--length", 5), ("--length", 0)):
        result = simulate("paper", "--out", out, *change)
        assert result.exit_code == 2 and f"--truth {truth}" in result.stderr
    assert simulate("paper", "--seed", 1, "--out", out, "--truth", tmp_path / "no" / "t.csv").exit_code == 2
    assert (out.read_bytes(), truth.read_bytes()) == before
    assert simulate("paper", "--out", out, "--seed", 1, "--truth", truth).exit_code == 0
    assert truth.read_bytes() != before[1]


def test_bearings_go_to_standard_output():
    assert list(map(parse_bearing, simulate("paper").stdout.splitlines())) == paper().bearings


def test_bearings_of_a_truth_file(tmp_path):
    path = tmp_path / "ferry.csv"
    path.write_text("time,lat,lon\n0,51,0\n1,49,0\n")
    lines = simulate(path, "--station", "50,0", "--sigma-deg", 1e-3).stdout.splitlines()
    assert [round(parse_bearing(line).bearing_deg) % 360 for line in lines] == [0, 180]
    assert simulate(path, "--station", "50,0", "--out", path).exit_code == 2
    assert simulate(path, "--station", "95,0").exit_code == 2


@pytest.mark.parametrize(
    "arguments",
    [("nothing",), ("observer", "--sensors", 2), ("paper", "--truth", "-"), ("paper", "--rate", 0)],
)
def test_bad_usage(arguments):
    assert simulate(*arguments).exit_code == 2
