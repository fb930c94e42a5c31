"""Workers share one site, through a real NATS server on loopback."""

import asyncio
import contextlib
import json

import pytest

from sim.benchmarks.cluster_servers import NatsServers
from tests.network import network, network_config
from tests.service.cluster.test_worker import nats_server  # noqa: F401
from tests.service.rig import Heard, send, until
from tests.service.test_site import bias
from tracker.service.cluster.worker import Watcher, Worker

TABLES = {"cluster": {"partitions": 4}}


def test_one_worker_solves_for_all_and_the_site_outlasts_them(tmp_path):
    config = network_config(**TABLES)

    async def run(url):
        async with contextlib.AsyncExitStack() as stack:
            workers = [
                await stack.enter_async_context(Worker(config, [url], events=str(tmp_path / name)))
                for name in "ab"
            ]
            watcher = await stack.enter_async_context(Watcher(config, [url]))
            await until(lambda: [len(each.partitions) for each in workers] == [2, 2])
            heard = list(map(Heard, workers))
            await asyncio.to_thread(send, url, network(100, tracks=4, turned={"ne": 12}))
            await until(lambda: all(map(bias, [*workers, watcher])), 300)
            await until(
                lambda: workers[0].scheduler.site == workers[1].scheduler.site == watcher.scheduler.site
            )
            await asyncio.to_thread(send, url, network(2, tracks=4, turned={"ne": 12}, start=100))
            await until(lambda: all(own and own[-1].time == 101.75 for own in heard), 300)
            for own in heard:
                assert own[-1].learned.sensors["ne"].bias_deg == pytest.approx(12, abs=1)
            assert [each.site.solutions > 0 for each in workers] == [0 in each.partitions for each in workers]
        async with Worker(config, [url]) as successor:
            await until(lambda: successor.partitions)
            assert bias(successor) == pytest.approx(12, abs=1)
        async with Worker(network_config({"ne": {"bias_deg": 12.0}}, **TABLES), [url]) as stated:
            await until(lambda: stated.partitions)
            assert bias(stated) == 0

    with NatsServers(tmp_path) as servers:
        asyncio.run(run(servers.urls[0]))
    events = [list(map(json.loads, (tmp_path / name).read_text().splitlines())) for name in "ab"]
    for own in events:
        assert {each["sensor"] for each in own if each["event"] == "sensor_corrected"} == {"ne"}
    started = [each["track"] for own in events for each in own if each["event"] == "track_started"]
    assert sorted(started) == ["t0", "t1", "t2", "t3"]


def test_a_sensor_that_only_another_worker_hears_is_known(tmp_path):
    config = network_config(**TABLES)

    async def run(url):
        async with Worker(config, [url]) as first, Worker(config, [url]) as second:
            await until(lambda: len(first.partitions) == len(second.partitions) == 2)
            await asyncio.to_thread(send, url, network(3))
            times = {"sw": 2.0, "se": 2.25, "ne": 2.5, "nw": 2.75}
            await until(
                lambda: all(
                    {s.sensor: s.time for s in each.sensors.standings()} == times for each in (first, second)
                )
            )
            assert first.health().accepted * second.health().accepted == 0

    with NatsServers(tmp_path) as servers:
        asyncio.run(run(servers.urls[0]))
