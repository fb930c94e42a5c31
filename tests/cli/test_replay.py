import asyncio
import contextlib
import csv
import json
import os
import pty
import subprocess
import sys

import pytest
from click.testing import CliRunner

from sim.scenarios import demo, stations
from tracker.cli.main import main
from tracker.cli.pacing import Pace
from tracker.messages import encode
from tracker.service.daemon import Daemon

QUICK = ("--config", "paper", "--particles", "512")


def replay(*arguments, **options):
    return CliRunner().invoke(main, ["replay", *map(str, arguments)], catch_exceptions=False, **options)


def estimates(result):
    assert result.exit_code == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


def save(path, bearings):
    path.write_bytes(b"".join(encode(bearing) + b"\n" for bearing in bearings))
    return path


@pytest.fixture
def world():
    return stations(length=12, tracks=2)


@pytest.fixture
def recording(tmp_path, world):
    return save(tmp_path / "bearings.jsonl", world.bearings)


def test_one_final_for_each_track_and_time_and_the_same_bytes_in_any_row_order(recording, world):
    result = replay(recording, *QUICK)
    finals = estimates(result)
    assert [e["time"] for e in finals] == [p.time for p in world.truth_points]
    assert {(e["time"], e["track"]) for e in finals} == {(p.time, p.track) for p in world.truth_points}
    assert {(e["final"], e["particles"]) for e in finals} == {(True, 512)}
    backwards = b"".join(reversed(recording.read_bytes().splitlines(keepends=True)))
    assert replay("-", *QUICK, input=backwards).stdout == result.stdout
    assert replay(recording, *QUICK, "--seed", 1).stdout != result.stdout


def test_a_faster_virtual_processor_makes_more_proposals(recording):
    slow, fast = (estimates(replay(recording, "--config", "paper", "--rate", rate)) for rate in (2e3, 2e4))
    assert sum(e["particles"] for e in fast) > 3 * sum(e["particles"] for e in slow)


def test_bad_rows_change_nothing_and_are_summed_up(recording, caplog):
    clean = replay(recording, *QUICK).stdout
    with recording.open("a") as file:
        file.write('{"time": 1, "bearing_deg": null}\n{"time": 2, "bearing_deg": 5, "track": "target1"}\n')
    assert replay(recording, *QUICK).stdout == clean
    assert "1 missing_field: line 49" in caplog.text and "1 no_position: line 50" in caplog.text
    strict = replay(recording, *QUICK, "--strict")
    assert (strict.exit_code, strict.stdout) == (2, "") and "line 49" in strict.stderr


@pytest.mark.parametrize("pace", [(), ("--speed", 1)])
def test_a_file_whose_every_bearing_is_refused_fails(pace):
    result = replay("-", *pace, input="time,bearing_deg\n1,2\n")
    assert result.exit_code == 2 and "no_position" in result.stderr


def test_angles_from_east_get_a_warning_until_the_config_states_them(tmp_path, caplog):
    path, config = tmp_path / "east.csv", tmp_path / "east.toml"
    rows = [
        (b.time, b.sensor, b.sensor_x, b.sensor_y, 90 - b.bearing_deg)
        for b in demo(tracks=1, length=150).bearings
    ]
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([("time", "sensor", "x", "y", "angle"), *rows])
    config.write_text('[input]\nzero = "east"\ndirection = "counterclockwise"\n')
    estimates(replay(path, "--particles", 2000, "--config", config))
    assert "Warning" not in caplog.text
    estimates(replay(path, "--particles", 2000))
    assert "--set input.zero=east" in caplog.text


def test_out_chooses_the_format_and_spares_the_input(recording, tmp_path):
    assert estimates(replay(recording, *QUICK, "--out", tmp_path / "out.csv")) == []
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 25
    before = recording.read_bytes()
    assert replay(recording, "--out", recording).exit_code == 2
    assert recording.read_bytes() == before


@pytest.mark.parametrize("name", ["out.jsonl", "out.csv.gz", "out.geojson"])
@pytest.mark.parametrize("command", [["replay"], ["replay", "--speed", "1"], ["smooth"]])
def test_a_failed_run_leaves_an_older_output_alone(tmp_path, command, name):
    (out := tmp_path / name).write_text("precious")
    result = CliRunner().invoke(main, [*command, "-", "--out", str(out)], input="time,bearing_deg\n1,2\n")
    assert (result.exit_code, out.read_text(), os.listdir(tmp_path)) == (2, "precious", [name])


@pytest.mark.parametrize(
    "arguments",
    [("--rate", 5, "--particles", 5), ("--rate", 5, "--speed", 1), ("--speed", "nan"), ("--truth", "x")],
)
def test_bad_usage(recording, arguments):
    assert replay(recording, *arguments).exit_code == 2


def test_a_folder_must_be_a_journal(tmp_path):
    result = replay(tmp_path)
    assert result.exit_code == 2 and "no journal" in result.stderr


def test_a_paced_replay_tracks_every_time(recording, world, tmp_path):
    truth = save(tmp_path / "truth.jsonl", world.truth_points)
    finals = estimates(replay(recording, *QUICK, "--speed", 50, "--http", "127.0.0.1:0", "--truth", truth))
    assert {(e["time"], e["track"]) for e in finals} == {(p.time, p.track) for p in world.truth_points}


def test_a_paced_replay_takes_a_long_silence_for_what_it_is():
    rows = "".join(f"{time},0,0,45\n" for time in (0, 1, 2, 1e6, 2e6, 2e6 + 1))
    result = replay(
        "-", *QUICK, "--speed", 1, "--max-wait", 0.01, "--strict", input="time,x,y,bearing\n" + rows
    )
    assert {e["time"] for e in estimates(result)} == {0, 1, 2, 1e6, 2e6, 2e6 + 1}


def test_a_journal_is_repeated_exactly_or_tracked_afresh(world, tmp_path):
    published = []

    async def run():
        async with Daemon(world.config, journal=tmp_path, threads=1) as daemon:
            daemon.subscribe(lambda estimate, encoded: published.append(json.loads(encoded)))
            for bearing in world.bearings:
                await daemon.feed(bearing)

    def by_track(finals):
        return sorted(finals, key=lambda e: e["track"])

    asyncio.run(run())
    assert by_track(estimates(replay(tmp_path))) == by_track(e for e in published if e["final"])
    afresh = replay(tmp_path, "--particles", 512).stdout
    assert afresh == replay("-", *QUICK, input=b"\n".join(map(encode, world.bearings))).stdout != ""


def test_a_paced_replay_stops_when_it_cannot_write(recording, tmp_path):
    result = replay(recording, *QUICK, "--speed", 1e-6, "--out", tmp_path / "plane.geojson")
    assert result.exit_code == 2 and "needs latitude" in result.stderr


def test_pace_makes_up_for_delays_and_cuts_silences():
    pace = Pace(speed=2.0, max_wait_s=5.0)
    waits = [pace.wait_s(time, now) for time, now in ((100, 7), (102, 7), (104, 9.5), (106, 9.5), (900, 10))]
    assert waits == [0, 1, 0, 0.5, 5]


def test_a_terminal_gets_a_progress_bar_and_the_data_stays_clean(recording):
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "tracker", "replay", str(recording), *QUICK]
    with os.fdopen(screen, "rb", 0) as shown, (recording.parent / "out").open("w+") as out:
        process = subprocess.Popen(command, stdout=out, stderr=terminal, env=os.environ | {"TERM": "xterm"})
        os.close(terminal)
        text = b""
        with contextlib.suppress(OSError):
            while block := shown.read(4096):
                text += block
        assert process.wait() == 0 and b"Tracking" in text and b"/48" in text
        out.seek(0)
        assert out.read() == replay(recording, *QUICK).stdout
