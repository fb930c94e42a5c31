"""`tracker locate`."""

import logging
import math
import re
from collections import Counter
from typing import Any

import click

from tracker.cli.options import config_files, config_options, estimates_option, strict_option, with_filter
from tracker.cli.progress import progress
from tracker.config import Config
from tracker.errors import set_option
from tracker.formats.read.recording import read_recording
from tracker.formats.read.truth import read_truth
from tracker.formats.write import check_output, output_format
from tracker.formats.write.located import open_fix_writer

log = logging.getLogger(__name__)

_UNITS_S = {"": 1.0, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}
_MEANINGS = {
    "one_bearing": "a single bearing",
    "no_crossing": "the bearings never cross",
    "range_unobservable": "the range is mostly a guess",
    "outlier": "a bearing misses the fix, and counts for little",
    "poor_fit": "the bearings disagree by over 40 degrees; check the groups, the places and the angles",
    "few_families": "mc_var is rough; give more --particles",
}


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
    from tracker.locating.fixes import PARTICLES, groups_in, locate_groups
    from tracker.tracking.warmup import announce_compiling

    columns = list(dict.fromkeys(name.strip() for names in by for name in names.split(",")))
    if "" in columns:
        raise click.UsageError("--by needs column names with commas between them")
    if file == truth == "-":
        raise click.UsageError("only one of FILE and --truth can be standard input")
    config = with_filter(config, seed=seed)
    output_format(out)
    check_output(out, [file, truth, *config_files()])
    recording = read_recording(file, config, strict=strict, need_times=False, keep=columns)
    groups = groups_in(recording, config, columns, gap)
    truths = read_truth(truth, config.input, by=columns) if truth else None
    announce_compiling()

    flags: Counter[str] = Counter()
    fixes, to_stdout = [], out in (None, "-")
    with (
        open_fix_writer(out, list(groups[0].labels)) as writer,
        progress("Locating", len(groups), uses_stdout=to_stdout) as step,
    ):
        for fix in locate_groups(groups, config, particles or PARTICLES):
            writer.write(fix)
            flags.update(fix.flags)
            fixes += [fix] if truths else []
            step()
    recording.skipped.report()
    summarise(groups, flags, config, has_truth=bool(truths))
    if truths:
        from tracker.locating.trials import trial_report

        click.echo(trial_report(groups, fixes, truths, config), err=to_stdout)


def summarise(groups: list[Any], flags: Counter[str], config: Config, *, has_truth: bool) -> None:
    from tracker.locating.model import learns

    bearings = sum(len(group.measurements) for group in groups)
    log.info("%s from %s.", _count(len(groups), "fix", "fixes"), _count(bearings, "bearing", "bearings"))
    for flag, meaning in _MEANINGS.items():
        if flags[flag]:
            log.warning("  %s flagged %s: %s", f"{flags[flag]:,}", flag, meaning)
    if unnamed := sum("" in group.labels.values() for group in groups):
        log.warning("Warning: %s rows with an empty --by cell.", _count(unnamed, "fix joins", "fixes join"))
    guessed = [group for group in groups if any(learns(each, config) for each in group.measurements)]
    if guessed and not has_truth:
        pairs = sum(len({each.place for each in group.measurements}) <= 2 for group in guessed)
        log.info(
            "No error scale is stated, so each fix judges its own from a first guess of 20 degrees%s. "
            "State it with %s, or measure it with --truth.",
            f"; {pairs:,} had under three places, which cannot check that" if pairs else "",
            set_option("sensors.default.sigma_deg", "DEGREES"),
        )


def _count(number: int, one: str, many: str) -> str:
    return f"{number:,} {one if number == 1 else many}"
