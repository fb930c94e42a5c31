"""`tracker bench site`: faults in a real flight, healthy sites, a late track's ellipses, and the cost."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

from sim.benchmarks.tables import figure, print_table
from sim.sites import Network, with_faults
from tracker.config import Config
from tracker.config.tracking import Site as SiteSettings
from tracker.formats.read.recording import read_recording
from tracker.formats.read.truth import TruthTrack, read_truth
from tracker.messages import Bearing, Estimate
from tracker.scoring import Scores
from tracker.scoring.figures import miss_of, summary
from tracker.site.site import Site
from tracker.site.snapshot import Change, Correction, Snapshot, changes
from tracker.tracking.replay import track_bearings
from tracker.tracking.warmup import warm_up

PARTS = ("faults", "healthy", "tenth", "cost")
SETTLING_S = 120.0
WITHOUT_SITE = Config(site=SiteSettings(learn=False))


class Run(NamedTuple):
    """A replay's finals, its events with their times, and its last snapshot."""

    finals: list[Estimate]
    events: list[tuple[float, Change]]
    snapshot: Snapshot

    @property
    def named(self) -> set[str]:
        return {name for _, each in self.events for name in each.sensors or [each.sensor or ""]}

    def scores(self, truth: TruthTrack, start: float = -math.inf) -> Scores:
        return summary(
            [miss for each in self.finals if each.time >= start and (miss := miss_of(each, truth))]
        )


def run(bearings: Sequence[Bearing], config: Config | None = None, particles: int | None = None) -> Run:
    events: list[tuple[float, Change]] = []
    snapshots = [Snapshot()]

    def on_site(old: Snapshot, new: Snapshot) -> None:
        events.extend((new.time or 0.0, each) for each in changes(old, new))
        snapshots[0] = new

    finals = list(track_bearings(bearings, config, particles=particles, on_site=on_site))
    return Run(finals, events, snapshots[0])


def faults_of(
    bearings: Sequence[Bearing], seed: int
) -> Iterator[tuple[str, Mapping[str, Correction], float]]:
    """Each fault's name, the corrections that undo it, and its start. The seed picks the sensor."""
    random, names = np.random.default_rng(seed), sorted({each.sensor for each in bearings})
    name, first, turn = names[seed % len(names)], bearings[0].time, random.uniform(0, math.tau)
    yield f"{name} turned by 12°", {name: Correction(12.0)}, first
    yield "All turned at random by 5°", {each: Correction(random.normal(0, 5)) for each in names}, first
    yield f"{name}'s clock 1 s off", {name: Correction(clock_offset_s=(-1.0) ** seed)}, first
    yield (
        f"{name} moved by 5 m",
        {name: Correction(shift_x=5 * math.sin(turn), shift_y=5 * math.cos(turn))},
        first,
    )
    yield f"{name} turned halfway through", {name: Correction(12.0)}, (first + bearings[-1].time) / 2


def healthy_network(seed: int) -> Network:
    """Three to eight sensors, whose drifting and place-bound errors are each up to thrice the white one."""
    random = np.random.default_rng([seed, 1])
    white, drift_s, place_m, speed = np.exp(
        random.uniform(*np.log([[0.1, 5.0, 100.0, 3.0], [3.0, 120.0, 800.0, 30.0]]))
    ).tolist()
    drift, place = (white * random.uniform(0, 3, 2)).tolist()
    return Network(int(random.integers(3, 9)), white, drift, drift_s, place, place_m, speed, 200.0, 3)


def _faults(path: Path, seed: int, particles: int | None) -> None:
    bearings = list(read_recording(path, Config()))
    [truth] = read_truth(path.with_suffix(".truth.csv")).values()
    clean, rows = run(bearings, particles=particles), []
    for name, faults, start in [("None", {}, bearings[0].time), *faults_of(bearings, seed)]:
        own = run(with_faults(bearings, faults, start), particles=particles) if faults else clean
        error_m, clean_m = (each.scores(truth, start + SETTLING_S).median_m for each in (own, clean))
        times = [f"{when - start:.0f}" for when, each in own.events if each.event == "sensor_corrected"]
        rows.append([
            name, figure(error_m), f"{error_m / clean_m:.2f}", f"{own.scores(truth).coverage:.0%}",
            f"{len(own.named & {*faults})} of {len(faults)}", str(len(own.named - {*faults})),
            "".join(times[:1]),
        ])  # fmt: skip
    header = ["Fault", "Median (m)", "Over clean", "Coverage", "Named", "Others named", "Corrected after (s)"]
    print_table(
        f"{path.name}: errors from {SETTLING_S:g} s after the fault, and coverage throughout", header, rows
    )


def _healthy(count: int, seed: int) -> None:
    runs = (run(healthy_network(each).simulate(each)[0], particles=512) for each in range(seed, seed + count))
    kinds = [{each.event for _, each in own.events} for own in runs]
    row = [count, sum(map(bool, kinds)), sum("sensor_corrected" in each for each in kinds)]
    print_table("Healthy sites", ["Sites", "With an event", "With a correction"], [[*map(str, row)]])


def tenth_track(config: Config, seeds: range, particles: int | None) -> Scores:
    """From its tenth estimate, pooled over sites whose sensors have only white errors."""
    misses = []
    for seed in seeds:
        bearings, truths = Network(seconds=60.0, tracks=10).simulate(seed)
        finals = [each for each in run(bearings, config, particles).finals if each.track == "target10"]
        misses += [miss for each in finals[9:] if (miss := miss_of(each, truths["target10"]))]
    return summary(misses)


def _tenth(seed: int, particles: int | None) -> None:
    rows = []
    for name, config in (("With the site", Config()), ("Without", WITHOUT_SITE)):
        scores = tenth_track(config, range(seed, seed + 8), particles)
        rows.append([name, figure(scores.median_m), f"{scores.width:.2f}", f"{scores.coverage:.0%}"])
    print_table("The tenth track at well aligned sites", ["", "Median (m)", "Width", "Coverage"], rows)


def site_seconds(finals: Sequence[Estimate]) -> float:
    """The CPU that a site takes to note these finals, and to solve whenever it is due."""
    site, start = Site(Config()), time.process_time()
    for final in finals:
        site.note(final)
        if site.is_due:
            site.take(site.problem().solve())
    return time.process_time() - start


def _cost(seed: int, particles: int | None) -> None:
    base, rows, seconds = Network(5, drift_deg=0.5, seconds=600.0, tracks=2, together=True), [], []
    for network in (base, base._replace(tracks=20), base._replace(sensors=50)):
        bearings = with_faults(network.simulate(seed)[0], {"s1": Correction(12.0)}, network.seconds / 2)
        start = time.process_time()
        finals = run(bearings, particles=particles).finals
        whole_s = time.process_time() - start
        seconds.append(site_seconds(finals))
        figures = figure(seconds[-1]), f"{seconds[-1] / whole_s:.1%}", f"{seconds[-1] / seconds[0]:.1f}"
        rows.append([str(network.sensors), str(network.tracks), *figures])
    header = ["Sensors", "Tracks", "The site's CPU (s)", "Share of all", "Over the first"]
    print_table("Ten minutes, with one sensor turned halfway through", header, rows)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option(
    "--recording", type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="For the faults: one target's bearings with their sensors' x and y, beside NAME.truth.csv.",
)  # fmt: skip
@click.option(
    "--sites", type=click.IntRange(1), default=100, show_default=True, help="How many healthy ones."
)
@click.option("--particles", type=click.IntRange(256), help="[default: as in a replay]")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
def site(
    parts: tuple[str, ...], recording: Path | None, sites: int, particles: int | None, seed: int
) -> None:
    """Measure how the site finds faults, leaves healthy sensors alone, and what it costs."""
    if "faults" in parts and recording is None:
        raise click.UsageError("faults are put into a recording, so give --recording")
    parts = parts or PARTS
    warm_up(Config())
    if "faults" in parts and recording is not None:
        _faults(recording, seed, particles)
    if "healthy" in parts:
        _healthy(sites, seed)
    if "tenth" in parts:
        _tenth(seed, particles)
    if "cost" in parts:
        _cost(seed, particles)
