"""A real NATS server that refuses things for a while."""

import asyncio
import os
import signal

import pytest

if not os.environ.get("CI"):
    pytest.importorskip("nats")

import nats

from sim.benchmarks.cluster_servers import NatsServers, find_nats_server, free_ports
from tests.service.rig import Heard, bearings, changed, keys, send, shows, small_config, until
from tracker.errors import RunError
from tracker.service.cluster.connection import BEARINGS, ROSTER_BUCKET, TRACKS_BUCKET
from tracker.service.cluster.worker import Watcher, Worker
from tracker.service.daemon import Daemon

HTTP = "127.0.0.1:0"
CONFIG = small_config(cluster={"partitions": 2})


@pytest.fixture(autouse=True)
def nats_server(missing_program):
    return find_nats_server() or missing_program("nats-server")


def reconfigure(servers, folder, old, new):
    path = folder / "n0.conf"
    path.write_text(path.read_text().replace(old, new))
    servers.processes[0].send_signal(signal.SIGHUP)


def user_with(permissions):
    return f"authorization {{ users: [{{ user: me, password: hunter2, permissions: {{ {permissions} }} }}] }}"


def test_a_worker_and_a_watcher_outlast_a_changed_password(tmp_path):
    (tmp_path / "password").write_text("hunter2")
    config = small_config(
        cluster={"partitions": 2, "username": "me", "password_file": f"{tmp_path}/password"}
    )
    stream = bearings(4)

    async def run(url):
        async with Worker(config, [url], http=HTTP) as worker, Watcher(config, [url]) as watcher:
            heard = Heard(watcher)
            for turn, (old, new) in enumerate([("hunter2", "hunter3"), ("hunter2", "hunter4")]):
                await shows(worker, "input", url, None)
                reconfigure(servers, tmp_path, old, new)
                await shows(worker, "input", url, "Authorization Violation")
                await until(lambda: not watcher.health().ready)
                if turn:
                    (tmp_path / "password").write_text(new)
                else:
                    reconfigure(servers, tmp_path, new, old)
                await until(lambda: worker.health().ready and watcher.health().ready)
                await asyncio.to_thread(send, url, stream[2 * turn : 2 * turn + 2], config)
                await until(lambda count=2 * turn + 2: len(keys(heard.finals)) == count)

    with NatsServers(tmp_path, settings="authorization { user: me, password: hunter2 }") as servers:
        asyncio.run(run(servers.urls[0]))


def test_denied_subjects_show_and_their_finals_wait(tmp_path):
    stream = bearings(3, tracks=2)
    denials = (
        'publish: { deny: ["estimates.target2", "bearings.barred"] }, subscribe: { deny: ["estimates.*"] }'
    )

    async def run(name):
        url = name.replace("//", "//me:hunter2@")
        async with Worker(CONFIG, [url], http=HTTP) as worker, Watcher(CONFIG, [url], http=HTTP) as watcher:
            heard = Heard(watcher)
            await shows(watcher, "input", name, 'subscription to "estimates.*"')
            reconfigure(servers, tmp_path, '"estimates.*"', '"nothing"')
            await until(lambda: worker.health().ready and watcher.health().ready)
            with pytest.raises(RunError, match=r'publish to "bearings\.barred"'):
                await asyncio.to_thread(send, url, [changed(stream[0], track="barred")])
            await asyncio.to_thread(send, url, stream)
            await shows(worker, "output", "estimates.*", 'publish to "estimates.target2"')
            await until(lambda: len(keys(heard.finals)) == 3)
            reconfigure(servers, tmp_path, '"estimates.target2"', '"nothing"')
            await until(lambda: keys(heard.finals) == keys(stream))
            await shows(worker, "output", "estimates.*", None)

    with NatsServers(tmp_path, settings=user_with(denials)) as servers:
        asyncio.run(run(servers.urls[0]))


def test_an_estimate_above_max_payload_is_dropped_alone(tmp_path):
    stream = bearings(3)
    crowd = [changed(stream[0], track="船" * 256, sensor=f"{number}" + "船" * 250) for number in range(4)]

    async def run(url):
        config = small_config(cluster={"partitions": 1, "checkpoint_s": 1e6})
        async with Worker(config, [url], http=HTTP) as worker, Watcher(config, [url]) as watcher:
            heard = Heard(watcher)
            await until(lambda: worker.health().ready and watcher.health().ready)
            await asyncio.to_thread(send, url, crowd + stream)
            await shows(worker, "output", "estimates.*", "max_payload of 4,000 bytes")
            await until(lambda: keys(stream) <= keys(heard.finals))

    with NatsServers(tmp_path, settings="max_payload: 4000") as servers:
        asyncio.run(run(servers.urls[0]))


def test_bearings_on_a_bare_or_a_longer_topic_reach_their_tracks_in_order(tmp_path):
    address, stream = f"127.0.0.1:{free_ports(1)[0]}", bearings(20, tracks=3)

    async def run(url):
        async with (
            Worker(CONFIG, [url]) as one,
            Worker(CONFIG, [url]) as two,
            Watcher(CONFIG, [url]) as watcher,
        ):
            heard, workers = Heard(watcher), (one, two)
            await until(lambda: watcher.health().ready and all(len(w.partitions) == 1 for w in workers))
            await asyncio.to_thread(send, f"mqtt://{address}/bearings", [b"junk", *stream])
            await asyncio.to_thread(send, f"mqtt://{address}/bearings/boat/pier", bearings(2))
            wanted = keys(stream) | keys(changed(bearing, track="boat") for bearing in bearings(2))
            await until(lambda: keys(heard.finals) == wanted)
            assert one.counters.refused + two.counters.refused == {"not_json": 1}
            assert one.counters.late + two.counters.late == 0

    with NatsServers(tmp_path, settings=f'mqtt {{ listen: "{address}" }}') as servers:
        asyncio.run(run(servers.urls[0]))


def test_a_worker_makes_its_stores_again_on_a_server_that_lost_them(tmp_path):
    async def run(url):
        async with Worker(CONFIG, [url]) as worker:
            await until(lambda: worker.health().ready)
            before, client = worker.partitions[0], await nats.connect(url)
            for name in (BEARINGS, f"KV_{TRACKS_BUCKET}", f"KV_{ROSTER_BUCKET}"):
                await client.jetstream().delete_stream(name)
            await client.close()
            await until(lambda: worker.partitions.get(0, before) is not before)
            await asyncio.to_thread(send, url, bearings(3))
            await until(lambda: worker.health().accepted == 3)

    with NatsServers(tmp_path) as servers:
        asyncio.run(run(servers.urls[0]))


def test_a_refused_mqtt_subscription_spares_the_others_and_is_asked_for_again(tmp_path):
    """mosquitto's access list grants every subscription and then delivers nothing, so this needs NATS."""
    address = f"127.0.0.1:{free_ports(1)[0]}"
    barred, free = (f"mqtt://me:hunter2@{address}/{topic}" for topic in ("barred", "free"))

    async def run():
        async with Daemon(small_config(), listen=[barred, free], http=HTTP) as daemon:
            await shows(daemon, "input", f"mqtt://{address}/barred", "refuses the subscription")
            await until(lambda: daemon.health().inputs[f"mqtt://{address}/free"])
            await asyncio.to_thread(send, free, bearings(1))
            await until(lambda: daemon.health().accepted)
            reconfigure(servers, tmp_path, '"barred"', '"nothing"')
            await shows(daemon, "input", f"mqtt://{address}/barred", None)

    # nats-server 2.15 crashes on a reload if an MQTT user's permissions have no `publish`.
    settings = user_with('publish: ">", subscribe: { deny: ["barred"] }')
    settings += f'\nmqtt {{ listen: "{address}" }}'
    with NatsServers(tmp_path, settings=settings) as servers:
        asyncio.run(run())


def test_a_worker_refuses_a_server_too_old_to_partition_and_creates_nothing_on_it():
    heard = []

    async def old_server(reader, writer):
        writer.write(b'INFO {"version": "2.9.10", "max_payload": 1048576, "headers": true}\r\n')
        async for line in reader:
            heard.append(line)
            writer.write(b"PONG\r\n" * line.startswith(b"PING"))
        writer.close()

    async def run():
        async with await asyncio.start_server(old_server, "127.0.0.1", 0) as server:
            url = f"nats://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            async with Worker(CONFIG, [url]) as worker:
                await asyncio.wait_for(worker.wait(), 20)

    with pytest.raises(RunError, match=r"is nats-server 2\.9\.10; a worker needs 2\.10 or later"):
        asyncio.run(run())
    assert not [line for line in heard if b"STREAM.CREATE" in line]


@pytest.mark.parametrize(("version", "is_chosen"), [("2.10.27", True), ("2.9.10", False)])
def test_the_systems_server_is_chosen_where_it_is_new_enough(tmp_path, monkeypatch, version, is_chosen):
    program = tmp_path / "nats-server"
    program.write_text(f"#!/bin/sh\necho nats-server: v{version}\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert (find_nats_server() == str(program)) == is_chosen
