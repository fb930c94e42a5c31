"""`tracker score`."""

import itertools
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
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object in place of the table.")
@config_options("Read the truth's dates and numbers by this config's [input].")
@click.option("--out", metavar="FILE", help="Write here; a name that ends in .json means --json.")
def score(estimates: str, truth: str, as_json: bool, config: Config, out: str | None) -> None:
    """Compare estimates with the truth.

    Prints the position RMSE, the median error, and the share of truths inside the 95% ellipse. ESTIMATES is
    JSON Lines or CSV (- for standard input). TRUTH has the columns time, x and y or lat and lon, and track
    if there are several.
    """
    from sim.scoring import score_estimates
    from tracker.formats.read.estimates import iter_finals
    from tracker.formats.read.truth import read_truth
    from tracker.formats.write import check_output, open_output

    if estimates == truth == "-":
        raise click.UsageError("only one of ESTIMATES and TRUTH can be standard input")
    check_output(out, [estimates, truth, *config_files()])
    finals = iter_finals(estimates)
    first = next(finals)
    truths = read_truth(truth, config.input, by=list(first.group or ()))
    scores = score_estimates(itertools.chain([first], finals), truths)
    if as_json or (out or "").lower().endswith((".json", ".jsonl")):
        text = encode({"v": SCORES_VERSION} | msgspec.to_builtins(scores))
    else:
        rows: list[tuple[str, ...]] = [("track", "estimates", "RMSE m", "median m", "worst m", "inside 95%")]
        for name, own in [*scores.tracks.items(), *[("(all)", scores)] * (len(scores.tracks) > 1)]:
            errors = (
                f"{error:.{1 if error >= 100 else 3}f}" for error in (own.rmse_m, own.median_m, own.max_m)
            )
            rows.append(
                (name if name.isprintable() else repr(name), str(own.count), *errors, f"{own.coverage:.1%}")
            )
        text = _table(rows).encode()
    with open_output(out) as file:
        file.write(text + b"\n")
    if scores.unscored:
        log.warning("Not scored, for want of truth at their time or for their track: %d", scores.unscored)


def _table(rows: list[tuple[str, ...]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows)
