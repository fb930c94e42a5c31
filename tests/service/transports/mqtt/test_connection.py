"""MQTT against a real mosquitto."""

import asyncio
import json
import random
import signal
import subprocess
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from sim.benchmarks.daemon_process import TrackerProcess, wait_for
from tests.service.rig import (
    Heard,
    MqttPeer,
    bearings,
    changed,
    config_file,
    journal_lines,
    keys,
    send,
    small_config,
    until,
)
from tracker.errors import ConfigError, RunError
from tracker.messages import encode
from tracker.service.daemon import Daemon
from tracker.service.journal.replay import journal_bearings, replay_journal
from tracker.service.transports.sender import open_sender


@pytest.mark.parametrize("version", ["3.1.1", "5"])
def test_bearings_in_and_estimates_out_with_a_session_that_outlasts_a_stop(broker, tmp_path, version):
    stream = [changed(bearing, track="a/#") for bearing in bearings(100)]
    config = small_config(mqtt={"version": version})
    options = {
        "listen": [f"{broker.url}/#"],
        "publish": [f"{broker.url}/out"],
        "journal": tmp_path / "journal",
    }

    async def run(messages, expected):
        async with Daemon(config, **options) as daemon:
            await until(lambda: daemon.health().ready)
            await asyncio.to_thread(send, f"{broker.url}/in/1", messages)
            await until(lambda: daemon.health().accepted == expected)
        return daemon.health().refused

    with MqttPeer(broker.port, "out/+") as peer, MqttPeer(broker.port, "tracker/status") as status:
        assert asyncio.run(run([b"junk"] * 30 + stream[:50], 50)) == {"not_json": 30}
        send(f"{broker.url}/in/2", stream[50:])
        assert asyncio.run(run([], 50)) == {}
        wait_for(lambda: len(peer.finals) == 100 and len(status.messages) == 4, "the finals", 30)
    assert {message.topic for message in peer.messages} == {"out/a%2F%23"}
    assert [message.payload for message in peer.finals] == list(
        map(encode, replay_journal(options["journal"]))
    )
    assert [message.payload for message in status.messages] == [b"online", b"offline"] * 2


def test_it_starts_without_the_broker_and_keeps_finals_for_it(new_broker):
    broker, stream = new_broker().start(), bearings(10)

    async def run():
        daemon = Daemon(small_config(), listen=[f"{broker.url}/in"], publish=[f"{broker.url}/out"])
        heard = Heard(daemon)
        async with daemon:
            for bearing in stream:
                await daemon.feed(bearing)
            await until(lambda: len(heard.finals) == 10)
            assert (daemon.health().ready, daemon.health().inputs) == (False, {f"{broker.url}/in": False})
            await asyncio.to_thread(broker.start)
            await until(lambda: daemon.health().ready and len(peer.finals) >= 10)

    with MqttPeer(broker.port, "out/+") as peer:
        broker.stop()
        asyncio.run(run())


def test_a_retained_bearing_is_used_when_it_is_published_and_never_as_the_brokers_copy(broker):
    old, live = map(encode, bearings(2))

    async def run():
        async with Daemon(small_config(), listen=[f"{broker.url}/in"]) as daemon:
            await until(lambda: daemon.health().refused and daemon.health().ready)
            peer.client.publish("in", live, qos=1, retain=True)
            await until(lambda: daemon.health().accepted)
            await asyncio.to_thread(lambda: (broker.stop(), broker.start()))
            await until(lambda: daemon.health().refused["retained"] == 2)
            assert daemon.health().accepted == 1

    with MqttPeer(broker.port, "none") as peer:
        peer.client.publish("in", old, qos=1, retain=True).wait_for_publish(30)
        asyncio.run(run())


def test_a_missing_or_locked_client_certificate_is_named(new_broker, certificate, tmp_path):
    cert, key = map(str, certificate)
    broker = new_broker(
        f"allow_anonymous true\nrequire_certificate true\ncafile {cert}\ncertfile {cert}\nkeyfile {key}"
    )
    url = broker.start().url.replace("mqtt:", "mqtts:") + "/in"
    locked = f"{tmp_path}/locked.pem"
    subprocess.run(
        ["openssl", "pkey", "-in", key, "-aes128", "-passout", "pass:word", "-out", locked], check=True
    )
    send(url, [], small_config(mqtt={"ca_file": cert, "cert_file": cert, "key_file": key}))
    with pytest.raises(RunError, match="certificate"):
        send(url, [], small_config(mqtt={"ca_file": cert}))
    with pytest.raises(ConfigError, match=r"mqtt\.key_file: .*locked\.pem: the key has a passphrase"):
        send(url, [], small_config(mqtt={"ca_file": cert, "cert_file": cert, "key_file": locked}))


def test_tls_and_passwords(new_broker, certificate, tmp_path, monkeypatch, caplog):
    subprocess.run(["mosquitto_passwd", "-c", "-b", tmp_path / "users", "me", "hunter2"], check=True)
    broker = new_broker(
        f"password_file {tmp_path}/users\ncertfile {certificate[0]}\nkeyfile {certificate[1]}"
    )
    url = broker.start().url.replace("mqtt:", "mqtts:") + "/in"
    (tmp_path / "password").write_text("hunter2\n")
    table = {"username": "me", "password_file": f"{tmp_path}/password"}
    config = small_config(mqtt=table | {"ca_file": str(certificate[0])})

    async def refused(config, cause):
        async with Daemon(config, listen=[url]) as daemon:
            await until(lambda: cause in caplog.text)
            assert not daemon.health().ready

    async def run():
        async with Daemon(config, listen=[url], journal=tmp_path / "journal") as daemon:
            await until(lambda: daemon.health().ready)
            await asyncio.to_thread(send, url, bearings(5), config)
            await until(lambda: daemon.health().accepted == 5)
        await refused(small_config(mqtt=table), "certificate verify failed")
        monkeypatch.setenv("TRACKER_MQTT_PASSWORD", "hunter3")
        await refused(config, "Not authorized")
        monkeypatch.delenv("TRACKER_MQTT_PASSWORD")
        (tmp_path / "password").write_text("hunter4")
        async with Daemon(config, listen=[url]) as daemon:
            await until(lambda: "Not authorized" in str(daemon.health().faults))
            (tmp_path / "password").write_text("hunter2")
            await until(lambda: daemon.health().ready)
        monkeypatch.setenv("TRACKER_MQTT_PASSWORD", "hunter3")

    asyncio.run(run())
    with pytest.raises(RunError, match="Not authorized"):
        send(url, [], config)
    assert "hunter" not in caplog.text + json.dumps(journal_lines(tmp_path / "journal"))


def test_20_kills_and_5_broker_restarts_lose_nothing_and_repeat_nothing(broker, tmp_path):
    generator, journal, sent = random.Random(5), tmp_path / "journal", []
    config = config_file(tmp_path, "[journal]\ncheckpoint_s = 0.1\ncheckpoint_mb = 0.5\nsegment_mb = 0.05")
    arguments = ["run", "--config", config, "--journal", journal]
    arguments += ["--listen", f"{broker.url}/in", "--publish", f"{broker.url}/out"]
    is_over = threading.Event()

    def sense():
        """Leaving the block waits until the broker has acknowledged all that was sent."""
        with open_sender(f"{broker.url}/in") as sender:
            for bearing in bearings(10_000, tracks=3):
                if is_over.wait(0.03):
                    return
                sender.send(bearing)
                sent.append(bearing)

    with MqttPeer(broker.port, "out/+") as peer, MqttPeer(broker.port, "tracker/status") as status:
        with ThreadPoolExecutor(1) as pool:
            try:
                for kill in range(20):
                    with TrackerProcess(*arguments, http=False) as daemon:
                        daemon.event("connected" if kill % 7 < 6 else "listening")
                        wait_for(lambda: status.messages, "the first subscription", 30)
                        sensing = pool.submit(sense) if kill == 0 else sensing  # noqa: F821
                        time.sleep(generator.uniform(0, 0.5))
                        if kill % 4 == 1:
                            broker.stop()
                            broker.start()
                            time.sleep(generator.uniform(0, 0.5))
                        assert daemon.stop(signal.SIGKILL) == -signal.SIGKILL
            finally:
                is_over.set()
            sensing.result()
        wait_for(lambda: status.messages[-1].payload == b"offline", "the last will", 30)
        with TrackerProcess(*arguments, http=False) as daemon:
            daemon.event("connected")
            wait_for(lambda: len(journal_lines(journal, "bearing")) >= len(sent), "every bearing", 60)
            assert daemon.stop() == 0
        replayed = list(replay_journal(journal))
        wait_for(lambda: len({m.payload for m in peer.finals}) >= len(replayed), "every final", 30)

    assert Counter(journal_bearings(journal)) == Counter(sent)
    assert not journal_lines(journal, "refused")
    assert {message.payload for message in peer.finals} == set(map(encode, replayed))
    assert keys(replayed) == keys(sent)
    assert {len(final.bearings) for final in replayed} == {1}
    assert len(journal_lines(journal, "open")) == 3
