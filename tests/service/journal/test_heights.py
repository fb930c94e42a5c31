"""Elevations through the daemon, a restart and the journal."""

import asyncio

from tests.service.rig import Heard
from tests.tracking.test_heights import circling, misses, seen
from tracker import config_from_tables
from tracker.messages import encode
from tracker.service.daemon import Daemon
from tracker.service.journal.replay import replay_journal


def test_a_journal_with_elevations_replays_exactly_across_a_restart(tmp_path):
    config = config_from_tables({"filter": {"max_particles": 1024}, "sensors": {"a": {"z": 2.0}}})
    bearings = seen(circling, 40)
    bearings[10], bearings[12] = bearings[12], bearings[10]

    async def run(part):
        daemon = Daemon(config, journal=tmp_path)
        heard = Heard(daemon)
        async with daemon:
            for bearing in part:
                await daemon.feed(bearing)
        return heard.finals

    finals = asyncio.run(run(bearings[:25])) + asyncio.run(run(bearings[25:]))
    assert {each.time for each in finals} == {each.time for each in bearings}
    assert abs(misses(finals[-1:], circling)[0, 2]) < 5
    assert list(map(encode, replay_journal(tmp_path))) == list(map(encode, finals))
