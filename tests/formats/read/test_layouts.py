"""Headers, numbers and names as field sheets have them."""

import io
from pathlib import Path

import pandas as pd
import pytest

import tracker
from tracker.config import config_from_tables
from tracker.errors import BearingError, ConfigError, InputError
from tracker.formats.read.row_mapper import RecordReader

CASES = Path(__file__).parents[2] / "cases"
PLACED = {"north": {"x": 0, "y": 9}, "south": {"x": 0, "y": 0}}


def seen(recording, *fields):
    return [tuple(getattr(bearing, field) for field in fields) for bearing in recording]


@pytest.mark.parametrize(
    "text",
    [
        "time\tx\ty\t\tRel Az\tSNR\tN\n1\t2\t3\t45\t61\t4\n",
        "```\ntime\tx\ty\t\tbearing\tSNR\tN\n1\t2\t3\t45\t61\t4\n```\n",
        "time\tx\ty\tbearing\tSNR\n1\t\t2\t3\t45\t61\n",
        "time\tx\ty\t\tbearing\tSNR\n1\t2\t3\t\t45\n",
        "time  x  y  Rel Az  SNR  N\n1 2 3 45 61 4\n",
        "time (s) x y bearing [deg] SNR\n1 2 3 45 61\n",
    ],
    ids=["both", "a padded header", "a padded row", "an empty column", "aligned", "units"],
)
def test_spaces_in_names_and_tabs_as_padding_shift_no_column(read, text):
    assert seen(read(text, strict=True), "time", "sensor_x", "sensor_y", "bearing_deg") == [(1, 2, 3, 45)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time x y Raw Az SNR N\n1 2 3 45 61 4\n", "line 1: the header has 7 words over rows of 6 cells"),
        ("time,x,y,,Az,SNR,N\n1,2,3,45,61,4\n", "line 1: column 4 has no name"),
        ("time, x, y, Raw Az, SNR\n1, 2, 3, 45, 61\n", "no column for bearing_deg among .*'Raw Az'"),
        ("time\tx\tRaw Az\tSNR\n2024-01-01 10:00\t2\t45\t61\n", "no column for bearing_deg among .*'Raw Az'"),
    ],
)
def test_names_that_may_be_out_of_step_are_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_values_under_no_name_bring_a_doubt(read, caplog):
    read("time\t\tbearing\tSNR\n1\t45\t61\t\n")
    assert "column 2 has values and no name" in caplog.text


def test_an_empty_cell_among_padding_shifts_no_column(read):
    rows = "".join(f"{time}\t45\t61\n" for time in range(120))
    recording = read(f"time\t\tbearing\tSNR\n{rows}120\t\t61\n")
    assert (len(recording), recording.skipped.counts) == (120, {"ragged": 1})


@pytest.mark.parametrize("dtype", [str, None])
def test_thousands_points_in_a_data_frame(dtype):
    frame = pd.read_csv(CASES / "thousands_points.csv", dtype=dtype)
    recording = tracker.read_recording(frame, need_times=False)
    assert sorted(each.sensor_x for each in recording) == [561_280, 561_354, 561_474]


def test_thousands_points_under_commas_are_told_from_decimal_points(read):
    assert seen(read('time,x,y,bearing\n1,4.000,"1.200,5",45\n'), "sensor_x", "sensor_y") == [(4000, 1200.5)]
    text = "time,x,y,bearing\n1,561.280,5.361.632,45.5\n"
    with pytest.raises(InputError, match=r"input\.decimal"):
        read(text)
    assert seen(read(text, decimal=","), "sensor_x", "bearing_deg") == [(561_280, 45.5)]


def test_a_point_that_nothing_explains_is_doubted_under_semicolons(read, caplog):
    assert seen(read("time;x;y;bearing\n1;1.000;2.000;45\n"), "sensor_x") == [(1,)]
    assert caplog.text.count("if that point groups thousands") == 1


def test_a_data_frames_clock_runs_on_past_24_hours():
    frame = pd.read_csv(io.StringIO("date,time,bearing\n2024-01-01,23:59:59,1\n2024-01-01,24:00:01,2"))
    first, second = tracker.read_recording(frame.assign(time=pd.to_timedelta(frame["time"])), strict=True)
    assert (first.time, second.time) == (1_704_153_599, 1_704_153_601)


WIDE = [(0, "north", 10), (0, "south", 20), (1, "south", 21), (2, "north", 12)]


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("time,x,y,Az N,Az S", {"bearing_deg": {"north": "Az N", "south": "Az S"}}),
        ("time,x,y,Az N,Az S", {"bearing_deg": {"north": 4, "south": 5}, "time": 1}),
        ("time,x,y,North,South (deg)", {}),
    ],
)
def test_a_column_for_each_sensor(read, caplog, header, columns):
    """The row's one position is the target's, since the config places the sensors."""
    text = f"{header}\n0,7,7,10,20\n1,7,7,NA,21\n2,7,7,12\n3,7,7,x,\n"
    recording = read(text, sensors=PLACED, columns=columns)
    assert seen(recording, "time", "sensor", "bearing_deg") == WIDE
    assert set(seen(recording, "sensor_x")) == {(None,)} and "Warning" not in caplog.text
    assert "1 bad_value: line 5" in recording.skipped.summary()


def test_columns_for_each_sensor_in_a_data_frame_and_in_radians():
    frame = pd.DataFrame({"time": [0], "north_rad": [0.0], "south_rad": [3.0]})
    config = config_from_tables({"sensors": PLACED})
    found = seen(tracker.read_recording(frame, config), "sensor", "bearing_deg")
    assert found == [("north", 0), ("south", pytest.approx(171.887, abs=1e-3))]
    with pytest.raises(InputError, match="not in one unit"):
        tracker.read_recording(frame.rename(columns={"north_rad": "north"}), config)


def test_coordinates_that_share_a_sensors_name_are_no_bearings(read):
    text = "time,station,East,North,{}\n0,north,5,6,45\n"
    assert seen(read(text.format("bearing"), sensors=PLACED), "sensor_y", "bearing_deg") == [(6, 45)]
    with pytest.raises(InputError, match="no column for bearing_deg"):
        read(text.format("Peilung"), sensors=PLACED)


def test_a_table_of_columns_is_refused_where_it_cannot_apply():
    columns = {"bearing_deg": {"north": "a", "south": "b"}}
    with pytest.raises(ConfigError, match="sensor takes no column"):
        config_from_tables({"input": {"columns": columns | {"sensor": "c"}}})
    with pytest.raises(BearingError, match="a live message holds one bearing"):
        RecordReader(config_from_tables({"input": {"columns": columns}})).read({"time": 0, "a": 1, "b": 2})


@pytest.mark.parametrize(
    "names", ["siteDeployLat,siteDeployLon", "lat_station,lon_station", "NODEGPSLATITUDE,NODEGPSLONGITUDE"]
)
def test_a_position_that_is_named_for_a_site_is_the_sensors(read, names):
    text = f"time,{names},tagLat,tagLon,bearing\n0,50,8,1,2,45\n"
    assert seen(read(text), "lat", "lon") == [(50, 8)]
    assert seen(read(text, sensors=PLACED), "lat", "lon") == [(None, None)]


def test_any_other_position_is_named_and_not_taken(read, caplog):
    assert seen(read("time,gpsLat,gpsLon,bearing\n0,50,8,45\n"), "lat") == [(None,)]
    assert "--set input.columns.lat=gpsLat --set input.columns.lon=gpsLon" in caplog.text


@pytest.mark.parametrize(
    ("cell", "degrees"),
    [
        *(("N45E", 45), ("n 10.5 w", 349.5), ("S45E", 135), ("S 26-30-36 W", 206.51), ("N0W", 0)),
        *(("S26°30'36\"W", 206.51), ("S. 26-30 E.", 153.5), ("N90°W", 270)),
        *(("206-30-36", 206.51), ("206d30m36s", 206.51), ("206 30 36", 206.51), ("206:30:36", 206.51)),
    ],
)
def test_quadrants_and_degrees_minutes_and_seconds(read, cell, degrees):
    assert seen(read(f"time;bearing\n0;{cell}\n"), "bearing_deg") == [(pytest.approx(degrees),)]


def test_a_first_row_with_no_plain_number_is_no_row_of_units(tmp_path):
    (tmp_path / "sheet.csv").write_text("station,bearing\nA,N45E\nB,N45W\n")
    assert len(tracker.read_recording(tmp_path / "sheet.csv", need_times=False)) == 2


@pytest.mark.parametrize(
    ("cell", "settings"),
    [
        *((cell, {}) for cell in ("N91E", "N45S", "N 45-61-00 E", "10-20", "N-5E")),
        *(("N45E", settings) for settings in ({"zero": "east"}, {"angle_unit": "radians"})),
    ],
)
def test_what_is_no_quadrant_bearing_is_refused(read, cell, settings):
    with pytest.raises(InputError, match="line 2: bearing_deg is"):
        read(f"time;bearing\n0;{cell}\n", **settings)
