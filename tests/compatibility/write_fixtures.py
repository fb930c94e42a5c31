"""Writes small files in today's stored formats, which every later version must open. From a release's tree:

    python -m tests.compatibility.write_fixtures tests/compatibility/release_3

Release 7a65333 wrote `release_1/`, and 97edc59 `release_2/`. All use the same bearings: one target twice, as
`plane` in metres and as `globe` by latitude and longitude, with one late bearing.
"""

import asyncio
import json
import logging
import math
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import tomli_w

from sim.benchmarks.cluster_servers import NatsServers, store_bearings
from sim.crowd import crowd
from tests.compatibility import interface
from tests.compatibility.release import BEARINGS, SEEN, newest_estimates
from tests.compatibility.serving import served
from tests.service.rig import changed, send, until
from tracker import config_from_tables, load_config, track_bearings
from tracker.config.tables import stated_tables
from tracker.formats.write.writers import open_writer
from tracker.messages import Pose, encode
from tracker.service.cluster.connection import POSES_BUCKET, ROSTER_BUCKET, TRACKS_BUCKET, Bucket
from tracker.service.cluster.worker import Worker
from tracker.service.daemon import Daemon
from tracker.tracking.targets import kind_of

STORED = len(SEEN)  # The bearings that the stored states have seen. The rest are for resuming.
PARTICLES = 256  # The fewest that the bank draws, which keeps the files small.


async def write_journal(folder, scratch, stream):
    """Two runs. The second is copied while it runs, as a kill would leave it: lines follow its checkpoint."""
    settings = {"checkpoint_mb": 0.1, "checkpoint_s": 1e6}
    config, finals = config_from_tables({"journal": settings, "filter": {"max_particles": 4096}}), []
    for part in (stream[:48], stream[48:STORED]):
        daemon = Daemon(config, journal=scratch)
        daemon.subscribe(lambda estimate, encoded: estimate.final and finals.append(encoded))
        async with daemon:
            if part[0] is not stream[0]:
                await until(lambda: list(scratch.glob("checkpoint-00000002-*")))
            for bearing in part:
                await daemon.feed(bearing)
                await until(lambda d=daemon: not any(x.owes_final for x in d.scheduler.queues.values()))
                await asyncio.sleep(0.1)
            await asyncio.sleep(2.0)
            if part[0] is not stream[0]:
                ignored = shutil.ignore_patterns("lock", "checkpoint-00000001-*")
                shutil.copytree(scratch, folder / "journal", ignore=ignored)
    (folder / "journal_finals.jsonl").write_bytes(b"".join(final + b"\n" for final in finals))


async def write_journal_of_targets(folder, scratch):
    """Unlabelled targets. One sensor sends its place once, as a pose, and one states the default error."""
    world = crowd(1, tracks=2, length=16)
    first, last = world.bearings[0], world.bearings[-1]
    stream = [
        changed(each, sensor_x=None, sensor_y=None) if each.sensor == first.sensor else each
        for each in world.bearings
    ]
    seen = [bearing for bearing in stream if bearing.time < 0.75 * last.time]
    tables = {
        "association": stated_tables(world.config)["association"],
        "sensors": {"default": {"noise": "student"}, last.sensor: {"sigma_deg": 3.0}},
        "input": {"pose_hold_s": 1000.0},
        "filter": {"window": 2, "max_particles": PARTICLES},
    }
    daemon, finals = Daemon(config_from_tables(tables), listen=["tcp://127.0.0.1:0"], journal=scratch), []
    daemon.subscribe(lambda estimate, _: estimate.final and finals.append(estimate))
    async with daemon:
        pose = Pose(first.time, first.sensor, first.sensor_x, first.sensor_y)
        await asyncio.to_thread(send, daemon.addresses[0], map(encode, [pose, *seen]))
        await until(lambda: daemon.health().accepted == len(seen))
    (folder := folder / "targets").mkdir()
    shutil.copytree(scratch, folder / "journal", ignore=shutil.ignore_patterns("lock"))
    (folder / "config.toml").write_text(tomli_w.dumps(tables))
    write_lines(folder / "finals.jsonl", finals)
    write_lines(folder / "whole.jsonl", world.bearings)
    write_lines(folder / "unseen.jsonl", stream[len(seen) :])


async def write_cluster(folder, url, stream):
    (folder / "cluster").mkdir()
    config = config_from_tables(
        {"cluster": {"partitions": 2, "checkpoint_particles": 128, "checkpoint_s": 0.2}}
    )
    async with Worker(config, [url]) as worker:
        await until(lambda: len(worker.partitions) == 2)
        await asyncio.to_thread(store_bearings, url, stream[:STORED])
        await until(lambda: worker.health().accepted == STORED)
        await worker.connection.jetstream.publish("bearings", encode(Pose(100.0, "boat", 70.0, -20.0)))
        await asyncio.sleep(6.0)
        roster, tracks, poses = (
            Bucket(worker.connection.jetstream, name) for name in (ROSTER_BUCKET, TRACKS_BUCKET, POSES_BUCKET)
        )
        stored = {key: (await poses.get(key))[0].decode() for key in await poses.keys(">")}
        (folder / "cluster/poses.json").write_text(json.dumps(stored))
        (folder / "cluster/roster.json").write_bytes((await roster.get("roster"))[0])
        for key in await tracks.keys(">"):
            (folder / f"cluster/{key}.bin").write_bytes((await tracks.get(key))[0])


def stored_tracks(stream):
    """Each kind of track by name: its settings, and its bearings, of which it sees three quarters."""
    plane, globe = ([bearing for bearing in stream if bearing.track == name] for name in ("plane", "globe"))
    world, short = crowd(1, tracks=2, length=16), {"filter": {"window": 2}}
    textbook = stated_tables(load_config("paper"))
    on_grid = [changed(each, sensor_x=each.sensor_x + 5e5, sensor_y=each.sensor_y + 5e6) for each in plane]
    flying = crowd(1, tracks=2, length=16, elevation=True)
    return {
        "no_config": ({}, plane),
        "smc": ({"filter": {"engine": "smc", "window": 2}}, globe),
        "sqmc": ({"filter": {"engine": "sqmc", "window": 2}}, plane),
        "textbook": (textbook | short, plane),
        "still": (
            {"motion": {"model": "still"}} | short,
            [changed(each, time=each.time / 100) for each in plane],
        ),
        "decaying": ({"motion": {"speed": 10.0}} | short, plane),
        "manoeuvring": ({"motion": {"model": "manoeuvring"}} | short, plane),
        "grid": ({"input": {"crs": "EPSG:32632"}} | short, on_grid),
        "heights": (short, crowd(1, tracks=1, length=16, clutter=0.0, elevation=True).bearings),
        "association": (stated_tables(world.config) | short, world.bearings),
        "association_heights": (stated_tables(flying.config) | short, flying.bearings),
    }


def write_tracks(folder, stream):
    (folder := folder / "tracks").mkdir()
    for name, (tables, bearings) in stored_tracks(stream).items():
        config, seen = config_from_tables(tables), 3 * len(bearings) // 4
        track = kind_of(config)(bearings[0].track, config)
        track.limit(PARTICLES)
        for bearing in bearings[:seen]:
            track.observe(bearing)
            track.work(math.inf)
        (folder / f"{name}.toml").write_text(tomli_w.dumps(tables))
        write_lines(folder / f"{name}.seen.jsonl", bearings[:seen])
        write_lines(folder / f"{name}.unseen.jsonl", bearings[seen:])
        write_lines(folder / f"{name}.estimates.jsonl", newest_estimates(track))
        (folder / f"{name}.checkpoint").write_bytes(track.checkpoint())


def write_lines(path, messages):
    path.write_bytes(b"".join(encode(message) + b"\n" for message in messages))


def write_with_commands(folder, scratch, stream):
    def run(*arguments):
        return subprocess.check_output([sys.executable, "-m", "tracker", *map(str, arguments)])

    (folder / "estimates").mkdir()
    for name in ("plane", "globe"):
        own = [encode(bearing) + b"\n" for bearing in stream if bearing.track == name]
        (scratch / "few.jsonl").write_bytes(b"".join(own[:8]))
        (scratch / f"{name}.jsonl").write_bytes(b"".join(own))
        for kind in ("jsonl", "csv"):
            run("replay", scratch / "few.jsonl", "--out", folder / f"estimates/{name}.{kind}")
    shutil.copytree("configs", folder / "configs", ignore=shutil.ignore_patterns("*.conf", "*.service"))
    run("fit", scratch / "plane.jsonl", "--particles", 256, "--out", folder / "configs/fitted.toml")
    sensors = "--set", "sensors.learned.mirror=true", "--set", "sensors.stated.sigma_deg=3.0"
    (folder / "configs/printed.toml").write_bytes(run("config", "show", "--defaults", *sensors))
    (scratch / "high.jsonl").write_bytes(
        b"\n".join((folder / "tracks/heights.seen.jsonl").read_bytes().splitlines()[:12])
    )
    for kind in ("jsonl", "csv"):
        run("replay", scratch / "high.jsonl", "--out", folder / f"estimates/heights.{kind}")


def write_map(folder, stream):
    """As a daemon leaves it, with its fixes beside it."""
    (folder / "map").mkdir()
    with open_writer(folder / "map/map.geojson", append=True) as writer:
        for final in track_bearings([bearing for bearing in stream if bearing.track == "globe"][:4]):
            writer.write(final)


def write_interface(folder, scratch):
    described = {
        "names": {name: interface.describe(name) for name in interface.public_names()},
        "commands": interface.commands(),
        "config": interface.config_keys(),
        "messages": interface.messages(),
    } | served(scratch)
    lines = (
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n}"
        for part, entries in described.items()
    )
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "examples").mkdir()
    for page in Path("docs").rglob("*.md"):
        if blocks := re.findall(r"```python\n.*?```", page.read_text(), re.DOTALL):
            (folder / f"examples/{page.stem}.txt").write_text("\n\n".join(blocks) + "\n")
    for path in Path("docs/examples").glob("harbour*"):
        shutil.copy(path, folder / "examples")


@click.command()
@click.argument("folder", type=click.Path(path_type=Path))
def main(folder):
    if folder.exists():
        raise click.ClickException(f"{folder} exists. Once it is released, it is never written again")
    logging.disable(logging.WARNING)  # The two tracks share one `seq`, which looks like gaps.
    folder.mkdir()
    (folder / ".gitattributes").write_text("* -text\n")
    write_map(folder, BEARINGS)
    write_tracks(folder, BEARINGS)
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        asyncio.run(write_journal(folder, scratch / "journal", BEARINGS))
        asyncio.run(write_journal_of_targets(folder, scratch / "targets"))
        with NatsServers(scratch) as servers:
            asyncio.run(write_cluster(folder, servers.urls[0], BEARINGS))
        write_interface(folder, scratch)
        write_with_commands(folder, scratch, BEARINGS)


if __name__ == "__main__":
    main()
