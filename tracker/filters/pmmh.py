"""Particle marginal Metropolis-Hastings (Gerber and Chopin, section 4.1).

A random walk over parameters, with a filter's likelihood estimate in place of the likelihood. If that
estimate is unbiased, as SMC's and SQMC's are, the chain's target is the exact posterior for any number of
particles. Noise in the estimate only lowers the acceptance rate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tracker.filters.model import Array

_ADAPT_EVERY = 20  # Iterations: enough for a few accepted moves between two updates.
# The starting step counts as this many draws for each parameter, so a stuck chain keeps a usable step.
_STEP_DRAWS = 5


class Posterior(NamedTuple):
    """The chain after its burn-in: `samples` is (iterations, parameters)."""

    samples: Array
    log_likelihoods: Array
    acceptance: float
    step_cov: Array


def run_pmmh(
    log_likelihood: Callable[[Array, int], float],
    log_prior: Callable[[Array], float],
    start: ArrayLike,
    step: ArrayLike,
    iterations: int,
    *,
    burn_in: int = 0,
    seed: int = 0,
    on_iteration: Callable[[], object] | None = None,
) -> Posterior:
    """Sample the posterior, in `burn_in + iterations` steps.

    `log_likelihood(parameters, seed)` gets a fresh seed each time, and is not called where `log_prior` is
    minus infinity. A proposal whose likelihood is not finite is rejected. `step` is the walk's standard
    deviation (one, or one for each parameter) or its covariance matrix. The walk learns the posterior's
    shape during the burn-in and is fixed afterwards.
    """
    if iterations < 1 or burn_in < 0:
        raise ValueError(f"need iterations >= 1 and burn_in >= 0, not {iterations} and {burn_in}")
    random = np.random.default_rng(seed)
    held = np.atleast_1d(np.array(start, dtype=float))
    first_cov = step_cov = _step_cov(step, len(held))
    factor = np.linalg.cholesky(step_cov)

    def evaluate(parameters: Array) -> tuple[float, float]:
        prior = log_prior(parameters)
        likelihood = log_likelihood(parameters, int(random.integers(2**63))) if prior > -np.inf else -np.inf
        return (prior + likelihood if np.isfinite(likelihood) else -np.inf), likelihood

    held_target, held_likelihood = evaluate(held)
    if not np.isfinite(held_target):
        raise ValueError(f"the prior or the likelihood is zero or not finite at the start, {held.tolist()}")

    samples = np.empty((burn_in + iterations, len(held)))
    log_likelihoods = np.empty(len(samples))
    accepted = np.zeros(len(samples), dtype=bool)
    for index in range(len(samples)):
        if 0 < index <= burn_in and index % _ADAPT_EVERY == 0:
            step_cov = _learned_cov(samples[index // 2 : index], first_cov)
            factor = np.linalg.cholesky(step_cov)
        proposed = held + factor @ random.standard_normal(len(held))
        target, likelihood = evaluate(proposed)
        # The held estimate is never refreshed: that is what keeps the target exact.
        if target - held_target > -random.standard_exponential():
            held, held_target, held_likelihood, accepted[index] = proposed, target, likelihood, True
        samples[index], log_likelihoods[index] = held, held_likelihood
        if on_iteration:
            on_iteration()
    return Posterior(samples[burn_in:], log_likelihoods[burn_in:], float(accepted[burn_in:].mean()), step_cov)


def _step_cov(step: ArrayLike, size: int) -> Array:
    step = np.asarray(step, dtype=float)
    if step.shape not in ((), (size,), (size, size)):
        raise ValueError(f"step has shape {step.shape}, but there are {size} parameters")
    cov = step if step.ndim == 2 else np.eye(size) * step**2
    if not (np.isfinite(cov).all() and np.linalg.eigvalsh(cov)[0] > 0):
        raise ValueError("step must hold positive standard deviations or a positive definite covariance")
    return cov


def _learned_cov(recent: Array, first_cov: Array) -> Array:
    """The recent covariance at the optimal scale for a normal target, shrunk towards the starting step."""
    count, size = recent.shape
    share = _STEP_DRAWS * size / (_STEP_DRAWS * size + count)
    return share**2 * first_cov + (1 - share) * 2.38**2 / size * np.atleast_2d(np.cov(recent.T))
