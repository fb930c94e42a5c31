"""`tracker bench dashboard`: what open pages cost the tracker, and whether a page keeps up."""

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
from collections.abc import AsyncIterator, Callable, Iterator
from urllib.parse import urlsplit

import click
import numpy as np
from aiohttp import web
from msgspec.structs import replace

from sim import scenarios
from sim.browser import chromium, find_chromium, page_load, page_memory
from tracker.errors import RunError
from tracker.messages import Bearing, Estimate, encode
from tracker.service.daemon import Daemon
from tracker.service.monitoring.health import Health, RunningService, Subscriber
from tracker.views.dashboard import dashboard as extend_app
from tracker.views.history import MAX_ESTIMATES
from tracker.views.stream import TICK_S

ADDRESS = "127.0.0.1:0"
STREAMS = 10  # A room of people watching.
READINGS = 6
LIVE_RATE = 500  # Bearings a second: 2.5 for each of 200 tracks.
PAGE = "/events?page=1&track={track}"
CASES = {"no streams": None, "10 pages": PAGE, "10 plain /events": "/events", "10 stalled pages": PAGE}
READER = """
import os, select, sys
while all(os.read(link, 1 << 20) for link in select.select(list(map(int, sys.argv[1:])), [], [])[0]):
    pass
"""


@click.command()
@click.option("--rounds", default=30, show_default=True, type=click.IntRange(2))
@click.option("--bearings", default=1500, show_default=True, type=click.IntRange(100), help="In each round.")
@click.option("--tracks", default=200, show_default=True, type=click.IntRange(1, 1000))
@click.option("--memory", is_flag=True, help="Measure a page's memory and delays in Chromium instead.")
@click.option("--share", is_flag=True, help="Measure the streams' own CPU time instead, which is less noisy.")
@click.option("--seconds", default=180, show_default=True, type=click.IntRange(6), help="Of those two.")
def dashboard(rounds: int, bearings: int, tracks: int, memory: bool, share: bool, seconds: int) -> None:
    """Throughput of a saturated daemon with and without 10 streams open."""
    logging.getLogger("tracker").setLevel(logging.WARNING)
    if memory and share:
        raise click.UsageError("give --memory or --share, not both")
    if memory or share:
        asyncio.run((_memory if memory else _share)(tracks, seconds))
    else:
        asyncio.run(_throughput(tracks, rounds, bearings))


@contextlib.asynccontextmanager
async def _daemon(
    tracks: int, echo: "_Echo | None" = None
) -> AsyncIterator[tuple[Daemon, Iterator[Bearing]]]:
    """Its particles are capped, so that it cannot hide a cost by drawing fewer, and has more to publish."""
    scenario = scenarios.demo(tracks=tracks)
    config = replace(scenario.config, filter=replace(scenario.config.filter, max_particles=2048))
    page = extend_app(config, ADDRESS)

    def extend(app: web.Application, source: RunningService) -> None:
        page(app, source if echo is None else echo.of(source))

    async with Daemon(config, http=ADDRESS, threads=1, extend_app=extend) as daemon:
        yield daemon, (bearing for bearing, _ in scenario.stream())


async def _track(daemon: Daemon, bearings: list[Bearing]) -> tuple[float, float]:
    """Bearings for each second of the clock, and for each second of this process's CPU."""
    wall, cpu = time.perf_counter(), time.process_time()
    for bearing in bearings:
        await daemon.feed(bearing)
    await daemon.drain()
    return len(bearings) / (time.perf_counter() - wall), len(bearings) / (time.process_time() - cpu)


async def _fill(daemon: Daemon, stream: Iterator[Bearing], tracks: int) -> list[str]:
    """Fills the dashboard's history, so that what follows is its lasting state. Returns the tracks' names."""
    bearings = list(itertools.islice(stream, min(tracks * daemon.config.http.history, MAX_ESTIMATES)))
    await _track(daemon, bearings)
    return sorted({bearing.track for bearing in bearings})


async def _throughput(tracks: int, rounds: int, count: int) -> None:
    rates: dict[str, list[tuple[float, float]]] = {case: [] for case in CASES}
    async with _daemon(tracks) as (daemon, stream):
        names = await _fill(daemon, stream, tracks)
        # The cases take turns, so a change in the machine's load touches them alike.
        for _, (case, path) in itertools.product(range(rounds), CASES.items()):
            async with _readers(str(daemon.http_url), path, names, stalled="stalled" in case):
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


class _Echo:
    """Repeats a daemon's estimates to its dashboard at later and later times, while its tracker rests."""

    def __init__(self) -> None:
        self._heard: list[Estimate] = []
        self._repeated = 0

    def of(self, source: RunningService) -> RunningService:
        self._source = source
        return self

    def subscribe(self, subscriber: Subscriber) -> Callable[[], None]:
        self._subscriber = subscriber
        return self._source.subscribe(lambda one, _: self._heard.append(one) if one.final else None)

    async def cloud(self, track: str, count: int) -> np.ndarray | None:
        return await self._source.cloud(track, count)

    def health(self, track: str | None = None) -> Health:
        return self._source.health(track)

    def repeat(self, count: int) -> None:
        span_s = max(one.time for one in self._heard) + 1
        for index in range(self._repeated, self._repeated + count):
            turn, place = divmod(index, len(self._heard))
            estimate = replace(self._heard[place], time=self._heard[place].time + turn * span_s)
            self._subscriber(estimate, encode(estimate))
        self._repeated += count


async def _share(tracks: int, seconds: int) -> None:
    """The tracker's own time varies by more than the streams take, so here it is left out."""
    shares: dict[str, list[float]] = {case: [] for case in CASES}
    rate = 2 * min(LIVE_RATE, 100 * tracks)  # A provisional estimate and a final one for each bearing.
    async with _daemon(tracks, echo := _Echo()) as (daemon, stream):
        bearings = list(itertools.islice(stream, 10 * tracks + 200))
        await _track(daemon, bearings)
        await daemon.scheduler.finish(names := sorted({bearing.track for bearing in bearings}), release=True)
        echo.repeat(MAX_ESTIMATES)
        for _, (case, path) in itertools.product(range(READINGS), CASES.items()):
            async with _readers(str(daemon.http_url), path, names, stalled="stalled" in case):
                wall, cpu, sent = time.perf_counter(), time.process_time(), 0
                while (spent_s := time.perf_counter() - wall) < seconds / READINGS / len(CASES):
                    echo.repeat(due := int(rate * spent_s) - sent)
                    sent += due
                    await asyncio.sleep(TICK_S / 2)
                shares[case].append((time.process_time() - cpu) / spent_s)
    click.echo(f"Share of a core beyond that with no streams, at {rate:,} estimates a second:")
    for case, measured in list(shares.items())[1:]:
        extra = np.subtract(measured, shares["no streams"])
        click.echo(f"{case:18}{extra.mean():7.1%} ±{extra.std(ddof=1) / math.sqrt(READINGS):5.1%}")
    click.echo("± is one standard error.")


@contextlib.asynccontextmanager
async def _readers(url: str, path: str | None, names: list[str], stalled: bool) -> AsyncIterator[None]:
    """Open streams, read by another process as browsers' would be. Each page selects a track of its own."""
    with contextlib.ExitStack() as stack:
        if path is not None:
            address = ("127.0.0.1", urlsplit(url).port)
            links = [stack.enter_context(socket.create_connection(address)) for _ in range(STREAMS)]
            for link, name in zip(links, itertools.cycle(names)):
                link.sendall(f"GET {path.format(track=name)} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
                if await asyncio.to_thread(link.recv, 12) != b"HTTP/1.1 200":
                    raise RunError("the daemon refused a stream; is TRACKER_HTTP_TOKEN set?")
            if not stalled:
                numbers = [link.fileno() for link in links]
                command = [sys.executable, "-S", "-c", READER, *map(str, numbers)]
                stack.callback(stack.enter_context(subprocess.Popen(command, pass_fds=numbers)).terminate)
        # Long enough for the history, which a page is sent once, to have gone out.
        await asyncio.sleep(0.5)
        yield


async def _memory(tracks: int, seconds: int) -> None:
    path = find_chromium()
    if path is None:
        raise RunError("chromium is not on PATH")
    loop = asyncio.get_running_loop()

    def watch(url: str) -> None:
        with chromium(path) as browser:
            page = browser.new_page(viewport={"width": 1400, "height": 1800})  # With every chart in sight.
            page.goto(url)
            titles = (
                "estimates",
                "targets",
                "heap MB",
                "DOM nodes",
                "busy",
                "longest",
                "wait 50%",
                "wait 99%",
            )
            click.echo("".join(f"{title:>11}" for title in titles))
            for _ in range(READINGS):
                busy, longest_ms, waits_ms = page_load(browser, page, seconds / READINGS)
                heap_mb, nodes = page_memory(page)
                counts = (f"{count:,}" for count in (len(finals), page.locator("#track option").count()))
                waits = (f"{wait:.0f} ms" for wait in (longest_ms, *np.percentile(waits_ms, [50, 99])))
                cells = (*counts, f"{heap_mb:.1f}", f"{nodes:,}", f"{busy:.0%}", *waits)
                click.echo("".join(f"{cell:>11}" for cell in cells))
        click.echo(
            "busy: the share of a core that the page's thread took. longest: the CPU time of its longest\n"
            "task. wait: how long a click would wait, by the clock."
        )

    async def play(daemon: Daemon, stream: Iterator[Bearing]) -> None:
        while True:
            due = loop.time() + TICK_S
            await _track(daemon, list(itertools.islice(stream, round(min(LIVE_RATE, 100 * tracks) * TICK_S))))
            await asyncio.sleep(due - loop.time())

    async with _daemon(tracks) as (daemon, stream):
        finals: list[None] = []
        daemon.subscribe(lambda estimate, _: finals.append(None) if estimate.final else None)
        await _fill(daemon, stream, tracks)
        playing = asyncio.create_task(play(daemon, stream))
        try:
            await asyncio.to_thread(watch, f"{daemon.http_url}/")
        finally:
            playing.cancel()
