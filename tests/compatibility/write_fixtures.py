"""Writes small files in today's stored formats, which every later version must open. From the checkout:

    python -m tests.compatibility.write_fixtures tests/compatibility/release_2

Commit 7a65333 wrote `release_1/`, with this script as it was in commit 840c0be. Its bearings are used again:
one target twice, as `plane` in metres and as `globe` by latitude and longitude, with one late bearing.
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
from tests.service.rig import until
from tracker import Bearing, Estimate, config_from_tables
from tracker.fitting.candidate import stated_tables
from tracker.messages import encode
from tracker.service.cluster.connection import ROSTER_BUCKET, TRACKS_BUCKET, Bucket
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


async def write_cluster(folder, url, stream):
    (folder / "cluster").mkdir()
    config = config_from_tables(
        {"cluster": {"partitions": 2, "checkpoint_particles": 128, "checkpoint_s": 0.2}}
    )
    async with Worker(config, [url]) as worker:
        await until(lambda: len(worker.partitions) == 2)
        await asyncio.to_thread(store_bearings, url, stream[:STORED])
        await until(lambda: worker.health().accepted == STORED)
        await asyncio.sleep(6.0)
        roster, tracks = (
            Bucket(worker.connection.jetstream, name) for name in (ROSTER_BUCKET, TRACKS_BUCKET)
        )
        (folder / "cluster/roster.json").write_bytes((await roster.get("roster"))[0])
        for key in await tracks.keys(">"):
            (folder / f"cluster/{key}.bin").write_bytes((await tracks.get(key))[0])


def stored_tracks(stream):
    """Each kind of track by name: its settings, and its bearings, of which it sees three quarters."""
    plane, globe = ([bearing for bearing in stream if bearing.track == name] for name in ("plane", "globe"))
    world, short = crowd(1, tracks=2, length=16), {"filter": {"window": 3}}
    return {
        "no_config": ({}, plane),
        "smc": ({"filter": {"engine": "smc", "window": 3}}, globe),
        "sqmc": ({"filter": {"engine": "sqmc", "window": 3}}, plane),
        "heights": (short, crowd(1, tracks=1, length=16, clutter=0.0, elevation=True).bearings),
        "association": (stated_tables(world.config) | short, world.bearings),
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
        subprocess.run([sys.executable, "-m", "tracker", *map(str, arguments)], check=True)

    (folder / "estimates").mkdir()
    for name in ("plane", "globe"):
        own = [encode(bearing) + b"\n" for bearing in stream if bearing.track == name]
        (scratch / "few.jsonl").write_bytes(b"".join(own[:8]))
        (scratch / f"{name}.jsonl").write_bytes(b"".join(own))
        for kind in ("jsonl", "csv"):
            run("replay", scratch / "few.jsonl", "--out", folder / f"estimates/{name}.{kind}")
    shutil.copytree("configs", folder / "configs", ignore=shutil.ignore_patterns("*.conf", "*.service"))
    run("fit", scratch / "plane.jsonl", "--particles", 256, "--out", folder / "configs/fitted.toml")


def write_interface(folder):
    described = {
        "names": {name: interface.describe(name) for name in interface.public_names()},
        "commands": interface.commands(),
        "config": interface.config_keys(),
        "messages": {"Bearing": interface.fields(Bearing), "Estimate": interface.fields(Estimate)},
    }
    lines = (
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n}"
        for part, entries in described.items()
    )
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "examples").mkdir()
    for page in ("python", "daemon", "recordings"):
        blocks = re.findall(r"```python\n.*?```", Path(f"docs/{page}.md").read_text(), re.DOTALL)
        (folder / f"examples/{page}.txt").write_text("\n\n".join(blocks) + "\n")


@click.command()
@click.argument("folder", type=click.Path(path_type=Path))
@click.option("--whole", is_flag=True, help="Add the interface, the configs and files of estimates.")
def main(folder, whole):
    if folder.exists():
        raise click.ClickException(f"{folder} exists. Once it is released, it is never written again")
    logging.disable(logging.WARNING)  # The two tracks share one `seq`, which looks like gaps.
    folder.mkdir()
    (folder / ".gitattributes").write_text("* -text\n")
    write_lines(folder / "bearings.jsonl", BEARINGS)
    write_tracks(folder, BEARINGS)
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        asyncio.run(write_journal(folder, scratch / "journal", BEARINGS))
        with NatsServers(scratch) as servers:
            asyncio.run(write_cluster(folder, servers.urls[0], BEARINGS))
        if whole:
            write_interface(folder)
            write_with_commands(folder, scratch, BEARINGS)


if __name__ == "__main__":
    main()
