"""Association in the daemon and its journal."""

import asyncio
import random

import pytest

from sim.crowd import crowd
from tests.service.journal import test_exact_replay
from tests.service.rig import Heard, changed, monitored, track_live, until
from tracker.service.daemon import Daemon
from tracker.service.journal.replay import replay_journal


def small(world, **association):
    config = world.config
    settings = changed(config.filter, max_particles=1024)
    return changed(config, filter=settings, association=changed(config.association, **association))


@pytest.mark.parametrize("seed", range(4))
def test_records_repeat_the_finals_whatever_order_the_turns_come_in(seed):
    generator, world = random.Random(seed), crowd(seed, tracks=2, length=16, together=seed % 2 == 0)
    stream = sorted(
        world.bearings, key=lambda bearing: bearing.time + generator.expovariate(4 if world.together else 30)
    )
    assert test_exact_replay.finals_repeated(generator, small(world), stream) >= 15


def test_names_outlast_a_restart_and_the_journal_repeats_both_runs(tmp_path):
    world = crowd(1, tracks=2, length=24)
    half, config = len(world.bearings) // 2, small(world)
    _, first = track_live(world.bearings[:half], config, gap_s=0.001, journal=tmp_path)
    _, second = track_live(world.bearings[half:], config, journal=tmp_path)
    assert {each.track for each in first} == {each.track for each in second} == {"default-1", "default-2"}
    assert all(each.status == "confirmed" for each in first + second)
    assert list(replay_journal(tmp_path)) == first.finals + second.finals


def test_a_target_has_a_cloud_and_sensors_and_drops_reach_the_metrics(caplog):
    world = crowd(1, tracks=3, length=20)

    async def run():
        async with Daemon(small(world, max_targets=2), http="127.0.0.1:0") as daemon:
            for bearing in world.bearings:
                await daemon.feed(bearing)
            await daemon.drain()
            assert (await daemon.cloud("default-2", 10)).shape == (10, 2)
            assert len(daemon.health("default-2").sensors) == 4
            return (await monitored(daemon))[2]

    metrics = asyncio.run(run())
    assert 'tracker_targets{status="confirmed"} 2.0' in metrics
    assert 'tracker_targets_dropped_total{status="confirmed"} 1.0' in metrics
    assert caplog.text.count("To hold more, use --set association.max_targets=4") == 1


def test_a_source_that_expires_ends_its_targets(tmp_path):
    world = crowd(1, tracks=2, length=12)
    config = changed(small(world), limits=changed(world.config.limits, expire_s=0.5))

    async def run():
        async with Daemon(config, journal=tmp_path) as daemon:
            heard = Heard(daemon)
            for bearing in world.bearings:
                await daemon.feed(bearing)
            await until(lambda: daemon.counters.closed["expired"])
        return heard.finals

    finals = asyncio.run(run())
    assert [each.status for each in finals[-2:]] == ["ended"] * 2
    assert list(replay_journal(tmp_path)) == finals
