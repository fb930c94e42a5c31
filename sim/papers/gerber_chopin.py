"""Section 5 of Gerber and Chopin: SQMC against SMC with systematic resampling, at equal N.

The gain is SMC's variance over SQMC's. The paper divides mean squared errors, which adds each engine's
squared bias; that is of a smaller order, and would need an exact likelihood that ten dimensions do not allow.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from sim.papers.experiment import DATA_SEED, Effort, Panel, Result, Series, mean, ratio, variance
from sim.papers.models import Neural, Nonlinear, Volatility
from tracker.filters import SMC, SQMC, Model, backward_paths, estimate_log_likelihood, run_filter, run_pmmh
from tracker.filters.engine import Engine
from tracker.filters.model import Array

_ENGINES: dict[str, Callable[..., Engine]] = {"SMC": SMC, "SQMC": partial(SQMC, scramblings=1)}
_QUICK_SIZES = (2**5, 2**8)  # Two sizes are the fewest that show a trend.
# For each dimension, the largest N that a few minutes allow.
_VOLATILITY_LIMITS = {1: 2**14, 2: 2**14, 4: 2**14, 10: 2**11}

# Two means, two persistences, two log variances, the returns' correlation and the volatilities'.
_TRUE_PARAMETERS = np.array([-9, -9, 0.9, 0.9, np.log(0.1), np.log(0.1), 0.6, 0.8])
# The random walk's step in each of those parameters.
_WALK_STD = np.array([0.1, 0.1, 0.022, 0.022, 0.24, 0.24, 0.028, 0.07])
# The paper's, by number of particles.
_ACCEPTANCE_PERCENT = {"SMC": {30: 6.5, 200: 20.0}, "SQMC": {30: 20.0}}

Estimator = Callable[[Engine, Any, int], Any]


def nonlinear(effort: Effort) -> Result:
    model = Nonlinear(2, 10, 1)
    observations = model.simulate(range(100), DATA_SEED)
    sizes, smoothing_sizes = (_QUICK_SIZES, (2**5,)) if effort.quick else (_powers(8, 14), (2**7, 2**9))
    backward = gains(effort, "smoothing means", model, observations, smoothing_sizes, _smoothing_means)
    panels = [
        Panel("Gain in filtering", "N", sizes, _filtering_gains(effort, model, observations, sizes)),
        Panel("Gain in backward smoothing", "N", smoothing_sizes, [backward]),
    ]
    return Result(panels, "Variances of means are averaged over time. Smoothing draws N paths.")


def volatility(effort: Effort) -> Result:
    sizes, series = _QUICK_SIZES if effort.quick else _powers(5, 14), []
    for dimension, limit in _VOLATILITY_LIMITS.items():
        model = Volatility.gerber_chopin(dimension)
        observations = model.simulate(100 if effort.quick else 400, DATA_SEED)
        found = gains(effort, f"d = {dimension}", model, observations, [n for n in sizes if n <= limit])
        unmeasured = [np.nan] * (len(sizes) - len(found.values))
        values, errors = np.append(found.values, unmeasured), np.append(found.errors, unmeasured)
        series.append(Series(found.label, values, errors))
    return Result(
        [Panel("Gain in the log likelihood", "N", sizes, series, mark=("no gain", 1))],
        "A dash was not measured. The paper draws curves, and states gains of 42,000 (d = 1, N = 131,072), "
        "10 (d = 4, N near 100,000) and about 1 (d = 10).",
    )


def neural(effort: Effort) -> Result:
    model = Neural(DATA_SEED)
    sizes = _QUICK_SIZES if effort.quick else _powers(8, 17)
    likelihood, means = _filtering_gains(effort, model, model.simulate(24, DATA_SEED), sizes)
    series = [likelihood._replace(paper=[21.0 if size == 2**17 else None for size in sizes]), means]
    return Result([Panel("Gain", "N", sizes, series)], "Variances of means are averaged over time and rows.")


def pmmh_acceptance(effort: Effort) -> Result:
    steps, sizes, burn_in, kept = (40, (10, 30), 5, 20) if effort.quick else (452, (10, 30, 200), 30, 100)
    returns = _bivariate(_TRUE_PARAMETERS).simulate(steps, DATA_SEED)

    def acceptance(make: Callable[..., Engine], size: int, seed: int) -> float:
        def log_likelihood(parameters: Array, seed: int) -> float:
            return estimate_log_likelihood(make(_bivariate(parameters), size, seed=seed), returns)

        # The walk must not adapt, or each engine would get a different one.
        chain = run_pmmh(log_likelihood, _log_prior, _TRUE_PARAMETERS, _WALK_STD, burn_in + kept, seed=seed)
        return 100 * np.count_nonzero(np.diff(chain.log_likelihoods[burn_in - 1 :])) / kept

    series = []
    for name, make in _ENGINES.items():
        rates = [effort.repeat(f"{name}, N = {size}", partial(acceptance, make, size)) for size in sizes]
        printed = [None if effort.quick else _ACCEPTANCE_PERCENT[name].get(size) for size in sizes]
        series.append(Series(name, *mean(np.transpose(rates)), printed))
    return Result(
        [Panel("PMMH acceptance, %", "N", sizes, series, log_values=False)],
        f"A run is a chain of {kept} iterations after {burn_in} discarded, on {steps} simulated returns.",
    )


def _log_likelihood(engine: Engine, observations: Any, seed: int) -> float:
    return estimate_log_likelihood(engine, observations)


def _likelihood_and_means(engine: Engine, observations: Any, seed: int) -> Array:
    summaries = run_filter(engine, observations)
    return np.append(summaries[-1].log_likelihood, [summary.mean for summary in summaries])


def _smoothing_means(engine: Any, observations: Any, seed: int) -> Array:
    return backward_paths(engine, observations, engine.particles, seed=seed).mean(axis=2).ravel()


def gains(
    effort: Effort,
    label: str,
    model: Model,
    observations: Any,
    sizes: Sequence[int],
    estimate: Estimator = _log_likelihood,
) -> Series:
    """SMC's variance over SQMC's, at each size."""
    return _gain(label, *_replicates(effort, label, model, observations, sizes, estimate))


def _filtering_gains(effort: Effort, model: Model, observations: Any, sizes: Sequence[int]) -> list[Series]:
    smc, sqmc = _replicates(effort, "filtering", model, observations, sizes, _likelihood_and_means)
    return [
        _gain("log likelihood", smc[..., 0], sqmc[..., 0]),
        _gain("filtering means", smc[..., 1:], sqmc[..., 1:]),
    ]


def _gain(label: str, smc: Array, sqmc: Array) -> Series:
    return Series(label, *ratio(variance(smc), variance(sqmc)))


def _replicates(
    effort: Effort, label: str, model: Model, observations: Any, sizes: Sequence[int], estimate: Estimator
) -> list[Array]:
    """For each engine, an array (runs, sizes, ...)."""

    def run(make: Callable[..., Engine], seed: int) -> list[Any]:
        return [estimate(make(model, size, seed=seed + size), observations, seed + size) for size in sizes]

    return [effort.repeat(f"{name}, {label}", partial(run, make)) for name, make in _ENGINES.items()]


def _powers(low: int, high: int) -> list[int]:
    return [2**power for power in range(low, high + 1, 3)]


def _bivariate(parameters: Array) -> Volatility:
    correlation = block_diag(*([[1, value], [value, 1]] for value in parameters[6:]))
    return Volatility(parameters[:2], parameters[2:4], np.exp(parameters[4:6]), correlation)


def _log_prior(parameters: Array) -> float:
    """Flat, with persistences in (0, 1) and correlations in (-1, 1)."""
    allowed = (abs(parameters[2:4] - 0.5) < 0.5).all() and (abs(parameters[6:]) < 1).all()
    return 0.0 if allowed else -np.inf
