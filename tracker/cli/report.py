"""`tracker report`."""

from pathlib import Path

import click

from tracker.cli.options import config_files, config_options
from tracker.cli.pacing import AboveZero
from tracker.config import Config


@click.command()
@click.argument("estimates")
@click.option(
    "--out", required=True, type=click.Path(dir_okay=False, path_type=Path), help="A .png, .svg or .pdf file."
)
@click.option("--truth", metavar="FILE", help="Where the target really was; adds error and coverage.")
@click.option(
    "--track", metavar="NAME", help="Draw this one.  [default: all fixes or targets, else the longest]"
)
@click.option("--cutoff", type=AboveZero(), metavar="METRES", help="For unlabelled targets, as in `score`.")
@click.option("--leave-out", metavar="RULE", multiple=True, help="For unlabelled targets, as in `score`.")
@config_options("Read the truth's dates and numbers by this config's [input].")
def report(
    estimates: str,
    out: Path,
    truth: str | None,
    track: str | None,
    cutoff: float | None,
    leave_out: tuple[str, ...],
    config: Config,
) -> None:
    """Draw a file of ESTIMATES (- is standard input) as one figure."""
    from tracker.api.plotting import plot
    from tracker.formats.write import check_output

    check_output(out, config_files())
    plot(estimates, truth, config, track=track, out=out, cutoff=cutoff, leave_out=leave_out)
