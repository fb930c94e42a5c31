"""Tables 1 to 3 of Brockwell, Del Moral and Doucet: the log likelihood's error under SMC and SIMCMC."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sim.papers.experiment import DATA_SEED, Effort, Panel, Result, Series, root_mean_square
from sim.papers.kalman import LinearGaussian, OptimalProposal, kalman_filter
from sim.papers.models import Nonlinear
from tracker.filters import SMC, Model, WholeSequenceSampler, estimate_log_likelihood, resampling

_STEPS = 100  # The length and the sizes are the paper's.
_LINEAR_SIZES = (1000, 2500, 5000, 10_000, 25_000)
_NONLINEAR_SIZES = (2500, 5000, 10_000, 25_000, 50_000)

# For each setting, the printed rows for SMC and for SIMCMC.
_TABLE_1 = {
    2: ((1.66, 0.98, 0.63, 0.52, 0.29), (1.57, 0.97, 0.75, 0.59, 0.41)),
    5: ((4.84, 4.76, 3.06, 2.18, 1.59), (5.57, 5.41, 4.12, 2.36, 1.83)),
    10: ((16.91, 14.57, 11.14, 10.61, 8.91), (18.22, 16.78, 14.56, 12.46, 11.25)),
}
_TABLE_2 = {
    2: ((0.33, 0.17, 0.09, 0.06, 0.04), (0.37, 0.19, 0.14, 0.11, 0.06)),
    5: ((0.28, 0.16, 0.10, 0.07, 0.06), (0.29, 0.23, 0.15, 0.12, 0.07)),
    10: ((0.18, 0.14, 0.09, 0.05, 0.07), (0.31, 0.20, 0.16, 0.12, 0.10)),
}
_TABLE_3 = {
    1: ((0.80, 0.55, 0.40, 0.24, 0.17), (0.95, 0.60, 0.75, 0.59, 0.41)),
    2: ((0.33, 0.23, 0.17, 0.11, 0.07), (0.91, 0.70, 0.50, 0.38, 0.29)),
    5: ((0.13, 0.10, 0.08, 0.05, 0.03), (0.28, 0.21, 0.19, 0.12, 0.08)),
}


def table_1(effort: Effort) -> Result:
    return _linear(effort, _TABLE_1, optimal=False)


def table_2(effort: Effort) -> Result:
    return _linear(effort, _TABLE_2, optimal=True)


def table_3(effort: Effort) -> Result:
    panels = []
    for observation_var, printed in _TABLE_3.items():
        model = Nonlinear(5, 5, observation_var)
        observations = model.simulate(range(1, _STEPS + 1), DATA_SEED)
        exact = model.grid_log_likelihood(observations, 0.2 if effort.quick else 0.05)
        label = f"observation variance {observation_var}"
        panels.append(_errors(effort, label, model, observations, exact, _NONLINEAR_SIZES, printed))
    return Result(panels, "The exact likelihood comes from a grid.")


def _linear(effort: Effort, table: dict[int, Any], *, optimal: bool) -> Result:
    panels = []
    for size, printed in table.items():
        unit = np.eye(size)
        model = LinearGaussian(_doubly_stochastic(size), 2 * unit, unit, 0.25 * unit, np.zeros(size), unit)
        _, observations = model.simulate(_STEPS, DATA_SEED)
        exact = kalman_filter(model, observations).log_likelihoods[-1]
        proposal: Model = OptimalProposal(model) if optimal else model
        panels.append(_errors(effort, f"d = {size}", proposal, observations, exact, _LINEAR_SIZES, printed))
    return Result(panels, "The exact likelihood comes from the Kalman filter.")


def _doubly_stochastic(size: int) -> Any:
    """Uniform entries, with rows and columns rescaled in turn (Sinkhorn)."""
    matrix = np.random.default_rng([DATA_SEED, size]).random((size, size))
    for _ in range(200):
        matrix = (matrix / matrix.sum(axis=0)).T
    return matrix


def _errors(
    effort: Effort,
    label: str,
    model: Model,
    observations: Any,
    exact: float,
    sizes: Sequence[int],
    printed: Sequence[Sequence[float]],
) -> Panel:
    sizes = sizes[:1] if effort.quick else sizes

    def smc(seed: int) -> list[float]:
        engines = (SMC(model, size, seed=seed + size, resample=resampling.stratified) for size in sizes)
        return [estimate_log_likelihood(engine, observations) for engine in engines]

    def simcmc(seed: int) -> list[float]:
        sampler, estimates = WholeSequenceSampler(model, observations, seed=seed), []
        for size in sizes:
            sampler.run(size - sampler.iterations)
            estimates.append(sampler.log_likelihoods[-1])
        return estimates

    series = [
        Series(name, *root_mean_square(effort.repeat(f"{name}, {label}", run) - exact), row[: len(sizes)])
        for name, run, row in zip(("SMC", "SIMCMC"), (smc, simcmc), printed, strict=True)
    ]
    return Panel(f"RMSE of the log likelihood, {label}", "N", sizes, series)
