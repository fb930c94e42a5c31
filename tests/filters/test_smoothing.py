import copy
from functools import partial

import numpy as np
import pytest

from sim.papers.kalman import kalman_smoother
from tests.filters.replicates import EXACT, MODEL, OBSERVATIONS, assert_centred_on
from tracker.filters import SMC, SQMC, Additive, Bank, FixedLag, Layout, backward_paths, run_filter

MEANS, COVS = kalman_smoother(MODEL, OBSERVATIONS)
plain_sqmc = partial(SQMC, scramblings=1)
every_engine = pytest.mark.parametrize(
    "engine", [SMC, SQMC, plain_sqmc, Bank], ids=["smc", "sqmc", "1", "bank"]
)


@every_engine
def test_fixed_lag_matches_kalman(engine):
    runs = [run_filter(engine(FixedLag(MODEL, 3), 4096, seed=seed), OBSERVATIONS) for seed in range(20)]
    for time in (1, 7):
        means, _ = kalman_smoother(MODEL, OBSERVATIONS[: time + 1])
        exact = means[np.maximum(time - np.arange(4), 0)].ravel()
        assert_centred_on(exact, [run[time].mean for run in runs], resolution=0.03)


@every_engine
def test_additive_matches_kalman(engine):
    def term(parents, states, observation):
        return [states[0] ** 2, np.zeros(states.shape[1]) if parents is None else states[1] - parents[1]]

    model = Additive(MODEL, term, rows=2)
    found = [run_filter(engine(model, 4096, seed=seed), OBSERVATIONS)[-1].mean for seed in range(20)]
    exact = [*EXACT.means[-1], (MEANS[:, 0] ** 2 + COVS[:, 0, 0]).sum(), MEANS[-1, 1] - MEANS[0, 1]]
    assert_centred_on(exact, found, resolution=0.15)


@every_engine
def test_backward_paths_match_kalman(engine):
    runs = [
        backward_paths(engine(MODEL, 1024, seed=seed), OBSERVATIONS, 100, seed=seed) for seed in range(48)
    ]
    assert_centred_on(MEANS, [paths.mean(axis=2) for paths in runs], resolution=0.04)
    squares = [((paths - MEANS[..., None]) ** 2).mean(axis=2) for paths in runs]
    assert_centred_on(COVS.diagonal(axis1=1, axis2=2), squares, resolution=0.04)


def test_backward_sqmc_beats_backward_smc():
    def squared_error(engine):
        runs = [backward_paths(engine(MODEL, 256, seed=s), OBSERVATIONS, 256, seed=s) for s in range(15)]
        return np.mean((np.mean(runs, axis=3) - MEANS) ** 2)

    assert 2 * squared_error(plain_sqmc) < squared_error(SMC)


def test_rows_that_are_not_reported_stay_with_the_model():
    class Counter:
        """Reports a hidden count of the steps, doubled."""

        def layout(self, observation):
            return Layout(2, 1, reported_dim=1)

        def initial(self, noise, observation):
            return np.zeros((2, noise.shape[1])), 0 * noise[0]

        def transition(self, parents, noise, observation):
            parents[1] += 1
            parents[0] = 2 * parents[1]
            return parents, 0 * noise[0]

    assert run_filter(SMC(FixedLag(Counter(), 2), 10), range(5))[-1].mean == pytest.approx([8, 6, 4])


def test_backward_sampling_names_what_the_model_lacks():
    with pytest.raises(TypeError, match="log_transition_density"):
        backward_paths(SMC(FixedLag(MODEL, 1), 10), OBSERVATIONS, 5)
    broken = copy.copy(MODEL)
    broken.log_transition_density = lambda parents, states, observation: np.nan * states[0]
    with pytest.raises(ValueError, match="log_transition_density is NaN"):
        backward_paths(SMC(broken, 10), OBSERVATIONS, 5)
