import asyncio
import json
import os
import shutil
import time
from pathlib import Path

import pytest

from tests.service.journal.disorderly import run_disorderly
from tests.service.rig import Heard, bearings, changed, journal_lines, keys, small_config, track_live, until
from tracker.errors import InputError, RunError
from tracker.messages import encode
from tracker.service.daemon import Daemon
from tracker.service.journal.replay import journal_bearings, journal_config, replay_journal
from tracker.service.transports.link import Link
from tracker.service.transports.protocol import Input
from tracker.service.transports.queued_output import QueuedOutput

STREAM = bearings(30, tracks=2)


def replayed(folder):
    return list(map(encode, replay_journal(folder)))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("checkpoint_mb", [32.0, 0.2], ids=["exact", "thinned"])
def test_restarts_resume_every_track_and_replay_to_the_same_bytes(tmp_path, checkpoint_mb):
    config, finals = small_config(journal={"checkpoint_mb": checkpoint_mb}), []
    for part in (STREAM[:20], STREAM[15:40], STREAM[40:]):
        finals += track_live(part, config, gap_s=0.003, journal=tmp_path)[1].finals
    assert sorted((final.track, final.time) for final in finals) == sorted(keys(STREAM))
    assert replayed(tmp_path) == list(map(encode, finals))
    assert len(journal_lines(tmp_path, "open")) == 2
    assert any("particles" in line for line in journal_lines(tmp_path, "save")) == (checkpoint_mb < 1)
    assert list(journal_bearings(tmp_path)) == STREAM
    assert journal_config(tmp_path).filter == config.filter


@pytest.mark.parametrize("fallback", ["smc", "sqmc"])
def test_a_disorderly_live_run_replays_to_the_same_bytes(tmp_path, fallback):
    """Shared times, late bearings, bursts, outliers, checkpoints, and a page that asks for clouds."""
    finals = run_disorderly(tmp_path, fallback)
    assert {final.engine for final in finals} == {"simcmc", fallback}
    assert replayed(tmp_path) == list(map(encode, finals))


def test_a_restart_publishes_the_finals_that_an_output_never_took(tmp_path):
    class Unreachable(QueuedOutput):
        async def flush(self):
            pass

    async def run():
        daemon = Daemon(small_config(), journal=tmp_path / "live")
        daemon.outputs.append(Unreachable("nowhere", daemon.counters.throttle))
        heard = Heard(daemon)
        async with daemon:
            for bearing in STREAM:
                await daemon.feed(bearing)
            await until(lambda: len(heard.finals) == len(STREAM))
            await asyncio.sleep(0.3)
            shutil.copytree(tmp_path / "live", tmp_path / "crashed")
        return heard.finals

    finals = asyncio.run(run())
    for folder in ("live", "crashed"):
        assert track_live([], journal=tmp_path / folder)[1].finals == finals
        assert track_live([], journal=tmp_path / folder)[1].finals == []


def test_a_crash_while_refining_still_yields_the_final(tmp_path):
    track_live(STREAM[:1], journal=tmp_path / "whole")
    (tmp_path / "cut").mkdir()
    lines = (tmp_path / "whole/journal-00000001.jsonl").read_bytes().splitlines(keepends=True)
    (tmp_path / "cut/journal-00000001.jsonl").write_bytes(b"".join(lines[:3]))
    assert keys(track_live([], journal=tmp_path / "cut")[1].finals) == keys(STREAM[:1])


def test_a_restart_reports_the_bearings_that_it_missed(tmp_path):
    track_live(STREAM[:20], journal=tmp_path)
    assert track_live(STREAM[27:], journal=tmp_path)[0].counters.lost == 7


@pytest.mark.parametrize("tail", [b'{"op":"bearing","track":"tar', b"\0" * 64 + b'"}\n'])
def test_a_torn_last_line_is_reported_and_left(tmp_path, caplog, tail):
    finals = track_live(STREAM[:30], journal=tmp_path)[1].finals
    segment = tmp_path / "journal-00000001.jsonl"
    torn = segment.read_bytes() + tail
    segment.write_bytes(torn)
    finals += track_live(STREAM[30:], journal=tmp_path)[1].finals
    line = torn.removesuffix(tail).count(b"\n") + 1
    assert f"{segment}, line {line}, is torn" in caplog.text
    assert segment.read_bytes() == torn
    assert replayed(tmp_path) == list(map(encode, finals))


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-100], lambda data: data[:900] + b"?" + data[901:], bytes.lower]
)
def test_a_damaged_checkpoint_is_reported_and_the_journal_used(tmp_path, caplog, damage):
    finals = track_live(STREAM[:30], journal=tmp_path)[1].finals
    (checkpoint,) = tmp_path.glob("checkpoint-*")
    damaged = damage(checkpoint.read_bytes())
    checkpoint.write_bytes(damaged)
    finals += track_live(STREAM[30:], journal=tmp_path)[1].finals
    assert f"{checkpoint} is damaged" in caplog.text
    assert damaged in contents(tmp_path).values()
    assert len(journal_lines(tmp_path, "open")) == 2
    assert replayed(tmp_path) == list(map(encode, finals))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [(b'"op":"open"', b'"op":open"', "line 2, is damaged"), (b'"v":3', b'"v":4', "has version 4")],
)
def test_other_damage_stops_the_start_and_changes_nothing(tmp_path, old, new, message):
    track_live(STREAM[:10], journal=tmp_path)
    next(tmp_path.glob("checkpoint-*")).unlink()
    segment = tmp_path / "journal-00000001.jsonl"
    segment.write_bytes(segment.read_bytes().replace(old, new, 1))
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        track_live([], journal=tmp_path)
    assert contents(tmp_path) == before


def test_a_second_daemon_is_turned_away(tmp_path):
    async def run():
        async with Daemon(small_config(), journal=tmp_path):
            before = contents(tmp_path)
            with pytest.raises(RunError, match="another daemon is using the journal"):
                await Daemon(small_config(), journal=tmp_path).start()
            assert contents(tmp_path) == before

    asyncio.run(run())


def test_nothing_is_acknowledged_before_it_is_on_disk(tmp_path, monkeypatch):
    order, fsync, source = [], os.fsync, Input()
    source.link = Link("test", "input")

    def noting_fsync(descriptor):
        lines = len(journal_lines(tmp_path, "bearing"))
        time.sleep(0.01)
        fsync(descriptor)
        order.append(("durable", lines))

    async def run():
        async with Daemon(small_config(), journal=tmp_path) as daemon:
            for count, bearing in enumerate(bearings(30), 1):
                daemon._receive(encode(bearing), source, lambda count=count: order.append(("ack", count)))
                await asyncio.sleep(0.002)

    monkeypatch.setattr(os, "fsync", noting_fsync)
    asyncio.run(run())
    durable = 0
    for kind, count in order:
        durable = count if kind == "durable" else durable
        assert count <= durable
    assert [count for kind, count in order if kind == "ack"] == list(range(1, 31))


def test_rotation_and_retention_bound_the_folder_and_what_is_left_replays(tmp_path):
    limits = {"segment_mb": 0.01, "retain_mb": 0.75, "checkpoint_mb": 0.15, "checkpoint_s": 0.01}
    config = small_config(journal=limits)
    finals = list(map(encode, track_live(bearings(300, tracks=2), config, 0.004, journal=tmp_path)[1].finals))
    assert sum(map(len, contents(tmp_path).values())) <= 0.75e6
    again = replayed(tmp_path)
    assert 20 < len(again) < len(finals)
    for track in (b'"target1"', b'"target2"'):
        own = [final for final in again if track in final]
        assert own == [final for final in finals if track in final][-len(own) :]


def test_segments_older_than_the_retention_go(tmp_path):
    track_live(STREAM[:20], journal=tmp_path)
    first_run = list(tmp_path.iterdir())
    track_live(STREAM[20:40], journal=tmp_path)
    for path in filter(Path.exists, first_run):
        os.utime(path, (0, time.time() - 31 * 86_400))
    (tmp_path / "notes.txt").write_text("mine")
    track_live(STREAM[40:], journal=tmp_path)
    assert set(journal_bearings(tmp_path)) == set(STREAM[20:])
    assert (tmp_path / "notes.txt").exists()


@pytest.mark.parametrize(
    "change", [{"filter": {"engine": "smc", "window": 3}}, {"motion": {"model": "manoeuvring", "q": None}}]
)
def test_tracks_go_on_under_new_settings_and_replay_follows(tmp_path, change):
    finals = track_live(STREAM[:30], journal=tmp_path)[1].finals
    daemon, heard = track_live(STREAM[30:], small_config(**change), 0.002, journal=tmp_path)
    assert keys(finals + heard.finals) == keys(STREAM)
    assert not daemon.counters.closed
    assert replayed(tmp_path) == list(map(encode, finals + heard.finals))


def test_refused_bearings_are_journalled_and_odd_names_stay_text(tmp_path):
    stream = [changed(bearing, track="../x\n", sensor="a/#") for bearing in bearings(30)]
    old, wild = changed(stream[2], bearing_deg=1.0), changed(stream[20], time=1e9)
    track_live([*stream[:21], old, wild, *stream[21:]], journal=tmp_path / "journal")
    refused = [(line["cause"], line["bearing"]) for line in journal_lines(tmp_path / "journal", "refused")]
    assert refused == [("too_late", json.loads(encode(old))), ("clock_ahead", json.loads(encode(wild)))]
    assert set(journal_bearings(tmp_path / "journal")) == {*stream, old}
    assert [path.name for path in tmp_path.iterdir()] == ["journal"]


@pytest.mark.parametrize("each_mb", [0.02, 32 / 500, 0.35])
def test_a_checkpoint_keeps_to_its_limit_or_says_why_it_cannot(tmp_path, caplog, each_mb):
    """Such a track takes about 0.05 MB at the least, so 500 of them fit the default limit."""
    config = {"journal": {"checkpoint_mb": 3 * each_mb}, "filter": {"max_particles": 4096}}
    track_live(bearings(12, tracks=3, sensors=3), config, gap_s=0.003, journal=tmp_path)
    size_mb = max(tmp_path.glob("checkpoint-*")).stat().st_size / 1e6
    assert (size_mb > 3 * each_mb) == ("journal.checkpoint_mb=" in caplog.text) == (each_mb < 0.05)
