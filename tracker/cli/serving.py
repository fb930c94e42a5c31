"""What `run` and `worker` share: the options, the log and the dashboard."""

import gc
import logging
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from tracker.cli.options import events_option
from tracker.config import Config

if TYPE_CHECKING:
    from tracker.service.lifecycle import Service
    from tracker.service.monitoring.health import ExtendApp


def serving_options(command: Callable[..., Any]) -> Callable[..., Any]:
    command = click.option(
        "--log-format", type=click.Choice(["text", "json"]), default="text", show_default=True
    )(command)
    command = events_option(command)
    help_text = "Serve the dashboard, /events, /sensors, /metrics and /healthz."
    return click.option("--http", metavar="HOST:PORT", help=help_text)(command)


def format_log(log_format: str) -> None:
    from tracker.service.logs import LineFormatter

    for handler in logging.getLogger().handlers:
        handler.setFormatter(LineFormatter(as_json=log_format == "json"))


def dashboard_for(config: Config, http: str | None) -> "ExtendApp | None":
    if not http:
        return None
    from tracker.views.dashboard import dashboard

    return dashboard(config, http)


def serve(service: "Service") -> None:
    from tracker.cli.standard_error import unblock_standard_error
    from tracker.service.lifecycle import run_loop

    unblock_standard_error()
    # A thread that holds the GIL for the default 5 ms would add as much to a bearing's latency.
    sys.setswitchinterval(0.001)
    # Left to the collector, numba's million objects would stall tracking at each full collection.
    run_loop(service.run(on_started=gc.freeze))
