"""Künsch's ordering of variances. The paper has no experiment, so its formulas stand in for one."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sim.papers.experiment import DATA_SEED, Effort, Panel, Result, Series, mean, variance
from sim.papers.kalman import LinearGaussian
from tracker.filters import SMC, AcceptRejectFilter, AuxiliaryFilter, resampling
from tracker.filters.engine import Engine
from tracker.filters.model import Array
from tracker.filters.smc import Resampler

# Scalar, so that the paper's formulas can be evaluated on a grid.
MODEL = LinearGaussian.scalar(0.9, 0.5, 1.0)
_PARTICLES, _STEPS = 500, 10  # Enough for its asymptotic variances, and cheap to repeat.
_RESAMPLERS: dict[str, Resampler] = {
    "multinomial": resampling.multinomial,
    "residual": resampling.residual,
    "stratified": resampling.stratified,
    "systematic": resampling.systematic,
    "tree": resampling.tree,
}


def variances(effort: Effort) -> Result:
    _, observations = MODEL.simulate(_STEPS, DATA_SEED)
    engines: dict[str, Callable[..., Engine]] = {
        "accept-reject": partial(AcceptRejectFilter, balanced=False),
        "balanced accept-reject": AcceptRejectFilter,
        **{name: partial(SMC, resample=resample) for name, resample in _RESAMPLERS.items()},
        "auxiliary": AuxiliaryFilter,
    }

    def run(seed: int) -> Array:
        made = (make(MODEL, _PARTICLES, seed=seed + index) for index, make in enumerate(engines.values()))
        return np.transpose([sample_means(engine, observations, seed) for engine in made])

    scaled = _PARTICLES**0.5 * effort.repeat("filters", run).swapaxes(1, 2)
    exact = np.mean([asymptotic_variances(observations[: time + 1]) for time in range(_STEPS)], axis=0)
    formulas = [round(exact[0], 3), None, round(exact[1], 3)] + [None] * 5
    filters = Series("N x variance", *variance(scaled), formulas)
    noise = Series("share of multinomial's", *mean(effort.repeat("resamplers", _resampling_noise)))
    return Result(
        [
            Panel("Variance of the filter's mean", "filter", list(engines), [filters], log_values=False),
            Panel("Variance that one resampling adds", "resampler", list(_RESAMPLERS), [noise], False, False),
        ],
        f"N = {_PARTICLES}, averaged over {_STEPS} steps. The paper's values are its equations 29 and 31.",
    )


def sample_means(engine: Engine, observations: Array, seed: int) -> list[float]:
    """The mean of an equally weighted sample at each step: the paper resamples before it estimates."""
    random, means = np.random.default_rng(seed), []
    resample = getattr(engine, "resample", resampling.systematic)
    for observation in observations:
        engine.observe(observation)
        level = engine.newest
        means.append(level.states[0, resample(level.weights(), level.size, random)].mean())
    return means


def asymptotic_variances(observations: Array) -> tuple[float, float]:
    """Equations 29 (accept-reject) and 31 (multinomial resampling) for the last mean, on a grid."""
    grid = np.linspace(-8, 8, 321)
    moves = np.exp(-0.5 * (grid - MODEL.dynamics * grid[:, None]) ** 2 / MODEL.process_cov)
    moves /= moves.sum(axis=1, keepdims=True)
    predicted = np.exp(-0.5 * grid**2 / MODEL.prior_cov[0])
    predicted /= predicted.sum()
    steps = []
    for observation in observations:
        likelihood = np.exp(-0.5 * (observation - grid) ** 2 / MODEL.observation_cov[0])
        likelihood /= predicted @ likelihood
        steps.append((predicted * likelihood, likelihood))
        predicted = steps[-1][0] @ moves
    influence = grid - steps[-1][0] @ grid
    accept_reject, importance = 0.0, steps[-1][0] @ influence**2
    for filtered, likelihood in reversed(steps):
        accept_reject += filtered @ influence**2
        importance += filtered @ (likelihood * influence**2)
        influence = moves @ (likelihood * influence)
    return accept_reject, importance


def _resampling_noise(seed: int) -> list[float]:
    """Squared errors of a resampled mean on a fresh cloud, over multinomial resampling's exact variance."""
    random = np.random.default_rng(seed)
    values, weights = random.standard_normal(_PARTICLES), random.dirichlet(np.ones(_PARTICLES))
    values -= weights @ values
    return [
        _PARTICLES * values[resample(weights, _PARTICLES, random)].mean() ** 2 / (weights @ values**2)
        for resample in _RESAMPLERS.values()
    ]
