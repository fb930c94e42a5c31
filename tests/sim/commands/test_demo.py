import contextlib
import json
import re
import signal
import socket
import subprocess
import sys
import urllib.request

from rich.console import Console

from sim.commands import demo
from sim.demo.scoreboard import Scoreboard
from tests.views.scripted import estimate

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
        with opener.open(f"{url}events?page=1&track=target1", timeout=60) as events:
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
