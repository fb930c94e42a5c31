"""`tracker locate` on files as their owners have them, and `replay`'s pointer to it."""

import csv
import json
import math
import re
import shlex
from datetime import datetime, time
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from click.testing import CliRunner
from shapely.geometry import shape

from tests.formats.read.workbooks import sheet, xlsx
from tracker.cli.main import main
from tracker.formats.read.estimates import read_estimates

CASES = Path(__file__).parents[1] / "cases"
DAYS = [(80, 120), (150, 60), (40, 170), (230, 260)]


def run(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def locate(path, *options):
    return [json.loads(line) for line in run("locate", CASES / path, *options).stdout.splitlines()]


def miss_m(point, place):
    return math.dist((point["x"], point["y"]), place)


@pytest.mark.parametrize("options", [(), ("--config", "telemetry"), ("--by", "Animal, date")])
def test_four_days_give_four_fixes(options):
    fixes = locate("occasions.csv", *options)
    for fix, place in zip(fixes, DAYS, strict=True):
        assert miss_m(fix["state"], place) < fix["ellipse"]["minor_m"] and fix["track"] == "H1"
        assert min(DAYS, key=lambda day: miss_m(fix["mode"], day)) == place
        # The config states errors of 18 degrees, so its prior counts for more.
        assert miss_m(fix["mode"], place) < 25 or "--config" in options
    if "--by" in options:
        assert fixes[1]["group"] == {"Animal": "H1", "date": "2021-06-12"}


def test_the_gap_takes_units():
    assert [len(locate("occasions.csv", "--gap", gap)) for gap in ("2d", "13min", "600")] == [1, 4, 12]
    assert "no length of time" in run("locate", CASES / "occasions.csv", "--gap", "0h", status=2).stderr


def test_replay_points_to_locate_only_across_occasions(caplog):
    run("replay", CASES / "one_walker.csv", "--config", "telemetry", "--particles", 256)
    assert "tracker locate" not in caplog.text
    run("replay", CASES / "occasions.csv", "--config", "telemetry", "--particles", 256)
    assert "4 occasions" in caplog.text and "tracker locate" in caplog.text
    assert "tracker locate" in run("replay", CASES / "no_time.dat", status=2).stderr


def test_rs_file_without_times_and_with_a_wild_row():
    (fix,) = locate("no_time.dat")
    assert miss_m(fix["mode"], (5, 3.7)) < 0.2
    assert [(seen["x"], seen["y"]) for seen in fix["bearings"] if seen["outlier"]] == [(1, 7)]


def test_one_walker():
    (fix,) = locate("one_walker.csv")
    assert miss_m(fix["mode"], (500_000, 4_000_050)) < 100


def test_an_id_column_is_named_unless_it_names_the_groups(caplog):
    fixes = locate("id_column.csv", "--by", "id")
    assert "Warning" not in caplog.text and [fix["group"] for fix in fixes] == [
        {"id": "bat1"},
        {"id": "bat2"},
    ]
    assert miss_m(fixes[0]["mode"], (80, 120)) < 25 and miss_m(fixes[1]["mode"], (300, 330)) < 80
    locate("id_column.csv")
    assert "column 'id' is not used" in caplog.text


def test_linear_arrays():
    (fix,) = locate("mirror_array.csv", "--set", "sensors.default.mirror=true")
    assert miss_m(fix["state"], (900, 1000)) < fix["ellipse"]["minor_m"] < 100


def test_every_format_holds_each_fix_and_a_groups_text_stays_text(tmp_path):
    name, path = "=<b>&é", tmp_path / "field.csv"
    path.write_text((CASES / "id_column.csv").read_text().replace("bat1", name), encoding="utf-8")
    for ending in ("jsonl", "csv", "geojson", "kml", "gpx"):
        run("locate", path, "--by", "id", "--out", tmp_path / f"fixes.{ending}")
    first = read_estimates(tmp_path / "fixes.jsonl")[0]
    again = read_estimates(tmp_path / "fixes.csv")[0]
    assert (again.group, again.mode, again.state) == ({"id": name}, first.mode, first.state)
    assert (
        next(csv.DictReader((tmp_path / "fixes.csv").read_text("utf-8").splitlines()))["group_id"]
        == f"'{name}"
    )

    features = json.loads((tmp_path / "fixes.geojson").read_bytes())["features"]
    assert [each["properties"]["kind"] for each in features] == ["ellipse", "fix"] * 2
    assert shape(features[0]["geometry"]).contains(shape(features[1]["geometry"]))
    assert features[1]["properties"]["group_id"] == name
    for ending, tag in (("kml", "Placemark"), ("gpx", "wpt")):
        marks = ElementTree.parse(tmp_path / f"fixes.{ending}").findall(f".//{{*}}{tag}")
        assert [mark.findtext("{*}name") for mark in marks] == [name, "bat2"]


def test_a_workbook_and_other_spellings_give_the_same_fixes(tmp_path):
    header, *rows = csv.reader((CASES / "occasions.csv").read_text().splitlines())
    cells = [
        [a, datetime.fromisoformat(d), time.fromisoformat(t), o, *map(float, n)] for a, d, t, o, *n in rows
    ]
    (tmp_path / "book.xlsx").write_bytes(xlsx(field=sheet([header, *cells])))
    european = [[name, ".".join(day.split("-")[::-1]), *rest] for name, day, *rest in rows[::-1]]
    (tmp_path / "european.csv").write_text("\r\n".join(map(";".join, [header, *european])), "utf-16")
    plain, book, other = (
        locate(path, "--by", "Date")
        for path in ("occasions.csv", tmp_path / "book.xlsx", tmp_path / "european.csv")
    )
    assert book == plain and [fix | {"group": None} for fix in other] == [
        fix | {"group": None} for fix in plain
    ]


def test_groups_that_differ_by_a_slip_are_named(tmp_path, caplog):
    (tmp_path / "field.csv").write_text("fix,x,y,bearing\nA1,0,0,45\na1,100,0,315\n")
    assert len(locate(tmp_path / "field.csv", "--by", "fix")) == 2
    assert "'A1' and 'a1' count as two groups" in caplog.text


def test_a_row_with_no_position_is_counted_and_a_wrong_column_is_named(tmp_path, caplog):
    path = tmp_path / "field.csv"
    path.write_text("fix,x,y,bearing\n1,0,0,45\n1,,,10\n1,100,0,315\n2,0,0,80\n")
    assert [len(fix["bearings"]) for fix in locate(path, "--by", "fix")] == [2, 1]
    assert "no_position: line 3" in caplog.text and "1 flagged one_bearing" in caplog.text
    assert "line 3" in run("locate", path, "--strict", status=2).stderr
    assert "did you mean 'fix'" in run("locate", path, "--by", "fixx", status=2).stderr


def trials(folder, *, bias=0.0, truth_time="{day}"):
    """One collar, hidden in a new place on each of 28 days. Its bearings err by 7 degrees."""
    generator, rows, truth = np.random.default_rng(0), ["time,x,y,bearing"], ["time,x,y"]
    for day in (f"2024-02-{at:02}" for at in range(1, 29)):
        x, y = generator.uniform(-2000, 2000, 2)
        truth.append(f"{truth_time.format(day=day)},{x},{y}")
        for minute, angle in enumerate(generator.uniform(0, math.tau, 8)):
            heard = math.degrees(angle) + bias + 7 * generator.standard_t(4)
            rows.append(f"{day}T15:0{minute},{x - 300 * math.sin(angle)},{y - 300 * math.cos(angle)},{heard}")
    for name, lines in (("bearings.csv", rows), ("truth.csv", truth)):
        (folder / name).write_text("\n".join(lines) + "\n")
    return "locate", folder / "bearings.csv", "--truth", folder / "truth.csv", "--out", folder / "fixes.csv"


def last_options(report):
    return shlex.split(report.splitlines()[-1])


@pytest.mark.parametrize("truth_time", ["{day}", "{day}T14:00", "{day}T17:00"])
def test_beacon_trials_give_the_error_scale(tmp_path, truth_time):
    report = run(*trials(tmp_path, truth_time=truth_time)).stdout
    _, setting = last_options(report)
    assert "28 of 28 fixes" in report and setting.startswith("sensors.default.sigma_deg=")
    assert float(setting.partition("=")[2]) == pytest.approx(7, rel=3 * 0.94 / math.sqrt(224))


def test_beacon_trials_show_a_bias_and_their_settings_mend_it(tmp_path):
    command = trials(tmp_path, bias=-12)
    before = run(*command).stdout
    assert float(re.search(r"read ([\d.]+) degrees too low", before)[1]) == pytest.approx(12, abs=2)
    after = run(*command, *last_options(before)).stdout
    rmse_before, rmse_after = (float(re.search(r"RMSE is ([\d.]+)", each)[1]) for each in (before, after))
    assert "too low" not in after and rmse_after < 0.8 * rmse_before


def test_a_truth_that_matches_nothing_is_refused(tmp_path):
    command = trials(tmp_path)
    (tmp_path / "truth.csv").write_text("time,x,y\n2020-01-01,0,0\n2020-01-02,5,5\n")
    assert "matches no fix" in run(*command, status=2).stderr


@pytest.mark.parametrize(
    ("name", "columns", "fixes", "skipped"),
    [
        ("telemetry_utm_macroman.csv", ["track=Frequency"], 12, "1 row"),
        ("telemetry_semicolons.csv", ["track=frec", "lat=Northing", "lon=Easting"], 18, "9 rows"),
    ],
)
def test_real_field_sheets_need_only_their_columns(recordings, caplog, name, columns, fixes, skipped):
    options = [word for column in columns for word in ("--set", f"input.columns.{column}")]
    assert len(locate(recordings / "as-saved" / name, *options)) == fixes
    assert f"skipped {skipped}" in caplog.text and "Warning" not in caplog.text
