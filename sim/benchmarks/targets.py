"""`tracker bench targets`: the speed of association, against real time and against the number of targets."""

import math
from importlib.metadata import version
from pathlib import Path

import click

from sim.benchmarks.tables import figure, print_setup, print_table
from sim.benchmarks.unlabelled import Case, recorded_cases, run_ours, simulated_case
from sim.crowd import Crowd
from tracker.config import config_from_tables
from tracker.errors import InputError

GROWTH = 10


@click.command()
@click.argument("folder", required=False, type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--tracks", type=click.IntRange(1, 25), default=5, metavar="N", help="[default: 5]")
@click.option("--length", type=click.IntRange(10), default=60, metavar="N", help="Frames.  [default: 60]")
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="N", help="[default: 0]")
def targets(folder: Path | None, tracks: int, length: int, seed: int) -> None:
    """The speed of --associate on one core.

    Replays a simulated crowd, and one with ten times the targets at the same density, with its config
    and with none. FOLDER may hold people/ and drones/, as for `tracker bench accuracy`.
    """
    recorded = list(recorded_cases(folder)) if folder else []
    if folder and not recorded:
        raise InputError(f"{folder}: no NAME.truth.csv of several targets in people/ or drones/")
    print_setup({"anytime-tracker": version("anytime-tracker")})
    rows, costs = [], []
    few, many = (grown(seed, tracks, length, factor) for factor in (1, GROWTH))
    no_config = config_from_tables({"association": {"enabled": True}})
    for case in [*recorded, few, many, many._replace(name=f"{many.name}, no config", config=no_config)]:
        scores, cpu_s = run_ours(case, seed)
        span_s = case.bearings[-1].time - case.bearings[0].time
        found = (f"{scores.missed:.1%}", f"{scores.false:.1%}") if scores else ("100%", "")
        rows.append([case.name, f"{len(case.bearings):,}", figure(cpu_s), figure(span_s / cpu_s), *found])
        costs.append(cpu_s)
    print_table("Replay on one core", ["", "Bearings", "CPU, s", "Times real time", "Missed", "False"], rows)
    click.echo(f"\n{GROWTH} times the targets cost {costs[-2] / costs[-3]:.1f} times the CPU.")


def grown(seed: int, tracks: int, length: int, factor: int) -> Case:
    """The area grows with the targets. So do the false alarms, and the error in metres stays as it was."""
    changes = {"sigma_deg": Crowd.sigma_deg / math.sqrt(factor), "clutter": Crowd.clutter * factor}
    case = simulated_case(seed, tracks=tracks * factor, length=length, **changes)
    return case._replace(name=f"crowd of {tracks * factor}")
