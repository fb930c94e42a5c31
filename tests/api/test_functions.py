"""Each function gives what its command gives."""

import io
import json
import subprocess
import sys

import matplotlib
import msgspec
import numpy as np
import pandas as pd
import polars as pl
import pytest
from click.testing import CliRunner

import tracker
from tests.views.scripted import estimate
from tracker import Bearing, BearingError, InputError
from tracker.cli.main import main
from tracker.formats.write.columns import COLUMNS
from tracker.messages import encode


def command(*words):
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == 0, result.output
    return result.stdout_bytes


def lines(estimates):
    return b"".join(encode(one) + b"\n" for one in estimates)


@pytest.mark.parametrize(
    ("function", "name"), [("track_bearings", "replay"), ("smooth", "smooth"), ("locate", "locate")]
)
def test_a_frame_gives_the_bytes_of_the_command(function, name, file, frame):
    expected = command(name, file, "--particles", 512, "--seed", 3)
    for bearings in (frame, file, tracker.read_recording(frame), list(tracker.read_recording(frame))):
        assert (
            lines(getattr(tracker, function)(bearings, particles=512, settings="filter.seed=3")) == expected
        )


def test_locate_groups_a_frame_that_has_no_times(frame):
    frame = frame.drop(columns="time")[:6].assign(visit=[1, 1, 1, 2, 2, 2])
    assert [fix.group for fix in tracker.locate(frame, by="visit")] == [{"visit": "1"}, {"visit": "2"}]


def test_fit_gives_the_config_of_the_command(frame, tmp_path):
    frame[:12].to_csv(file := tmp_path / "short.csv", index=False)
    fitted = tracker.fit([frame[:12]], particles=256, out=tmp_path / "fit.toml")
    assert (tmp_path / "fit.toml").read_bytes() == command("fit", file, "--particles", 256, "--threads", 1)
    assert fitted == tracker.load_config(tmp_path / "fit.toml") != tracker.Config()
    with pytest.raises(InputError, match="is an input"):
        tracker.fit(file, out=file)


def test_score_takes_every_holder(frame, truth, tmp_path):
    estimates = list(tracker.track_bearings(frame, particles=512))
    (path := tmp_path / "estimates.jsonl").write_bytes(lines(estimates))
    expected, columns = json.loads(command("score", path, truth, "--json")), tracker.to_columns(estimates)
    known = pd.read_csv(truth, parse_dates=["time"])
    for held in (
        estimates,
        iter(estimates),
        path,
        columns,
        pl.DataFrame(columns),
        msgspec.to_builtins(estimates),
    ):
        scores = tracker.score(held, known)
        assert (scores.median_m, scores.coverage) == (expected["median_m"], expected["coverage"])
    assert tracker.score(pd.DataFrame(columns).to_dict("records"), known.to_dict("records")) == scores


@pytest.mark.parametrize(("function", "name"), [("track_bearings", "replay"), ("locate", "locate")])
def test_the_columns_are_those_of_the_csv(function, name, file, tmp_path):
    command(name, file, "--particles", 512, "--out", tmp_path / "out.csv")
    saved = pd.read_csv(tmp_path / "out.csv", dtype={"group_occasion": str})
    columns = tracker.to_columns(getattr(tracker, function)(file, particles=512))
    assert list(columns) == list(saved) == pl.DataFrame(columns).columns
    np.testing.assert_array_equal(columns.pop("utc"), pd.to_datetime(saved.utc).dt.tz_convert(None))
    for name, values in columns.items():
        np.testing.assert_array_equal(
            values, saved[name].astype(object).fillna("") if values.dtype.kind == "U" else saved[name], name
        )


def test_columns_keep_names_as_they_are_and_may_be_empty():
    columns = tracker.to_columns(estimate(5, track="=A1"))
    assert columns["track"][0] == "=A1" and np.isnat(columns["utc"][0]) and np.isnan(columns["lat"][0])
    assert pl.DataFrame(tracker.to_columns([])).schema == pl.DataFrame(columns).schema
    assert tuple(columns) == COLUMNS


def test_estimates_that_were_used_up_are_not_an_empty_table(frame):
    estimates = tracker.track_bearings(frame[:3], particles=64)
    tracker.to_columns(estimates)
    with pytest.raises(InputError, match="used up"):
        tracker.to_columns(estimates)


def test_rows_that_a_track_refuses_are_reported_even_if_the_caller_stops(frame, caplog):
    frame.loc[1, ["lat", "lon"]], frame.loc[1, "sensor"] = np.nan, "lost"
    estimates = tracker.track_bearings(frame, particles=64)
    next(estimates), next(estimates)
    estimates.close()
    assert "skipped 1 row" in caplog.text and "row 1" in caplog.text
    with pytest.raises(InputError, match="row 1"):
        list(tracker.track_bearings(frame, particles=64, strict=True))
    with pytest.raises(InputError, match="no usable bearings"):
        list(tracker.track_bearings(frame[["time", "bearing"]]))


@pytest.mark.parametrize(
    ("function", "words"), [("track_bearings", "came from one place"), ("locate", "1 flagged")]
)
def test_a_range_that_is_only_a_guess_gets_the_commands_warning(function, words, frame, caplog):
    list(getattr(tracker, function)(frame[frame.sensor == "pier"], particles=512))
    assert words in caplog.text


def test_bearings_are_still_taken_one_at_a_time_and_refused_aloud():
    taken = []

    def feed():
        for time in (0, 1, 2, 3, 1):
            taken.append(time)
            yield Bearing(time, 45.0, sensor_x=0, sensor_y=0)

    estimates = tracker.track_bearings(feed(), particles=64)
    assert not taken
    assert next(estimates).time == 0 and len(taken) < 5
    with pytest.raises(BearingError, match="sort the bearings"):
        list(estimates)
    assert not list(tracker.track_bearings([]))


def test_a_plot_shows_itself_and_leaves_the_callers_style_alone(tmp_path):
    estimates = [estimate(time, track="$\\bad{$") for time in range(5)]
    with matplotlib.rc_context({"font.size": 30}):
        figure = tracker.plot(pd.DataFrame(tracker.to_columns(estimates)), out=tmp_path / "a.svg")
        assert figure._repr_png_().startswith(b"\x89PNG") and matplotlib.rcParams["font.size"] == 30
    assert b"<svg" in (tmp_path / "a.svg").read_bytes()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda frame: tracker.plot(frame), InputError, "the data frame holds no estimates"),
        (lambda frame: tracker.plot(tracker.read_recording(frame)), TypeError, "these are bearings"),
        (lambda frame: tracker.plot([estimate(0)], "a.png"), InputError, "out='a.png'"),
        (lambda frame: tracker.plot([]), InputError, "no estimates to plot"),
        (lambda frame: tracker.smooth([estimate(0)]), TypeError, "these are estimates"),
        (lambda frame: tracker.score([estimate(0)], (3, 2)), TypeError, "truth must be a path"),
        (lambda frame: tracker.smooth([frame, frame]), TypeError, "join them into one"),
        (lambda frame: tracker.to_columns(5), TypeError, "estimates must be a path"),
        (lambda frame: tracker.track_bearings(frame, particles="9"), TypeError, "particles must be a whole"),
        (lambda frame: tracker.track_bearings(frame, particles=0), InputError, "particles must be from 1"),
        (lambda frame: tracker.locate(frame, by=frame.lat), TypeError, "by must be a column's name"),
    ],
)
def test_says_what_is_wrong(call, error, words, frame):
    with pytest.raises(error, match=words):
        call(frame)


def test_rows_need_neither_pandas_nor_polars():
    code = """
import sys
sys.modules.update(pandas=None, polars=None)
import tracker
assert len(tracker.read_recording(({"time": 0, "bearing": 9, "x": 0, "y": 0},))) == 1
assert len(tracker.to_columns([])["x"]) == 0
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


PATH = [{"time": time, "x": 10.0 * time, "y": 0.0} for time in range(3)]


@pytest.mark.parametrize("number", [np.float64, np.float32, np.int64])
def test_score_and_plot_take_numpy_numbers(number):
    estimates = [
        {"time": number(row["time"]), "state": {"x": number(row["x"] + 3), "y": number(4)}, "cov": cov}
        for row, cov in zip(PATH, (np.eye(2), 25 * np.eye(2), [[number(25), 0], [0, 25]]), strict=True)
    ]
    scores = tracker.score(estimates, PATH)
    assert (scores.count, scores.rmse_m, scores.coverage) == (3, 5, 2 / 3)
    assert tracker.plot(estimates, PATH).axes


def test_bare_positions_get_their_errors_and_no_coverage(tmp_path):
    rows = [row | {"x": row["x"] + 3, "y": 4.0} for row in PATH]
    nested = [{"time": row["time"], "state": {"x": row["x"], "y": row["y"]}} for row in rows]
    (tmp_path / "bare.jsonl").write_text("\n".join(map(json.dumps, rows)))
    for estimates in (rows, pd.DataFrame(rows), nested, tmp_path / "bare.jsonl"):
        scores = tracker.score(estimates, PATH)
        assert (scores.count, scores.rmse_m, scores.width) == (3, 5, None) and np.isnan(scores.coverage)
    with pytest.raises(InputError, match="no covariance"):
        tracker.plot(rows)
    on_equator = [{"time": 0, "lat": 0, "lon": 0.001}]
    assert tracker.score(on_equator, [{"lat": 0, "lon": 0}]).rmse_m == pytest.approx(111.3195)
    with pytest.raises(InputError, match="the truth is in x and y"):
        tracker.score(on_equator, PATH)


def test_a_recording_is_not_scored_as_positions(file, truth, tmp_path):
    (tmp_path / "own.jsonl").write_text('{"time": 0, "bearing_deg": 5, "lat": 50, "lon": 1}')
    for recording in (file, tmp_path / "own.jsonl"):
        with pytest.raises(InputError, match="holds no"):
            tracker.score(recording, truth)


@pytest.mark.parametrize(
    ("function", "label"), [("track_bearings", "Tracking"), ("smooth", "Smoothing"), ("locate", "Locating")]
)
def test_a_bar_shows_on_a_terminal_only_when_asked_for(function, label, frame, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    for wanted in (False, True):
        monkeypatch.setattr(sys, "stderr", terminal := io.StringIO())
        terminal.isatty = lambda: True
        list(getattr(tracker, function)(frame[:4], particles=256, progress=wanted))
        assert (label in terminal.getvalue()) == wanted


def test_fit_keeps_defaults_that_were_stated(frame):
    stated = {"sensors": {"default": {"noise": "robust"}}, "start": {"range_factor": 2.0}}
    fitted = tracker.fit(frame[:12], stated, particles=256, likeliest=True)
    assert (fitted.sensor("pier").noise, fitted.start.range_factor) == ("robust", 2.0)
