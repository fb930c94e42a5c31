"""Many tracks at once, whose first answers are drawn in batches on other threads."""

import asyncio
import random
import threading
from types import SimpleNamespace

import pytest

from tests.service.rig import Heard, bearings, changed, journal_lines, keys, small_config, track_live, until
from tracker.messages import encode
from tracker.service.daemon import Daemon
from tracker.service.journal.replay import replay_journal
from tracker.service.scheduling import batches
from tracker.service.scheduling.guarded_track import GuardedTrack
from tracker.service.scheduling.track_queue import Arrival, TrackQueue, Turn
from tracker.tracking.batch import Batch
from tracker.tracking.track import Track

CONFIG = small_config(filter={"max_particles": 1024})


def before_each_batch(monkeypatch, action):
    def watched(tracks):
        batch = Batch(tracks)
        return SimpleNamespace(run=lambda: (action({track.name for track in tracks}), batch.run()))

    monkeypatch.setattr(batches, "Batch", watched)


@pytest.fixture
def batch_threads(monkeypatch):
    """The thread of each batch that has run."""
    threads = []
    before_each_batch(monkeypatch, lambda _: threads.append(threading.current_thread()))
    return threads


def test_a_crowd_is_drawn_on_other_threads_and_replays_exactly(batch_threads, tmp_path):
    generator = random.Random(0)
    stream = bearings(6, tracks=40, together=True)
    stream.sort(key=lambda bearing: bearing.time + generator.expovariate(20))
    config = small_config(limits={"queue": 80})  # A long backlog would be left to the loop.
    daemon, heard = track_live([*stream, *stream[-30:]], config, journal=tmp_path, threads=3)
    assert batch_threads and threading.main_thread() not in batch_threads
    assert keys(heard.finals) == keys(stream)
    assert (daemon.counters.accepted, daemon.counters.refused) == (len(stream), {"duplicate": 30})
    assert daemon.counters.late
    assert list(map(encode, replay_journal(tmp_path))) == list(map(encode, heard.finals))


@pytest.mark.parametrize(("threads", "gap_s"), [(1, 0.0), (2, 1e-4)], ids=["one thread", "quiet"])
def test_nothing_is_handed_over_with_one_thread_or_when_quiet(batch_threads, threads, gap_s):
    stream = bearings(2, tracks=20)
    _, heard = track_live(stream, CONFIG, gap_s=gap_s, threads=threads)
    assert not batch_threads
    assert keys(heard.finals) == keys(stream)


def test_a_track_in_a_batch_is_left_alone_and_nothing_of_it_goes_out(monkeypatch, tmp_path):
    stream, may_run, held = bearings(2, tracks=20), threading.Event(), set()
    before_each_batch(monkeypatch, lambda names: (held.update(names), may_run.wait(60)))

    async def main():
        async with Daemon(CONFIG, journal=tmp_path, threads=2) as daemon:
            heard = Heard(daemon)
            for bearing in stream:
                await daemon.feed(bearing)
            await until(lambda: held and keys(heard.finals) >= keys(b for b in stream if b.track not in held))
            cloud = asyncio.create_task(daemon.cloud(min(held), 5))
            await asyncio.sleep(0.05)
            seen = (
                held & {estimate.track for estimate in heard},
                cloud.done(),
                held & {line["track"] for line in journal_lines(tmp_path, "bearing")},
            )
            may_run.set()
            assert seen == (set(), False, set())
            assert (await cloud).shape == (5, 2)
        return heard.finals

    assert keys(asyncio.run(main())) == keys(stream)


def test_a_fault_in_a_batch_ends_only_the_track_that_has_it(monkeypatch, tmp_path, caplog):
    stream, finish = bearings(1, tracks=20), Track.finish

    def fail_for_one(track):
        if track.name == stream[0].track and track.time is not None:
            raise FloatingPointError("a planted fault")
        return finish(track)

    before_each_batch(monkeypatch, lambda _: 1 / 0)
    monkeypatch.setattr(Track, "finish", fail_for_one)
    daemon, heard = track_live(stream, CONFIG, journal=tmp_path, threads=2)
    assert keys(heard.finals) == keys(stream[1:])
    assert daemon.counters.closed == {"failed": 1}
    assert "ZeroDivisionError" in caplog.text and "a planted fault" in caplog.text
    assert list(map(encode, replay_journal(tmp_path))) == list(map(encode, heard.finals))


def test_batches_pause_while_they_stall_the_loop_for_longer_than_they_save(monkeypatch):
    clock = SimpleNamespace(now=100.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(batches, "time", clock)
    pool, ready = batches.Batches(1, lambda: None), [TrackQueue(GuardedTrack("a", CONFIG), True)] * 20
    for _ in range(100):
        pool.under_way += 1
        pool.drawn.append(([], 0.002))
        pool.collect()
        pool.note_stall(0.0005)
    assert pool.next_size(ready) == 10
    pool.note_stall(0.05)
    assert pool.next_size(ready) == 0
    clock.now += 1.5
    assert pool.next_size(ready) == 10


def test_a_first_answer_that_fills_the_cap_is_the_final():
    stream = bearings(10)
    _, heard = track_live(stream, CONFIG, gap_s=0.001)
    assert [(each.time, each.final, each.particles) for each in heard] == [
        (b.time, True, 1024) for b in stream
    ]


def test_a_small_budget_still_gives_the_bank_a_first_answer_of_1024():
    (first,) = bearings(1)
    queue = TrackQueue(GuardedTrack(first.track, small_config()), is_new=True)
    turn = queue.run(Turn(queue, [Arrival(first, 0.0, 0.0)]), queue.take, 1024, 1e9, False)
    assert [estimate.particles for estimate, _ in turn.estimates] == [1024]


def test_a_track_with_little_memory_fills_its_level_at_once():
    stream = bearings(3)
    config = small_config(filter={"max_particles": 65536, "precision": 0}, limits={"memory_mb": 3.0})
    _, heard = track_live(stream, config, gap_s=0.05)
    assert [(each.final, each.particles) for each in heard[-2:]] == [(True, 8192)] * 2


def test_an_answer_that_waited_for_a_refused_bearing_still_comes():
    (first,) = bearings(1)
    queue = TrackQueue(GuardedTrack(first.track, CONFIG), is_new=True)
    queue.waiting.append(Arrival(changed(first), 0.0, 0.0))
    assert not queue.run(Turn(queue, [Arrival(first, 0.0, 0.0)]), queue.take, 2048, 1e9, False).estimates
    turn = queue.run(Turn(queue, queue.next_scan(1)), queue.take, 2048, 1e9, False)
    assert [(estimate.time, estimate.final) for estimate, _ in turn.estimates] == [(first.time, True)]
