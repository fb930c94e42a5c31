"""Whatever holds the bearings, they are read as the same file would be."""

import csv
import io
import sqlite3
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import tracker
from tracker import Bearing, InputError, read_recording

CASES = Path(__file__).parents[1] / "cases"


def utc(frame):
    return frame.assign(time=frame.time.dt.tz_convert(None))


def arrays(frame):
    return {name: column.to_numpy() for name, column in utc(frame).items()}


def polars(frame):
    return pl.read_csv(io.StringIO(frame.to_csv(index=False)), try_parse_dates=True)


def database(frame):
    with sqlite3.connect(":memory:") as connection:
        frame.to_sql("bearings", connection, index=False)
        connection.row_factory = sqlite3.Row
        return connection.execute("select * from bearings").fetchall()


HOLDERS = {
    "pandas": lambda frame: frame,
    "no zone": utc,
    "another zone": lambda frame: frame.assign(time=frame.time.dt.tz_convert("America/St_Johns")),
    "nanoseconds": lambda frame: frame.assign(time=frame.time.dt.as_unit("ns")),
    "a count of nanoseconds": lambda frame: frame.assign(time=frame.time.dt.as_unit("ns").astype("int64")),
    "date and clock": lambda frame: (own := utc(frame)).assign(date=own.time.dt.date, time=own.time.dt.time),
    "midnight and timedelta": lambda frame: (own := utc(frame)).assign(
        date=own.time.dt.normalize(), time=own.time - own.time.dt.normalize()
    ),
    "shuffled": lambda frame: frame.sample(frac=1, random_state=0),
    "index": lambda frame: frame.set_index("time"),
    "nameless index": lambda frame: frame.set_index("time").rename_axis(None),
    "index and column": lambda frame: frame.set_index("time", drop=False),
    "two-level index": lambda frame: frame.set_index(["sensor", "time"]),
    "nullable": lambda frame: frame.convert_dtypes(),
    "compact": lambda frame: frame.astype({"sensor": "category", "bearing": "float32"}),
    "decimals": lambda frame: frame.assign(bearing=[Decimal(str(value)) for value in frame.bearing]),
    "records": lambda frame: frame.to_dict("records"),
    "respelled records": lambda frame: [
        *frame[:9].to_dict("records"),
        *frame[9:].rename(columns=str.upper).to_dict("records"),
    ],
    "tuples": lambda frame: frame.itertuples(),
    "series": lambda frame: (row for _, row in frame.iterrows()),
    "arrays": arrays,
    "numpy scalars": lambda frame: [
        dict(zip(frame, row, strict=True)) for row in zip(*arrays(frame).values(), strict=True)
    ],
    "structured array": lambda frame: utc(frame).to_records(index=False),
    "database": database,
    "polars": polars,
    "polars, compact": lambda frame: polars(frame).cast({"sensor": pl.Categorical, "bearing": pl.Float32}),
    "polars, lazy": lambda frame: polars(frame).lazy(),
    "polars rows": lambda frame: polars(frame).iter_rows(named=True),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_every_holder_gives_the_bearings_of_the_file(holder, file, frame, caplog):
    assert list(read_recording(HOLDERS[holder](frame))) == list(read_recording(file))
    assert not caplog.text


def test_a_time_without_a_zone_is_in_the_zone_of_the_config():
    rows = [{"time": datetime(2025, 7, 1, 12), "bearing": 5, "x": 0, "y": 0}]
    (bearing,) = read_recording(rows, settings="input.time_zone=Europe/Oslo")
    assert bearing.time == pd.Timestamp("2025-07-01T10:00Z").timestamp()


def test_a_timedelta_is_seconds_whatever_its_name_size_or_order():
    seconds = [200_000.5, 30_000.0, -2.0, 80_000.0]
    frame = pd.DataFrame({"time_ms": pd.to_timedelta(seconds, "s"), "bearing": [9, 8, 7, 6], "x": 0, "y": 0})
    for holder in (frame, {name: frame[name].to_numpy() for name in frame}):
        assert [bearing.time for bearing in read_recording(holder)] == sorted(seconds)


@pytest.mark.parametrize(
    "gap", [None, np.nan, np.float32("nan"), pd.NaT, pd.NA, np.datetime64("NaT"), np.ma.masked]
)
def test_a_missing_time_is_reported_with_its_row(gap, frame, caplog):
    rows = frame.to_dict("records")
    rows[7]["time"] = gap
    assert len(read_recording(rows)) == len(rows) - 1
    assert "skipped 1 row" in caplog.text and "row 7: time is missing" in caplog.text
    with pytest.raises(InputError, match="the rows, row 7: time is missing"):
        read_recording(rows, strict=True)


@pytest.mark.parametrize("holder", [lambda frame: frame, polars])
def test_every_row_is_used_or_counted(holder, frame, caplog):
    frame.loc[3, "time"], frame.loc[5, "bearing"], frame.loc[8, "lat"] = pd.NaT, np.inf, 91
    frame.loc[60] = frame.loc[0]
    recording = read_recording(holder(frame))
    assert recording.skipped.counts == {
        "missing_field": 1,
        "not_finite": 1,
        "out_of_range": 1,
        "duplicate": 1,
    }
    assert len(recording) == 57 and "row 60: the same as row 0" in caplog.text


def test_a_row_with_a_place_and_no_bearing_is_told_of(frame, caplog):
    frame.loc[4, "bearing"] = np.nan
    assert len(read_recording(frame)) == 59
    assert "row 4" in caplog.text


def test_rows_of_text_are_judged_as_a_file_is():
    text = "time,sensor,x,y,bearing\n0,a\0,0,0,45\n1,a,0,0,45,5\n2,a,0,0,46,\n"
    recording = read_recording(csv.DictReader(io.StringIO(text)))
    assert [(one.time, one.sensor) for one in recording] == [(0, "a"), (2, "a")]
    assert recording.skipped.counts == {"ragged": 1} and "2 bearings, 1 skipped" in repr(recording)
    with pytest.raises(InputError, match="no usable bearings"):
        read_recording(csv.DictReader(io.StringIO("time,bearing\n")))


def test_an_id_is_the_same_name_in_a_column_with_gaps():
    frame = pd.DataFrame(
        {"time": [0, 1], "bearing": 9, "x": 0, "y": 0, "track": [7, None], "sensor": 149.023}
    )
    found = read_recording(frame.astype({"sensor": "float32"}))
    assert [(one.track, one.sensor) for one in found] == [("7", "149.023"), ("default", "149.023")]


def test_times_rounded_to_32_bits_get_a_warning(caplog):
    read_recording({"time": np.float32([1.7e9, 1.8e9]), "bearing": [9, 8], "x": [0, 0], "y": [0, 0]})
    assert "'time' is float32" in caplog.text


@pytest.mark.parametrize("case", ["id_column", "bearing_is_heading", "elapsed_vs_utc"])
def test_a_frame_gets_the_warnings_of_its_file(case, caplog):
    path = CASES / f"{case}.csv"
    bearings, warnings = list(read_recording(path)), caplog.messages
    caplog.clear()
    assert list(read_recording(pd.read_csv(path))) == bearings
    assert warnings and caplog.messages == [text.replace(str(path), "the data frame") for text in warnings]


def test_the_option_in_a_message_can_be_pasted_into_settings():
    frame = pd.read_csv(CASES / "degrees_as_metres.csv")
    with pytest.raises(InputError, match="look like degrees") as raised:
        read_recording(frame)
    pasted = str(raised.value).partition("give ")[2].partition(", and")[0]
    assert all(abs(one.lat - 45) < 0.1 for one in read_recording(frame, settings=pasted))


def test_two_columns_of_one_name_are_not_guessed_between(frame):
    with pytest.raises(InputError, match="could each be bearing_deg"):
        read_recording(pd.concat([frame, frame.bearing + 1], axis=1))


@pytest.mark.parametrize("function", ["track_bearings", "smooth", "locate", "fit", "read_recording"])
@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        (None, "a path, a data frame, or an iterable of mappings or Bearing objects, not NoneType"),
        (b"a.csv", "not bytes"),
        (io.StringIO("time"), "not StringIO"),
        (Bearing(0, 1), "put it in a list"),
        ({"time": 0, "bearing": 1}, "put a single row in a list"),
        ([(0, 45.0)], r"first item is \(0, 45.0\)"),
        (np.zeros((3, 4)), "first item is array"),
        (pd.Series([1.0, 2.0]), "first item is 1.0"),
        ([Bearing(0, 1), {"time": 1}], "item 1 is"),
        ([Bearing(datetime(2025, 1, 1), 1)], "calendar times"),
    ],
)
def test_a_wrong_type_is_named(function, wrong, words):
    with pytest.raises(TypeError, match=words):
        getattr(tracker, function)(wrong)


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        (pd.DataFrame(), "the data frame holds no usable rows"),
        (pd.DataFrame(columns=["time", "bearing"]), "holds no usable bearings"),
        (pd.DataFrame({"time": [0], "b": [1]}), "no column for bearing_deg among 'time', 'b'"),
        ({"time": [0, 1], "bearing": [1]}, "'bearing' has 1 values and 'time' 2"),
        ("nowhere.csv", "nowhere.csv: No such file"),
    ],
)
def test_an_unusable_table_raises_at_the_call(wrong, words):
    with pytest.raises(InputError, match=words):
        tracker.track_bearings(wrong)
