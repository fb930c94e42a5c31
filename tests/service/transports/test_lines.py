"""`udp://` and `lines+tcp://` on real sockets."""

import asyncio
import socket
import sys
import time

import pytest

from tests.service.rig import Heard, bearings, keys, send, shows, small_config, until
from tracker.errors import RunError
from tracker.messages import MAX_MESSAGE_BYTES, encode
from tracker.service.daemon import Daemon
from tracker.service.transports import lines

UDP, TCP = "udp://127.0.0.1:0", "lines+tcp://127.0.0.1:0"


def connect(daemon):
    scheme, _, port = daemon.addresses[0].split(":")
    peer = socket.socket(type=socket.SOCK_DGRAM if scheme == "udp" else socket.SOCK_STREAM)
    peer.connect(("127.0.0.1", int(port)))
    return peer


def serve(url, act, **limits):
    async def run():
        async with Daemon(small_config(limits=limits), listen=[url], http="127.0.0.1:0") as daemon:
            heard = Heard(daemon)
            await act(daemon)
        return daemon.health().refused, heard.finals

    return asyncio.run(run())


@pytest.mark.parametrize("url", [UDP, TCP])
def test_bad_lines_cost_only_themselves_and_a_stop_reads_what_has_come(url, caplog):
    stream = bearings(6)
    a, b, c, d, e, f = map(encode, stream)

    async def act(daemon):
        with connect(daemon) as peer:
            peer.sendall(b"\xef\xbb\xbf" + a + b"\r\n\n  \n" + b + b"\n[1]\n\xff\xfe\n")
            peer.sendall(b'{"x": "' + b"x" * 2 * MAX_MESSAGE_BYTES + b'"}\n' + c + b"\r" + d + b"\n\0")
            peer.sendall(e + b"\n" + f)

    refused, finals = serve(url, act)
    assert refused == {"not_object": 1, "not_json": 1, "too_large": 1}
    assert keys(finals) == keys(stream)
    assert "authentication" not in caplog.text


def test_lines_in_pieces_from_several_connections_stay_apart():
    first, second = map(encode, stream := bearings(1, tracks=2))

    async def act(daemon):
        with connect(daemon) as one, connect(daemon) as other, connect(daemon) as cut:
            for peer, piece in ((one, first[:9]), (other, second[:20]), (cut, first[:30]), (one, first[9:])):
                peer.sendall(piece)
                await asyncio.sleep(0.02)
            other.sendall(second[20:] + b"\n")
            await until(lambda: daemon.health().accepted == 1)
        await until(lambda: daemon.counters.received == 3)

    refused, finals = serve(TCP, act)
    assert (refused, keys(finals)) == ({"not_json": 1}, keys(stream))


def test_tcp_senders_wait_for_the_queue_and_the_rate_and_lose_nothing():
    stream = bearings(300)

    async def act(daemon):
        started = time.monotonic()
        await asyncio.to_thread(send, daemon.addresses[0], stream)
        assert time.monotonic() - started > 0.5  # All but a second's worth were held to 200 a second.
        assert daemon.counters.received == 300

    refused, finals = serve(TCP, act, queue=4, lines_per_s=200)
    assert (refused, keys(finals)) == ({}, keys(stream))


def test_datagrams_beyond_the_rate_are_counted_and_show():
    async def act(daemon):
        with connect(daemon) as peer:
            peer.send(b"\n".join(map(encode, bearings(50))))
        await shows(daemon, "input", daemon.addresses[0], "--set limits.lines_per_s=2")

    refused, finals = serve(UDP, act, lines_per_s=1)
    assert 1 <= len(finals) < 10
    assert refused == {"too_fast": 50 - len(finals)}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says what it dropped")
def test_datagrams_that_the_system_drops_are_counted(monkeypatch):
    monkeypatch.setattr(lines, "_BUFFER_BYTES", 4096)

    async def act(daemon):
        with connect(daemon) as peer:
            for _ in range(200):
                peer.send(b"junk")
            await until(lambda: daemon.counters.received)
            peer.send(b"junk")
        await until(lambda: daemon.counters.received == 201)
        await shows(daemon, "input", daemon.addresses[0], "dropped datagrams")

    refused, _ = serve(UDP, act)
    assert refused["overflow"] == 201 - refused["not_json"] > 100


def test_connections_beyond_the_limit_are_turned_away_until_one_leaves():
    async def act(daemon):
        with connect(daemon) as held, connect(daemon):
            await shows(daemon, "input", daemon.addresses[0], "--set limits.connections=2")
            held.shutdown(socket.SHUT_WR)
            await asyncio.to_thread(held.recv, 1)
        await asyncio.to_thread(send, daemon.addresses[0], bearings(1))
        await shows(daemon, "input", daemon.addresses[0], None)

    refused, finals = serve(TCP, act, connections=1)
    assert (refused, len(finals)) == ({"too_many_connections": 1}, 1)


def test_an_http_request_is_no_source_of_bearings():
    async def act(daemon):
        with connect(daemon) as peer:
            peer.sendall(b"POST / HTTP/1.1\r\n\r\n" + encode(bearings(1)[0]) + b"\n")

    assert serve(TCP, act) == ({"not_json": 1}, [])


@pytest.mark.parametrize("url", [UDP, TCP])
def test_a_port_in_use_or_closed_is_an_error(url):
    addresses = []

    async def act(daemon):
        addresses.extend(daemon.addresses)
        with pytest.raises(RunError, match=r"cannot bind .*in use"):
            await Daemon(small_config(), listen=addresses).start()

    serve(url, act)
    with pytest.raises(RunError, match="refused; is the daemon running"):
        send(addresses[0], bearings(3))


@pytest.mark.parametrize("url", [UDP, TCP])
def test_a_listener_beyond_loopback_warns(url, caplog, monkeypatch):
    monkeypatch.setattr(lines, "is_loopback", lambda _: False)  # So that the test opens no port to others.
    serve(url, lambda _: asyncio.sleep(0))
    assert "open to the network with no authentication" in caplog.text
