"""`tracker bench cluster`: what a second worker adds, and what a slow track costs."""

import contextlib
import itertools
import signal
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import click

from sim.benchmarks.cluster_servers import NatsServers, store_bearings
from sim.benchmarks.daemon import ACCEPTED, CPU, MEMORY
from sim.benchmarks.daemon_process import TrackerProcess, wait_for
from sim.scenarios import stations
from tracker.config import shipped_configs
from tracker.messages import Bearing

_SLOW_TRACKS, _SLOW_GAP_S = 2000, 10.0  # One worker's share in the sizing of docs/guides/cluster.md.
_PAUSABLE = "\n[cluster]\nlease_s = 30\n"


@contextlib.contextmanager
def _cluster(count: int, settings: str = "") -> Iterator[tuple[str, list[TrackerProcess], Path]]:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "config.toml").write_text(shipped_configs()["paper"].read_text() + settings)
        url = stack.enter_context(NatsServers(folder)).urls[0]
        arguments = ("worker", "--nats", url, "--config", folder / "config.toml", "--threads", 1)
        workers = [stack.enter_context(TrackerProcess(*arguments)) for _ in range(count)]
        wait_for(lambda: all(w.metrics()["tracker_partitions"] == 32 / count for w in workers), "even shares")
        yield url, workers, folder


def _total(workers: list[TrackerProcess], name: str) -> float:
    return sum(worker.metrics()[name] for worker in workers)


def _throughput(count: int, bearings: list[Bearing]) -> float:
    """Bearings a second over the middle of a backlog, which is stored while the workers are paused."""
    with _cluster(count, _PAUSABLE) as (url, workers, _):
        for worker in workers:
            worker.process.send_signal(signal.SIGSTOP)
        store_bearings(url, bearings)
        for worker in workers:
            worker.process.send_signal(signal.SIGCONT)
        marks = []
        for share in (0.15, 0.8):
            while (done := _total(workers, ACCEPTED)) < share * len(bearings):
                time.sleep(0.25)
            marks.append((done, time.monotonic()))
    return (marks[1][0] - marks[0][0]) / (marks[1][1] - marks[0][1])


def _scaling() -> None:
    bearings = stations(1, tracks=200, length=300, rate=10.0, together=False).bearings
    one, two = _throughput(1, bearings), _throughput(2, bearings)
    click.echo(
        f"scaling  200 tracks: one worker {one:,.0f} bearings/s, two {two:,.0f}: {two / one:.2f} times"
    )


def _slow() -> None:
    scenario = stations(
        1, tracks=_SLOW_TRACKS, length=None, rate=1 / _SLOW_GAP_S, arrivals="regular", together=False
    )
    stream = (bearing for bearing, _ in scenario.stream())
    with _cluster(1) as (url, workers, folder):
        empty, peak = _total(workers, MEMORY), 0.0
        store_bearings(url, itertools.islice(stream, 10 * _SLOW_TRACKS))  # Enough to fill every window.
        wait_for(lambda: _total(workers, ACCEPTED) >= 10 * _SLOW_TRACKS, "the first bearings")
        before, started = workers[0].metrics(), time.monotonic()
        for step in range(1, 301):
            store_bearings(url, itertools.islice(stream, int(0.2 * _SLOW_TRACKS / _SLOW_GAP_S)))
            time.sleep(max(started + 0.2 * step - time.monotonic(), 0))
            peak = max(peak, _total(workers, MEMORY)) if step % 10 == 0 else peak
        after, seconds = workers[0].metrics(), time.monotonic() - started
        stored = sum(path.stat().st_size for path in folder.glob("n0/**/KV_TRACKER_TRACKS/msgs/*.blk"))
    click.echo(
        f"slow     {_SLOW_TRACKS:,} tracks on one worker, a bearing every {_SLOW_GAP_S:g} s each: "
        f"{peak / 1e6:.0f} MB at most ({empty / 1e6:.0f} MB with none), "
        f"{(after[CPU] - before[CPU]) / seconds:.2f} cores, {after['tracker_queue_depth']:.0f} queued, "
        f"{after['tracker_particles'] / _SLOW_TRACKS:,.0f} particles an estimate; "
        f"the checkpoints take {stored / 1e6:.0f} MB of the server's disk"
    )


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(["scaling", "slow"]))
def cluster(parts: tuple[str, ...]) -> None:
    """Measure single-threaded workers against a local NATS server. Needs Linux."""
    for part in parts or ("scaling", "slow"):
        {"scaling": _scaling, "slow": _slow}[part]()
