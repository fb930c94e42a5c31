"""Columns that their names alone would get wrong."""

import math
import random
import re
import shlex

import pytest

from tracker.config import load_config
from tracker.errors import InputError
from tracker.formats.read.recording import read_recording

STATIONS = {"A": (0, 0), "B": (500, 0), "C": (200, 600)}


def survey(column, labels, places, rounds=1, noise_deg=2):
    """Each station takes a bearing of each place in turn; `labels` go in `column`."""
    rng = random.Random(0)
    rows = [
        f"{name},{x},{y},{label},{rng.gauss(math.degrees(math.atan2(to_x - x, to_y - y)), noise_deg):.1f}"
        for _ in range(rounds)
        for name, (x, y) in STATIONS.items()
        for label, (to_x, to_y) in zip(labels, places, strict=True)
    ]
    return f"time,station,x,y,{column},bearing\n" + "".join(f"{n},{row}\n" for n, row in enumerate(rows))


@pytest.mark.parametrize("rounds", [1, 10])
@pytest.mark.parametrize("column", ["id", "Tier", "ring no"])
def test_a_column_that_tells_targets_apart_is_named(read, caplog, column, rounds):
    read(survey(column, "pq", [(100, 200), (400, 350)], rounds))
    assert f"input.columns.track={column}" in caplog.text.replace('"', "")


@pytest.mark.parametrize("rounds", [1, 10])
@pytest.mark.parametrize("labels", ["pq", "12"])
def test_a_column_that_changes_nothing_is_left_in_peace(read, caplog, labels, rounds):
    read(survey("weather", labels, [(100, 200)] * 2, rounds))
    assert "Warning" not in caplog.text


def test_a_strength_that_parts_the_bearings_points_to_a_threshold(read, caplog):
    read(survey("SNR", "19", [(100, 200), (400, 350)], 10))
    assert "--set input.at_least.SNR=" in caplog.text and "columns.track" not in caplog.text


def test_a_serial_number_is_no_target(read, caplog):
    read("id,time,bearing\n" + "".join(f"{n},{n},{n * 7}\n" for n in range(20)))
    assert "Warning" not in caplog.text


def test_a_second_column_may_part_a_track(read, caplog):
    text = (
        survey("pen", "pq", [(100, 200), (400, 350)], 10).replace("\n", ",fox\n").replace("fox", "animal", 1)
    )
    read(text)
    assert """--set 'input.columns.track=["animal","pen"]'""" in caplog.text
    assert read(text, columns={"track": ["animal", "pen"]}).tracks == ["fox|p", "fox|q"]


def test_a_column_that_tells_sensors_apart_is_named(read, caplog):
    read(survey("note", "p", [(100, 200)], 5).replace("station", "unit"))
    assert "--set input.columns.sensor=unit" in caplog.text and "columns.track" not in caplog.text


@pytest.mark.parametrize("column", ["Gerät", "Site"])
def test_the_column_that_holds_the_configs_sensors_is_the_sensor(read, column):
    text = f"time,bearing,station,{column}\n1,9,37,11\n2,8,38,12\n3,7,37,12\n"
    sensors = {"default": {}, "11": {"x": 0, "y": 0}, "12": {"x": 1, "y": 0}}
    assert [b.sensor for b in read(text, sensors=sensors)] == ["11", "12", "12"]
    assert [b.sensor for b in read(text)] == ["37", "38", "37"]


def test_a_bearing_that_is_the_course_of_its_sensor_is_doubted(read, caplog):
    read(
        "time,x,y,bearing,rssi,theta\n"
        + "".join(f"{n},{n * n},9,{90 + n % 2},-{n},{n * 9}\n" for n in range(8))
    )
    assert "--set input.columns.bearing_deg=theta" in caplog.text


@pytest.mark.parametrize(
    ("header", "row", "first", "named"),
    [
        ("Time,UTC", "{n},2024-01-01 00:00:0{n}", 1_704_067_200, "time=Time"),
        ("time,unix", "{n},170000000{n}", 1_700_000_000, "time=time"),
        ("Time,Timestamp", "09:00:0{n},2024-01-01T00:00:0{n}Z", 1_704_067_200, "time=Time"),
        ("Time,UTC", "{n},2024-01-01 00:00", 0, "time=UTC"),
        ("Time,Logged", "{n},2024-01-01 00:00:0{n}", 0, "time=Logged"),
        ("Time,UTC", "2024-01-01 01:00:0{n},2024-01-01 00:00:0{n}", 1_704_070_800, "time=UTC"),
    ],
)
def test_two_times_are_never_chosen_between_in_silence(read, caplog, header, row, first, named):
    recording = read(f"{header},bearing\n" + "".join(row.format(n=n) + ",9\n" for n in range(5)))
    assert next(iter(recording)).time == first and f"--set input.columns.{named}" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "time,easting,northing,bearing\n1,-74.4527,4.64,9\n",
        "time,x,y,bearing\n1,-74.4527,4.64,9\n2,-74.45,4.63,8\n",
        "time,x,y,bearing\n1,4.64,-174.4527,9\n2,4.63,-174.45,8\n",
    ],
)
def test_degrees_are_not_tracked_as_metres_and_either_setting_can_be_pasted(tmp_path, text):
    (path := tmp_path / "field.csv").write_text(text)
    with pytest.raises(InputError, match="look like degrees") as caught:
        read_recording(path)
    settings = [shlex.split(each)[0] for each in re.findall(r"--set ([^ ,]+)", str(caught.value))]
    assert next(iter(read_recording(path, load_config(settings=settings[:2])))).lat == 4.64
    assert next(iter(read_recording(path, load_config(settings=settings[2:])))).lat is None


@pytest.mark.parametrize(
    "text",
    [
        "time bearing\n1 5 10\n3 6 20\n",
        '"time","bearing"\n"a",5,10\n"b",6,20\n',
        '"","time","bearing"\n"1",5,10\n"2",6,20\n',
    ],
)
def test_rs_row_names_are_passed_over(read, text):
    assert [(b.time, b.bearing_deg) for b in read(text, strict=True)] == [(5, 10), (6, 20)]


def test_decimal_commas_are_not_taken_for_row_names(read):
    with pytest.raises(InputError, match="ragged"):
        read("time,bearing\n1,12,5\n2,13,5\n")


def test_a_file_without_times_keeps_the_text_of_chosen_columns(tmp_path):
    (path := tmp_path / "fixes.csv").write_text("Fix,Day,bearing\n2,01/02,9\n1.0,,8\n2,01/02,9\n")
    with pytest.raises(InputError, match="tracker locate"):
        read_recording(path, load_config(settings=["input.columns.time="]))
    config = load_config(settings=["input.columns.time="])
    recording = read_recording(path, config, need_times=False, keep=["fix", "Day"])
    found = [(bearing.time, bearing.bearing_deg, labels) for bearing, labels in recording.labelled()]
    assert not recording.has_times and found == [(0, 8, ("1", "")), *[(0, 9, ("2", "01/02"))] * 2]
