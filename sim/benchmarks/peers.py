"""`tracker bench`: time and memory beside smcx, particles and Stone Soup, interleaved in one run."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
from msgspec.structs import replace

from sim.benchmarks.rivals import (
    BANK,
    CONTENDERS,
    PARTICLES_SQMC,
    PEERS,
    SMC,
    SQMC,
    US,
    Answer,
    Contender,
    Worker,
    peer_options,
    stream_of,
)
from sim.benchmarks.tables import figure, print_setup, print_table, usable_cores
from sim.scenarios import stations
from tracker.api.progress import progress
from tracker.config import Config
from tracker.config.tracking import Sensor
from tracker.filters.model import Array
from tracker.tracking.step.state import YOUNG_SCANS

SIZES = (2**10, 2**14, 2**17, 2**20)  # Fixed costs rule; a replay's default; large; beyond the caches.
DEFAULT = Contender("bank, no config", US, "simcmc")
ROBUST = Contender("bank, robust noise", US, "simcmc")
PACED = Contender("bank, paced", US, "simcmc")
_SETTLING = 10  # Times before our clock starts: the window fills, and memory is reused from then on.
_LEARNING = YOUNG_SCANS + 2  # Until then a track that learns may be drawn again from its start.
_GROWING = 90  # A paced level's memory grows until it has met a long gap, which takes about ten uses.
_WORK = {US: 2**23, "smcx": 2**21, "particles": 2**20, "stonesoup": 2**19}  # Particle-steps in one timing.


class Case(NamedTuple):
    """One thing to time: a filter at a size, on so many cores, times and tracks."""

    contender: Contender
    particles: int
    cores: int = 1
    times: int | None = None
    tracks: int = 1

    @property
    def timed(self) -> int:
        """How many observation times of each track the clock sees."""
        return self.times or min(max(_WORK[self.contender.library] // self.particles, 3), 256)

    def request(self) -> dict[str, Any]:
        usual = _SETTLING if self.contender.library == US else 1
        skip = {DEFAULT: _LEARNING, PACED: _GROWING}.get(self.contender, usual)
        scenario = stations(together=False, length=skip + self.timed, tracks=self.tracks)
        robust = replace(scenario.config, sensors={"default": Sensor(sigma_deg=scenario.plan.sigma_deg)})
        stream = stream_of(scenario, {DEFAULT: Config(), ROBUST: robust}.get(self.contender))
        size: dict[str, float] = {"particles": self.particles, "skip": skip * self.tracks}
        if self.contender == PACED:
            times = [bearing.time for bearing in scenario.bearings[skip:]]
            size["rate"] = self.particles * (len(times) - 1) / (times[-1] - times[0])
        return stream | size | {"method": self.contender.method}


# The run whose particles, bearings and tracks are each made ten times as many, to show how cost grows.
_BASE = Case(BANK, 2**14, times=40, tracks=2)
_TENFOLD = {
    "particles": _BASE._replace(particles=10 * _BASE.particles),
    "bearings": _BASE._replace(times=10 * _BASE.timed),
    "tracks": _BASE._replace(tracks=10 * _BASE.tracks),
}
Timings = dict[Case, list[Answer]]


@click.command()
@click.option("--quick", is_flag=True, help="Three rounds, without 2^20 particles or the peers on two cores.")
@click.option(
    "--rounds", type=click.IntRange(1, 1000), metavar="N", help="Timings of each case.  [default: 7]"
)
@peer_options(*PEERS)
def peers(quick: bool, rounds: int | None, pythons: dict[str, Path]) -> None:
    """Time and memory beside other particle filters.

    Every filter tracks the same bearings from two stations, one bearing at each time. Ours is timed from
    the JSON bearing to the encoded estimate, with covariance, bands and Monte Carlo variance. A peer is
    compiled and warmed, resamples when its default says so, and only has to give the mean. The peers
    run the textbook model, and so do we, except in the rows "no config" and "robust noise". The paced
    bank makes as many proposals on average, but as it does live: a first answer, and then refinements.
    """
    sizes = SIZES[:-1] if quick else SIZES
    entrants = [
        (contender, cores)
        for cores in range(1, min(usable_cores(), 2) + 1)
        for contender in (DEFAULT, ROBUST, PACED, *CONTENDERS)
        if contender.library in pythons and (cores == 1 or contender.library == US or not quick)
    ]
    # Sizes rise, so that a process's peak memory belongs to the size that it is on.
    groups = [[Case(contender, size, cores) for contender, cores in entrants] for size in sizes]
    groups.append([_BASE, *_TENFOLD.values()])
    with ExitStack() as stack:
        workers = {
            (contender, cores): stack.enter_context(
                Worker(contender.library, pythons[contender.library], cores)
            )
            for contender, cores in entrants
        }
        timings = _measure(workers, groups, rounds or (3 if quick else 7))
    print_setup({worker.library: worker.version for worker in workers.values()})
    header = ["Filter", "Cores", *map(_power, sizes)]
    for title, cell in (
        ("Nanoseconds for each particle and bearing: median (least to most)", _time_cell),
        ("Peak memory of the whole process, MB", _memory_cell),
    ):
        rows = [
            [contender.label, str(cores), *(cell(timings, Case(contender, size, cores)) for size in sizes)]
            for contender, cores in entrants
        ]
        print_table(title, header, rows)
    print_table("Ratios of times within each round", ["Ratio", "Median (least to most)"], ratios(timings))


def _measure(workers: dict[tuple[Contender, int], Worker], groups: list[list[Case]], rounds: int) -> Timings:
    """Each round runs every case of a group in turn, so a slow spell falls on all. The first warms up."""
    timings: Timings = {}
    with progress("Timing", sum(map(len, groups)) * (rounds + 1)) as step:
        for cases in groups:
            requests = {case: case.request() for case in cases}
            for seed, case in itertools.product(range(rounds + 1), cases):
                answer = workers[case.contender, case.cores].run(seed=seed, **requests[case])
                if seed:
                    timings.setdefault(case, []).append(answer)
                step()
    return timings


def _step_s(timings: Timings, case: Case) -> Array:
    return np.array([answer.wall_s for answer in timings[case]]) / (case.timed * case.tracks)


def _spread(values: Array) -> str:
    return f"{figure(np.median(values))} ({figure(values.min())} to {figure(values.max())})"


def _time_cell(timings: Timings, case: Case) -> str:
    return _spread(_step_s(timings, case) / case.particles * 1e9)


def _memory_cell(timings: Timings, case: Case) -> str:
    peak_mb = timings[case][-1].peak_mb
    return "unknown" if peak_mb is None else f"{peak_mb:,.0f}"


def _comparisons(timings: Timings) -> Iterator[tuple[str, Case, Case]]:
    """A name, and the two cases whose times for each bearing are divided. The headline comes first."""
    for ours, size in itertools.product((DEFAULT, PACED, BANK, SMC, SQMC), SIZES):
        # The best rival is the fastest peer at this size; for SQMC, the only other SQMC.
        rivals = [Case(peer, size) for peer in ([PARTICLES_SQMC] if ours == SQMC else CONTENDERS)]
        if timed := [case for case in rivals if case in timings and case.contender.library != US]:
            best = min(timed, key=lambda case: float(np.median(_step_s(timings, case))))
            yield f"{best.contender.label} / {ours.label}, {_power(size)}", best, Case(ours, size)
    for ours, size in itertools.product((DEFAULT, ROBUST), SIZES[1:3]):
        yield f"{ours.label} / textbook model, {_power(size)}", Case(ours, size), Case(BANK, size)
    for ours in DEFAULT, BANK, SMC, SQMC:
        yield f"One thread / two, {ours.label}, 2^17", Case(ours, 2**17), Case(ours, 2**17, 2)
    for name, case in _TENFOLD.items():
        yield f"Ten times the {name}, whole run", case, _BASE


def _power(size: int) -> str:
    return f"2^{size.bit_length() - 1}"


def ratios(timings: Timings) -> Iterator[list[str]]:
    """A row for each comparison whose two cases were timed."""
    for name, above, below in _comparisons(timings):
        if above in timings and below in timings:
            values = _step_s(timings, above) / _step_s(timings, below)
            if below == _BASE:
                values *= above.timed * above.tracks / (below.timed * below.tracks)
            yield [name, _spread(values)]
