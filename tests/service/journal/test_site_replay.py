"""Disorderly live runs with many tracks, a faulty sensor and a restart replay to the same bytes.

`TRACKER_SITE_RUNS=48` makes that many.
"""

import asyncio
import os
import random

import pytest

from tests.network import network, network_config
from tests.service.rig import Heard, changed, journal_lines, until
from tracker.messages import encode
from tracker.service.daemon import Daemon
from tracker.service.journal import folder as files
from tracker.service.journal.lines import LineReader
from tracker.service.journal.replay import Replayer, replay_journal
from tracker.site.site import Site
from tracker.site.snapshot import Correction, SensorReport, Snapshot


def faulty_stream(seed, tracks, seconds):
    """In the order of arrival. One sensor is turned, and in every third run its clock is off too."""
    generator = random.Random(seed)
    name = generator.choice(["sw", "se", "ne", "nw"])
    stream = network(seconds, tracks, {name: generator.choice([-14, 15, 20])}, seed)
    stream.sort(key=lambda bearing: bearing.time + generator.expovariate(5))
    return [changed(b, time=b.time + 0.6 * (b.sensor == name and seed % 3 == 2)) for b in stream]


@pytest.mark.parametrize("seed", range(int(os.environ.get("TRACKER_SITE_RUNS", 3))))
def test_a_live_run_with_a_site_replays_to_the_same_bytes(tmp_path, seed):
    generator, tracks = random.Random(seed), (5, 20, 8)[seed % 3]
    stream = faulty_stream(seed, tracks, 40 + 240 // tracks)
    journal = {
        "checkpoint_s": 0.3,
        "checkpoint_mb": (2.0, 32.0)[seed % 2],
        "segment_mb": (0.2, 64.0)[seed % 4 // 2],
    }
    config = network_config(journal=journal)

    async def run(part):
        daemon = Daemon(config, journal=tmp_path, threads=generator.choice([1, 2, 4]))
        heard = Heard(daemon)
        async with daemon:
            for index, bearing in enumerate(part):
                await daemon.feed(bearing)
                if index % 200 > 60:
                    await asyncio.sleep(generator.choice([0, 0, 0, 0.001]))
                if index % 600 == 599:  # Or on a busy machine the run might end before any solution.
                    await daemon.drain()
                    await until(lambda: not daemon.site.is_behind)
        assert daemon.health().late
        return heard.finals

    restart = int(len(stream) * generator.uniform(0.5, 0.8))
    finals = asyncio.run(run(stream[:restart])) + asyncio.run(run(stream[restart:]))
    assert any(own.bias_deg for final in finals if final.learned for own in final.learned.sensors.values())
    assert len(journal_lines(tmp_path, "site")) > 2
    assert list(map(encode, replay_journal(tmp_path))) == list(map(encode, finals))


def test_a_reader_that_starts_at_a_checkpoint_is_given_the_snapshot_in_use(tmp_path, monkeypatch):
    monkeypatch.setattr(Site, "is_due", False)
    turned = Snapshot(1, 0.0, {"ne": SensorReport("corrected", correction=Correction(12.0), revision=1)})

    async def run():
        async with Daemon(network_config(), journal=tmp_path) as daemon:
            daemon.use_site(turned, is_news=False)
            for start in (0, 5):
                await daemon._journal.checkpoint(daemon.scheduler, {})
                heard, checkpoint = Heard(daemon), files.list_checkpoints(tmp_path)[-1]
                for bearing in network(5, turned={"ne": 12}, start=start):
                    await daemon.feed(bearing)
                await until(lambda: heard.finals and heard.finals[-1].time == start + 4.75)  # noqa: B023
        return checkpoint, heard.finals

    start, finals = asyncio.run(run())
    replayer = Replayer.from_first_usable(tmp_path, [start])
    again = [final for _, line in LineReader(tmp_path, start) for final in replayer.apply(line)]
    assert len(again) == 20 and list(map(encode, again)) == list(map(encode, finals))
