"""`tracker smooth`."""

import click

from tracker.cli.options import config_files, estimates_option, strict_option, tracking_options
from tracker.config import Config
from tracker.formats.write import check_output, open_writer, output_format


@click.command()
@click.argument("file")
@estimates_option
@click.option("--particles", type=click.IntRange(16, 2**24), metavar="N", help="Proposals for each time.")
@strict_option
@tracking_options
def smooth(
    file: str, out: str | None, particles: int | None, strict: bool, config: Config, threads: int | None
) -> None:
    """The best track in hindsight, as estimates.

    Like `replay`, but each estimate also uses the bearings that came after it.
    """
    from tracker.api import tracking

    output_format(out)
    check_output(out, [file, *config_files()])
    with open_writer(out) as writer:
        for estimate in tracking.smooth(
            file, config, particles=particles, threads=threads or 1, strict=strict, progress=True
        ):
            writer.write(estimate)
