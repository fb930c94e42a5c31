"""`tracker worker`: one member of a cluster."""

import click

from tracker.cli.options import associate_option, tracking_options
from tracker.cli.serving import dashboard_for, format_log, serve, serving_options
from tracker.config import Config


@click.command(short_help="Track a share of a cluster's bearings, on NATS JetStream.")
@click.option(
    "--nats", metavar="URL", multiple=True, required=True, help="A server: nats:// or tls://HOST:PORT."
)
@click.option(
    "--watch", is_flag=True, help="Track nothing, and show the whole cluster's estimates on --http."
)
@serving_options
@tracking_options
@associate_option
def worker(
    config: Config,
    threads: int | None,
    nats: tuple[str, ...],
    watch: bool,
    http: str | None,
    events: str | None,
    log_format: str,
) -> None:
    """Track a share of the bearings on bearings.<track>, and publish on estimates.<track>.

    Start as many workers as the load needs, all with the same config. --nats may be repeated.
    """
    from tracker.service.cluster.worker import Watcher, Worker

    http = http or config.daemon.http
    if watch and not http:
        raise click.UsageError("--watch needs --http")
    format_log(log_format)
    kind = Watcher if watch else Worker
    serve(
        kind(config, nats, http=http, threads=threads, extend_app=dashboard_for(config, http), events=events)
    )
