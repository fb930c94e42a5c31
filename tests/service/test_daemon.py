"""The daemon in this process, fed directly."""

import asyncio
import itertools
import math
import time

import numpy as np
import pytest

from sim.scenarios import stations
from tests.service.rig import Heard, bearings, changed, feed_at_leisure, keys, small_config, track_live, until
from tracker.messages import Bearing, encode
from tracker.service.daemon import Daemon
from tracker.service.journal.replay import replay_journal
from tracker.tracking.track import Track


def test_a_bearing_brings_a_provisional_estimate_a_better_one_and_a_final():
    async def run():
        daemon = Daemon(small_config(filter={"max_particles": 65_536, "precision": 0.0}))
        heard = Heard(daemon)
        async with daemon:
            await daemon.feed(bearings(1)[0])
            await until(lambda: heard.finals)
            assert (await daemon.cloud("default", 50)).shape == (50, 2)
            assert await daemon.cloud("other", 50) is None
        return heard

    heard = asyncio.run(run())
    assert [estimate.final for estimate in heard] == [False] * (len(heard) - 1) + [True]
    assert heard[0].particles < heard[1].particles < heard[-1].particles == 65_536
    assert heard[-1].mc_var.x < heard[0].mc_var.x


@pytest.mark.parametrize("engine", ["simcmc", "smc", "sqmc"])
def test_every_time_of_every_track_gets_its_final(engine, tmp_path):
    stream = bearings(30, tracks=5)
    config = small_config(filter={"engine": engine, "max_particles": 16_384})
    daemon, heard = track_live(stream, config, gap_s=0.002, journal=tmp_path)
    assert sorted((final.track, final.time) for final in heard.finals) == sorted(keys(stream))
    assert {estimate.engine for estimate in heard} == {engine}
    assert not daemon.counters.refused
    assert list(map(encode, replay_journal(tmp_path))) == list(map(encode, heard.finals))


def test_a_burst_moves_a_track_to_the_fallback_and_back_without_a_jump():
    scenario = stations(5, length=400, rate=10.0, together=False)
    stream, config = scenario.bearings, small_config(filter={"max_particles": 16_384})

    async def run():
        daemon = Daemon(config)
        heard = Heard(daemon)
        async with daemon:
            for index, bearing in enumerate(stream):
                await daemon.feed(bearing)
                if not 30 <= index < 330:  # The usual rate is 50 a second; the burst is 300 with no pause.
                    await daemon.drain()
                    await asyncio.sleep(0.02)
        return heard.finals

    finals = asyncio.run(run())
    spells = [spell for spell, _ in itertools.groupby((final.engine, final.reason) for final in finals)]
    assert spells == [("simcmc", "configured"), ("smc", "backlog"), ("simcmc", "configured")]
    assert [(final.time, len(final.bearings)) for final in finals] == [(each.time, 1) for each in stream]

    # A jump would part it from a track of the same bearings that had all the time it wanted.
    reference, gaps = Track("reference", config), []
    for bearing, final in zip(stream, finals, strict=True):
        reference.observe(bearing)
        reference.work(16_384)
        exact = reference.estimate()
        apart = np.array([final.state.x - exact.state.x, final.state.y - exact.state.y])
        gaps.append(math.sqrt(apart @ np.linalg.solve(np.array(exact.cov)[:2, :2], apart)))
    assert max(gaps) < 1.5  # Posterior standard deviations.
    switches = [index for index in range(1, len(finals)) if finals[index].engine != finals[index - 1].engine]
    assert all(abs(gaps[index] - gaps[index - 1]) < 0.25 for index in switches)


def test_a_collapsed_bank_moves_a_live_track_to_the_fallback_and_back():
    stream = bearings(80, rate=1.0)
    stream[20] = changed(stream[20], bearing_deg=stream[20].bearing_deg + 10)

    async def run():
        async with Daemon(small_config()) as daemon:
            return await feed_at_leisure(daemon, stream)

    heard = asyncio.run(run())
    assert ("smc", "collapse") in {(final.engine, final.reason) for final in heard.finals}
    assert heard.finals[-1].engine == "simcmc"
    assert keys(heard.finals) == keys(stream)


def test_repeats_gaps_late_bearings_and_a_restarted_counter_are_counted():
    stream = bearings(40, sensors=1)
    restarted = [changed(bearing, seq=index) for index, bearing in enumerate(stream[30:])]
    old = changed(stream[1], time=stream[1].time + 1e-6, seq=None)
    sent = [*stream[:10], stream[9], *stream[13:20], stream[21], stream[20], *stream[22:30], old, *restarted]

    async def run():
        async with Daemon(small_config()) as daemon:
            for bearing in sent:
                await daemon.feed(bearing)
            await daemon.drain()
            return daemon.health("default")

    health = asyncio.run(run())
    (sensor,) = health.sensors
    assert (health.accepted, health.late, health.refused) == (37, 1, {"duplicate": 1, "too_late": 1})
    assert (sensor.accepted, sensor.refused, sensor.time) == (37, health.refused, stream[-1].time)
    assert sensor.lost == 3


def test_the_last_bearing_after_a_silence_is_not_held_for_ever():
    async def run():
        daemon = Daemon(small_config())
        heard = Heard(daemon)
        async with daemon:
            for moment in (0.0, 1.0, 60.0):
                await daemon.feed(Bearing(moment, 45.0, "a", 0.0, 0.0))
            await until(lambda: ("default", 60.0) in keys(heard.finals))

    asyncio.run(run())


def test_a_failing_track_starts_again_and_the_others_never_notice(monkeypatch, tmp_path, caplog):
    stream, observe = bearings(20, tracks=3), Track.observe
    fatal = [bearing for bearing in stream if bearing.track == "target2"][10]

    def fail_once(track, bearing, load):
        if bearing == fatal:
            raise FloatingPointError("a planted fault")
        return observe(track, bearing, load)

    monkeypatch.setattr(Track, "observe", fail_once)
    daemon, heard = track_live(stream, gap_s=0.003, journal=tmp_path)
    missing = keys(stream) - keys(heard.finals)
    assert {track for track, _ in missing} == {"target2"}
    assert len(missing) <= 2
    assert daemon.counters.closed == {"failed": 1}
    assert daemon.counters.refused == {"track_failed": 1}
    assert "a planted fault" in caplog.text
    assert list(map(encode, replay_journal(tmp_path))) == list(map(encode, heard.finals))


def test_limits_refuse_new_tracks_and_sensors_until_idle_ones_expire():
    first = bearings(1)[0]

    async def run():
        async with Daemon(small_config(limits={"tracks": 2, "sensors": 2, "expire_s": 0.5})) as daemon:
            await daemon.feed(changed(first, track="unplaced", sensor_x=None, sensor_y=None))
            await daemon.drain()
            for name in "abc":
                await daemon.feed(changed(first, track=name))
            for name in "xy":
                await daemon.feed(changed(first, track="a", sensor=name))
            assert daemon.health().refused == {"no_position": 1, "too_many_tracks": 1, "too_many_sensors": 1}
            await until(lambda: daemon.health().tracks == 0)
            await daemon.feed(changed(first, track="c"))
            await daemon.drain()
            assert daemon.health().accepted == 4

    asyncio.run(run())


def test_tracks_share_the_memory_budget_and_all_are_refined(tmp_path):
    config = small_config(filter={"max_particles": 65_536, "precision": 0.0}, limits={"memory_mb": 20.0})
    stream = sorted(bearings(12, tracks=12), key=lambda bearing: bearing.track)

    async def run():
        async with Daemon(config, journal=tmp_path) as daemon:
            heard, queues = await feed_at_leisure(daemon, stream), daemon.scheduler.queues
            await until(lambda: sum(queue.guarded.track.memory_bytes for queue in queues.values()) <= 20e6)
        return heard.finals

    finals = asyncio.run(run())
    assert finals[0].particles == 32_768
    assert min(final.particles for final in finals) == finals[-1].particles == 4096
    assert list(map(encode, replay_journal(tmp_path))) == list(map(encode, finals))


def test_idle_time_goes_first_to_the_largest_error_and_then_to_all():
    config = small_config(filter={"max_particles": 32_768, "precision": 0.0})
    first = bearings(1)[0]

    async def run():
        daemon = Daemon(config, threads=1)
        heard = Heard(daemon)
        async with daemon:
            # A narrow beam leaves few particles with weight, and so a large Monte Carlo error.
            for name, sigma_deg in (("easy", 5.0), ("hard", 0.005), ("easier", 10.0)):
                await daemon.feed(changed(first, track=name, sigma_deg=sigma_deg))
            await until(lambda: len(heard.finals) == 3)
        return heard

    heard = asyncio.run(run())
    refined = [
        estimate.track
        for index, estimate in enumerate(heard)
        if estimate.track in {e.track for e in heard[:index]}
    ]
    assert next(track for track in refined if track != "easy") == "hard"
    assert [final.particles for final in heard.finals] == [32_768] * 3


def test_a_flood_on_one_track_does_not_keep_another_waiting():
    flood = bearings(1000)
    _, heard = track_live([*flood, changed(flood[0], track="quiet")])
    assert [estimate.track for estimate in heard].index("quiet") < 50


def test_a_failing_subscriber_is_only_logged(caplog):
    async def run():
        async with Daemon(small_config()) as daemon:
            daemon.subscribe(lambda *_: 1 / 0)
            heard = Heard(daemon)
            await daemon.wait(daemon.feed(changed(bearings(1)[0], time=time.time())))
        return heard

    assert len(asyncio.run(run()).finals) == 1
    assert "ZeroDivisionError" in caplog.text


def test_a_fed_bearing_may_hold_numpy_numbers():
    async def run():
        daemon = Daemon(small_config())
        heard = Heard(daemon)
        async with daemon:
            await daemon.feed(
                Bearing(np.float64(1), np.float32(45), np.str_("a"), np.int64(0), np.float64(0))
            )
        return heard

    assert [final.time for final in asyncio.run(run()).finals] == [1.0]
