import collections
import contextlib
import dataclasses
import json
import re
import signal
import socket
import subprocess
import sys
import urllib.request
from types import SimpleNamespace

import pytest
from msgspec.structs import replace
from rich.console import Console

from sim.commands import demo
from sim.demo import sensors
from sim.demo.scoreboard import Scoreboard
from sim.demo.sensors import Sensors, demo_world
from tests.views.scripted import estimate
from tracker.messages import Vector

COMMAND = [sys.executable, "-m", "tracker", "demo", "--http", "127.0.0.1:0"]


def test_ends_by_itself_with_final_estimates_as_json_lines():
    done = subprocess.run(
        [*COMMAND, "--duration", "2", "--engine", "smc"], capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    assert {(line["final"], line["engine"]) for line in map(json.loads, done.stdout.splitlines())} == {
        (True, "smc")
    }
    assert "the 95% ellipse held the truth" in done.stderr


def test_serves_the_truth_and_stops_cleanly_on_ctrl_c(tmp_path):
    with (
        (tmp_path / "out").open("w") as out,
        subprocess.Popen(COMMAND, stdout=out, stderr=subprocess.PIPE, text=True) as process,
        contextlib.ExitStack() as stack,
    ):
        stack.callback(process.kill)
        url = next(found[1] for line in process.stderr if (found := re.match(r"Dashboard: (\S+)", line)))
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"{url}events?page=1&track=target-1", timeout=60) as events:
            assert b"event: truth\n" in events
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
        assert process.wait(60) == 0


def test_takes_another_port_when_the_usual_one_is_in_use(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        monkeypatch.setattr(demo, "USUAL_PORT", taken.getsockname()[1])
        assert demo._free_address() == "127.0.0.1:0"


def test_the_table_shows_the_newest_estimate_beside_its_truth():
    board = Scoreboard(lambda one: (one.state.x, 210.0))
    for one in (estimate(2, track="[bold]a"), estimate(1, track="[bold]a", y=100.0)):
        board.add(one)
    console = Console(width=80, color_system=None)
    with console.capture() as shown:
        console.print(board)
    assert re.search(r"\[bold\]a +10, +200 +10, +210 +10 m +±24 m +±0.28 m +10,000 +simcmc", shown.get())
    assert "2 estimates: median error 60 m; the 95% ellipse held the truth in 50%." in shown.get()


def test_an_ended_track_leaves_the_table_and_a_false_one_counts_against_us():
    board = Scoreboard(lambda one: (10.0, 200.0) if one.track == "real" else None)
    for one in (estimate(1, track="real"), estimate(2, track="real"), estimate(1, track="ghost")):
        board.add(one)
    board.add(replace(estimate(2, track="ghost"), status="ended"))
    console = Console(width=120, color_system=None)
    with console.capture() as shown:
        console.print(board)
    assert "ghost" not in shown.get() and "in 67%. 1 had no target near." in shown.get()


def test_the_hurry_waits_for_a_slow_daemon_and_the_truth_is_the_nearest_target(monkeypatch):
    world = demo_world(0)
    played, sent, polls = Sensors(world), [], collections.Counter()

    def has_taken(count):
        polls[count] += 1
        return polls[count] > 3

    def send(bearing):
        assert polls[len(sent)] > 3
        sent.append(bearing)
        if len(sent) == 30:
            played.stop()

    monkeypatch.setattr(sensors, "open_sender", lambda *_: contextlib.nullcontext(SimpleNamespace(send=send)))
    played.play("", has_taken)
    for name, truth in dataclasses.replace(world, length=5, rate=10).truth.items():
        x, y = truth.at(0.3)[0]
        found = played.truth(replace(estimate(1), time=0.3, state=Vector(x + 5, y, 0, 0)))
        assert found[name][:2] == pytest.approx((x, y), abs=0.1)
    assert played.truth(replace(estimate(1), time=0.3, state=Vector(9e3, 0, 0, 0))) == {}
