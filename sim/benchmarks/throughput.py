"""`tracker bench throughput`: what a start and a bearing cost, and how many bearings a daemon can take."""

import contextlib
import math
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

from sim.benchmarks.installation import Installation
from sim.benchmarks.tables import figure, print_setup, print_table
from sim.benchmarks.traffic import TRACKS, Feed, Stream, latencies_s, mean_particles, read_heard
from sim.scenarios import stations
from tracker.config import Config, load_config, shipped_configs

PARTICLES = 1024
MODELS = ("textbook", "none")
LATENCY_S, ON_TIME = 0.02, 0.99
_NAMES = {"textbook": "textbook model", "none": "no config"}
_STEADY_RATE = 400  # Bearings a second: so few that the daemon sleeps between them.
_WARM_BEARINGS = 60 * TRACKS  # A track that learns draws its first 48 times again and again.
_REPLAYED, _FLOODED, _STEADY = 12_000, 6_000, 600  # Bearings in a round. CPU time counts in steps of 10 ms.
_RAMP_S = 1.0  # The daemon measures its load, and each track's rate, before it sizes its work by them.
_FIRST_RATE, _LOWEST_RATE, _RATE_STEP = 2000.0, 100.0, 1.1
_NOTABLE_THEFT = 0.05  # Of a core. Coming in spells, that is enough to make 1% of estimates late.
# A bearing or two for each track, as just below the highest rate. The loop keeps a long backlog to itself.
_SHORT_QUEUE = ("--set", f"limits.queue={TRACKS}")
_BARE_SIZES, _BARE_STEPS = (1024, 4096), 20


class Trial(NamedTuple):
    """A daemon at one rate of bearings."""

    rate: float
    median_s: float
    high_s: float  # Of the share `ON_TIME`.
    particles: float


class _Bench:
    """What the parts share. Each part prints one table."""

    def __init__(self, tracker: Installation, folder: Path, rounds: int) -> None:
        self.tracker, self.folder, self.rounds = tracker, folder, rounds
        self.stream = Stream()

    def start(self) -> None:
        def daemon_s() -> float:
            started = time.monotonic()
            with self.tracker.serve("--listen", "tcp://127.0.0.1:0", http=True) as daemon:
                daemon.wait_until_ready()
                return time.monotonic() - started

        def replay_s() -> float:
            return self.tracker.run("replay", self._recording(100)).wall_s

        rows = [
            [label, _median([timed() for _ in range(self.rounds + 1)][1:])]  # The first may compile.
            for label, timed in (
                ("daemon, to a healthy /healthz", daemon_s),
                ("replay of 100 bearings", replay_s),
            )
        ]
        print_table("Warm start with no config", ["", "Seconds"], rows)

    def compile(self) -> None:
        fresh, started = (
            replace(self.tracker, kernel_cache=Path(tempfile.mkdtemp(dir=self.folder))),
            time.monotonic(),
        )
        with fresh.serve("--listen", "tcp://127.0.0.1:0") as daemon:
            daemon.event("listening", timeout_s=900.0)
            row = ["daemon, until it listens", figure(time.monotonic() - started)]
        print_table("First run with no config and an empty cache", ["", "Seconds"], [row])

    def cpu(self) -> None:
        rows = [row for model in MODELS for row in (self._replay_cpu(model), *self._daemon_cpu(model))]
        print_table(
            f"CPU for each bearing at {PARTICLES:,} particles", ["", "µs", "Particles in a final"], rows
        )

    def rate(self, model: str, seconds: float) -> None:
        best, search = None, highest_rate()
        with contextlib.suppress(StopIteration):
            rate = next(search)
            while True:
                trial = self._trial(model, rate, seconds)
                if trial.median_s <= LATENCY_S < trial.high_s:  # One stall of the machine would explain it.
                    trial = self._trial(model, rate, seconds)
                click.echo(f"At {rate:,.0f} a second: {1000 * trial.high_s:.1f} ms", err=True)
                best = trial if trial.high_s <= LATENCY_S else best
                rate = search.send(best is trial)
        title = f"Highest rate with {ON_TIME:.0%} of first estimates within {1000 * LATENCY_S:g} ms"
        header = ["Bearings a second", "Median, ms", f"{ON_TIME:.0%}, ms", "Particles in a final"]
        about = f"{TRACKS} tracks, {_NAMES[model]}, {seconds:g} s at each rate, found to within a tenth"
        print_table(f"{title}: {about}", header, [_trial_cells(best)])

    def threads(self) -> None:
        sizes = _BARE_SIZES if self.tracker == Installation() else ()  # Those tracks run in this process.
        rows = [self._bare_threads(model, particles) for model in MODELS for particles in sizes]
        rows += [self._daemon_threads(model) for model in MODELS]
        header = ["", "Two threads", "One thread", "Ratio", "Particles in a final"]
        print_table(f"Bearings a second, flat out over {TRACKS} tracks", header, rows)

    def _replay_cpu(self, model: str) -> list[str]:
        """A short recording's cost is taken from a long one's, which leaves out the start."""
        short, long = self._recording(100), self._recording(100 + _REPLAYED)
        out = self.folder / "estimates.jsonl"

        def cpu_s(recording: Path) -> float:
            out.unlink(missing_ok=True)
            return self.tracker.run("replay", recording, "--out", out, *self._config(model, PARTICLES)).cpu_s

        cpu_s(short)  # In case it has to compile.
        pairs = [(cpu_s(short), cpu_s(long)) for _ in range(self.rounds)]
        costs = [1e6 * (long_s - short_s) / _REPLAYED for short_s, long_s in pairs]
        drawn = mean_particles(list(map(read_heard, out.read_bytes().splitlines())))
        return [f"{_NAMES[model]}, replay", _median(costs), _listed([drawn])]

    def _daemon_cpu(self, model: str) -> Iterator[list[str]]:
        with contextlib.ExitStack() as stack:
            feed = _warmed(Feed(stack, self.tracker, self.stream, *self._config(model, PARTICLES)))
            for label, count, rate in (
                ("flat out", _FLOODED, math.inf),
                (f"at {_STEADY_RATE:,} a second", _STEADY, _STEADY_RATE),
            ):
                costs, drawn = zip(*(_cpu_us(feed, count, rate) for _ in range(self.rounds)), strict=True)
                yield [f"{_NAMES[model]}, daemon {label}", _median(costs), _listed(drawn[-1:])]

    def _trial(self, model: str, rate: float, seconds: float) -> Trial:
        skipped = _WARM_BEARINGS + int(rate * _RAMP_S)
        count = skipped + int(rate * seconds)
        self.stream.extend_to(count)
        with contextlib.ExitStack() as stack:
            feed = _warmed(Feed(stack, self.tracker, self.stream, *self._config(model)))
            due = feed.play(count - _WARM_BEARINGS, rate)[skipped - count :]
            feed.settle(within_s=10 * LATENCY_S)
        heard = feed.take_estimates()
        waits = latencies_s(self.stream.keys[skipped:count], due, heard)
        median_s, high_s = np.quantile(waits, [0.5, ON_TIME], method="higher")
        return Trial(rate, median_s, high_s, mean_particles([each for at, each in heard if at >= due[0]]))

    def _bare_threads(self, model: str, particles: int) -> list[str]:
        from sim.benchmarks.small_tracks import SmallTracks  # The other parts need no kernel in this process.

        warm_steps = _WARM_BEARINGS // TRACKS
        config = load_config("paper") if model == "textbook" else Config()
        tracks = SmallTracks(config, particles, warm_steps + 2 * self.rounds * _BARE_STEPS)
        tracks.per_second(warm_steps, 2)
        runs = [[tracks.per_second(_BARE_STEPS, threads) for threads in (2, 1)] for _ in range(self.rounds)]
        return [f"{_NAMES[model]}, tracks alone", *_compared(runs), _listed([tracks.drawn])]

    def _daemon_threads(self, model: str) -> list[str]:
        def per_second(feed: Feed) -> float:
            started = feed.play(_FLOODED, math.inf)[0]
            speed = _FLOODED / (feed.settle() - started)
            drawn[feed] = mean_particles([estimate for _, estimate in feed.take_estimates()])
            return speed

        drawn: dict[Feed, float] = {}
        with contextlib.ExitStack() as stack:
            # Hearing a tenth of the tracks leaves the second core to the daemon.
            feeds = [
                _warmed(Feed(stack, self.tracker, self.stream, *options, prefix="target1"))
                for options in [
                    (*self._config(model, PARTICLES), *_SHORT_QUEUE, "--threads", count) for count in (2, 1)
                ]
            ]
            runs = [list(map(per_second, feeds)) for _ in range(self.rounds)]
        return [f"{_NAMES[model]}, daemon", *_compared(runs), _listed(list(drawn.values()))]

    def _config(self, model: str, particles: int | None = None) -> list[object]:
        text = shipped_configs()["paper"].read_text() if model == "textbook" else ""
        if particles:
            text += f"\n[filter]\nparticles = {particles}\nmax_particles = {particles}\n"
        (path := self.folder / f"{model}-{particles}.toml").write_text(text)
        return ["--config", path]

    def _recording(self, count: int) -> Path:
        """One track, as CSV."""
        path = self.folder / f"bearings-{count}.csv"
        if not path.exists():
            bearings = stations(1, length=count, rate=100.0, together=False).bearings
            rows = (f"{b.time},{b.bearing_deg},{b.sensor},{b.sensor_x},{b.sensor_y}\n" for b in bearings)
            path.write_text("time,bearing_deg,sensor,sensor_x,sensor_y\n" + "".join(rows))
        return path


def highest_rate() -> Generator[float, bool, None]:
    """Yields rates to try, and is told whether each held. It doubles, and then halves the interval."""
    held, failed, rate = 0.0, math.inf, _FIRST_RATE
    while failed > max(_RATE_STEP * held, _LOWEST_RATE):
        held, failed = (rate, failed) if (yield rate) else (held, rate)
        rate = 2 * held if failed == math.inf else math.sqrt(held * failed) or failed / 2


def _warmed(feed: Feed) -> Feed:
    feed.play(_WARM_BEARINGS, math.inf)
    feed.settle()
    feed.take_estimates()
    return feed


def _cpu_us(feed: Feed, count: int, rate: float) -> tuple[float, float]:
    """For each bearing, with the mean particles of the finals."""
    before_s = feed.daemon.cpu_s()
    feed.play(count, rate)
    feed.settle()
    cost_us = 1e6 * (feed.daemon.cpu_s() - before_s) / count
    return cost_us, mean_particles([estimate for _, estimate in feed.take_estimates()])


def _median(rounds: Sequence[float]) -> str:
    spread = f" ({figure(min(rounds))} to {figure(max(rounds))})" if len(rounds) > 1 else ""
    return figure(statistics.median(rounds)) + spread


def _compared(runs: Sequence[Sequence[float]]) -> list[str]:
    """The median of each of two columns, and the ratio of the first to the second."""
    medians = [figure(statistics.median(column)) for column in zip(*runs, strict=True)]
    return [*medians, _median([first / second for first, second in runs])]


def _listed(particles: Sequence[float]) -> str:
    return " and ".join(f"{each:,.0f}" for each in particles)


def _trial_cells(trial: Trial | None) -> list[str]:
    if trial is None:
        return [f"below {_LOWEST_RATE:g}", "", "", ""]
    return list(map(figure, (trial.rate, 1000 * trial.median_s, 1000 * trial.high_s, trial.particles)))


@contextlib.contextmanager
def _noting_theft() -> Iterator[None]:
    """A virtual machine's host may give its cores to others, and no delay or rate then means much."""

    def stolen_s() -> float:
        return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")

    before_s, started = stolen_s(), time.monotonic()
    yield
    if (cores := (stolen_s() - before_s) / (time.monotonic() - started)) > _NOTABLE_THEFT:
        click.echo(f"\nWarning: this machine's host withheld {cores:.2f} cores on average. Measure again.")


_PARTS = ("start", "cpu", "rate", "threads", "compile")


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(_PARTS))
@click.option(
    "--release",
    "given",
    type=click.Path(exists=True, path_type=Path),
    help="Measure this other checkout, or a Python that has the tracker, instead.",
)
@click.option("--rounds", type=click.IntRange(1), default=3, show_default=True)
@click.option("--model", type=click.Choice(MODELS), default=MODELS[0], show_default=True, help="For rate.")
@click.option(
    "--duration", type=click.FloatRange(0.1), default=3.0, show_default=True, help="Seconds at each rate."
)
def throughput(parts: tuple[str, ...], given: Path | None, rounds: int, model: str, duration: float) -> None:
    """Measure starts, the cost of a bearing and the highest rate. With no part named, all run. Needs Linux.

    Each figure is the median of the rounds, with their range.
    """
    tracker = Installation.at(given) if given else Installation()
    print_setup({name: metadata.version(name) for name in ("anytime-tracker", "numba", "pyzmq")})
    with tempfile.TemporaryDirectory() as folder:
        bench = _Bench(tracker, Path(folder), rounds)
        others: dict[str, Callable[[], None]] = {"rate": lambda: bench.rate(model, duration)}
        for part in parts or _PARTS:
            with _noting_theft():
                (others.get(part) or getattr(bench, part))()
