"""A paced replay: the recording is fed to a daemon in this process, as its sensors would feed it."""

import asyncio
import logging
import sys
import time
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from msgspec.structs import replace

from tracker.api.progress import counted, progress
from tracker.cli.pacing import LONG_WAIT_S, Pace
from tracker.cli.standard_error import unblock_standard_error
from tracker.config import Config
from tracker.errors import InputError
from tracker.events.reporter import Emit, replay_reporter
from tracker.formats.read.recording import Recording
from tracker.messages import Estimate
from tracker.service.daemon import Daemon
from tracker.service.lifecycle import run_loop

if TYPE_CHECKING:
    from tracker.views.subject import Playback

log = logging.getLogger(__name__)


def replay_live(
    recording: Recording,
    config: Config,
    pace: Pace,
    keep: Callable[[Estimate], None],
    finish: Callable[[], None],
    *,
    http: str | None,
    truth: str | None,
    stay: bool | None,
    threads: int | None,
    to_stdout: bool,
    emit: Emit | None = None,
) -> None:
    """Hands each final to `keep`, and calls `finish` after the last, even if the dashboard stays up.

    With `stay` None, it stays for a person at a terminal, or else for as long as a page is open.
    """
    extend_app = playback = None
    if http is not None:
        from tracker.views.dashboard import dashboard
        from tracker.views.subject import Playback
        from tracker.views.truth import truth_from_file

        playback, known = Playback(pace.speed), None
        if truth:
            span = next(iter(recording)).time, deque(recording, maxlen=1)[0].time
            known = truth_from_file(truth, config.input, span)
        extend_app = dashboard(config, http, known, playback)
    # A recording is sorted already: a leap in its times is a silence, never a sensor's wrong clock.
    config = replace(config, limits=replace(config.limits, clock_tolerance_s=1e12, expire_s=0))
    failures: list[Exception] = []

    def check_refusals(daemon: Daemon, *, fatal: bool) -> None:
        if fatal and (refused := daemon.health().refused):
            causes = ", ".join(f"{count:,} {cause}" for cause, count in refused.items())
            raise InputError(f"{recording.name}: the tracker refused bearings: {causes}")

    async def feed(daemon: Daemon) -> None:
        with progress("Playing", len(recording), uses_stdout=to_stdout) as step:
            for bearing in counted(recording, step):
                if wait_s := pace.wait_s(bearing.time, time.monotonic()):
                    if playback is not None and wait_s > LONG_WAIT_S:
                        playback.silent_until = time.monotonic() + wait_s
                    await asyncio.sleep(wait_s)
                await daemon.feed(bearing)
                check_refusals(daemon, fatal=recording.skipped.strict)
            await daemon.drain()
            await daemon.end_targets()
        check_refusals(daemon, fatal=recording.skipped.strict or not daemon.health().accepted)
        if playback is not None:
            await daemon.scheduler.finish(list(daemon.scheduler.queues), release=True)
            daemon.sensors.reporter.close_all()
            if not failures:
                await stay_up(daemon, playback)

    async def stay_up(daemon: Daemon, playback: "Playback") -> None:
        finish()
        playback.has_ended = True
        if stay or (stay is None and sys.stderr.isatty()):
            log.info("The recording has ended. The dashboard stays at %s until Ctrl-C.", daemon.http_url)
            await asyncio.Event().wait()
        elif stay is None and playback.is_watched:
            log.info("The recording has ended. The dashboard stays at %s while it is open.", daemon.http_url)
            while playback.is_watched:
                await asyncio.sleep(0.2)

    async def play() -> None:
        daemon = Daemon(config, http=http, threads=threads, extend_app=extend_app)

        def on_estimate(estimate: Estimate, _: bytes) -> None:
            # The daemon would only log a subscriber's failure, but a full disk must end the replay.
            try:
                if estimate.final and not failures:
                    keep(estimate)
            except Exception as error:
                failures.append(error)
                daemon.request_stop()

        daemon.subscribe(on_estimate)
        daemon.sensors.is_live = False
        daemon.sensors.reporter = replay_reporter(config, emit)
        async with daemon:
            await daemon.wait(feed(daemon))

    unblock_standard_error()
    run_loop(play())
    if failures:
        raise failures[0]
    if playback is None or not playback.has_ended:
        finish()
