"""The shipped configs on real detections, through the command."""

import pytest
from click.testing import CliRunner

from sim.crowd import crowd
from tracker import score
from tracker.cli.main import main
from tracker.messages import encode


@pytest.mark.parametrize(
    ("name", "most_m", "most_switches"),
    [("people/three", 0.11, 3), ("people/ten", 0.145, 45), ("drones/three", 0.55, 3)],
)
def test_gospa(recordings, tmp_path, name, most_m, most_switches):
    kind, out = name.partition("/")[0], str(tmp_path / "targets.jsonl")
    arguments = ["replay", str(recordings / f"{name}.csv"), "--associate", "--config", kind, "--out", out]
    assert CliRunner().invoke(main, arguments, catch_exceptions=False).exit_code == 0
    rules = {"cutoff": 1, "leave_out": ["x<2.1"]} if kind == "people" else {"cutoff": 5}
    scores = score(out, recordings / f"{name}.truth.csv", **rules)
    assert scores.gospa_m <= most_m and scores.switches <= most_switches


def test_clutter_alone_is_an_empty_answer_and_cannot_be_smoothed(tmp_path, caplog):
    path = tmp_path / "clutter.jsonl"
    path.write_bytes(b"\n".join(map(encode, crowd(0, tracks=0, length=20).bearings)))
    result = CliRunner().invoke(main, ["replay", str(path), "--associate"])
    assert (result.exit_code, result.stdout) == (0, "") and "0 targets confirmed" in caplog.text
    result = CliRunner().invoke(main, ["smooth", str(path), "--set", "association.enabled=true"])
    assert result.exit_code == 2 and "bearings that name their target" in result.stderr
