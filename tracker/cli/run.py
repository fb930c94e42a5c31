"""`tracker run`: the daemon."""

import click

from tracker.cli.options import associate_option, config_files, tracking_options
from tracker.cli.serving import dashboard_for, format_log, serve, serving_options
from tracker.config import Config
from tracker.formats.write import check_output
from tracker.service.transports.schemes import SCHEMES

DEFAULT_LISTEN = "tcp://127.0.0.1:5555"


def _url_table() -> str:
    rows = [f"{'URL':34}{'for':16}transport"]
    for name, scheme in SCHEMES.items():
        place = "PATH" if name == "ipc" else "HOST:PORT" if scheme.port is None else f"HOST[:{scheme.port}]"
        path = {"": "", "PREFIX": "[/PREFIX]"}.get(scheme.path, f"/{scheme.path}")
        if roles := " ".join(role for role in ("listen", "publish") if getattr(scheme, role)):
            rows.append(f"{f'{name}://{place}{path}':34}{roles:16}{scheme.about}")
    return "\b\n" + "\n".join(rows)


@click.command(short_help="Track live bearings: the daemon.", epilog=_url_table())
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
@associate_option
def run(
    config: Config,
    threads: int | None,
    listen: tuple[str, ...],
    publish: tuple[str, ...],
    journal: str | None,
    out: str | None,
    http: str | None,
    events: str | None,
    log_format: str,
) -> None:
    """Track live bearings until SIGINT, SIGTERM or SIGHUP. --listen and --publish may be repeated."""
    from tracker.service.daemon import Daemon
    from tracker.service.transports.files import FileOutput, StandardOutput

    format_log(log_format)
    check_output(events, config_files())
    http, publish = http or config.daemon.http, publish or config.daemon.publish
    daemon = Daemon(
        config,
        listen=listen or config.daemon.listen or [DEFAULT_LISTEN],
        publish=publish,
        http=http,
        journal=journal or config.daemon.journal,
        threads=threads,
        extend_app=dashboard_for(config, http),
        events=events,
    )
    if out and out != "-":
        daemon.outputs.append(FileOutput(out, daemon.counters.throttle, journal or config.daemon.journal))
    elif out or not publish:
        daemon.outputs.append(StandardOutput(daemon.counters.throttle))
    serve(daemon)
