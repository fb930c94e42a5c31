"""A vendor's messages and poses in a cluster, on a real NATS server."""

import asyncio
import json
import os
import time

import pytest

if not os.environ.get("CI"):
    pytest.importorskip("nats")

import nats

from sim.benchmarks.cluster_servers import NatsServers, find_nats_server, free_ports
from tests.service.rig import Heard, send, small_config, until
from tracker.errors import ConfigError
from tracker.service.cluster.worker import Worker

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
                url, ("bearings", {"t": 9, "x": 100, "y": 0}), ("bearings.t0", {"t": 9, "heading_deg": 10})
            )
            await publish(url, *(("bearings", {"t": t, "x": 10 * t, "y": 0}) for t in (12, 15, 28)))
            await until(lambda: one.counters.poses + other.counters.poses == 5)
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
