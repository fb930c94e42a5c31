"""`tracker bench defaults`: how right and how honest the tracker is with no config at all."""

import math
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

from sim.benchmarks.tables import figure, print_table
from sim.benchmarks.triangulation import triangulate
from sim.scenarios import observer, stations
from sim.strangers import LAYOUTS, Stranger, network, stranger
from tracker.api.progress import counted, progress
from tracker.config import Config, config_from_tables
from tracker.filters.model import Array
from tracker.formats.read.recording import read_recording
from tracker.formats.read.truth import TruthPoint, TruthTrack, read_truth, truth_tracks
from tracker.messages import Bearing, Estimate
from tracker.scoring.figures import miss_of
from tracker.tracking.offline import drawn_windows
from tracker.tracking.replay import track_bearings
from tracker.tracking.smoothing.smoother import smooth_bearings

Job = Callable[[Sequence[Bearing], Config], Iterable[Estimate]]
RECORDINGS = {
    "robots": "robots/*.truth.csv",
    "sonobuoys": "sonobuoys/*.truth.csv",
    "bluetooth": "bluetooth/*.truth.csv",
    "drones/one": "drones/one.truth.csv",
    "drones/one_3d": "drones/one_3d.truth.csv",
    "collars": "collars/*.truth.csv",
    "ceiling": "ceiling/*.truth.csv",
    "ferry": "ferry/*.truth.csv",
    "posts": "posts/*.truth.csv",
}
SPANS_S = {"ceiling": 1.5, "bluetooth": 1.0}  # The sets whose sensors report together, for `triangulate`.
SETTLING = 20  # Estimates left out after a second sensor first reports.
_RADIUS_95_3D = 2.7955  # In deviations. An honest Gaussian's width is then 1.8.


class Score(NamedTuple):
    """Width is the median ellipse's equal-area radius over the median error. An honest Gaussian has 2.1."""

    median_m: float
    worst_m: float  # The 99% error.
    coverage: float
    width: float
    flagged: float  # The share that says `range_unobservable`, and the coverage of the others.
    unflagged_coverage: float

    @classmethod
    def of(cls, rows: Array) -> "Score":
        """From rows of error, whether the ellipse held the truth, its radius, and whether it is flagged."""
        errors, inside, radii, flagged = rows.T
        median_m, worst_m = np.quantile(errors, [0.5, 0.99]).tolist()
        sure, width = inside[flagged == 0], float(np.median(radii)) / median_m
        return cls(
            median_m, worst_m, inside.mean(), width, flagged.mean(), sure.mean() if len(sure) else math.nan
        )


@click.command()
@click.argument("folder", required=False, type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option(
    "--worlds", type=click.IntRange(0), default=150, metavar="N", help="Random worlds.  [default: 150]"
)
@click.option("--observers", type=click.IntRange(0), default=100, metavar="N", help="Runs.  [default: 100]")
@click.option(
    "--replicated", type=click.IntRange(0), default=25, metavar="N", help="Worlds run again.  [default: 25]"
)
@click.option("--particles", type=click.IntRange(16, 2**24), metavar="N", help="[default: 16384]")
@click.option(
    "--seed", type=click.IntRange(0), default=0, metavar="N", help="The first world, and the filter's seed."
)
def defaults(
    folder: Path | None, worlds: int, observers: int, replicated: int, particles: int | None, seed: int
) -> None:
    """Error and coverage with no config.

    It tracks worlds of random scale, noise and motion, then one moving observer. It checks the Monte Carlo
    intervals over replicates, and sets the cost beside the textbook model's. FOLDER adds real recordings:
    any of robots/, sonobuoys/, bluetooth/, drones/, collars/, ceiling/, ferry/ and posts/, with
    NAME.truth.csv beside NAME.csv. Where sensors report together, plain triangulation is the rival.
    """
    config = config_from_tables({"filter": {"seed": seed} | ({"particles": particles} if particles else {})})
    if worlds:
        with progress("Random worlds", worlds) as step:
            kinds = score_strangers(counted(range(seed, seed + worlds), step), config)
        rows = [[*kind, *_pooled(scores)] for kind, scores in sorted(kinds.items())]
        print_table("Random worlds", ["By", "Kind", "Worlds", "Coverage", "Width"], rows)
        with progress("Networks", worlds // 2) as step:
            rows = _score_networks(counted(range(seed, seed + worlds // 2), step), config)
        print_table(
            "Networks", ["Sensors", "Worlds", "Coverage", "Width", "Error over triangulation's"], rows
        )
    if observers:
        with progress("One observer", observers) as step:
            shares, inside = np.array(
                [observer_end(run, config) for run in counted(range(seed, seed + observers), step)]
            ).T
        good = f"{np.mean((shares < 0.1) & (inside > 0)):.0%}"
        row = [f"{np.median(shares):.1%}", f"{np.mean(shares < 0.1):.0%}", f"{inside.mean():.0%}", good]
        print_table(
            "One observer's last estimate",
            ["Median error / range", "Within a tenth", "In the ellipse", "Both"],
            [row],
        )
    if replicated:
        with progress("Replicates", replicated) as step:
            streams = (stranger(seed + 26 * index).bearings[:150] for index in range(replicated))
            covered = [
                interval_coverage(each, config.filter.particles, 12) for each in counted(streams, step)
            ]
        row = [f"{np.mean(covered):.1%}", f"{min(covered):.0%}"]
        print_table("Monte Carlo intervals of x and y", ["Coverage", "In the worst world"], [row])
        titles = [
            "Sensors",
            "Particles",
            "Textbook, ns",
            "Default, ns",
            "Ratio",
            "Memory, last half over first",
        ]
        print_table(
            "Cost for each particle", titles, [_cost(*each) for each in product((2, 4), (2**14, 2**17))]
        )
    if folder:
        _print_recordings(folder, config)


def _print_recordings(folder: Path, config: Config) -> None:
    for title, job in (("Real recordings", track_bearings), ("Real recordings, smoothed", smooth_bearings)):
        rows = [
            [
                name, figure(score.median_m), figure(score.worst_m), f"{score.coverage:.1%}",
                f"{score.width:.1f}", f"{score.flagged:.0%}",
                f"{score.unflagged_coverage:.1%}" if score.flagged < 1 else "",
            ]
            for name, score in score_recordings(folder, RECORDINGS, config, job)
        ]  # fmt: skip
        titles = [
            "Recordings",
            "Median error, m",
            "99% error, m",
            "Coverage",
            "Width",
            "Flagged",
            "Of the rest",
        ]
        print_table(title, titles, rows)
    rows = [
        [name, figure(statistics.geometric_mean(ratios)), figure(max(ratios))]
        for name in SPANS_S
        if (ratios := rival_ratios(folder, name, config))
    ]
    print_table(
        "Median error over plain triangulation's", ["Recordings", "All files", "The worst file"], rows
    )


def _pooled(scores: list[Score]) -> list[str]:
    coverage, width = np.mean([each.coverage for each in scores]), np.median([each.width for each in scores])
    return [str(len(scores)), f"{coverage:.1%}", f"{width:.1f}"]


def score_strangers(seeds: Iterable[int], config: Config) -> dict[tuple[str, str], list[Score]]:
    """Each world's score, under every kind that it belongs to."""
    kinds: dict[tuple[str, str], list[Score]] = defaultdict(list)
    for world in map(stranger, seeds):
        score = Score.of(_misses(_settled(world.bearings, config), _truth_of(world)))
        for kind in [("all", ""), *world.kinds.items()]:
            kinds[kind].append(score)
    return kinds


def _truth_of(world: Stranger) -> TruthTrack:
    places = dict(zip((each.time for each in world.bearings), world.truth.tolist(), strict=True))
    [truth] = truth_tracks(TruthPoint(time, x, y) for time, (x, y) in places.items()).values()
    return truth


def _score_networks(seeds: Iterable[int], config: Config) -> list[list[str]]:
    scores: dict[str, list[Score]] = defaultdict(list)
    ratios: dict[str, list[float]] = defaultdict(list)
    for seed in seeds:
        world, layout = network(seed), LAYOUTS[seed % len(LAYOUTS)]
        estimates, truth = _settled(world.bearings, config), _truth_of(world)
        scores[layout].append(Score.of(_misses(estimates, truth)))
        if world.sensors > 2:
            ratios[layout].append(_over_triangulation(world.bearings, estimates, truth, 0.0))
    return [
        [layout, *_pooled(own), figure(statistics.geometric_mean(ratios[layout])) if ratios[layout] else ""]
        for layout, own in scores.items()
    ]


def _over_triangulation(
    bearings: Sequence[Bearing], estimates: list[Estimate], truth: TruthTrack, span_s: float
) -> float:
    """Our median error over the rival's, at the same times."""
    fixes, ours = (
        triangulate(bearings, span_s),
        np.array([(each.time, *each.state.planar[:2]) for each in estimates]),
    )
    true, theirs = truth.in_frame(ours[:, 0], None), np.array([fixes[time] for time in ours[:, 0].tolist()])
    return float(np.nanmedian(np.hypot(*(ours[:, 1:] - true).T)) / np.nanmedian(np.hypot(*(theirs - true).T)))


def rival_ratios(folder: Path, name: str, config: Config) -> list[float]:
    """`_over_triangulation` for each file of one of `SPANS_S`."""
    return [
        _over_triangulation(bearings, _settled(bearings, config), truth, SPANS_S[name])
        for bearings, truth in _read(folder, name, config)
    ]


def _read(folder: Path, name: str, config: Config) -> Iterator[tuple[list[Bearing], TruthTrack]]:
    for path in sorted(folder.glob(RECORDINGS[name])):
        [truth] = read_truth(path).values()
        yield list(read_recording(str(path).replace(".truth.csv", ".csv"), config)), truth


def interval_coverage(bearings: Sequence[Bearing], particles: int, runs: int) -> float:
    """How often a run's intervals hold the mean of all the runs, widened for its own share in that."""
    configs = (config_from_tables({"filter": {"seed": seed}}) for seed in range(runs))
    tracks = [track_bearings(bearings, config, particles=particles) for config in configs]
    limits = np.array([[(each.mc_interval.x, each.mc_interval.y) for each in track] for track in tracks])
    middles, halves = limits.mean(axis=-1), np.ptp(limits, axis=-1) / 2
    return float(np.mean(abs(middles - middles.mean(axis=0)) * math.sqrt(runs / (runs - 1)) <= halves))


def _cost(sensors: int, particles: int) -> list[str]:
    """The best of three CPU times after the first hundred bearings, and the default window's memory."""
    scenario, best = stations(0, sensors=sensors, length=400), [math.inf, math.inf]
    for _, (index, config) in product(range(3), enumerate((scenario.config, Config()))):
        windows = drawn_windows(scenario.bearings, config, particles, None)
        marks = [(time.process_time(), window.history.memory_bytes) for window in windows][100:]
        best[index] = min(best[index], 1e9 * (marks[-1][0] - marks[0][0]) / (len(marks) - 1) / particles)
    early, late = (max(size for _, size in half) for half in (marks[:150], marks[150:]))
    return [
        str(sensors),
        f"{particles:,}",
        *map(figure, best),
        figure(best[1] / best[0]),
        figure(late / early),
    ]


def observer_end(seed: int, config: Config) -> tuple[float, bool]:
    """The last error as a share of the range, and whether the ellipse holds the truth."""
    world = observer(seed)
    [truth], end, sensor = world.truth.values(), world.truth_points[-1], world.bearings[-1]
    error_m, inside, *_ = _misses(list(track_bearings(world.bearings, config))[-1:], truth)[0]
    range_m = math.dist((end.x or 0, end.y or 0), (sensor.sensor_x or 0, sensor.sensor_y or 0))
    return error_m / range_m, bool(inside)


def score_recordings(
    folder: Path, names: Iterable[str], config: Config, job: Job = track_bearings
) -> Iterator[tuple[str, Score]]:
    """Pooled over each set. All the sonobuoys' estimates count, and only the last of each collar."""
    for name in names:
        rows, kept = [], {"collars": slice(-1, None), "sonobuoys": slice(None)}.get(name)
        for bearings, truth in _read(folder, name, config):
            estimates = list(job(bearings, config))[kept] if kept else _settled(bearings, config, job)
            rows.append((_misses_in_space if name.endswith("_3d") else _misses)(estimates, truth))
        if rows:
            yield name, Score.of(np.vstack(rows))


def _settled(bearings: Sequence[Bearing], config: Config, job: Job = track_bearings) -> list[Estimate]:
    second = next((each for each in bearings if each.sensor != bearings[0].sensor), bearings[0])
    return [each for each in job(bearings, config) if each.time >= second.time][SETTLING - 1 :]


def _misses(estimates: Iterable[Estimate], truth: TruthTrack) -> Array:
    rows = [
        (*miss, math.sqrt(each.ellipse.major_m * each.ellipse.minor_m), "range_unobservable" in each.flags)
        for each in estimates
        if (miss := truth.miss(each))
    ]
    return np.array(rows).reshape(-1, 4)


def _misses_in_space(estimates: Iterable[Estimate], truth: TruthTrack) -> Array:
    """As `_misses`, with the 95% ellipsoid and its equal-volume radius."""
    rows = [
        (
            math.hypot(miss.error_m, miss.up_m),
            miss.inside_3d,
            _RADIUS_95_3D * np.linalg.det(each.cov_xyz) ** (1 / 6),
            "range_unobservable" in each.flags,
        )
        for each in estimates
        if each.cov_xyz and (miss := miss_of(each, truth))
    ]
    return np.array(rows).reshape(-1, 4)
