"""`tracker bench error`: Monte Carlo error against CPU time, for every engine and peer."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

from sim.benchmarks.rivals import CONTENDERS, PEERS, SMC, SQMC, US, Contender, Worker, peer_options, stream_of
from sim.benchmarks.tables import figure, print_setup, print_table
from sim.scenarios import stations
from tracker.api.progress import progress
from tracker.errors import InputError

TIMES = 50  # The target is then still among the stations.
# From where fixed costs rule to the largest compared with the peers.
OUR_SIZES = (2**10, 2**12, 2**14, 2**16, 2**17)
PEER_SIZES = (2**8, 2**10, 2**12, 2**14)  # Smaller, so that their CPU times span ours.
REFERENCE_SIZE = 2**21  # Sixteen times the largest that is judged against it.


class Point(NamedTuple):
    """Means over the runs: CPU for each time, and squared error in posterior variances."""

    particles: int
    cpu_s: float
    squared_error: float
    coverage: float | None


Curves = dict[Contender, list[Point]]


@click.command()
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="Plot to this PNG, SVG or PDF.")
@click.option("--quick", is_flag=True, help="Three streams and two runs: rough figures.")
@click.option("--streams", type=click.IntRange(1), metavar="N", help="Simulated streams.  [default: 12]")
@click.option("--runs", type=click.IntRange(1), metavar="N", help="Runs on each stream.  [default: 6]")
@click.option("--sensors", type=click.IntRange(1, 64), default=2, metavar="N", help="Stations.  [default: 2]")
@peer_options(*PEERS)
def error(
    out: Path | None,
    quick: bool,
    streams: int | None,
    runs: int | None,
    sensors: int,
    pythons: dict[str, Path],
) -> None:
    """Monte Carlo error against CPU time, beside other particle filters.

    Stations report together at 50 Poisson times. The error is the distance from the exact posterior mean, in
    posterior standard deviations, over x, y, vx and vy. SQMC with 2^21 particles stands in for that mean.
    """
    if out is not None and (out.suffix.lower() not in (".png", ".svg", ".pdf") or not out.parent.is_dir()):
        raise InputError(
            f"{out}: the plot needs a name that ends in .png, .svg or .pdf, in a folder that exists"
        )
    with ExitStack() as stack:
        workers = {name: stack.enter_context(Worker(name, python)) for name, python in pythons.items()}
        curves = measure(workers, streams or (3 if quick else 12), runs or (2 if quick else 6), sensors)
    print_setup({name: worker.version for name, worker in workers.items()})
    print_table(
        "Monte Carlo error",
        ["Filter", "Particles", "CPU for each time, ms", "Error", "95% intervals that hold"],
        (
            [
                contender.label,
                f"{particles:,}",
                figure(cpu_s * 1e3),
                figure(squared**0.5),
                f"{held:.1%}" if held else "",
            ]
            for contender, points in curves.items()
            for particles, cpu_s, squared, held in points
        ),
    )
    header = ["CPU for each time, ms", "Our best", "Error", "Best peer", "Error", "Squared error / ours"]
    if rows := list(at_equal_cpu(curves)):
        print_table("At equal CPU: that of our SMC with 2^14 to 2^17 particles", header, rows)
    print_table(
        "At equal particles",
        ["Particles", "SMC's squared error / SQMC's"],
        (
            [f"{plain.particles:,}", figure(plain.squared_error / quasi.squared_error)]
            for plain, quasi in zip(curves[SMC], curves[SQMC], strict=True)
        ),
    )
    if out is not None:
        plot(curves, out)


def measure(workers: dict[str, Worker], streams: int, runs: int, sensors: int) -> Curves:
    cases = [
        (contender, size)
        for contender in CONTENDERS
        if contender.library in workers
        for size in (OUR_SIZES if contender.library == US else PEER_SIZES)
    ]
    figures: dict[tuple[Contender, int], list[tuple[float, ...]]] = {case: [] for case in cases}
    with progress("Tracking", streams * runs * len(cases)) as step:
        for stream in range(streams):
            request = stream_of(stations(stream, sensors=sensors, length=TIMES))
            exact = workers[US].run(method="sqmc", particles=REFERENCE_SIZE, seed=2**31, **request).results
            # Run -1 only compiles and warms.
            for run, (contender, size) in itertools.product(range(-1 if stream == 0 else 0, runs), cases):
                seed = stream * runs + run + 1
                answer = workers[contender.library].run(
                    method=contender.method, particles=size, seed=seed, **request
                )
                if run >= 0:
                    misses = abs(answer.results[:, :4] - exact[:, :4])
                    # At the first time no filter of ours has any error in velocity, so it is left out.
                    squared = np.mean((misses**2 / exact[:, 4:8])[1:])
                    held = np.mean((misses < answer.results[:, 8:])[1:]) if contender.library == US else 0.0
                    figures[contender, size].append((answer.cpu_s / TIMES, float(squared), float(held)))
                    step()
    curves: Curves = {}
    for (contender, size), rows in figures.items():
        cpu_s, squared, held = np.mean(rows, axis=0).tolist()
        curves.setdefault(contender, []).append(
            Point(size, cpu_s, squared, held if contender.library == US else None)
        )
    return curves


def squared_error_at(points: list[Point], cpu_s: float) -> float:
    """Interpolated on log scales. A filter cannot run below its curve; above it, it gains as 1 / CPU."""
    costs, errors = np.log(sorted((point.cpu_s, point.squared_error) for point in points)).T
    beyond = max(np.log(cpu_s) - costs[-1], 0.0)
    return float(np.exp(np.interp(np.log(cpu_s), costs, errors, left=np.inf) - beyond))


def at_equal_cpu(curves: Curves) -> Iterator[list[str]]:
    for cpu_s in (point.cpu_s for point in curves[SMC] if point.particles >= 2**14):
        ranked = sorted((squared_error_at(points, cpu_s), contender) for contender, points in curves.items())
        ours, our_best = next(each for each in ranked if each[1].library == US)
        theirs, their_best = next((each for each in ranked if each[1].library != US), (np.inf, SMC))
        if theirs < np.inf:
            errors = our_best.label, figure(ours**0.5), their_best.label, figure(theirs**0.5)
            yield [figure(cpu_s * 1e3), *errors, figure(theirs / ours)]


def plot(curves: Curves, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    sheet = Figure(figsize=(7.5, 4.8), layout="constrained")
    axes = sheet.add_subplot(xscale="log", yscale="log")
    for contender, points in curves.items():
        ours, place = contender.library == US, CONTENDERS.index(contender)
        axes.plot(
            [point.cpu_s * 1e3 for point in points],
            [point.squared_error**0.5 for point in points],
            color=f"C{place}", marker="osD^v<>"[place], markersize=5, linestyle="-" if ours else "--",
            label=f"anytime-tracker {contender.label}" if ours else contender.label,
        )  # fmt: skip
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
    axes.set_xlabel("CPU for each observation time (ms)")
    axes.set_ylabel("Monte Carlo error (posterior standard deviations)")
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, fontsize="small")
    sheet.savefig(path, dpi=130)
