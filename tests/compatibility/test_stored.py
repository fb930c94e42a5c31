"""What users stored with an earlier version opens whole, and its tracks go on."""

import asyncio
import csv
import functools
import json
import math
import shutil
import tomllib

import msgspec
import numpy as np
import pytest
from click.testing import CliRunner

from tests.compatibility.release import (
    BEARINGS,
    FOLDER,
    SEEN,
    UNSEEN,
    each_file,
    each_later_release,
    each_release,
    newest_estimates,
    read_bearings,
)
from tests.service.rig import Heard, keys, send, track_live, until
from tracker import Bearing, Config, Estimate, Track, config_from_tables, load_config, track_bearings
from tracker.cli.main import main
from tracker.formats.read.estimates import read_estimates
from tracker.formats.write.writers import open_writer
from tracker.messages import encode
from tracker.service.daemon import Daemon
from tracker.service.journal.replay import journal_bearings, journal_config
from tracker.tracking.targets import kind_of


def never_stopped(bearings, config=None):
    in_order = sorted(bearings, key=lambda bearing: bearing.time)
    return list(track_bearings(in_order, config, particles=4096))


def origin_of(final):
    return final.source or final.track, final.time


@functools.cache
def uninterrupted():
    return never_stopped(BEARINGS)


def assert_goes_on(finals, bearings):
    assert_like(finals, bearings, uninterrupted())


def assert_like(finals, bearings, reference):
    """Each bearing has a final like that of a track which never stopped. A new track's would be far wider."""
    assert set(map(origin_of, finals)) >= keys(bearings)
    names = {}  # Two runs may confirm, and so number, unlabelled targets in either order.
    for final in finals:
        whole = min(
            (each for each in reference if origin_of(each) == origin_of(final)),
            key=lambda each: math.dist((each.state.x, each.state.y), (final.state.x, final.state.y)),
        )
        assert names.setdefault(final.track, whole.track) == whole.track
        cov, apart = (
            np.array(whole.cov)[:2, :2],
            [final.state.x - whole.state.x, final.state.y - whole.state.y],
        )
        assert apart @ np.linalg.solve(cov, apart) < 4, final
        assert final.ellipse.major_m < 2 * whole.ellipse.major_m, final
        assert final.origin == whole.origin
        assert "reacquired" not in final.flags
    assert len(set(names.values())) == len(names)


def test_a_track_that_started_afresh_would_be_noticed():
    with pytest.raises(AssertionError):
        assert_goes_on(list(track_bearings(UNSEEN[::2], particles=2048)), UNSEEN[::2])


def is_within(old, new):
    """Whether `new` says all that `old` does."""
    if isinstance(old, dict):
        return all(key in new and is_within(value, new[key]) for key, value in old.items())
    if isinstance(old, list):
        return len(old) == len(new) and all(map(is_within, old, new))
    return old == new


@each_file("configs/*")
def test_a_config_keeps_every_value(path):
    def attributes(value):
        value = msgspec.structs.asdict(value) if isinstance(value, msgspec.Struct) else value
        return {key: attributes(own) for key, own in value.items()} if isinstance(value, dict) else value

    stated = tomllib.loads(path.read_text())
    stated.pop("version", None)
    assert is_within(stated, attributes(load_config(path)))


@each_later_release
def test_printed_and_journalled_defaults_are_still_left_to_be_learned(folder):
    printed, journalled = (
        load_config(folder / "configs/printed.toml"),
        journal_config(folder / "targets/journal"),
    )
    assert printed.motion.kind == journalled.motion.kind == "learned"
    assert {name: each.learns for name, each in printed.sensors.items()} == {"learned": True, "stated": False}
    assert [each.learns for each in journalled.sensors.values()] == [True, False]


@each_release
def test_a_fitted_config_tracks(folder):
    finals = track_bearings(BEARINGS[:20], load_config(folder / "configs/fitted.toml"), particles=512)
    assert keys(finals) == keys(BEARINGS[:20])


@each_file("estimates/*.jsonl")
def test_estimates_as_json_lines_keep_every_field(path):
    stored = [json.loads(line) for line in path.read_text().splitlines()]
    read = [json.loads(encode(estimate)) for estimate in read_estimates(path)]
    assert is_within(sorted(stored, key=lambda each: (each["time"], each["track"])), read)


@each_file("estimates/*.csv")
def test_estimates_as_csv_say_what_the_json_lines_do(path):
    from_csv, from_json = read_estimates(path), read_estimates(path.with_suffix(".jsonl"))
    assert len(from_csv) == len(path.read_text().splitlines()) - 1
    for one, other in zip(from_csv, from_json, strict=True):
        for field in ("track", "time", "state", "lat", "lon", "origin", "ellipse", "mc_var", "flags"):
            assert getattr(one, field) == getattr(other, field)
        assert np.allclose(one.cov, other.cov)


@each_later_release
def test_a_map_is_added_to(folder, tmp_path):
    path = shutil.copytree(folder / "map", tmp_path / "map") / "map.geojson"
    old = json.loads(path.read_text())["features"]
    with open_writer(path, append=True) as writer:
        assert is_within(old, json.loads(path.read_text())["features"])  # Drawn again from its fixes.
        writer.write(read_estimates(folder / "estimates/globe.jsonl")[-1])
    assert len(json.loads(path.read_text())["features"]) > len(old)


@each_release
def test_new_estimates_have_the_old_columns(folder, tmp_path):
    (tmp_path / "few.jsonl").write_bytes(b"\n".join(map(encode, BEARINGS[:4:2])))
    CliRunner().invoke(main, ["replay", str(tmp_path / "few.jsonl"), "--out", str(tmp_path / "new.csv")])
    old, new = (
        next(csv.reader(path.read_text().splitlines()))
        for path in (folder / "estimates/plane.csv", tmp_path / "new.csv")
    )
    assert new[: len(old)] == old


@pytest.mark.parametrize("engine", ["simcmc", "smc", "sqmc"])
def test_a_track_resumes_from_its_checkpoint(engine):
    sensors = {"default": {"sigma_deg": 3}}  # What the release assumed, so that the ellipses compare.
    settings = {"engine": engine, "particles": 2048, "window": 3}
    config = config_from_tables({"filter": settings, "sensors": sensors})
    track = Track.restore((FOLDER / f"tracks/{engine}.checkpoint").read_bytes(), config)
    stored = msgspec.json.decode((FOLDER / f"tracks/{engine}.json").read_bytes(), type=Estimate)
    now = track.estimate()
    assert (now.track, now.time, now.particles) == (stored.track, stored.time, stored.particles)
    assert msgspec.structs.astuple(now.state) == pytest.approx(msgspec.structs.astuple(stored.state))
    assert np.allclose(now.cov, stored.cov)
    rest = [bearing for bearing in UNSEEN if bearing.track == track.name]
    assert_goes_on([final for bearing in rest for final in track.observe(bearing)] + track.finish(), rest)


@each_file("tracks/*.toml")
def test_every_kind_of_track_resumes_from_a_later_checkpoint(path):
    folder, name = path.parents[1], path.stem
    config = load_config(folder / f"tracks/{name}.toml")
    seen, unseen = (read_bearings(folder / f"tracks/{name}.{part}.jsonl") for part in ("seen", "unseen"))
    track = kind_of(config).restore((folder / f"tracks/{name}.checkpoint").read_bytes(), config)
    lines = (folder / f"tracks/{name}.estimates.jsonl").read_bytes()
    stored = msgspec.json.Decoder(Estimate).decode_lines(lines)
    assert len(stored) == (2 if "association" in name else 1)
    for now, then in zip(newest_estimates(track), stored, strict=True):
        assert (now.track, now.time, now.particles) == (then.track, then.time, then.particles)
        assert (now.state.z is not None) == ("heights" in name)
        assert msgspec.structs.astuple(now.state) == pytest.approx(msgspec.structs.astuple(then.state))
        assert np.allclose(now.cov_xyz or now.cov, then.cov_xyz or then.cov)
    track.limit(2048)
    finals = []
    for bearing in unseen:
        finals += track.observe(bearing)
        track.work(math.inf)
    finals += track.finish()
    assert {final.track for final in finals} == {each.track for each in stored}
    assert_like(finals, unseen, never_stopped([*seen, *unseen], config))


@each_release
def test_a_journal_gives_every_bearing_and_every_final(folder):
    assert list(journal_bearings(folder / "journal")) == SEEN
    result = CliRunner().invoke(main, ["replay", str(folder / "journal")])
    assert result.exit_code == 0, result.output
    published = (folder / "journal_finals.jsonl").read_text().splitlines()
    old, new = (
        [(final["track"], final["time"]) for final in map(json.loads, lines)]
        for lines in (published, result.stdout.splitlines())
    )
    assert new == old


@each_release
@pytest.mark.parametrize("with_checkpoint", [True, False])
def test_a_daemon_resumes_from_a_journal(folder, tmp_path, caplog, with_checkpoint):
    journal = shutil.copytree(folder / "journal", tmp_path / "journal")
    # Without the first segment, only the checkpoint can supply the tracks.
    next(journal.glob("journal-00000001.jsonl" if with_checkpoint else "checkpoint-*")).unlink()
    daemon, heard = track_live([SEEN[-1], SEEN[10], *UNSEEN], Config(), gap_s=0.002, journal=journal)
    assert daemon.health().refused == {"duplicate": 2}
    assert_goes_on(heard.finals, UNSEEN)
    assert "damaged" not in caplog.text
    assert list(journal_bearings(journal))[-48:] == BEARINGS[-48:]


@each_later_release
def test_a_journal_of_targets_gives_every_final(folder):
    result = CliRunner().invoke(main, ["replay", str(folder / "targets/journal")])
    assert result.exit_code == 0, result.output
    old = read_estimates(folder / "targets/finals.jsonl")
    assert keys(msgspec.json.Decoder(Estimate).decode_lines(result.stdout)) == keys(old)


@each_later_release
@pytest.mark.parametrize("with_checkpoint", [True, False])
def test_a_daemon_resumes_its_targets_and_poses(folder, tmp_path, caplog, with_checkpoint):
    journal = shutil.copytree(folder / "targets/journal", tmp_path / "journal")
    if not with_checkpoint:
        next(journal.glob("checkpoint-*")).unlink()
    config, unseen = (
        load_config(folder / "targets/config.toml"),
        read_bearings(folder / "targets/unseen.jsonl"),
    )
    assert any(bearing.sensor_x is None for bearing in unseen)

    async def run():
        async with Daemon(config, listen=["tcp://127.0.0.1:0"], journal=journal) as daemon:
            heard = Heard(daemon)
            await asyncio.to_thread(send, daemon.addresses[0], unseen)
            await until(lambda: daemon.health().accepted == len(unseen) or daemon.health().refused)
        assert not daemon.health().refused
        return [final for final in heard.finals if final.time >= unseen[0].time]

    finals, old = asyncio.run(run()), read_estimates(folder / "targets/finals.jsonl")
    assert {final.track for final in finals} == {final.track for final in old}
    assert_like(finals, unseen, never_stopped(read_bearings(folder / "targets/whole.jsonl"), config))
    assert "damaged" not in caplog.text


@each_release
def test_a_worker_resumes_from_a_roster_and_its_checkpoints(folder, tmp_path, missing_program):
    from sim.benchmarks.cluster_servers import NatsServers, find_nats_server

    find_nats_server() or missing_program("nats-server")
    import nats

    from tracker.service.cluster.worker import Worker

    config, finals = config_from_tables({"cluster": {"partitions": 2, "lease_s": 2.0}}), []
    poses = json.loads(path.read_text()) if (path := folder / "cluster/poses.json").exists() else {}

    async def store_as_the_release_did(url):
        client = await nats.connect(url)
        jetstream, subjects = client.jetstream(), "bearings.{{partition(2,1)}}.{{wildcard(1)}}"
        transform = nats.js.api.SubjectTransform("bearings.*", subjects)
        await jetstream.add_stream(
            name="TRACKER_BEARINGS", subjects=["bearings.*"], subject_transform=transform
        )
        for bearing in SEEN:
            await jetstream.publish(f"bearings.{bearing.track}", encode(bearing))
        roster = await jetstream.create_key_value(bucket="TRACKER_ROSTER")
        await roster.put("roster", (folder / "cluster/roster.json").read_bytes())
        tracks = await jetstream.create_key_value(bucket="TRACKER_TRACKS")
        for path in (folder / "cluster").glob("*.bin"):
            await tracks.put(path.stem, path.read_bytes())
        if poses:
            bucket = await jetstream.create_key_value(bucket="TRACKER_POSES")
            for key, text in poses.items():
                await bucket.put(key, text.encode())
        await client.close()

    async def run(url):
        await store_as_the_release_did(url)
        async with Worker(config, [url]) as worker:
            worker.subscribe(lambda estimate, _: estimate.final and finals.append(estimate))
            await until(lambda: worker.health().tracks == 2)
            await asyncio.to_thread(send, url, UNSEEN)
            await until(lambda: keys(finals) >= keys(UNSEEN))
            assert worker.health().accepted == len(UNSEEN)
            if poses:
                await asyncio.to_thread(send, url, [Bearing(101.0, 45.0, "boat", track="posed")])
                await until(lambda: finals[-1].track == "posed" or worker.health().refused)
                assert [(each.x, each.y) for each in finals.pop().bearings] == [(70.0, -20.0)]

    with NatsServers(tmp_path) as servers:
        asyncio.run(run(servers.urls[0]))
    assert_goes_on(finals, UNSEEN)
