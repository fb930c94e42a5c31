"""`tracker reproduce`: rerun an experiment from one of the four papers."""

import logging
import pkgutil
from pathlib import Path
from typing import NamedTuple

import click

from tracker.errors import InputError
from tracker.formats.write import open_output

log = logging.getLogger(__name__)


class Reproduction(NamedTuple):
    """An experiment: its function in `sim.papers`, and its number of runs in full and with --quick."""

    function: str
    runs: int
    quick_runs: int
    title: str


REPRODUCTIONS = {
    "simcmc-table-1": Reproduction("simcmc:table_1", 20, 3, "SIMCMC, linear model, prior proposal"),
    "simcmc-table-2": Reproduction("simcmc:table_2", 20, 3, "SIMCMC, linear model, optimal proposal"),
    "simcmc-table-3": Reproduction("simcmc:table_3", 30, 3, "SIMCMC, nonlinear model"),
    "simcmc-table-4": Reproduction("simcmc_tracking:table_4", 30, 3, "SIMCMC, bearings at random times"),
    "variance-table-1": Reproduction("olsson_douc:table_1", 200, 5, "Fixed-lag variance, volatility model"),
    "variance-table-2": Reproduction("olsson_douc:table_2", 200, 5, "Fixed-lag variance, linear model"),
    "variance-long-run": Reproduction(
        "olsson_douc:long_run", 30, 5, "Fixed lag and Chan-Lai over a long run"
    ),
    "variance-coverage": Reproduction("olsson_douc:coverage", 150, 5, "Failure rate of 95% intervals"),
    "sqmc-nonlinear": Reproduction("gerber_chopin:nonlinear", 30, 5, "SQMC's gain, nonlinear model"),
    "sqmc-volatility": Reproduction("gerber_chopin:volatility", 24, 3, "SQMC's gain, volatility model"),
    "sqmc-neural": Reproduction("gerber_chopin:neural", 30, 5, "SQMC's gain, neural decoding"),
    "sqmc-pmmh": Reproduction("gerber_chopin:pmmh_acceptance", 3, 2, "PMMH acceptance under SMC and SQMC"),
    "kunsch-variances": Reproduction("kunsch:variances", 1000, 30, "Variances of filters and resamplers"),
}
_LISTING = "\b\nNames, with their default runs:\n" + "\n".join(
    f"  {name:18} {entry.title} ({entry.runs})" for name, entry in REPRODUCTIONS.items()
)


@click.command(epilog=_LISTING, no_args_is_help=True)
@click.argument("name", type=click.Choice(list(REPRODUCTIONS)), metavar="NAME")
@click.option("--quick", is_flag=True, help="Few runs of a smaller problem: seconds, and rough.")
@click.option("--runs", type=click.IntRange(2), metavar="N", help="Replicates; more give smaller errors.")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="For the filters, not the data.")
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="The tables.  [default: stdout]")
@click.option(
    "--plot", type=click.Path(dir_okay=False, path_type=Path), help="PNG, SVG or PDF.  [default: NAME.png]"
)
def reproduce(
    name: str, quick: bool, runs: int | None, seed: int, out: Path | None, plot: Path | None
) -> None:
    """Rerun a paper's experiment, and set our figures beside its own."""
    from rich.console import Console
    from rich.progress import track

    from sim.papers import presentation
    from sim.papers.experiment import Effort

    plot = plot or Path(f"{name}.png")
    _check_outputs(out, plot)
    entry, console = REPRODUCTIONS[name], Console(stderr=True)
    effort = Effort(
        runs or (entry.quick_runs if quick else entry.runs),
        quick,
        seed,
        lambda items, label: track(items, label, console=console, disable=not console.is_terminal),
    )
    result = pkgutil.resolve_name(f"sim.papers.{entry.function}")(effort)
    tables = presentation.markdown(result, effort.runs)
    presentation.plot(result, entry.title + (" (quick)" if quick else ""), plot)
    with open_output(out) as file:
        file.write(tables.encode())
    log.info("Wrote %s", plot)


def _check_outputs(out: Path | None, plot: Path) -> None:
    """Before the run, which may take minutes."""
    if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot {plot}: the name must end in .png, .svg or .pdf")
    if out and out.resolve() == plot.resolve():
        raise InputError(f"--out and --plot both name {plot}")
    for option, path in (("--out", out), ("--plot", plot)):
        if path and not path.parent.is_dir():
            raise InputError(f"{option} {path}: there is no folder {path.parent}")
