"""Run docs/python.md as a script, and check what it computes against the Kalman filter."""

import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import tracker.filters
from sim.papers.kalman import LinearGaussian, kalman_filter, kalman_smoother

PAGE = (Path(__file__).parents[1] / "docs" / "python.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


def autoregression(persistence=0.8):
    return LinearGaussian(persistence, 1, 1, 1, 0, 1)


@pytest.fixture(scope="module")
def page():
    names = {}
    for number, example in enumerate(EXAMPLES, 1):
        exec(compile(example, f"python.md, example {number}", "exec"), names)
    return SimpleNamespace(**names)


def test_ten_lines_track_bearings(page):
    assert len(EXAMPLES[0].splitlines()) <= 10
    for estimate in (page.estimate, page.provisional):
        # The last two bearings cross here.
        miss = np.array([estimate.state.x - 1033, estimate.state.y - 1008])
        assert miss @ np.linalg.solve(np.array(estimate.cov)[:2, :2], miss) < 6


def test_every_engine_matches_kalman(page):
    exact = kalman_filter(autoregression(), page.ys)
    mean, log_likelihood = exact.means[-1, 0], exact.log_likelihoods[-1]
    assert f"mean is {mean:.3f} and the exact log likelihood is {log_likelihood:.2f}" in PAGE
    for summary in [*page.results.values(), page.bank.summary()]:
        assert abs(summary.mean[0] - mean) < 2 * summary.mc_half_width[0] < 0.08
    assert abs(page.predicted.mean - exact.predicted_means[-1]) < 4 * page.predicted.by_lag[-1] ** 0.5
    # An independence chain is worth at least acceptance / 2 of its length; its parents add as much again.
    effective = 39_000 * page.sampler.acceptance.min() / 4
    assert abs(page.sampler.samples(-1).mean() - mean) < 4 * (exact.covs[-1, 0, 0] / effective) ** 0.5


def test_smoothers_match_kalman(page):
    means, covs = (part.ravel() for part in kalman_smoother(autoregression(), page.ys))
    assert np.all(abs(page.lagged.mean - means[:-5:-1]) < 2 * page.lagged.mc_half_width)
    assert abs(page.summed.mean[1] - (means**2 + covs).sum()) < 2 * page.summed.mc_half_width[1]
    assert np.all(abs(page.paths.mean(axis=2).ravel() - means) < 4 * np.sqrt(covs / 256))


def test_pmmh_matches_the_posterior_on_a_grid(page):
    grid = np.linspace(-0.99, 0.99, 100)
    density = np.exp([kalman_filter(autoregression(value), page.ys).log_likelihoods[-1] for value in grid])
    batches = page.posterior.samples.reshape(10, -1).mean(axis=1)
    assert abs(batches.mean() - grid @ density / density.sum()) < 4 * batches.std(ddof=1) / np.sqrt(10)


def test_every_public_filter_name_exists():
    for name in tracker.filters.__all__:
        assert getattr(tracker.filters, name).__name__.endswith(name)


def test_importing_the_package_loads_no_engine():
    code = "import sys, tracker.filters; sys.exit('numba' in sys.modules or 'scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
