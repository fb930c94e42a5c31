import asyncio
import errno
import os

import pytest

from tests.cli.test_run_outputs import GEOGRAPHIC, finals_in
from tests.service.rig import bearings, keys, shows, small_config, until
from tracker.config import config_from_tables
from tracker.errors import RunError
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


def writing_to(path):
    daemon = Daemon(config_from_tables({"filter": {"max_particles": 512}}), http="127.0.0.1:0")
    daemon.outputs.append(FileOutput(str(path), daemon.counters.throttle))
    return daemon


def full_disk(_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize("name", ["out.csv", "out.jsonl.gz", "out.kml"])
def test_a_full_disk_shows_as_a_fault_and_loses_nothing_once_there_is_room(tmp_path, monkeypatch, name):
    async def run():
        async with writing_to(tmp_path / name) as daemon:
            with monkeypatch.context() as patch:
                patch.setattr(os, "fsync", full_disk)
                for bearing in GEOGRAPHIC[:4]:
                    await daemon.feed(bearing)
                await shows(daemon, "output", str(tmp_path / name), "No space left on device")
            await shows(daemon, "output", str(tmp_path / name), None)

    asyncio.run(run())
    assert finals_in(tmp_path / name) == keys(GEOGRAPHIC[:4])


def test_a_stop_with_finals_that_the_file_never_took_is_a_failure(tmp_path, monkeypatch):
    monkeypatch.setattr("tracker.service.transports.protocol._FLUSH_S", 0.05)

    async def run():
        async with writing_to(tmp_path / "out.jsonl") as daemon:
            monkeypatch.setattr(os, "fsync", full_disk)
            await daemon.feed(GEOGRAPHIC[0])
            await until(lambda: "No space" in str(daemon.health().faults))

    with pytest.raises(RunError, match=r"cannot write estimates to .*: No space left"):
        asyncio.run(run())


@pytest.mark.parametrize("name", ["out.csv", "out.geojson"])
def test_a_file_that_is_moved_away_is_made_again_once_it_can_be(tmp_path, name):
    (folder := tmp_path / "live").mkdir()

    async def run():
        async with writing_to(folder / name) as daemon:
            folder.rename(tmp_path / "old")
            await daemon.feed(GEOGRAPHIC[0])
            await shows(daemon, "output", str(folder / name), "No such file or directory")
            folder.mkdir()
            await shows(daemon, "output", str(folder / name), None)

    asyncio.run(run())
    assert finals_in(folder / name) == keys(GEOGRAPHIC[:1])
