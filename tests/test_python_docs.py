"""Run docs/reference/python.md as a script, and check what it computes against the Kalman filter."""

import contextlib
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import tracker.filters
from sim.papers.kalman import LinearGaussian, kalman_filter, kalman_smoother

DOCS = Path(__file__).parents[1] / "docs"
PAGE = (DOCS / "reference/python.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


def autoregression(persistence=0.8):
    return LinearGaussian(persistence, 1, 1, 1, 0, 1)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    names = {"folder": tmp_path_factory.mktemp("python")}
    shutil.copytree(DOCS / "examples", names["folder"] / "docs" / "examples")
    with contextlib.chdir(names["folder"]):
        for number, example in enumerate(EXAMPLES, 1):
            exec(compile(example, f"python.md, example {number}", "exec"), names)
    return SimpleNamespace(**names)


def test_five_lines_go_from_a_frame_to_a_frame_and_a_plot(page):
    assert len(EXAMPLES[0].splitlines()) <= 5
    assert page.frame.time.dt.tz is not None
    assert list(page.estimates.utc.dt.tz_localize("UTC")) == sorted(set(page.frame.time))
    assert (page.folder / "harbour.png").read_bytes().startswith(b"\x89PNG")
    file, truth = DOCS / "examples" / "harbour.csv", DOCS / "examples" / "harbour.truth.csv"
    assert list(page.estimates.lat) == [estimate.lat for estimate in tracker.track_bearings(file)]
    live, hindsight = (tracker.score(estimates, truth) for estimates in (page.estimates, page.smoothed))
    assert hindsight.median_m < live.median_m and hindsight.unscored == live.unscored == 0


def test_ten_lines_track_bearings(page):
    assert len(next(code for code in EXAMPLES if "Bearing(" in code).splitlines()) <= 10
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


def test_every_public_name_exists_and_is_listed():
    for name in tracker.__all__:
        assert getattr(tracker, name).__name__ == name and name in dir(tracker)


def test_importing_the_package_loads_no_engine():
    heavy = {"numba", "scipy", "matplotlib", "narwhals", "pandas", "polars"}
    code = f"import sys, tracker.filters; sys.exit(bool({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
