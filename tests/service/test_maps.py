import asyncio
import socket
from xml.etree import ElementTree

import pynmea2
import pytest

from sim.benchmarks.cluster_servers import free_ports
from tests.service.rig import Heard, bearings, small_config, track_live, until
from tracker.messages import Bearing
from tracker.service.daemon import Daemon

STREAM = [Bearing(1.7e9 + second, 45.0, lat=50.0, lon=-4.0, track="boat") for second in range(3)]


@pytest.fixture
def plotter():
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(30)
        yield receiver


def test_each_final_is_one_tll_datagram(plotter):
    _, heard = track_live(STREAM, publish=[f"nmea+udp://127.0.0.1:{plotter.getsockname()[1]}"])
    assert len(heard.finals) == 3
    for final in heard.finals:
        sentence = pynmea2.parse(plotter.recv(1000).decode(), check=True)
        assert (sentence.sentence_type, sentence.target_name) == ("TLL", "boat")
        assert int(sentence.lat[:2]) + float(sentence.lat[2:]) / 60 == pytest.approx(final.lat, abs=1e-6)


def test_cot_waits_for_a_server_that_starts_later():
    (port,), received = free_ports(1), bytearray()

    async def take(reader, writer):
        while data := await reader.read(10_000):
            received.extend(data)
        writer.close()

    async def run():
        daemon = Daemon(small_config(), publish=[f"cot+tcp://127.0.0.1:{port}"])
        heard = Heard(daemon)
        async with daemon:
            await daemon.feed(STREAM[0])
            await until(lambda: heard.finals)
            async with await asyncio.start_server(take, "127.0.0.1", port):
                await until(lambda: b"</event>" in received)
        return heard.finals[0]

    final = asyncio.run(run())
    assert float(ElementTree.fromstring(received).find("point").get("lon")) == pytest.approx(
        final.lon, abs=1e-6
    )


def test_a_track_on_a_plane_is_reported_not_mapped(plotter, caplog):
    daemon, heard = track_live(bearings(2), publish=[f"cot+udp://127.0.0.1:{plotter.getsockname()[1]}"])
    assert daemon.outputs[0].dropped == len(heard.finals) == 2
    assert "cot+udp://" in caplog.text
