"""A vendor's messages and poses in a cluster, on a real NATS server."""

import asyncio
import contextlib
import json
import os
import signal
import time

import msgspec
import pytest

if not os.environ.get("CI"):
    pytest.importorskip("nats")

import nats

from sim.benchmarks.cluster_servers import NatsServers, find_nats_server, free_ports
from sim.benchmarks.daemon_process import TrackerProcess, wait_for
from tests.service.rig import Heard, config_file, keys, send, small_config, until
from tracker.errors import ConfigError
from tracker.messages import Estimate
from tracker.service.cluster.worker import Worker
from tracker.service.daemon import Daemon

CLUSTER = {"partitions": 4}
TRACKS = [f"t{number}" for number in range(6)]


@pytest.fixture(autouse=True)
def nats_server(missing_program):
    return find_nats_server() or missing_program("nats-server")


async def publish(url, *messages):
    client = await nats.connect(url)
    for subject, fields in messages:
        await client.jetstream().publish(subject, json.dumps(fields).encode())
    await client.close()


def sighted(finals):
    return {
        (each.track, each.time, each.bearings[0].x, round(each.bearings[0].bearing_deg)) for each in finals
    }


def test_poses_reach_every_worker_and_a_backlog_finds_those_of_its_own_time(tmp_path):
    config = small_config(cluster=CLUSTER, input={"columns": {"bearing_deg": "df.to"}, "zero": "east"})

    def bearings(time):
        return [(f"bearings.{track}", {"t": time, "df": {"to": 5}}) for track in TRACKS]

    async def run(url):
        async with Worker(config, [url]) as one, Worker(config, [url]) as other:
            heard = Heard(one), Heard(other)
            await until(lambda: len(one.partitions) == len(other.partitions) == 2)
            await publish(
                url,
                ("bearings", {"t": 9, "x": 100, "y": 0}),
                *(("bearings.t0", {"t": t, "heading_deg": 10}) for t in (8, 9)),
            )
            await publish(url, *(("bearings", {"t": t, "x": 10 * t, "y": 0}) for t in (12, 15, 28)))
            await until(lambda: one.counters.poses + other.counters.poses == 6)
            await publish(url, *bearings(11))
            await until(
                lambda: all(each.finals for each in heard) and sum(len(each.finals) for each in heard) == 6
            )
        assert sighted(heard[0].finals + heard[1].finals) == {(track, 11, 100, 105) for track in TRACKS}
        await publish(url, *bearings(14), *bearings(19.5))
        async with Worker(config, [url]) as successor:
            later = Heard(successor)
            await until(lambda: len(later.finals) == 6 and successor.health().refused == {"stale_pose": 6})
        assert sighted(later.finals) == {(track, 14, 120, 105) for track in TRACKS}

    with NatsServers(tmp_path) as servers:
        asyncio.run(run(servers.urls[0]))


def drive(seconds, pose_subject, suffix="", only_headings=False):
    """A car turns 7 degrees a second, and hears every track. Its compass starts late, and fails for 15 s."""
    for second in seconds:
        head, place = {"time": second, "sensor": "car"}, {"sensor_x": 5.0 * second, "sensor_y": 0.0}
        heading = {} if second < 3 or 40 <= second < 55 else {"heading_deg": 7.0 * second % 360}
        if heading or not only_headings:
            yield pose_subject, head | heading | ({} if only_headings else place)
        for track in TRACKS:
            bearing = {"track": track, "bearing_deg": 30.0} | (place if only_headings else {})
            yield f"bearings.{track}{suffix}", head | bearing


def by_one_daemon(messages):
    async def run():
        async with Daemon(small_config(), listen=["lines+tcp://127.0.0.1:0"]) as daemon:
            heard = Heard(daemon)
            await asyncio.to_thread(send, daemon.addresses[0], [json.dumps(m).encode() for _, m in messages])
            await until(lambda: daemon.counters.received == len(messages))
        assert daemon.health().refused == {"stale_pose": 5 * len(TRACKS)}
        return sighted(heard.finals)

    return asyncio.run(run())


@pytest.mark.parametrize(
    ("pose_subject", "suffix", "only_headings"),
    [
        ("bearings.gps", "", False),
        ("bearings.gps", "", True),
        ("bearings.gps", ".car", True),
        ("bearings.car.pose", "", True),
    ],
)
def test_a_backlog_of_five_minutes_gives_the_bearings_of_one_daemon(
    tmp_path, pose_subject, suffix, only_headings
):
    config, messages = (
        small_config(cluster=CLUSTER),
        list(drive(range(300), pose_subject, suffix, only_headings)),
    )

    async def run(url):
        async with Worker(config, [url]) as first:
            await until(lambda: first.health().ready)
        await publish(url, *messages)
        one, other = Worker(config, [url]), Worker(config, [url])
        heard = Heard(one), Heard(other)
        async with one, other:
            counts = one.counters, other.counters
            await until(
                lambda: sum(each.accepted + each.refused.total() for each in counts) >= 300 * len(TRACKS), 180
            )
        return sighted(heard[0].finals + heard[1].finals)

    with NatsServers(tmp_path) as servers:
        assert asyncio.run(run(servers.urls[0])) == by_one_daemon(messages)


@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_kill_of_the_worker_that_reads_poses_bends_no_bearing(tmp_path, is_sorted):
    config = config_file(tmp_path, "[cluster]\npartitions = 4\nlease_s = 4")
    messages, finals = list(drive(range(60), "bearings.car.pose" if is_sorted else "bearings.gps")), []
    early = [each for each in messages if each[1]["time"] < 20]

    async def run(url, workers):
        async def hear(message):
            if (estimate := msgspec.json.decode(message.data, type=Estimate)).final:
                finals.append(estimate)

        client = await nats.connect(url)
        await client.subscribe("estimates.*", cb=hear)
        await client.flush()
        await publish(url, *early)
        await until(lambda: len(keys(finals)) == 20 * len(TRACKS))
        # Only the worker that owns a subject counts its poses. The sorter's may be killed with one in hand.
        reader = max(workers, key=lambda worker: worker.metrics()["tracker_poses_total"])
        reader.stop(signal.SIGKILL)
        await publish(url, *messages[len(early) :])
        await until(lambda: {(track, 59) for track in TRACKS} <= keys(finals), 180)
        await client.close()

    with NatsServers(tmp_path) as servers, contextlib.ExitStack() as stack:
        arguments = "worker", "--nats", servers.urls[0], "--config", config, "--threads", 1
        workers = [stack.enter_context(TrackerProcess(*arguments)) for _ in range(2)]
        wait_for(lambda: [each.metrics()["tracker_partitions"] for each in workers] == [2, 2], "even shares")
        asyncio.run(run(servers.urls[0], workers))
    assert sighted(finals) == by_one_daemon(messages)


def test_an_mqtt_topic_names_anchor_and_tag_and_the_time_is_that_of_storing(tmp_path):
    address, sensors = f"127.0.0.1:{free_ports(1)[0]}", {"a.1": {"x": 7, "y": 0}}
    topics = ["site.1/{track}/from/{sensor}", "bearings/{sensor}/{track}"]
    config = small_config(cluster=CLUSTER, sensors=sensors, input={"topic": topics, "arrival_time": True})

    async def run(url):
        for first in (small_config(cluster=CLUSTER), config):  # The second adds its topic to the stream.
            async with Worker(first, [url]) as worker:
                await until(lambda: worker.health().ready)
        before = time.time()
        await publish(url, ("bearings.a//1.u", {"azimuth": 30}), ("bearings.v", {"az": 20, "anchor": "a.1"}))
        stored = time.time()
        async with Worker(config, [url]) as worker:
            heard = Heard(worker)
            await until(lambda: worker.health().ready)
            topic = f"mqtt://{address}/site.1/t.7/from/a.1"
            await asyncio.to_thread(send, topic, [b'{"azimuth": -40.0}'])
            await until(lambda: len(heard.finals) == 3)
        assert {(track, x, angle) for track, _, x, angle in sighted(heard.finals)} == {
            ("u", 7, 30),
            ("v", 7, 20),
            ("t.7", 7, 320),
        }
        assert all(before - 1e-3 <= each.time <= stored for each in heard.finals if each.track != "t.7")

    with NatsServers(tmp_path, settings=f'mqtt {{ listen: "{address}" }}') as servers:
        asyncio.run(run(servers.urls[0]))


@pytest.mark.parametrize("topic", ["{track}/a", "bearings/{sensor}", "estimates/{track}"])
def test_a_topic_that_a_cluster_cannot_take_is_refused(topic):
    worker = Worker(small_config(input={"topic": topic}), [f"nats://127.0.0.1:{free_ports(1)[0]}"])
    with pytest.raises(ConfigError, match="a cluster cannot take"):
        asyncio.run(worker.start())
