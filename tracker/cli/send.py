"""`tracker send`."""

import logging
import math
import os

import click

from tracker.api.progress import counted, progress
from tracker.cli.options import config_options
from tracker.cli.pacing import AboveZero, Pace, max_wait_option, paced, within_broker_rate
from tracker.config import Config
from tracker.config.intake import with_offset

log = logging.getLogger(__name__)


@click.command()
@click.argument("file")
@click.argument("url")
@click.option(
    "--speed", type=AboveZero(), metavar="X", help="Pace it at X times real time.  [default: unpaced]"
)
@max_wait_option
@click.option(
    "--max-rate", type=AboveZero(), metavar="N", help="Bearings a second.  [default: 200 for MQTT, UDP]"
)
@click.option("--strict", is_flag=True, help="Send nothing if any row is unusable.")
@config_options("For the recording's layout, and keys or passwords.")
def send(
    file: str,
    url: str,
    speed: float | None,
    max_wait: float,
    max_rate: float | None,
    strict: bool,
    config: Config,
) -> None:
    """Play a recording into a running daemon.

    FILE is a recording (- for standard input) or a journal folder. URL is one that the daemon listens on,
    such as tcp://127.0.0.1:5555 or mqtt://localhost/bearings.
    """
    from tracker.api.inputs import open_bearings
    from tracker.service.transports.sender import open_sender

    recording = open_bearings(file, config, strict=strict)
    connecting = open_sender(url, config, converted=os.path.isdir(file))  # A journal holds converted ones.
    with connecting as sender, progress("Sending", len(recording)) as step:
        due = paced(counted(recording, step), Pace(speed or math.inf, max_wait))
        for bearing in within_broker_rate(due, url, max_rate):
            sender.send(with_offset(bearing, 0.0))  # As its sensor would: the daemon corrects the clock.
    log.info("Sent %s bearing%s", f"{len(recording):,}", "s" * (len(recording) != 1))
    recording.skipped.report()
