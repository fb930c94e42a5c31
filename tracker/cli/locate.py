"""`tracker locate`."""

import math
import re
from typing import Any

import click

from tracker.api.progress import has_room
from tracker.cli.options import config_files, config_options, estimates_option, strict_option, with_filter
from tracker.config import Config
from tracker.formats.read.truth import read_truth
from tracker.formats.write import check_output, output_format
from tracker.formats.write.located import open_fix_writer

_UNITS_S = {"": 1.0, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}


class _Duration(click.ParamType):
    name = "duration"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        found = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?|\.\d+) ?(s|m|min|h|d|)", str(value).strip().lower())
        if not found or not 0 < float(found[1]) < math.inf:
            self.fail(f"{value!r} is no length of time above 0, such as 90s, 30min, 6h or 2d")
        return float(found[1]) * _UNITS_S[found[2]]


@click.command()
@click.argument("file")
@click.option("--by", metavar="COLUMN[,COLUMN]", multiple=True, help="The columns that name a group.")
@click.option(
    "--gap",
    type=_Duration(),
    help="A longer silence ends a group: seconds, or as 30min, 6h or 2d.  [default: 6h, or none with --by]",
)
@estimates_option
@click.option("--truth", metavar="FILE", help="Where the beacons were. Prints the error scale to use.")
@click.option(
    "--particles", type=click.IntRange(64, 2**22), metavar="N", help="For each fix.  [default: 2048]"
)
@click.option("--seed", type=click.IntRange(0, 2**63 - 1), metavar="N", help="[default: 0]")
@strict_option
@config_options()
def locate(
    file: str,
    by: tuple[str, ...],
    gap: float | None,
    out: str | None,
    truth: str | None,
    particles: int | None,
    seed: int | None,
    strict: bool,
    config: Config,
) -> None:
    """One fix for each group of bearings on a still target.

    FILE is a recording, with or without times (- for standard input). A group is one animal on one occasion:
    the rows that agree in the columns of --by, or else a run of one track's bearings with no gap over six
    hours.
    """
    from tracker.api.locating import fixes_of, read_groups

    columns = list(dict.fromkeys(name.strip() for names in by for name in names.split(",")))
    if "" in columns:
        raise click.UsageError("--by needs column names with commas between them")
    if file == truth == "-":
        raise click.UsageError("only one of FILE and --truth can be standard input")
    config = with_filter(config, seed=seed)
    output_format(out)
    check_output(out, [file, truth, *config_files()])
    groups = read_groups(file, config, columns, gap, strict)
    truths = read_truth(truth, config.input, by=columns) if truth else None
    fixes, to_stdout = [], out in (None, "-")
    with open_fix_writer(out, list(groups[0].labels)) as writer:
        for fix in fixes_of(groups, config, particles, has_room(to_stdout), has_truth=bool(truths)):
            writer.write(fix)
            fixes += [fix] if truths else []
    if truths:
        from tracker.locating.trials import trial_report

        click.echo(trial_report(groups, fixes, truths, config), err=to_stdout)
