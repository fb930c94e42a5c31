"""Table 4 of Brockwell, Del Moral and Doucet: bearings at random times, on a fixed budget a second."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from sim.papers.experiment import DATA_SEED, Effort, Panel, Result, Series, mean
from sim.scenarios import Scenario, paper
from tracker.config import Config
from tracker.filters import SMC, Bank, Layout, resampling
from tracker.filters.model import Array
from tracker.tracking.replay import track_bearings

_RATE = 1000  # The paper's proposals a second.
_PERIOD_S = 4  # The paper has a bearing at least this often.


class _Step(NamedTuple):
    """A bearing, and the time since the one before."""

    gap_s: float
    bearing_rad: float


class _Bootstrap:
    """Equations 4.4 and 4.5, proposing from the prior. Rows are x, y, vx, vy; the sensor is at the origin."""

    def __init__(self, config: Config, sigma_deg: float) -> None:
        assert config.prior is not None and config.motion.q is not None
        self._mean, self._std = (
            np.array([[part.x], [part.y], [part.vx], [part.vy]])
            for part in (config.prior.mean, config.prior.std)
        )
        self._q, self._sigma_rad = config.motion.q, math.radians(sigma_deg)

    def layout(self, step: _Step) -> Layout:
        return Layout(4, 4)

    def initial(self, noise: Array, step: _Step) -> tuple[Array, Array]:
        return self._weighed(self._mean + self._std * noise, step)

    def transition(self, parents: Array, noise: Array, step: _Step) -> tuple[Array, Array]:
        kicks = math.sqrt(self._q * step.gap_s) * noise
        parents[:2] += step.gap_s * (parents[2:] + kicks[2:] / 2 + kicks[:2] / math.sqrt(12))
        parents[2:] += kicks[2:]
        return self._weighed(parents, step)

    def _weighed(self, states: Array, step: _Step) -> tuple[Array, Array]:
        misses = (np.arctan2(states[0], states[1]) - step.bearing_rad + np.pi) % (2 * np.pi) - np.pi
        return states, -0.5 * (misses / self._sigma_rad) ** 2


def table_4(effort: Effort) -> Result:
    streams = iter(range(DATA_SEED, DATA_SEED + effort.runs))
    length, reference = (20, 2**14) if effort.quick else (100, 2**19)
    errors = effort.repeat(
        "streams", lambda seed: _errors(paper(next(streams), length=length), seed, reference)
    )
    methods = ["SMC, N", "SMC, N'", "SIMCMC", "Track, SMC", "Track, bank"]
    series = [
        Series("from the exact mean", *mean(errors[:, 0]), (2.14, 3.21, 1.62, None, None)),
        Series("from the truth", *mean(errors[:, 1])),
    ]
    return Result(
        [Panel("Average position RMSE, m", "method", methods, series)],
        f"Each run is a new stream of {length} bearings, scored every {_PERIOD_S} s. "
        f"SMC with {reference:,} particles stands for the exact mean.",
    )


def _errors(scenario: Scenario, seed: int, reference_particles: int) -> Array:
    """Each method's RMSE from the exact mean, then from the truth."""
    times = np.array([bearing.time for bearing in scenario.bearings])
    angles = np.radians([bearing.bearing_deg for bearing in scenario.bearings])
    regular = np.round(times) % _PERIOD_S == 0
    model = _Bootstrap(scenario.config, scenario.plan.sigma_deg)

    def steps(used: Any) -> Iterator[_Step]:
        return map(_Step, np.diff(times[used], prepend=0), angles[used])

    def smc(particles: int, used: Any) -> Iterator[Array]:
        engine = SMC(model, particles, seed=seed + particles, resample=resampling.stratified)
        for step in steps(used):
            engine.observe(step)
            yield engine.summary().mean[:2]

    def simcmc() -> Iterator[Array]:
        bank = Bank(model, _RATE, window=1, step="metropolis", seed=seed)
        for step, idle_s in zip(steps(...), np.diff(times, append=times[-1] + 1), strict=True):
            bank.max_particles = round(_RATE * idle_s)
            bank.observe(step)
            bank.work(math.inf)
            yield bank.summary().mean[:2]

    def track(engine: str, offset: int, **work: Any) -> Array:
        settings = replace(scenario.config.filter, engine=engine, seed=seed + offset, max_particles=2**20)
        estimates = track_bearings(scenario.bearings, replace(scenario.config, filter=settings), **work)
        return np.array([(estimate.state.x, estimate.state.y) for estimate in estimates])[regular]

    means = np.array(
        [
            np.array(list(smc(_RATE, ...)))[regular],
            np.array(list(smc(_RATE * _PERIOD_S, regular))),
            np.array(list(simcmc()))[regular],
            track("smc", 1, particles=_RATE),
            track("simcmc", 2, rate=_RATE),
        ]
    )
    truth = np.array([(point.x, point.y) for point in scenario.truth_points])[regular]
    targets = np.array([track("smc", 3, particles=reference_particles), truth])
    return np.sqrt(((means - targets[:, None]) ** 2).sum(axis=3).mean(axis=2))
