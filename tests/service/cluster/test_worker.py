"""Workers as processes, against real NATS servers on loopback."""

import asyncio
import contextlib
import json
import os
import signal
import subprocess
import threading
import time
from collections import Counter

import msgspec
import pytest

if not os.environ.get("CI"):
    pytest.importorskip("nats")

import nats

from sim.benchmarks.cluster_servers import NatsServers, find_nats_server, free_ports, is_listening
from sim.benchmarks.daemon_process import TrackerProcess, wait_for
from tests.service.rig import Heard, MqttPeer, bearings, changed, config_file, keys, send, small_config, until
from tracker.config import shipped_configs
from tracker.errors import ConfigError, RunError
from tracker.messages import encode
from tracker.service.cluster.connection import PASSING_ERRORS, TRACKS_BUCKET, Bucket
from tracker.service.cluster.partition import Saved
from tracker.service.cluster.worker import Watcher, Worker
from tracker.service.daemon import Daemon
from tracker.service.scheduling.guarded_track import GuardedTrack


@pytest.fixture(autouse=True)
def nats_server(missing_program):
    return find_nats_server() or missing_program("nats-server")


async def saved_tracks(url):
    client = await nats.connect(url)
    bucket = Bucket(client.jetstream(), TRACKS_BUCKET)
    for _ in range(30):
        with contextlib.suppress(*PASSING_ERRORS):  # The bucket may be electing a leader.
            values = [(await bucket.get(key))[0] for key in await bucket.keys(">")]
            break
    await client.close()
    states = (msgspec.msgpack.decode(value, type=Saved).state for value in values)
    return {
        guarded.name: guarded for guarded in (GuardedTrack.restore(state, small_config()) for state in states)
    }


class Traffic:
    """A sensor that sends 200 tracks' bearings without pause, and a subscriber, on one server."""

    def __init__(self, url):
        self.sent, self.finals, self.newest, self.counts = [], set(), {}, set()
        self.is_sending = self.is_listening = True
        self.has_sent_all = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run(url)), daemon=True)
        self._thread.start()

    async def _run(self, url):
        async def hear(message):
            estimate = json.loads(message.data)
            self.newest[estimate["track"]] = estimate["time"]
            self.counts.add(len(estimate["bearings"]))
            if estimate["final"]:
                self.finals.add((estimate["track"], estimate["time"]))

        client = await nats.connect(url)
        await client.subscribe("estimates.*", cb=hear)
        for bearing in bearings(300, tracks=200, arrivals="regular", rate=0.5):
            while self.is_sending:
                with contextlib.suppress(*PASSING_ERRORS):
                    await client.jetstream().publish(f"bearings.{bearing.track}", encode(bearing), timeout=1)
                    self.sent.append(bearing)
                    break
                await asyncio.sleep(0.1)
            await asyncio.sleep(0.008 * self.is_sending)
        self.has_sent_all.set()
        await until(lambda: not self.is_listening, 600)
        await client.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.is_sending = self.is_listening = False
        self._thread.join()

    def wait_for_every_track(self):
        """The seconds until every track has published for a bearing that is yet to be sent."""
        started, last = time.monotonic(), {bearing.track: bearing.time for bearing in list(self.sent)}
        wait_for(
            lambda: sum(t > last.get(name, -1) for name, t in list(self.newest.items())) == 200, "every track"
        )
        return round(time.monotonic() - started, 1)

    def wait_for_every_final(self):
        sent = keys(list(self.sent))
        wait_for(lambda: sent <= self.finals, "every final")


def shares(*workers):
    return sorted(worker.metrics()["tracker_partitions"] for worker in workers)


def test_no_bearing_is_lost_or_repeated_through_a_join_a_kill_a_pause_and_a_lost_server(tmp_path):
    config = config_file(tmp_path, "[cluster]\ncheckpoint_s = 1\ncheckpoint_particles = 64")
    with contextlib.ExitStack() as stack:
        servers = stack.enter_context(NatsServers(tmp_path, 3))

        def start():
            arguments = ("worker", "--nats", ",".join(servers.urls), "--config", config, "--threads", 1)
            return stack.enter_context(TrackerProcess(*arguments))

        killed, paused = start(), start()
        wait_for(lambda: shares(killed, paused) == [16, 16], "even shares")
        traffic = stack.enter_context(Traffic(servers.urls[0]))
        traffic.wait_for_every_track()

        steady = start()
        wait_for(lambda: shares(killed, paused, steady) == [10, 11, 11], "a share for the third")
        seconds = {"join": traffic.wait_for_every_track()}

        killed.stop(signal.SIGKILL)
        seconds["kill"] = traffic.wait_for_every_track()
        wait_for(lambda: shares(paused, steady) == [16, 16], "even shares")

        paused.process.send_signal(signal.SIGSTOP)
        seconds["pause"] = traffic.wait_for_every_track()
        assert shares(steady) == [32]
        paused.process.send_signal(signal.SIGCONT)
        paused.event("lease_lost")
        wait_for(lambda: shares(paused, steady) == [16, 16], "the paused worker to rejoin")
        traffic.wait_for_every_final()

        # Estimates on their way through a server die with it, so from here the checkpoints are the witness.
        lost_port = int(steady.event("connected")["url"].rpartition(":")[2])
        servers.processes[servers.ports.index(lost_port) or 1].kill()
        seconds["server"] = traffic.wait_for_every_track()
        traffic.is_sending = False
        assert traffic.has_sent_all.wait(60)
        wait_for(lambda: keys(traffic.sent[-200:]) <= traffic.finals, "the last finals")
        assert (paused.stop(), steady.stop()) == (0, 0)
        saved = asyncio.run(saved_tracks(servers.urls[0]))

    print("seconds until every track had published again:", seconds)
    assert {name: guarded.used for name, guarded in saved.items()} == Counter(b.track for b in traffic.sent)
    assert traffic.counts == {1}


def test_a_worker_that_lost_its_partition_cannot_overwrite_the_new_owner(tmp_path):
    config, stream = (
        small_config(cluster={"partitions": 1, "lease_s": 1.0, "checkpoint_s": 1e6}),
        bearings(20),
    )

    async def run(url):
        async with Worker(config, [url]) as old:
            await until(lambda: old.partitions)
            await asyncio.to_thread(send, url, stream[:5])
            await until(lambda: old.health().accepted == 5 and not old.output.backlog)
            old._membership.cancel()  # As in a pause: it renews nothing, and learns nothing.
            async with Worker(config, [url]) as new:
                await until(lambda: new.partitions)
                await asyncio.to_thread(send, url, stream[5:])
                await until(lambda: new.health().accepted == 20)
            old.output.discard()
            old.output.backlog = 0
            old.partitions[0].leaving.set()
            await until(
                old._renewal_requested.is_set
            )  # It tried to save, was refused, and asks for a renewal.
            assert not old.partitions[0].is_handed_over
        return await saved_tracks(url)

    with NatsServers(tmp_path) as servers:
        assert asyncio.run(run(servers.urls[0]))["default"].used == 20


def test_mqtt_sensors_reach_a_cluster_of_the_shipped_config_and_a_watcher_sees_it(tmp_path, nats_server):
    ports, processes = free_ports(9), []
    text = (shipped_configs()["paper"].parent / "nats-server.conf").read_text()
    for usual, port in zip((6222, 6223, 6224), ports[6:], strict=True):
        text = text.replace(f":{usual}", f":{port}")
    (tmp_path / "server.conf").write_text(text)
    url, stream = f"nats://127.0.0.1:{ports[0]}", bearings(10)

    async def run():
        async with Worker(small_config(), [url]) as worker, Watcher(small_config(), [url]) as watcher:
            heard = Heard(watcher)
            await until(lambda: worker.health().ready and watcher.health().ready)
            with await asyncio.to_thread(MqttPeer, ports[5], "estimates/boat") as peer:
                await asyncio.to_thread(
                    send, f"mqtt://127.0.0.1:{ports[4]}/bearings/boat", [b"junk", *stream]
                )
                await until(lambda: len(heard.finals) == len(peer.finals) == 10)
            assert worker.health().refused == {"not_json": 1}
            with pytest.raises(ConfigError, match=r"cluster\.partitions is 8"):
                async with Worker(small_config(cluster={"partitions": 8}), [url]) as odd:
                    await odd.wait()
        return heard.finals

    try:
        for index in range(3):
            values = dict(zip(("PORT", "MQTT_PORT", "ROUTE_PORT"), map(str, ports[index::3]), strict=True))
            env = os.environ | values | {"NAME": f"n{index}", "STORE": f"nats/n{index}"}
            command = [nats_server, "-c", "server.conf", "-l", f"n{index}.log"]
            processes.append(subprocess.Popen(command, env=env, cwd=tmp_path))
        wait_for(lambda: all(map(is_listening, ports[:6])), "the servers", 30)
        assert keys(asyncio.run(run())) == keys(changed(bearing, track="boat") for bearing in stream)
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_tls_and_passwords_and_an_expired_track_leaves_no_checkpoint(
    tmp_path, certificate, monkeypatch, caplog
):
    settings = f'tls {{ cert_file: "{certificate[0]}", key_file: "{certificate[1]}" }}\n'
    settings += "authorization { user: me, password: hunter2 }"
    table = {"username": "me", "checkpoint_s": 0.1, "lease_s": 3.0, "partitions": 2}
    config = small_config(cluster=table | {"ca_file": str(certificate[0])}, limits={"expire_s": 2.0})
    monkeypatch.setenv("TRACKER_NATS_PASSWORD", "hunter2")

    async def refused(config, url, cause):
        with pytest.raises(RunError, match=cause):
            async with Worker(config, [url]) as worker:
                await worker.wait()

    async def run(url):
        async with Worker(config, [url]) as worker:
            await until(lambda: worker.health().ready)
            await asyncio.to_thread(send, url, [changed(b, track="a.b/#") for b in bearings(5)], config)
            bucket = Bucket(worker.connection.jetstream, TRACKS_BUCKET)
            async with asyncio.timeout(60):
                for count in (1, 0):
                    while len(await bucket.keys(">")) != count:
                        await asyncio.sleep(0.05)
            assert (worker.health().accepted, worker.health().tracks) == (5, 0)
        await refused(small_config(cluster=table), url, "certificate verify failed")
        monkeypatch.setenv("TRACKER_NATS_PASSWORD", "hunter3")
        await refused(config, url, "Authorization Violation")

    with NatsServers(tmp_path, settings=settings) as servers:
        asyncio.run(run(servers.urls[0].replace("nats:", "tls:")))
    assert "hunter" not in caplog.text
    assert "eof_received" not in caplog.text


def test_the_daemon_falls_back_to_mqtt_3_1_1_which_is_all_that_this_server_speaks(tmp_path):
    url = f"127.0.0.1:{free_ports(1)[0]}"

    async def run():
        async with Daemon(small_config(), listen=[f"mqtt://{url}/in"]) as daemon:
            await until(lambda: daemon.health().ready)
            await asyncio.to_thread(send, f"mqtt://{url}/in", bearings(5))
            await until(lambda: daemon.health().accepted == 5)

    with NatsServers(tmp_path, settings=f'mqtt {{ listen: "{url}" }}'):
        asyncio.run(run())


def test_a_server_without_tls_is_refused_when_tls_was_asked_for(tmp_path):
    async def run(url):
        async with Worker(small_config(), [url]) as worker:
            await asyncio.wait_for(worker.wait(), 20)

    with NatsServers(tmp_path) as servers, pytest.raises(RunError, match="secure connection not available"):
        asyncio.run(run(servers.urls[0].replace("nats:", "tls:")))
