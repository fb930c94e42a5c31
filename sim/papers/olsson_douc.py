"""Section 5 of Olsson and Douc: the fixed-lag estimate of the predictor mean's variance."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from sim.papers.experiment import DATA_SEED, Effort, Panel, Result, Series, mean, variance
from sim.papers.kalman import LinearGaussian, kalman_filter
from sim.papers.models import Volatility
from tracker.filters import Genealogy, Model
from tracker.filters.model import Array

_LINEAR = LinearGaussian.scalar(0.98, 0.2, 1.0)  # The paper's model and lags.
_LAGS = (2, 10, 12, 14, 16, 18, 20, 22, 50, 100, 200, 600)

# The printed means, standard deviations and brute-force reference.
_TABLE_1 = (
    (0.47, 0.96, 0.99, 1.47, 1.54, 1.60, 1.63, 1.62, 1.58, 1.53, 1.46, 1.30),
    (0.02, 0.09, 0.11, 0.40, 0.49, 0.57, 0.62, 0.61, 0.61, 0.71, 0.71, 0.96),
    1.63,
)
_TABLE_2 = (
    (0.524, 1.080, 1.095, 1.095, 1.096, 1.099, 1.094, 1.093, 1.071, 0.976, 0.944, 0.751),
    (0.035, 0.157, 0.163, 0.162, 0.175, 0.190, 0.198, 0.202, 0.246, 0.370, 0.471, 0.593),
    1.102,
)


def table_1(effort: Effort) -> Result:
    model = Volatility.olsson_douc()
    return _against_lag(effort, model, model.simulate(601, DATA_SEED), *_TABLE_1)


def table_2(effort: Effort) -> Result:
    return _against_lag(effort, _LINEAR, _LINEAR.simulate(601, DATA_SEED)[1], *_TABLE_2)


def long_run(effort: Effort) -> Result:
    steps, particles = (350, 500) if effort.quick else (3500, 5000)
    model, times = Volatility.olsson_douc(), range(4, steps, 5)
    observations = model.simulate(steps, DATA_SEED)
    runs = effort.repeat("runs", lambda seed: _predict(model, observations, particles, 20, times, seed))
    spans = runs.reshape(len(runs), 7, -1, 3)
    estimates = particles * spans[..., 1:].mean(axis=2)
    brute_force, error = variance(spans[..., 0])
    series = [
        Series("brute force", particles * brute_force, particles * error),
        Series("lag 20", *mean(estimates[..., 0])),
        Series("Chan-Lai", *mean(estimates[..., 1])),
    ]
    ends = range(steps // 7, steps + 1, steps // 7)
    # With one family left, only rounding error remains.
    collapsed = np.count_nonzero(runs[:, -1, 2] < 1e-20)
    return Result(
        [Panel("N x variance, averaged over each span", "span ends", ends, series, False, False)],
        f"N = {particles:,}. By the last step Chan-Lai is zero in {collapsed} of {len(runs)} runs; "
        "in the paper's one run it is zero from step 2,871.",
    )


def coverage(effort: Effort) -> Result:
    steps, particles = (120, 1000) if effort.quick else (600, 4000)
    _, observations = _LINEAR.simulate(steps, DATA_SEED)
    exact = kalman_filter(_LINEAR, observations).predicted_means
    runs = effort.repeat(
        "runs", lambda seed: _predict(_LINEAR, observations, particles, 18, range(steps), seed)
    )
    misses = 100.0 * (abs(runs[..., :1] - exact) > ndtri(0.975) * np.sqrt(runs[..., 1:]))
    spans = misses.reshape(len(runs), 6, -1, 2).mean(axis=2)
    spans = np.concatenate([spans, spans.mean(axis=1, keepdims=True)], axis=1)
    columns = [f"{start}-{start + steps // 6 - 1}" for start in range(0, steps, steps // 6)] + ["all"]
    series = [
        Series("lag 18", *mean(spans[..., 0]), [None] * 6 + [None if effort.quick else 5.5]),
        Series("Chan-Lai", *mean(spans[..., 1])),
    ]
    panel = Panel("Intervals that miss, %", "steps", columns, series, log_values=False, mark=("exact", 5))
    return Result([panel], f"N = {particles:,}. Exact intervals would miss 5%.")


def _predict(model: Model, observations: Any, particles: int, lag: int, times: range, seed: int) -> Array:
    """At each of the times: the predictor mean, its fixed-lag variance and its Chan-Lai variance."""
    engine, rows = Genealogy(model, particles, lag=lag, seed=seed), []
    for time, observation in enumerate(observations):
        engine.observe(observation)
        if time in times:
            found = engine.variances("predictor")
            rows.append((found.mean[0], found.by_lag[-1, 0], found.chan_lai[0]))
    return np.array(rows)


def _against_lag(
    effort: Effort,
    model: Model,
    observations: Array,
    printed_means: Sequence[float],
    printed_spreads: Sequence[float],
    printed_reference: float,
) -> Result:
    particles = 500 if effort.quick else 4000

    def run(seed: int) -> list[float]:
        engine = Genealogy(model, particles, lag=_LAGS[-2], seed=seed)
        for observation in observations:
            engine.observe(observation)
        found = engine.variances("predictor")
        return [found.mean[0], *found.by_lag[_LAGS[:-1], 0], found.chan_lai[0]]

    runs = effort.repeat("runs", run)
    estimates = particles * runs[:, 1:]
    squared_spread, error = variance(estimates)
    spread = np.sqrt(squared_spread)
    series = [
        Series("mean", *mean(estimates), printed_means),
        Series("standard deviation", spread, error / (2 * spread), printed_spreads),
    ]
    reference, reference_error = variance(particles**0.5 * runs[:, 0])
    mark = "brute force", float(reference)
    return Result(
        [Panel("Estimates of N x variance at step 600", "lag", _LAGS, series, log_values=False, mark=mark)],
        f"N = {particles:,}. Lag 600 is Chan-Lai. Brute force over the same runs gives "
        f"{reference:.2f} ± {reference_error:.2f} ({printed_reference} on the paper's data).",
    )
