"""How `release_1/` was made. It runs against commit 7a65333, and the files are never written again.

From a checkout of that commit: PYTHONPATH=. python PATH/TO/write_fixtures.py FOLDER
"""

import asyncio
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import interface
import msgspec
from geographiclib.geodesic import Geodesic

from sim.benchmarks.cluster_servers import NatsServers, store_bearings
from sim.scenarios import stations
from tracker import Bearing, Estimate, Track, config_from_tables
from tracker.messages import encode
from tracker.service.cluster.connection import ROSTER_BUCKET, TRACKS_BUCKET, Bucket
from tracker.service.cluster.worker import Worker
from tracker.service.daemon import Daemon

STORED = 72  # The bearings that the stored states have seen. The rest are for resuming.
replace = msgspec.structs.replace


def simulated():
    """One target twice: as `plane` in metres, and as `globe` by latitude and longitude."""
    stream = []
    for bearing in stations(3, length=48, together=False, rate=1.0).bearings:
        east, north = bearing.sensor_x, bearing.sensor_y
        scale = Geodesic.WGS84.a * 3.141592653589793 / 180
        place = {"lat": 10 + north / scale, "lon": 20 + east / scale / 0.984807753}
        timed = replace(bearing, time=1_700_000_000 + bearing.time)
        stream.append(replace(timed, track="plane", seq=len(stream)))
        stream.append(replace(timed, track="globe", seq=len(stream), sensor_x=None, sensor_y=None, **place))
    stream[60], stream[62] = stream[62], stream[60]  # A late bearing.
    return stream


async def until(condition):
    while not condition():
        await asyncio.sleep(0.02)


async def write_journal(folder, scratch, stream):
    """Two runs. The second is copied while it runs, as a kill would leave it: lines follow its checkpoint."""
    config, finals = config_from_tables({"journal": {"checkpoint_mb": 0.1, "checkpoint_s": 1e6}}), []
    for part in (stream[:48], stream[48:STORED]):
        daemon = Daemon(config, journal=scratch)
        daemon.subscribe(lambda estimate, encoded: estimate.final and finals.append(encoded))
        async with daemon:
            if part[0] is not stream[0]:
                await until(lambda: list(scratch.glob("checkpoint-00000002-*")))
            for bearing in part:
                await daemon.feed(bearing)
                await until(lambda d=daemon: not any(x.owes_final for x in d.scheduler.lanes.values()))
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


def write_tracks(folder, stream):
    (folder / "tracks").mkdir()
    for engine, name in (("simcmc", "plane"), ("smc", "globe"), ("sqmc", "plane")):
        settings = {"engine": engine, "max_particles": 512, "particles": 512, "window": 3}
        track = Track(name, config_from_tables({"filter": settings}))
        for bearing in stream[:STORED]:
            if bearing.track == name:
                track.observe(bearing)
                track.work(2048)
        (folder / f"tracks/{engine}.json").write_bytes(encode(track.estimate()))
        (folder / f"tracks/{engine}.checkpoint").write_bytes(track.checkpoint())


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


def main(folder, scratch):
    folder.mkdir()
    stream = simulated()
    (folder / "bearings.jsonl").write_bytes(b"".join(encode(bearing) + b"\n" for bearing in stream))
    write_interface(folder)
    asyncio.run(write_journal(folder, scratch / "journal", stream))
    with NatsServers(scratch) as servers:
        asyncio.run(write_cluster(folder, servers.urls[0], stream))
    write_tracks(folder, stream)
    write_with_commands(folder, scratch, stream)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]), Path(temporary))
