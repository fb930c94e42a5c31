import asyncio
import os

from tests.service.rig import bearings, small_config, until
from tracker.service.daemon import Daemon
from tracker.service.transports.files import FileOutput


def test_a_pipe_that_takes_nothing_shows_as_a_fault_until_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr("tracker.service.transports.files._STALL_S", 0.05)
    os.mkfifo(path := tmp_path / "pipe.jsonl")

    async def run():
        daemon = Daemon(small_config())
        daemon.outputs.append(FileOutput(str(path), daemon.counters.throttle))
        async with daemon:
            await daemon.feed(bearings(1)[0])
            await until(lambda: daemon.health().faults)
            assert "has taken nothing" in daemon.health().faults[f"output {path}"]
            reading = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
            await until(lambda: not daemon.health().faults)
        return reading

    with open(asyncio.run(run()), "rb") as pipe:
        assert b'"final":true' in pipe.read()
