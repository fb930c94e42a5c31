"""A source of unlabelled bearings in a cluster."""

import asyncio
import os

import pytest

if not os.environ.get("CI"):
    pytest.importorskip("nats")

from sim.benchmarks.cluster_servers import NatsServers, find_nats_server
from sim.crowd import crowd
from tests.service.rig import Heard, changed, send, until
from tests.service.test_unlabelled import small
from tracker.service.cluster.worker import Worker


def test_a_source_moves_to_the_next_worker_with_its_targets_names(tmp_path, missing_program):
    find_nats_server() or missing_program("nats-server")
    world = crowd(1, tracks=2, length=24)
    config = changed(small(world), cluster=changed(world.config.cluster, partitions=2))
    halves = [[each for each in world.bearings if (each.time >= 6) == later] for later in (False, True)]

    async def serve(url, stream):
        async with Worker(config, [url]) as worker:
            heard = Heard(worker)
            await until(lambda: len(worker.partitions) == 2)
            await asyncio.to_thread(send, url, stream)
            await until(lambda: worker.health().accepted == len(stream))
        return heard.finals

    with NatsServers(tmp_path) as servers:
        before, after = (asyncio.run(serve(servers.urls[0], half)) for half in halves)
    assert {each.track for each in before} == {each.track for each in after} == {"default-1", "default-2"}
    for name in ("default-1", "default-2"):
        last, first = (
            [each for each in before if each.track == name][-1],
            next(each for each in after if each.track == name),
        )
        assert (
            first.time <= 6.5 and abs(first.state.x - last.state.x) + abs(first.state.y - last.state.y) < 60
        )
