"""The daemon on an imitation of Windows. No test runs on Windows itself."""

import asyncio
import signal
import subprocess
import sys
from asyncio.proactor_events import BaseProactorEventLoop
from pathlib import Path
from unittest import mock

import pytest

from sim.benchmarks.cluster_servers import free_ports
from sim.benchmarks.daemon_process import wait_for
from tests.service.rig import bearings, config_file, journal_lines, keys, send
from tracker.errors import RunError
from tracker.formats.read.estimates import read_estimates
from tracker.service.daemon import Daemon
from tracker.service.journal.replay import replay_journal

ROOT, PATIENCE_S = Path(__file__).parents[2], 600  # A first run compiles, perhaps on a busy machine.


def test_a_daemon_listens_locks_its_journal_and_resumes(tmp_path):
    stream, journal, out = bearings(12), tmp_path / "journal", tmp_path / "out.jsonl"
    urls = [
        f"{scheme}://127.0.0.1:{port}" for scheme, port in zip(("tcp", "udp"), free_ports(2), strict=True)
    ]
    command = [sys.executable, "-m", "tests.service.like_windows", "run", "--journal", journal]
    command += ["--config", config_file(tmp_path)]
    for url, part, log in zip(urls, (stream[:6], stream[6:]), ("first.log", "second.log"), strict=True):
        with (tmp_path / log).open("wb") as errors:
            daemon = subprocess.Popen([*command, "--listen", url, "--out", out], stderr=errors, cwd=ROOT)
        said = (tmp_path / log).read_text
        try:
            wait_for(lambda: "Listening" in said() or daemon.poll() is not None, "the start", PATIENCE_S)  # noqa: B023
            assert daemon.poll() is None, said()
            send(url, part)
            count = stream.index(part[-1]) + 1
            wait_for(lambda: len(journal_lines(journal, "bearing")) == count, "the bearings", 60)  # noqa: B023
            second = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=PATIENCE_S)
            assert "another daemon is using the journal" in second.stderr
            daemon.send_signal(signal.SIGINT)
            assert daemon.wait(60) == 0, said()
        finally:
            daemon.kill()
            daemon.wait()
        assert "damaged" not in said() and "Cannot" not in said()
    assert "Resumed" in said()
    assert keys(read_estimates(out)) == keys(stream)
    assert list(replay_journal(journal)) == read_estimates(out)


def test_a_program_on_the_default_loop_is_told_which_loop_to_use():
    async def run():
        with mock.patch("asyncio.get_running_loop", lambda: mock.Mock(BaseProactorEventLoop)):
            await Daemon("paper", listen=["tcp://127.0.0.1:0"]).start()

    with pytest.raises(RunError, match="loop_factory"):
        asyncio.run(run())
