"""`tracker fit`."""

import os

import click

from tracker.cli.options import config_files, strict_option, tracking_options
from tracker.config import Config
from tracker.fitting import FEWEST_BEARINGS


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option("--out", metavar="FILE", help="Where the config goes.  [default: standard output]")
@click.option("--truth", metavar="FILE", help="The target's known places, to calibrate the sensors against.")
@click.option("--pmmh", type=click.IntRange(20), metavar="STEPS", help="Add 95% intervals, by PMMH. Slow.")
@click.option("--particles", type=click.IntRange(256, 2**20), default=2048, show_default=True, metavar="N")
@click.option(
    "--max-bearings", type=click.IntRange(FEWEST_BEARINGS), default=5000, show_default=True, metavar="N",
    help="Use the first part of each track, this many in all.",
)  # fmt: skip
@click.option("--likeliest", is_flag=True, help="Leave out the persistent error that the likelihood misses.")
@strict_option
@tracking_options
def fit(
    files: tuple[str, ...],
    out: str | None,
    truth: str | None,
    pmmh: int | None,
    particles: int,
    max_bearings: int,
    likeliest: bool,
    strict: bool,
    config: Config,
    threads: int | None,
) -> None:
    """Learn motion and sensor settings from recordings; print a config.

    Like sensors share the fitted noise, and each gets its own bias, clock offset or place where the geometry
    shows a fault. A --config supplies the layout and the sensors' places, and a motion model or a noise that
    it names is kept.
    """
    from tracker.api import fitting
    from tracker.formats.write import check_output

    check_output(out, config_files())
    fitting.fit(
        files, config, out=out or "-", truth=truth, pmmh=pmmh, particles=particles, max_bearings=max_bearings,
        likeliest=likeliest, threads=threads or min(os.cpu_count() or 1, 12), strict=strict, progress=True,
    )  # fmt: skip
