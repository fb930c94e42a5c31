"""`tracker bench locate`: the cost of a fix, and how honest its ellipse is with no config."""

import gc
import math
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

from sim.benchmarks.tables import figure, print_setup, print_table
from tracker.config import Config
from tracker.errors import InputError
from tracker.formats.read.truth import TruthPoint, TruthTrack, read_truth, truth_of, truth_tracks
from tracker.locating.fixes import locate as locate_all
from tracker.locating.fixes import locate_groups
from tracker.locating.groups import make_groups
from tracker.messages import Bearing, Estimate
from tracker.tracking.replay import track_bearings

HALF_SIDE_M = 300.0  # Of the square in which the stations stand. With no config, the scale plays no part.


class Survey(NamedTuple):
    """Stations at random in a square. The target's distance from its middle is 0.5 to 1.5 times `reach`
    half-sides. Errors are Student's with four degrees of freedom, plus a Gaussian bias for each station."""

    name: str
    stations: int
    sigma_deg: float
    reach: float
    rounds: int = 1
    bias_deg: float = 0.0

    def draw(self, fixes: int, seed: int) -> tuple[list[Bearing], dict[str, TruthTrack]]:
        generator, bearings, truths = np.random.default_rng(seed), [], []
        for track in map(str, range(fixes)):
            places = generator.uniform(-HALF_SIDE_M, HALF_SIDE_M, (self.stations, 2))
            angle, range_m = generator.uniform(0, math.tau), generator.uniform(0.5, 1.5) * self.reach
            target = range_m * HALF_SIDE_M * np.array([math.sin(angle), math.cos(angle)])
            degrees = np.degrees(np.arctan2(*(target - places).T))
            degrees += generator.normal(0, self.bias_deg, self.stations)
            for at, station in enumerate(list(range(self.stations)) * self.rounds):
                heard = float(degrees[station] + self.sigma_deg * generator.standard_t(4)) % 360
                x, y = places[station].tolist()
                bearings.append(Bearing(60.0 * at, heard, f"s{station}", x, y, track=track))
            truths.append(TruthPoint(0.0, target.item(0), target.item(1), track=track))
        return bearings, truth_tracks(truths)


SURVEYS = (
    Survey("2 hand-held bearings, 15°", 2, 15.0, 0.7),
    Survey("3 hand-held bearings, 15°", 3, 15.0, 0.7),
    Survey("5 hand-held bearings, 25°", 5, 25.0, 0.7),
    Survey("3 bearings, 3°", 3, 3.0, 0.7),
    Survey("3 masts, 50 bearings each, 3° with a 3° bias", 3, 3.0, 0.7, 50, 3.0),
    Survey("3 bearings, 15°, 3 half-sides away", 3, 15.0, 3.0),
    Survey("3 bearings, 3°, 10 half-sides away", 3, 3.0, 10.0),
    Survey("3 bearings, 15°, 10 half-sides away", 3, 15.0, 10.0),
)


@click.command()
@click.argument("folder", required=False, type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--fixes", type=click.IntRange(2), default=1000, metavar="N", help="[default: 1000]")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Of the surveys.  [default: 0]")
def locate(folder: Path | None, fixes: int, seed: int) -> None:
    """The time and memory of `tracker locate`, and its coverage.

    FOLDER adds real recordings, each with NAME.truth.csv beside NAME.csv.
    """
    scores = [_score(folder.name, list(recorded(folder)))] if folder else []  # A wrong folder fails at once.
    print_setup({"numpy": np.__version__})
    bearings = SURVEYS[1].draw(fixes, seed)[0]
    passing = list(_passing_target(fixes, seed))
    locate_all(bearings[:30])  # Compiling is not timed.
    list(track_bearings(passing[:200]))
    locate_s, replay_s = _cpu_s(lambda: locate_all(bearings)), _cpu_s(lambda: list(track_bearings(passing)))
    few, many = (working_bytes(SURVEYS[1].draw(count, seed)[0]) / 1024 for count in (fixes, 10 * fixes))
    rows = [
        (f"Processor seconds: {fixes:,} fixes, and a replay of {fixes:,} bearings", locate_s, replay_s),
        (f"Working memory in KiB: {10 * fixes:,} fixes, and {fixes:,}", many, few),
    ]
    cells = [[name, figure(a), figure(b), f"{a / b:.2f}"] for name, a, b in rows]
    print_table("Cost, with three bearings to a fix", ["What", "First", "Second", "Ratio"], cells)

    for survey in SURVEYS:
        bearings, truths = survey.draw(fixes, seed)
        scores.append(_score(survey.name, [(fix, truths[fix.track]) for fix in locate_all(bearings)]))
    header = ["Survey", "Fixes", "Median error, m", "RMSE, m", "Coverage", "Width", "Range flagged"]
    print_table("With no config", header, scores)


def working_bytes(bearings: list[Bearing]) -> int:
    """The most memory held at once while fixes stream out, beyond their bearings."""
    config = Config()
    fixes = locate_groups(make_groups([(each, ()) for each in bearings], config), config)
    next(fixes)
    tracemalloc.start()
    try:
        for at, _ in enumerate(fixes):
            if at % 100 == 0:
                gc.collect()  # Empties Python's own lists of spare objects, which fill slowly up to a limit.
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def recorded(folder: Path) -> Iterator[tuple[Estimate, TruthTrack]]:
    if not (paths := sorted(folder.glob("*.truth.csv"))):
        raise InputError(f"{folder} holds no NAME.truth.csv")
    for path in paths:
        truths = read_truth(path)
        for fix in locate_all(path.with_name(path.name.replace(".truth", ""))):
            if truth := truth_of(truths, fix):
                yield fix, truth


def _passing_target(count: int, seed: int) -> Iterator[Bearing]:
    """Three stations take turns on a slow target, with errors of 2 degrees."""
    generator, places = np.random.default_rng(seed), [(0.0, 0.0), (2000.0, 0.0), (1000.0, 2500.0)]
    for at in range(count):
        x, y = places[at % 3]
        degrees = math.degrees(math.atan2(500 + 1000 * at / count - x, 1000 - y)) + generator.normal(0, 2)
        yield Bearing(float(at), degrees % 360, f"s{at % 3}", x, y)


def _cpu_s(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _score(name: str, pairs: list[tuple[Estimate, TruthTrack]]) -> list[str]:
    """Width is the median ellipse's equal-area radius over the median error. An honest Gaussian has 2.1."""
    errors, inside = np.array([miss for fix, truth in pairs if (miss := truth.miss(fix))]).reshape(-1, 2).T
    radius = np.median([math.sqrt(fix.ellipse.major_m * fix.ellipse.minor_m) for fix, _ in pairs])
    flagged = np.mean(["range_unobservable" in fix.flags for fix, _ in pairs])
    median, rmse = float(np.median(errors)), math.sqrt(np.mean(errors**2))
    shares = f"{inside.mean():.0%}", f"{radius / median:.1f}", f"{flagged:.0%}"
    return [name, f"{len(errors):,}", figure(median), figure(rmse), *shares]
