"""`tracker bench dashboard`: what open pages cost the tracker, and whether a page's memory stays flat."""

import asyncio
import contextlib
import itertools
import logging
import math
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Iterator
from urllib.parse import urlsplit

import click
from msgspec.structs import replace

from sim import scenarios
from sim.browser import chromium, find_chromium, page_memory
from tracker.errors import RunError
from tracker.messages import Bearing
from tracker.service.daemon import Daemon
from tracker.views.dashboard import dashboard as extend_app
from tracker.views.stream import TICK_S

ADDRESS = "127.0.0.1:0"
STREAMS = 10  # A room of people watching.
PAGE = "/events?page=1&track=default"
CASES = {"no streams": None, "10 pages": PAGE, "10 plain /events": "/events", "10 stalled pages": PAGE}
READER = """
import os, select, sys
while all(os.read(link, 1 << 20) for link in select.select(list(map(int, sys.argv[1:])), [], [])[0]):
    pass
"""


@click.command()
@click.option("--rounds", default=30, show_default=True, type=click.IntRange(2))
@click.option("--bearings", default=1500, show_default=True, type=click.IntRange(100), help="In each round.")
@click.option("--memory", is_flag=True, help="Measure the page's memory in Chromium instead.")
def dashboard(rounds: int, bearings: int, memory: bool) -> None:
    """Throughput of a saturated daemon with and without 10 streams open."""
    logging.getLogger("tracker").setLevel(logging.WARNING)
    asyncio.run(_memory() if memory else _throughput(rounds, bearings))


@contextlib.asynccontextmanager
async def _daemon() -> AsyncIterator[tuple[Daemon, Iterator[Bearing]]]:
    """Its particles are capped, so that it cannot hide a cost by drawing fewer, and has more to publish."""
    scenario = scenarios.demo(tracks=1)
    config = replace(scenario.config, filter=replace(scenario.config.filter, max_particles=2048))
    async with Daemon(config, http=ADDRESS, threads=1, extend_app=extend_app(config, ADDRESS)) as daemon:
        yield daemon, (bearing for bearing, _ in scenario.stream())


async def _track(daemon: Daemon, bearings: list[Bearing]) -> tuple[float, float]:
    """Bearings for each second of the clock, and for each second of this process's CPU."""
    wall, cpu = time.perf_counter(), time.process_time()
    for bearing in bearings:
        await daemon.feed(bearing)
    await daemon.drain()
    return len(bearings) / (time.perf_counter() - wall), len(bearings) / (time.process_time() - cpu)


async def _throughput(rounds: int, count: int) -> None:
    rates: dict[str, list[tuple[float, float]]] = {case: [] for case in CASES}
    async with _daemon() as (daemon, stream):
        await _track(daemon, list(itertools.islice(stream, daemon.config.http.history)))
        # The cases take turns, so a change in the machine's load touches them alike.
        for _, (case, path) in itertools.product(range(rounds), CASES.items()):
            async with _readers(str(daemon.http_url), path, stalled="stalled" in case):
                rates[case].append(await _track(daemon, list(itertools.islice(stream, count))))
    click.echo(f"{'':18}{'bearings/s':>12}{'change':>16}{'per CPU s':>12}{'change':>16}")
    for case, measured in rates.items():
        cells = []
        for clock in (0, 1):
            pairs = list(zip(measured, rates["no streams"], strict=True))
            logs = [math.log(own[clock] / alone[clock]) for own, alone in pairs]
            change, error = math.expm1(statistics.fmean(logs)), statistics.stdev(logs) / math.sqrt(rounds)
            rate = statistics.geometric_mean(own[clock] for own in measured)
            cells.append(f"{rate:12,.0f}{change:+9.1%} ±{error:5.1%}")
        click.echo(f"{case:18}{''.join(cells)}")
    click.echo("± is one standard error.")


@contextlib.asynccontextmanager
async def _readers(url: str, path: str | None, stalled: bool) -> AsyncIterator[None]:
    """Open streams, read by another process as browsers' would be."""
    with contextlib.ExitStack() as stack:
        if path is not None:
            address = ("127.0.0.1", urlsplit(url).port)
            links = [stack.enter_context(socket.create_connection(address)) for _ in range(STREAMS)]
            for link in links:
                link.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
                if await asyncio.to_thread(link.recv, 12) != b"HTTP/1.1 200":
                    raise RunError("the daemon refused a stream; is TRACKER_HTTP_TOKEN set?")
            if not stalled:
                numbers = [link.fileno() for link in links]
                command = [sys.executable, "-S", "-c", READER, *map(str, numbers)]
                stack.callback(stack.enter_context(subprocess.Popen(command, pass_fds=numbers)).terminate)
        # Long enough for the history, which a page is sent once, to have gone out.
        await asyncio.sleep(0.5)
        yield


async def _memory() -> None:
    path = find_chromium()
    if path is None:
        raise RunError("chromium is not on PATH")
    loop = asyncio.get_running_loop()

    def watch(daemon: Daemon, stream: Iterator[Bearing]) -> None:
        with chromium(path) as browser:
            page = browser.new_page()
            page.goto(f"{daemon.http_url}/?track=default")
            click.echo(f"{'estimates':>10}{'heap (MB)':>11}{'DOM nodes':>11}")
            for total in range(100, 12_001, 100):
                batch = list(itertools.islice(stream, 100))
                for start in range(0, 100, 20):
                    asyncio.run_coroutine_threadsafe(_track(daemon, batch[start : start + 20]), loop).result()
                    # Any faster would be a flood, of which the page gets only a sample.
                    time.sleep(TICK_S)
                if total % 1000 == 0:
                    page.locator("#position-note").get_by_text(f"at {batch[-1].time:,.1f} s").wait_for()
                if total % 2000 == 0:
                    heap_mb, nodes = page_memory(page)
                    click.echo(f"{total:10,}{heap_mb:11.1f}{nodes:11,}")

    async with _daemon() as (daemon, stream):
        await asyncio.to_thread(watch, daemon, stream)
