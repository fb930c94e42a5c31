"""Files as their owners have them, through the command. `tests/cases` holds them."""

import json
import math
import re
from pathlib import Path

import pytest
from click.testing import CliRunner
from geographiclib.geodesic import Geodesic

from tracker.cli.main import main
from tracker.models.ellipse import is_inside

CASES = Path(__file__).parents[1] / "cases"


def run(name, *options):
    arguments = ["replay", CASES / name, "--particles", 4096, *options]
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def replay(name, *options):
    result = run(name, *options)
    assert result.exit_code == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


def pasted(message, count):
    """The first options that a message offers."""
    return [
        word for setting in re.findall(r"--set ([\w.=]*\w)", message)[:count] for word in ("--set", setting)
    ]


def miss_m(estimate, x, y):
    """How far it is from a point, which must be inside its ellipse."""
    east, north = x - estimate["state"]["x"], y - estimate["state"]["y"]
    assert is_inside(estimate["cov"], east, north)
    return math.hypot(east, north)


def test_an_id_column_is_named_and_a_second_config_adds_to_the_first(caplog, tmp_path):
    replay("id_column.csv", "--config", "telemetry")
    assert "column 'id' is not used" in caplog.text
    layered = replay("id_column.csv", "--config", "telemetry", "--config", CASES / "two_configs.toml")
    assert layered == replay("id_column.csv", "--config", "telemetry", *pasted(caplog.text, 1))
    last = {each["track"]: each for each in layered}
    assert miss_m(last["bat1"], 80, 120) < 50 and miss_m(last["bat2"], 300, 330) < 100
    assert {each["speed"] for each in layered} == {0}


def test_the_sensor_is_the_column_whose_values_the_config_names():
    last = replay("anchor_vs_channel.csv", "--config", CASES / "anchor_vs_channel.toml", "--strict")[-1]
    assert miss_m(last, 4, 2) < 0.5


def test_a_bearing_that_is_a_heading_is_doubted(caplog):
    replay("bearing_is_heading.csv")
    assert "if 'direction' is the bearing" in caplog.text
    assert miss_m(replay("bearing_is_heading.csv", *pasted(caplog.text, 2))[-1], 500, 4000) < 300


def test_calendar_times_beat_elapsed_ones():
    estimates = replay("elapsed_vs_utc.csv")
    assert estimates[0]["time"] == 1_623_430_800 and miss_m(estimates[-1], 1200, 2000) < 200


def test_degrees_as_metres_stop_the_run_with_the_setting_to_use():
    refused = run("degrees_as_metres.csv")
    assert (refused.exit_code, refused.stdout) == (2, "")
    last = replay("degrees_as_metres.csv", "--config", "telemetry", *pasted(refused.stderr, 2))[-1]
    assert Geodesic.WGS84.Inverse(last["lat"], last["lon"], 45.00108, -29.99899)["s12"] < 50


def test_positions_may_have_rows_of_their_own():
    estimates = replay("separate_gps.csv", "--strict")
    assert len(estimates) == 12
    miss_m(estimates[-1], 600, 1200)
    assert miss_m(replay("separate_gps.csv", "--set", "motion.model=still")[-1], 600, 1200) < 100


def test_weak_kraken_rows_are_named_and_then_skipped(caplog):
    replay("kraken_weak_rows.csv", "--config", "kraken")
    assert "--set input.at_least.confidence=" in caplog.text
    last = replay("kraken_weak_rows.csv", "--config", "kraken", *pasted(caplog.text, 1))[-1]
    assert miss_m(last, 600, 1200) < 150 and "27 below_threshold" in caplog.text


def test_a_parked_kraken_does_not_spoil_its_fix(caplog):
    assert miss_m(replay("kraken_stopped.csv", "--config", "kraken")[-1], 600, 1200) < 150
    assert "19 parked" in caplog.text


@pytest.mark.parametrize("spelling", ["workbook", "json", "semicolons"])
def test_every_spelling_of_a_recording_gives_the_same_estimates(tmp_path, spelling):
    header, *rows = (line.split(",") for line in (CASES / "fox.csv").read_text().splitlines())
    (tmp_path / "workbook").write_bytes((CASES / "fox.xlsx").read_bytes())
    (tmp_path / "json").write_text(json.dumps([dict(zip(header, row, strict=True)) for row in rows]))
    (tmp_path / "semicolons").write_text(
        "\r\n".join(map(";".join, [header, *rows])).replace(".", ","), "utf-16"
    )
    assert replay(tmp_path / spelling, "--strict") == replay("fox.csv")


def locate(path, *options):
    result = CliRunner().invoke(main, ["locate", str(path), *options], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.mark.parametrize("name", ["tabs_and_spaces.txt", "quadrants.csv"])
def test_a_surveyors_sheet_gives_the_crossing(name):
    (fix,) = locate(CASES / name, "--strict")
    assert miss_m(fix, 500, 500) < 10


def test_thousands_points_under_commas_are_read_as_under_semicolons(tmp_path):
    (tmp_path / "semicolons.csv").write_text((CASES / "thousands_points.csv").read_text().replace(",", ";"))
    (fix,) = locate(CASES / "thousands_points.csv")
    assert [fix] == locate(tmp_path / "semicolons.csv") and abs(fix["state"]["x"] - 561_246) < 20


def test_a_workbooks_times_pass_midnight():
    assert [each["time"] for each in replay("past_midnight.xlsx")] == list(range(86_398, 86_403))


def test_columns_that_are_named_as_the_sensors():
    last = replay("column_per_sensor.csv", "--config", CASES / "column_per_sensor.toml", "--strict")[-1]
    assert miss_m(last, 3, 2) < 0.2


def test_a_position_with_a_prefix():
    (fix,) = locate(CASES / "prefixed_position.csv")
    assert Geodesic.WGS84.Inverse(fix["lat"], fix["lon"], 50.0064, 8.01)["s12"] < 30


@pytest.mark.parametrize("column", ["Animal", "Plot"])
def test_every_spelling_of_a_missing_label_is_one_group(tmp_path, column):
    rows = "NaN,0,0,45\nn/a,1000,0,315\n,0,1000,135\nNan,0,0,10\n"
    (tmp_path / "sheet.csv").write_text(f"{column},x,y,bearing\n{rows}")
    fixes = locate(tmp_path / "sheet.csv", "--by", column)
    assert {fix["group"][column]: len(fix["bearings"]) for fix in fixes} == {"": 3, "Nan": 1}
