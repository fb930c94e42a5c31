import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import zmq
from click.testing import CliRunner

from sim.scenarios import stations
from tracker.cli import pacing
from tracker.cli.main import main
from tracker.messages import encode, parse_bearing


@pytest.fixture
def listener():
    with zmq.Context() as context, context.socket(zmq.PULL) as socket:
        socket.linger, socket.rcvtimeo, socket.rcvhwm = 0, 20_000, 10
        socket.bind("tcp://127.0.0.1:0")
        yield socket


def deliver(listener, count, *arguments, **options):
    """Run a command whose last argument is the listener's URL, and give what arrived."""
    url = listener.last_endpoint.decode()
    with ThreadPoolExecutor() as pool:
        arrived = pool.submit(lambda: [parse_bearing(listener.recv()) for _ in range(count)])
        result = CliRunner().invoke(main, [*arguments, url], catch_exceptions=False, **options)
        assert result.exit_code == 0, result.stderr
        return arrived.result()


def test_every_bearing_arrives_in_order(listener):
    bearings = stations(length=2000).bearings
    text = b"\n".join(map(encode, reversed(bearings)))
    assert deliver(listener, len(bearings), "send", "-", input=text) == bearings
    assert not listener.poll(50)


def test_speed_paces_the_stream(listener):
    started = time.monotonic()
    deliver(listener, 2, "send", "-", "--speed", "10", input="time,bearing\n0,1\n4,2\n")
    assert time.monotonic() - started >= 0.4


def test_only_a_broker_is_spared_a_flood(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(pacing, "time", clock)

    def seconds(count, url, rate=None):
        started = clock.now
        assert len(list(pacing.within_broker_rate(range(count), url, rate))) == count
        return clock.now - started

    assert seconds(3000, "tcp://host:1") == seconds(1000, "mqtt://host/topic") == 0
    assert seconds(3000, "mqtts://host/topic") == pytest.approx(10, abs=0.01)
    assert seconds(102, "tcp://host:1", 50) == pytest.approx(2)


def test_simulate_sends_live(listener):
    arrived = deliver(listener, 10, "simulate", "stations", "--length", "5", "--speed", "100", "--send")
    assert arrived == stations(length=5).bearings


def test_nobody_listening_is_a_failure(tmp_path, monkeypatch):
    monkeypatch.setattr("tracker.service.transports.sender.PATIENCE_S", 0.2)
    result = CliRunner().invoke(main, ["send", "-", f"ipc://{tmp_path}/s"], input="time,bearing\n0,1\n")
    assert result.exit_code == 1 and "nothing answers" in result.stderr


def test_a_bad_url_is_bad_usage():
    result = CliRunner().invoke(main, ["send", "-", "pigeon://loft"], input="time,bearing\n0,1\n")
    assert result.exit_code == 2 and "pigeon" in result.stderr
