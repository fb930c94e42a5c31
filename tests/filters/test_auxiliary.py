import copy

import numpy as np
import pytest

from sim.papers.kalman import OptimalProposal
from tests.filters.replicates import EXACT, MODEL, OBSERVATIONS, assert_centred_on, assert_matches_kalman
from tracker.filters import SMC, AuxiliaryFilter, estimate_log_likelihood, resampling, run_filter


def guessing(log_look_ahead):
    model = copy.copy(MODEL)
    model.log_look_ahead = log_look_ahead
    return model


@pytest.mark.parametrize("name", ["multinomial", "residual", "stratified", "systematic", "tree"])
@pytest.mark.parametrize("engine", [AuxiliaryFilter, SMC])
def test_matches_kalman_with_each_resampler(engine, name):
    assert_matches_kalman(lambda seed: engine(MODEL, 3000, seed=seed, resample=getattr(resampling, name)))


def test_an_exact_look_ahead_and_proposal_leave_equal_weights():
    summaries = run_filter(AuxiliaryFilter(OptimalProposal(MODEL), 20_000), OBSERVATIONS)
    assert [summary.ess for summary in summaries] == pytest.approx([20_000] * 8, rel=1e-4)


def test_likelihood_is_unbiased_with_few_particles_and_a_wrong_guess():
    model = guessing(lambda parents, observation: 0.5 * parents[0] - 900)
    logs = [estimate_log_likelihood(AuxiliaryFilter(model, 8, seed=s), OBSERVATIONS[:3]) for s in range(800)]
    assert_centred_on(1, np.exp(logs - EXACT.log_likelihoods[2]), resolution=0.05)


@pytest.mark.parametrize(("guess", "message"), [(np.zeros(3), "shape"), (np.full(50, np.nan), "NaN")])
def test_names_a_broken_look_ahead(guess, message):
    with pytest.raises(ValueError, match=f"log_look_ahead.*{message}"):
        run_filter(AuxiliaryFilter(guessing(lambda *_: guess), 50), OBSERVATIONS)
