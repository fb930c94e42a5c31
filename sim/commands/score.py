"""`tracker score`."""

import logging

import click
import msgspec

from tracker.cli.options import config_files, config_options
from tracker.config import Config
from tracker.messages import encode

log = logging.getLogger(__name__)

SCORES_VERSION = 1


@click.command()
@click.argument("estimates")
@click.argument("truth")
@click.option(
    "--cutoff",
    type=float,
    metavar="METRES",
    help="Match tracks with targets by place, up to this far apart, and print GOSPA.",
)
@click.option(
    "--leave-out",
    multiple=True,
    metavar="RULE",
    help="Score nothing where this holds, as 'x<2.1'. Repeatable.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object in place of the table.")
@config_options("Read the truth's dates and numbers by this config's [input].")
@click.option("--out", metavar="FILE", help="Write here; a name that ends in .json means --json.")
def score(
    estimates: str,
    truth: str,
    cutoff: float | None,
    leave_out: tuple[str, ...],
    as_json: bool,
    config: Config,
    out: str | None,
) -> None:
    """Compare estimates with the truth.

    Prints the position RMSE, the median error, and the share of truths inside the 95% ellipse. ESTIMATES is
    JSON Lines or CSV (- for standard input). TRUTH has the columns time, x and y or lat and lon, z if it
    knows the height, and track if there are several.

    The tracks of --associate are matched with the targets by place. They also get GOSPA, the shares missed
    and false, and the number of identity switches.
    """
    from tracker.api import scoring
    from tracker.formats.write import check_output, open_output
    from tracker.scoring.tables import as_text

    if estimates == truth == "-":
        raise click.UsageError("only one of ESTIMATES and TRUTH can be standard input")
    check_output(out, [estimates, truth, *config_files()])
    scores = scoring.score(estimates, truth, config, cutoff=cutoff, leave_out=leave_out)
    if as_json or (out or "").lower().endswith((".json", ".jsonl")):
        text = encode({"v": SCORES_VERSION} | msgspec.to_builtins(scores))
    else:
        text = as_text(scores).encode()
    with open_output(out) as file:
        file.write(text + b"\n")
    if scores.unscored:
        log.warning("Not scored, for want of truth at their time or for their track: %d", scores.unscored)
