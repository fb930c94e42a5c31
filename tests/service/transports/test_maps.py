import asyncio
import socket
import time
from datetime import datetime
from xml.etree import ElementTree

import pynmea2
import pytest

from sim.benchmarks.cluster_servers import free_ports
from tests.service.rig import Heard, bearings, shows, small_config, track_live, until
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


def test_cot_waits_for_its_server_is_stamped_as_it_leaves_and_notices_the_server_go():
    (port,), received, writers = free_ports(1), bytearray(), []
    url = f"cot+tcp://127.0.0.1:{port}"

    async def take(reader, writer):
        writers.append(writer)
        while data := await reader.read(10_000):
            received.extend(data)

    async def run():
        daemon = Daemon(small_config(), publish=[url], http="127.0.0.1:0")
        heard = Heard(daemon)
        async with daemon:
            await daemon.feed(STREAM[0])
            await until(lambda: heard.finals)
            await shows(daemon, "output", url, "Connection refused")
            await asyncio.sleep(0.01)
            opened_at, server = time.time(), await asyncio.start_server(take, "127.0.0.1", port)
            await until(lambda: b"</event>" in received)
            await shows(daemon, "output", url, None)
            server.close()
            writers[0].close()
            await shows(daemon, "output", url, "Connection refused")  # With nothing to send.
        return heard.finals[0], opened_at

    final, opened_at = asyncio.run(run())
    event = ElementTree.fromstring(received)
    assert float(event.find("point").get("lon")) == pytest.approx(final.lon, abs=1e-6)
    assert datetime.fromisoformat(event.get("time")).timestamp() >= opened_at - 0.001


def test_a_closed_udp_port_shows_and_gets_its_finals_once_it_opens():
    (port,) = free_ports(1)
    url = f"nmea+udp://127.0.0.1:{port}"

    async def run():
        async with Daemon(small_config(), publish=[url], http="127.0.0.1:0") as daemon:
            await daemon.feed(STREAM[0])
            await shows(daemon, "output", url, "Connection refused")
            with socket.socket(type=socket.SOCK_DGRAM) as receiver:
                receiver.bind(("127.0.0.1", port))
                await shows(daemon, "output", url, None)
                assert b",boat," in receiver.recv(1000, socket.MSG_DONTWAIT)

    asyncio.run(run())


def test_a_track_on_a_plane_is_reported_not_mapped(plotter, caplog):
    daemon, heard = track_live(bearings(2), publish=[f"cot+udp://127.0.0.1:{plotter.getsockname()[1]}"])
    assert daemon.outputs[0].dropped == len(heard.finals) == 2
    assert "cot+udp://" in caplog.text
    assert "on a plane" in str(daemon.health().faults)
