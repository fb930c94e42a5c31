"""A live run with shared times, late bearings, bursts, outliers, checkpoints and a restart.

The tests make two. To make many, on a machine that they keep busy:

    python -m tests.service.journal.disorderly --runs 200 --jobs 4
"""

import asyncio
import logging
import random
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import click

from sim.scenarios import demo
from tests.service.rig import Heard, changed
from tracker import Config
from tracker.messages import encode
from tracker.service.daemon import Daemon
from tracker.service.journal.replay import replay_journal


def run_disorderly(folder, fallback, seed=1, length=120, max_particles=8192, checkpoint_mb=2.0, tracks=2):
    """Returns the finals that were published."""
    generator, scenario = (
        random.Random(seed),
        demo(seed + 1, length=length, tracks=tracks, together=True, sensors=3),
    )
    stream = sorted(scenario.bearings, key=lambda bearing: bearing.time + generator.expovariate(4))
    config = changed(
        Config() if seed % 4 > 1 else scenario.config,  # Half the runs have the model that learns.
        filter=changed(scenario.config.filter, max_particles=max_particles, fallback=fallback),
        journal=changed(scenario.config.journal, checkpoint_s=length / 1200, checkpoint_mb=checkpoint_mb),
    )

    async def run(part):
        daemon = Daemon(config, journal=folder)
        heard = Heard(daemon)
        async with daemon:
            for index, bearing in enumerate(part):
                await daemon.feed(bearing)
                if index % 200 > 60:
                    await asyncio.sleep(generator.choice([0, 0, 0.001, 0.005]))
                if index % 200 > 60 and index % 20 == 0:
                    await daemon.cloud(bearing.track, 10)
        assert daemon.health().late > length // 12
        return heard.finals

    restart = len(stream) * 5 // 9
    return asyncio.run(run(stream[:restart])) + asyncio.run(run(stream[restart:]))


def differing_journal(seed):
    """The folder of a run that replays to other bytes; None if it replays exactly."""
    logging.disable(logging.WARNING)
    folder, fallback = Path(tempfile.mkdtemp(prefix=f"disorderly-{seed}-")), ("smc", "sqmc")[seed % 2]
    length, tracks = (12, 40) if seed % 5 == 4 else (60, 2)  # So many tracks are drawn in batches.
    finals = run_disorderly(folder, fallback, seed, length, 4096, (0.3, 1.0, 32.0)[seed % 3], tracks)
    if list(map(encode, replay_journal(folder))) != list(map(encode, finals)):
        return folder
    shutil.rmtree(folder)
    return None


@click.command()
@click.option("--runs", default=200)
@click.option("--jobs", default=4)
def main(runs, jobs):
    with ProcessPoolExecutor(jobs) as pool:
        differing = [folder for folder in pool.map(differing_journal, range(runs)) if folder]
    click.echo(f"{runs - len(differing)} of {runs} runs replayed exactly")
    if differing:
        raise click.ClickException(f"these did not: {' '.join(map(str, differing))}")


if __name__ == "__main__":
    main()
