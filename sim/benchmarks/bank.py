"""`tracker bench bank`: the bank's Monte Carlo error and interval coverage, at equal proposals a second.

Nothing here is timed. Error is the distance from a reference run's mean, in posterior standard deviations,
as a root mean square over the four components, the times and the runs. Streams differ tenfold in difficulty,
so their errors are combined by a geometric mean.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import click
import numpy as np
from msgspec.structs import replace

from sim.benchmarks.tables import print_table
from sim.scenarios import Scenario, stations
from tracker.api.progress import progress
from tracker.filters.model import Array
from tracker.messages import Estimate
from tracker.tracking.replay import PacedProcessor, track_bearings, unpaced
from tracker.tracking.track import Track

_REFERENCE_FACTOR = 32  # SQMC with this many times the budget errs by under a tenth of the best method.
_BANK, _SIZED = "Bank", "SMC sized to meet 95% of gaps"
_ORACLE = "SMC with the mean gap's budget (cannot run live)"
_QUEUED = "SMC at half load, with a queue"


class Stream(NamedTuple):
    """A scenario, the processor's proposals a second, and the reference's means and deviations."""

    scenario: Scenario
    gaps_s: Array
    rate: float
    means: Array
    spreads: Array


def _track(scenario: Scenario, seed: int, work: dict[str, float], **settings: object) -> list[Estimate]:
    config = replace(scenario.config, filter=replace(scenario.config.filter, seed=seed, **settings))
    particles = max(int(work["particles"]), 1) if "particles" in work else None
    return list(track_bearings(scenario.bearings, config, particles=particles, rate=work.get("rate")))


def make_stream(arrivals: str, sensors: int, seed: int, budget: int, length: int) -> Stream:
    """Gaps average 16/7 s, as in the paper, and the processor makes `budget` proposals in such a gap."""
    scenario = stations(seed, sensors=sensors, arrivals=arrivals, rate=7 / 16, length=length)
    reference = _track(scenario, 2**40, {"particles": _REFERENCE_FACTOR * budget}, engine="sqmc")
    return Stream(
        scenario,
        np.diff([estimate.time for estimate in reference]),
        budget * 7 / 16,
        np.array([estimate.state.planar for estimate in reference]),
        np.sqrt([np.diagonal(estimate.cov) for estimate in reference]),
    )


def _smc(size: Callable[[Array], float], engine: str = "smc") -> Callable[[Stream, int], list[Estimate]]:
    """With a fixed number of particles, the bank is SMC that looks ahead."""
    return lambda stream, seed: _track(
        stream.scenario, seed, {"particles": stream.rate * size(stream.gaps_s)}, engine=engine
    )


def _bank(**settings: object) -> Callable[[Stream, int], list[Estimate]]:
    return lambda stream, seed: _track(stream.scenario, seed, {"rate": stream.rate}, **settings)


METHODS = {
    _BANK: _bank(),
    "Bank, window 1": _bank(window=1),
    "Bank, Metropolis steps": _bank(step="metropolis"),
    _QUEUED: _smc(lambda gaps_s: gaps_s.mean() / 2),
    "The same, with the bank's look-ahead": _smc(lambda gaps_s: gaps_s.mean() / 2, "simcmc"),
    _SIZED: _smc(lambda gaps_s: float(np.quantile(gaps_s, 0.05))),
    _ORACLE: _smc(lambda gaps_s: gaps_s.mean()),
}


def judge(stream: Stream, estimates: list[Estimate]) -> tuple[float, float]:
    """The mean squared error, and the share of 95% Monte Carlo intervals that hold the reference."""
    errors = (np.array([estimate.state.planar for estimate in estimates]) - stream.means) / stream.spreads
    limits = np.array([estimate.mc_interval.planar for estimate in estimates])
    return float(np.mean(errors**2)), float(
        np.mean((limits[..., 0] <= stream.means) & (stream.means <= limits[..., 1]))
    )


def _queue_latencies(gaps_s: Array, service_s: float) -> list[float]:
    waits = [0.0]
    for gap_s in gaps_s:
        waits.append(max(waits[-1] + service_s - gap_s, 0.0))
    return [(wait + service_s) / gaps_s.mean() for wait in waits]


@click.command()
@click.option(
    "--budget", type=click.IntRange(1024), default=10_000, show_default=True, help="Proposals a gap."
)
@click.option("--streams", type=click.IntRange(1), default=12, show_default=True)
@click.option("--runs", type=click.IntRange(2), default=12, show_default=True, help="For each stream.")
@click.option("--length", type=click.IntRange(10), default=50, show_default=True, help="Times in a stream.")
def bank(budget: int, streams: int, runs: int, length: int) -> None:
    """The bank's error and coverage beside SMC, at equal proposals a second."""
    cases = [(arrivals, sensors) for arrivals in ("paper", "poisson") for sensors in (1, 2)]
    scores = np.empty((len(METHODS), len(cases), streams, runs, 2))
    latencies: dict[str, list[float]] = {_BANK: [], _QUEUED: []}
    with progress("Tracking", scores[..., 0].size) as step:
        for case, (arrivals, sensors) in enumerate(cases):
            for seed in range(streams):
                stream = make_stream(arrivals, sensors, seed, budget, length)
                for row, method in enumerate(METHODS.values()):
                    for run in range(runs):
                        scores[row, case, seed, run] = judge(stream, method(stream, seed * runs + run))
                        step()
                if arrivals == "poisson":
                    latencies[_BANK] += _bank_latencies(stream)
                    latencies[_QUEUED] += _queue_latencies(stream.gaps_s, stream.gaps_s.mean() / 2)

    header = ["", *(f"{kind.title()} arrivals, {count} sensor{'s' * (count > 1)}" for kind, count in cases)]
    means, variances = scores.mean(axis=3), scores.var(axis=3, ddof=1) / runs
    errors = np.exp(np.log(means[..., 0]).mean(axis=2) / 2)
    error_noise = errors * np.sqrt((variances / means**2)[..., 0].mean(axis=2) / streams) / 2
    covered, covered_noise = means[..., 1].mean(axis=2), np.sqrt(variances[..., 1].mean(axis=2) / streams)
    names = list(METHODS)
    rows = [
        [name, *map("{:.3f} ± {:.3f}".format, errors[row], error_noise[row])]
        for row, name in enumerate(names)
    ]
    print_table("Monte Carlo error, in posterior standard deviations", header, rows)
    ratios = errors[0] / errors
    ratio_noise = ratios * np.hypot(error_noise[0] / errors[0], error_noise / errors)
    rows = [
        [f"Bank / {name}", *map("{:.2f} ± {:.2f}".format, ratios[row], ratio_noise[row])]
        for row, name in enumerate(names)
        if row
    ]
    print_table("Ratios of error", header, rows)
    rows = [
        [name, *map("{:.1%} ± {:.1%}".format, covered[row], covered_noise[row])]
        for row, name in enumerate(names)
    ]
    print_table("Coverage of the 95% Monte Carlo intervals", header, rows)
    rows = [[name, *map("{:.2f}".format, np.quantile(each, [0.5, 0.99]))] for name, each in latencies.items()]
    print_table(
        "Wait for the first estimate under Poisson arrivals, in mean gaps", ["", "median", "99%"], rows
    )


def _bank_latencies(stream: Stream) -> list[float]:
    waits: list[float] = []
    config = stream.scenario.config
    track = Track(config=unpaced(config, None, stream.rate))
    processor = PacedProcessor(stream.rate)
    for time, together in itertools.groupby(stream.scenario.bearings, key=lambda bearing: bearing.time):
        processor.run_until(track, time)
        for bearing in together:
            track.observe(bearing, processor.load(track, time))
        processor.arrive(time)
        processor.run_until(track, time)
        waits.append(processor.free_at / stream.gaps_s.mean())
    return waits
