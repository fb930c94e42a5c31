"""`tracker bench accuracy`: position error on real recordings, beside Stone Soup's tuned filters."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
from msgspec.structs import replace

from sim.benchmarks import unlabelled
from sim.benchmarks.rivals import Worker, peer_options
from sim.benchmarks.tables import figure, print_table
from tracker.api.progress import progress
from tracker.config import Config, load_config, shipped_configs
from tracker.config.tracking import Sensor
from tracker.errors import InputError
from tracker.filters.model import Array
from tracker.formats.read.recording import read_recording
from tracker.formats.read.truth import TruthTrack, read_truth
from tracker.messages import Bearing, Origin
from tracker.models.ellipse import is_inside
from tracker.models.measuring import measure
from tracker.tracking.replay import track_bearings

FILTERS = {"ekf": "Stone Soup EKF", "ukf": "Stone Soup UKF", "pf": "Stone Soup particle filter"}
# A whole grid at full size is too slow, so a small filter picks the few settings worth a full run.
TUNING_PARTICLES, FINALISTS = 1024, 3
Settings = dict[str, float]


class Kind(NamedTuple):
    """A folder of recordings, our config for it, and the values that Stone Soup may choose from."""

    folder: str
    config: str
    grid: dict[str, tuple[float, ...]]
    last_only: bool = False  # A still target is judged by its last fix.

    def candidates(self, quick: bool) -> list[Settings]:
        choices = [values[len(values) // 2 :][:1] if quick else values for values in self.grid.values()]
        return [dict(zip(self.grid, values, strict=True)) for values in itertools.product(*choices)]


KINDS = (
    Kind("robots", "robots", {
        "sigma_deg": (0.7, 3, 9, 25), "speed": (0.012, 0.05, 0.1), "decay_s": (3, 10, 40),
        "range_m": (3,), "range_factor": (1.5,),
    }),
    Kind("sonobuoys", "sonobuoys", {
        "sigma_deg": (10, 25, 50), "speed": (0.75, 1.5, 3), "decay_s": (6, 20, 60, 200),
        "range_m": (1500,), "range_factor": (1.5,),
    }),
    Kind("collars", "telemetry", {
        "sigma_deg": (4, 9, 18, 27, 40), "range_m": (100, 200, 400), "range_factor": (1.3, 1.7, 2.5),
    }, last_only=True),
)  # fmt: skip


class Score(NamedTuple):
    """Position error against the truth, and the share of truths inside the 95% ellipse."""

    rmse_m: float
    median_m: float
    coverage: float

    def cells(self) -> list[str]:
        if self.rmse_m == math.inf:
            return ["diverged", "", ""]
        return [figure(self.rmse_m), figure(self.median_m), f"{self.coverage:.1%}"]


class Stream(NamedTuple):
    """One recording, with its bearings and truth also in a plane around the first sensor."""

    bearings: list[Bearing]
    truth: TruthTrack
    looks: list[tuple[float, float, float, float]]
    true_positions: Array


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--quick", is_flag=True, help="Do not tune Stone Soup: take the middle of each grid.")
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="N", help="[default: 0]")
@click.option(
    "--only",
    multiple=True,
    type=click.Choice([*(kind.folder for kind in KINDS), *unlabelled.FOLDERS, "crowd"]),
    help="Run just this part. Repeatable.",
)
@peer_options("stonesoup")
def accuracy(folder: Path, quick: bool, seed: int, only: tuple[str, ...], pythons: dict[str, Path]) -> None:
    """Position error on real recordings, beside Stone Soup.

    FOLDER holds any of robots/, sonobuoys/ and collars/, each with pairs NAME.csv and NAME.truth.csv. We run
    with no config, and with the shipped one. Each of Stone Soup's filters gets the settings with the lowest
    RMSE on these same files, out of the grid that is printed with the scores. That takes about 20 minutes.

    In people/ and drones/, a truth of several targets marks a recording for association. These, and the
    simulated crowd, are scored by GOSPA beside the best of Stone Soup's trackers, in 5 to 15 minutes more.
    """
    wanted = only or (*(kind.folder for kind in KINDS), *unlabelled.FOLDERS)
    found = [(kind, own) for kind in KINDS if kind.folder in wanted and (own := _read(folder / kind.folder))]
    cases = list(unlabelled.recorded_cases(folder, wanted))
    if "crowd" in only or (cases and not only):
        cases.append(unlabelled.simulated_case(seed))
    if not found and not cases:
        names = ", ".join(f"{name}/" for name in wanted)
        raise InputError(f"{folder}: no NAME.csv with a NAME.truth.csv in any of {names}")
    with ExitStack() as stack:
        worker = (
            stack.enter_context(Worker("stonesoup", pythons["stonesoup"])) if "stonesoup" in pythons else None
        )
        for kind, streams in found:
            rows, shipped = [], load_config(shipped_configs()[kind.config])
            for settings, base in (("no config", Config()), (f"--config {kind.config}", shipped)):
                config = replace(base, filter=replace(base.filter, seed=seed))
                ours = score([_our_misses(stream, config) for stream in streams], kind.last_only)
                rows.append(["anytime-tracker", *ours.cells(), settings])
            if worker is not None:
                rows.extend(_rival_rows(worker, kind, streams, quick, seed, config.filter.particles))
            print_table(
                f"{kind.folder}: " + ("over the last fix of each" if kind.last_only else "means over the")
                + f" {len(streams)} recordings",
                ["Filter", "RMSE, m", "Median, m", "In 95% ellipse", "Settings"],
                rows,
            )  # fmt: skip
            if worker is not None and not quick:
                grid = "; ".join(f"{key} {', '.join(map(str, values))}" for key, values in kind.grid.items())
                click.echo(f"\nGrid for Stone Soup {worker.version}: {grid}.")
        if cases:
            unlabelled.compare(cases, worker, quick, seed)


def score(misses: list[Array], last_only: bool) -> Score:
    """From each stream's rows of (error, inside the ellipse). A stream without rows has diverged."""
    if not all(len(rows) for rows in misses):
        return Score(math.inf, math.inf, 0.0)
    if last_only:
        misses = [np.array([rows[-1] for rows in misses])]
    each = [(np.sqrt(np.mean(rows[:, 0] ** 2)), np.median(rows[:, 0]), rows[:, 1].mean()) for rows in misses]
    return Score(*np.mean(each, axis=0).tolist())


def _read(folder: Path) -> list[Stream]:
    streams = []
    for truth_path in sorted(folder.glob("*.truth.csv")):
        path = truth_path.with_name(truth_path.name.removesuffix(".truth.csv") + ".csv")
        bearings = list(read_recording(path, Config(), strict=True))
        truths = read_truth(truth_path)
        if len(truths) > 1 or len({bearing.track for bearing in bearings}) > 1 or len(bearings) < 2:
            raise InputError(f"{path}: a recording must hold one target, and at least two bearings")
        (truth,), reports = truths.values(), [measure(bearing, Sensor())[0] for bearing in bearings]
        centre = reports[0].place if reports[0].geographic else None
        times, placed = (
            [bearing.time for bearing in bearings],
            [each.detection(centre) for each in reports],
        )
        looks = [
            (time - times[0], look.x, look.y, look.value) for time, look in zip(times, placed, strict=True)
        ]
        true_positions = truth.in_frame(np.unique(times), Origin(*centre) if centre else None)
        if np.isnan(true_positions).all():
            raise InputError(f"{truth_path}: the truth covers none of the times in {path.name}")
        streams.append(Stream(bearings, truth, looks, true_positions))
    return streams


def _our_misses(stream: Stream, config: Config) -> Array:
    misses = map(stream.truth.miss, track_bearings(stream.bearings, config))
    return np.array([miss for miss in misses if miss is not None])


def _rival_rows(
    worker: Worker, kind: Kind, streams: list[Stream], quick: bool, seed: int, particles: int
) -> Iterator[list[str]]:
    """The particle filter is tuned with few particles, and its best few settings run with as many as ours."""
    candidates = kind.candidates(quick)

    def ranked(
        method: str, tried: list[Settings], count: int, step: Callable[[], None]
    ) -> list[tuple[Score, Settings]]:
        scored = []
        for settings in tried:
            request = {"method": method, "settings": settings, "particles": count, "seed": seed}
            misses = [_misses(each, worker.run(looks=each.looks, **request).results) for each in streams]
            scored.append((score(misses, kind.last_only), settings))
            step()
        return sorted(scored, key=lambda pair: pair[0].rmse_m)

    for method, label in FILTERS.items():
        narrowed = method == "pf" and len(candidates) > FINALISTS
        with progress(f"{label} on {kind.folder}", len(candidates) + FINALISTS * narrowed) as step:
            tried = candidates
            if narrowed:
                tried = [each for _, each in ranked(method, candidates, TUNING_PARTICLES, step)[:FINALISTS]]
            best, settings = ranked(method, tried, particles, step)[0]
        varied = (f"{key} {value:g}" for key, value in settings.items() if len(kind.grid[key]) > 1)
        yield [label, *best.cells(), ", ".join(varied)]


def _misses(stream: Stream, results: Array) -> Array:
    """`results` has a row of x, y and their covariance for each time."""
    if len(results) != len(stream.true_positions) or not np.isfinite(results).all():
        return np.empty((0, 2))
    offsets, covs = stream.true_positions - results[:, :2], results[:, 2:].reshape(-1, 2, 2)
    pairs = zip(offsets.tolist(), covs.tolist(), strict=True)
    return np.array(
        [(math.hypot(*off), is_inside(cov, *off)) for off, cov in pairs if not math.isnan(off[0])]
    )
