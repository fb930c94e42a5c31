"""A real mosquitto that limits or refuses what it is sent."""

import asyncio
import json

import pytest

from tests.service.rig import (
    Heard,
    MqttPeer,
    bearings,
    changed,
    keys,
    monitored,
    send,
    shows,
    small_config,
    until,
)
from tracker.errors import RunError
from tracker.messages import encode
from tracker.service.daemon import Daemon
from tracker.views.dashboard import dashboard

HTTP = "127.0.0.1:0"


def heard_by(peer):
    return [(final["track"], final["time"]) for final in (json.loads(m.payload) for m in peer.finals)]


@pytest.fixture
def guarded(new_broker, tmp_path):
    """A broker that takes `out/target1` alone, and the way to make it take everything."""
    (tmp_path / "acl").write_text("topic read #\ntopic write out/target1\n")
    broker = new_broker(f"allow_anonymous true\nacl_file {tmp_path}/acl").start()

    def allow():
        (tmp_path / "acl").write_text("topic readwrite #\n")
        broker.reload()

    return broker, allow


def test_a_refused_track_waits_in_order_while_the_others_go_on(guarded, caplog):
    (broker, allow), stream = guarded, bearings(10, tracks=2)
    url = f"{broker.url}/out"

    async def run():
        daemon = Daemon(small_config(), publish=[url], http=HTTP)
        heard = Heard(daemon)
        async with daemon:
            for bearing in stream:
                await daemon.feed(bearing)
            await shows(daemon, "output", url, "out/target2: Not authorized")
            await until(lambda: len(peer.finals) == 10 and len(heard.finals) == 20)
            allow()
            await shows(daemon, "output", url, None)
            await until(lambda: len(peer.finals) == 20 and daemon.outputs[0].owed == 0)

    with MqttPeer(broker.port, "out/+") as peer:
        asyncio.run(run())
    assert heard_by(peer) == sorted(keys(stream))
    assert "refuses the status on tracker/status" in caplog.text


def test_the_journal_keeps_refused_finals_for_the_next_start(guarded, tmp_path):
    (broker, allow), stream = guarded, bearings(5, tracks=2)

    async def run(stream, count):
        async with Daemon(small_config(), publish=[f"{broker.url}/out"], journal=tmp_path / "j") as daemon:
            for bearing in stream:
                await daemon.feed(bearing)
            await until(lambda: len(set(heard_by(peer))) == count)

    with MqttPeer(broker.port, "out/+") as peer:
        asyncio.run(run(stream, 5))
        allow()
        asyncio.run(run([], 10))


def test_send_says_when_the_broker_refuses_discards_or_cannot_take_a_bearing(guarded, new_broker):
    broker, _ = guarded
    with pytest.raises(RunError, match="refused a bearing: Not authorized"):
        send(f"{broker.url}/in", bearings(1))
    with pytest.raises(RunError, match=r"nothing subscribed .* discarded 3"):
        send(f"{broker.url}/out/target1", bearings(3))
    small = new_broker("allow_anonymous true\nmax_packet_size 60").start()
    with pytest.raises(RunError, match="packet limit of 60 bytes"):
        send(f"{small.url}/in", bearings(1))


@pytest.mark.parametrize(
    ("limit", "version"),
    [("max_packet_size", "5"), ("max_packet_size", "3.1.1"), ("message_size_limit", "5")],
)
def test_an_estimate_above_the_packet_limit_is_dropped_alone(new_broker, limit, version):
    broker, stream = new_broker(f"allow_anonymous true\n{limit} 2200").start(), bearings(6)
    url = f"{broker.url}/out"
    huge = changed(stream[0], track="big", sensor="🚢" * 256, seq=None)

    async def run():
        async with Daemon(small_config(mqtt={"version": version}), publish=[url], http=HTTP) as daemon:
            for bearing in [huge, *stream]:
                await daemon.feed(bearing)
            await until(lambda: set(heard_by(peer)) == keys(stream) and daemon.outputs[0].dropped == 1)
            await shows(daemon, "output", url, "packet limit")
            assert daemon.outputs[0].owed == 0
            await daemon.feed(changed(stream[1], track=huge.track, seq=None, sensor="a"))
            await shows(daemon, "output", url, None)

    with MqttPeer(broker.port, "out/+") as peer:
        asyncio.run(run())


@pytest.mark.parametrize("version", ["5", "3.1.1"])
@pytest.mark.parametrize("lack", ["retain_available false", "max_qos 0", "retain_available false\nmax_qos 0"])
def test_a_broker_without_retain_or_qos_1_is_joined(new_broker, lack, version, caplog):
    broker, stream = new_broker(f"allow_anonymous true\n{lack}").start(), bearings(5)
    config = small_config(mqtt={"version": version})

    async def run():
        async with Daemon(config, listen=[f"{broker.url}/in"], publish=[f"{broker.url}/out"]) as daemon:
            await until(lambda: not daemon.health().faults)
            await asyncio.to_thread(send, f"{broker.url}/in", stream)
            await until(lambda: set(heard_by(peer)) == keys(stream))

    with MqttPeer(broker.port, "out/+") as peer:
        asyncio.run(run())
    assert ("offers only QoS 0, so a lost" in caplog.text) == ("max_qos" in lack)


def test_no_more_is_in_flight_than_the_brokers_receive_maximum(new_broker):
    """mosquitto states the limit but answers too fast to show an excess, so a relay delays and counts."""
    broker, stream = new_broker("allow_anonymous true\nmax_inflight_messages 3").start(), bearings(30)
    peaks = []

    async def relay(reader, writer):
        from_broker, to_broker = await asyncio.open_connection("127.0.0.1", broker.port)
        in_flight = 0

        async def pass_on(source, sink, kind, step):
            nonlocal in_flight
            while packet := await source.read(1):
                size = shift = 0
                while shift == 0 or packet[-1] & 128:
                    packet += await source.readexactly(1)
                    size, shift = size | (packet[-1] & 127) << shift, shift + 7
                packet += await source.readexactly(size)
                if packet[0] >> 4 == kind:
                    await asyncio.sleep(0.005 * (step < 0))
                    in_flight += step
                    peaks.append(in_flight)
                sink.write(packet)
            sink.close()

        await asyncio.gather(pass_on(reader, to_broker, 3, 1), pass_on(from_broker, writer, 4, -1))

    async def run():
        server = await asyncio.start_server(relay, "127.0.0.1", 0)
        url = f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        await asyncio.to_thread(send, f"{url}/out/sent", map(encode, stream))
        async with Daemon(small_config(), publish=[f"{url}/out"]) as daemon:
            for bearing in stream:
                await daemon.feed(bearing)
            await until(lambda: len(peer.finals) == 30)
        server.close()

    with MqttPeer(broker.port, "out/+") as peer:
        asyncio.run(run())
    assert max(peaks) == 3


def test_healthz_gives_the_causes_only_to_those_who_may_read_the_dashboard(new_broker, monkeypatch):
    monkeypatch.setenv("TRACKER_HTTP_TOKEN", "sesame-sesame-sesame")
    config, url = small_config(), f"{new_broker().url}/out"

    async def run():
        async with Daemon(config, publish=[url], http=HTTP, extend_app=dashboard(config, HTTP)) as daemon:
            await until(lambda: "refused" in str(daemon.health().faults))
            assert (await monitored(daemon))[:2] == (503, {"status": "degraded"})
            _, body, _ = await monitored(daemon, {"Authorization": "Bearer sesame-sesame-sesame"})
            assert body["faults"] == daemon.health().faults

    asyncio.run(run())
