"""`tracker run`: the daemon."""

import click

from tracker.cli.options import tracking_options
from tracker.cli.serving import dashboard_for, format_log, serve, serving_options
from tracker.config import Config

DEFAULT_LISTEN = "tcp://127.0.0.1:5555"


@click.command(short_help="Track live bearings: the daemon.")
@click.option(
    "--listen", metavar="URL", multiple=True, help=f"Where bearings come in. [default: {DEFAULT_LISTEN}]"
)
@click.option(
    "--publish", metavar="URL", multiple=True, help="Where estimates go. [default: standard output]"
)
@click.option("--journal", metavar="DIR", help="Record everything here, and resume from it.")
@click.option(
    "--out", metavar="FILE", help="Add to a .jsonl, .csv, .geojson, .kml or .gpx file; - is standard output."
)
@serving_options
@tracking_options
def run(
    config: Config,
    threads: int | None,
    listen: tuple[str, ...],
    publish: tuple[str, ...],
    journal: str | None,
    out: str | None,
    http: str | None,
    log_format: str,
) -> None:
    """Track live bearings until SIGINT, SIGTERM or SIGHUP. --listen and --publish may be repeated.

    \b
    URL                           --listen         --publish
    tcp://HOST:PORT, ipc://PATH   ZeroMQ PULL      ZeroMQ PUB (both bound)
    zmq+sub://HOST:PORT           ZeroMQ SUB
    mqtt(s)://HOST:PORT/TOPIC     subscribes       publishes to TOPIC/<track>
    nmea+udp://, nmea+tcp://                       NMEA TLL, for chart plotters
    cot+udp://, cot+tcp://                         Cursor-on-Target, for TAK
    """
    from tracker.service.daemon import Daemon
    from tracker.service.file_output import FileOutput, StandardOutput

    format_log(log_format)
    http, publish = http or config.daemon.http, publish or config.daemon.publish
    daemon = Daemon(
        config,
        listen=listen or config.daemon.listen or [DEFAULT_LISTEN],
        publish=publish,
        http=http,
        journal=journal or config.daemon.journal,
        threads=threads,
        extend_app=dashboard_for(config, http),
    )
    if out and out != "-":
        daemon.outputs.append(FileOutput(out, daemon.ledger.throttle, journal or config.daemon.journal))
    elif out or not publish:
        daemon.outputs.append(StandardOutput(daemon.ledger.throttle))
    serve(daemon)
