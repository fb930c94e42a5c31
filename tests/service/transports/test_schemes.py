"""A transport is one module and one line in the table. This file is such a module."""

import asyncio
import json
import subprocess
import sys

import pytest

from tests.service.rig import bearings, keys, small_config, until
from tracker.messages import encode
from tracker.service.daemon import Daemon
from tracker.service.transports.link import Link
from tracker.service.transports.protocol import Input
from tracker.service.transports.queued_output import QueuedOutput
from tracker.service.transports.schemes import SCHEMES, Scheme, schemes_for, transport


class LineInput(Input):
    can_wait = True

    def __init__(self, url, hub):
        self._url, self._hub = url, hub

    async def open(self, closing):
        self._server = await asyncio.start_server(self._read, self._url.host, 0, start_serving=False)
        closing.callback(self._server.close)
        self.link = Link(f"toy://127.0.0.1:{self._server.sockets[0].getsockname()[1]}", "input")

    async def run(self):
        await self._server.serve_forever()

    async def _read(self, reader, writer):
        async for line in reader:
            self._hub.receive(line, self, None)
            await self._hub.room()
        writer.close()


class ListOutput(QueuedOutput):
    def __init__(self, url, hub):
        super().__init__(str(url), hub.throttle)
        self.taken = []

    async def run(self):
        async def write(batch):
            self.taken += [json.loads(encoded) for _, encoded in batch]

        await self.forward(write, 10)


def test_one_line_in_the_table_adds_an_input_and_an_output(monkeypatch):
    monkeypatch.setitem(SCHEMES, "toy", Scheme(__name__, "A toy", "LineInput", "ListOutput", port=7))
    stream, urls = bearings(40), ["toy://127.0.0.1"]

    async def run():
        async with Daemon(small_config(limits={"queue": 4}), listen=urls, publish=urls) as daemon:
            await asyncio.sleep(0)
            _, writer = await asyncio.open_connection("127.0.0.1", daemon.addresses[0].rpartition(":")[2])
            writer.write(b"junk\n" + b"".join(encode(bearing) + b"\n" for bearing in stream))
            writer.close()
            await until(lambda: daemon.health().accepted == len(stream))
            assert daemon.health().inputs == {daemon.addresses[0]: True}
        assert daemon.health().refused == {"not_json": 1}
        return daemon.outputs[0]

    output = asyncio.run(run())
    assert output.name == "toy://127.0.0.1:7"
    assert {(each["track"], each["time"]) for each in output.taken if each["final"]} == keys(stream)


@pytest.mark.parametrize("role", ["listen", "publish", "send"])
def test_every_name_in_the_table_exists(role):
    assert all(callable(transport(name, role)) for name in schemes_for(role))


def test_a_daemon_imports_only_the_transports_that_it_uses():
    code = "import sys, tracker.service.daemon; print(*{'zmq', 'paho', 'nats'} & {*sys.modules})"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "\n"
