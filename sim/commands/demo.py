"""`tracker demo`."""

import asyncio
import contextlib
import logging
import socket
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click
from msgspec.structs import replace

from tracker.cli.options import tracking_options
from tracker.config import Config
from tracker.config.tables import stated_tables

if TYPE_CHECKING:
    from rich.live import Live

    from sim.crowd import Crowd
    from sim.demo.scoreboard import Scoreboard
    from sim.demo.sensors import Sensors
    from tracker.messages import Estimate
    from tracker.service.daemon import Daemon

HOST = "127.0.0.1"
USUAL_PORT = 8080
REFRESH_S = 0.125  # Fast enough to watch the particles accrue.
DAEMON_REFRESH_S = 0.02  # A few provisional estimates fit between two bearings.


@click.command()
@click.option(
    "--duration", type=click.FloatRange(0, min_open=True), metavar="S", help="[default: until Ctrl-C]"
)
@click.option("--http", metavar="HOST:PORT", help=f"[default: {HOST}:{USUAL_PORT}, or any free port]")
@tracking_options
def demo(duration: float | None, http: str | None, config: Config, threads: int | None) -> None:
    """Track unlabelled, simulated targets live, with the dashboard. There is nothing to set up.

    A terminal shows a live table. Anything else gets the final estimates as JSON Lines.
    """
    # The page counts refused bearings; a log line for each would tear the table.
    logging.getLogger("tracker.service").setLevel(logging.ERROR)
    # Ctrl-C is the daemon's to handle once it runs; before that there is nothing to close.
    with contextlib.suppress(KeyboardInterrupt):
        from sim.demo.sensors import demo_world
        from tracker.service.lifecycle import run_loop
        from tracker.tracking.warmup import warm_up

        world = demo_world(config.filter.seed)
        config = _with_defaults(config, world.config)
        # On this thread Ctrl-C can cut a first compilation short; on the daemon's it could not.
        warm_up(config)
        run_loop(_run(world, config, http or _free_address(), duration, threads))


def _with_defaults(given: Config, own: Config) -> Config:
    """The demo's own tables, wherever `--config` left the table alone."""
    own = replace(own, daemon=replace(own.daemon, refresh_s=DAEMON_REFRESH_S))
    association = replace(
        given.association, enabled=True, area=given.association.area or own.association.area
    )
    tables = ("motion", "sensors", "daemon")
    untouched = (name for name in tables if name not in stated_tables(given))
    return replace(given, association=association, **{name: getattr(own, name) for name in untouched})


def _free_address() -> str:
    try:
        socket.create_server((HOST, USUAL_PORT)).close()
    except OSError:
        return f"{HOST}:0"
    return f"{HOST}:{USUAL_PORT}"


async def _run(
    world: "Crowd", config: Config, http: str, duration: float | None, threads: int | None
) -> None:
    from sim.demo.scoreboard import Scoreboard
    from sim.demo.sensors import Sensors
    from tracker.service.daemon import Daemon
    from tracker.views.dashboard import dashboard

    sensors = Sensors(world)
    scoreboard = Scoreboard(sensors.truth)
    page = dashboard(config, http, sensors.truth)
    daemon = Daemon(config, listen=[f"tcp://{HOST}:0"], http=http, threads=threads, extend_app=page)
    output = _Output(scoreboard)
    async with daemon:
        daemon.subscribe(output.add)
        click.echo(
            f"{world.sensors} simulated sensors send unlabelled bearings of {world.tracks} targets, "
            f"and false alarms, to {daemon.addresses[0]}. Ctrl-C stops.\nDashboard: {daemon.http_url}/",
            err=True,
        )
        with output.shown():
            await daemon.wait(_play(sensors, daemon, duration, output))
    output.finish()


async def _play(sensors: "Sensors", daemon: "Daemon", duration: float | None, output: "_Output") -> None:
    def has_taken(count: int) -> bool:
        return daemon.counters.received >= count and not daemon.scheduler.queued

    sending = asyncio.create_task(asyncio.to_thread(sensors.play, daemon.addresses[0], has_taken))
    try:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(duration):
                while not sending.done():
                    await asyncio.sleep(REFRESH_S)
                    output.refresh()
    finally:
        sensors.stop()
        await sending


class _Output:
    """A live table on a terminal, and JSON Lines anywhere else."""

    def __init__(self, scoreboard: "Scoreboard") -> None:
        self._scoreboard = scoreboard
        self._live: Live | None = None
        self._lines: list[bytes] | None = None if sys.stdout.isatty() else []

    def add(self, estimate: "Estimate", encoded: bytes) -> None:
        self._scoreboard.add(estimate)
        if estimate.final and self._lines is not None:
            self._lines.append(encoded + b"\n")

    @contextlib.contextmanager
    def shown(self) -> Iterator[None]:
        from rich.live import Live

        if self._lines is not None:
            yield
            return
        with Live(self._scoreboard, auto_refresh=False) as self._live:
            yield

    def refresh(self) -> None:
        if self._live is not None:
            self._live.refresh()
        elif self._lines:
            lines, self._lines = self._lines, []
            sys.stdout.buffer.writelines(lines)
            sys.stdout.buffer.flush()

    def finish(self) -> None:
        if self._lines is not None:
            self.refresh()
            click.echo(self._scoreboard.summary(), err=True)
