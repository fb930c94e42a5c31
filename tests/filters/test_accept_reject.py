import copy

import numpy as np
import pytest

from sim.papers.kalman import OptimalProposal
from tests.filters.replicates import MODEL, OBSERVATIONS, assert_matches_kalman
from tracker.filters import AcceptRejectFilter, run_filter


def bounded_by(slack):
    """MODEL, with `slack(parents)` added to its least bound."""
    model = copy.copy(MODEL)
    model.log_weight_bound = lambda parents, y: MODEL.log_weight_bound(parents, y) + slack(parents)
    return model


UNEVEN = bounded_by(lambda parents: 0 if parents is None else 1.0 * (parents[1] > -0.5))


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize("model", [MODEL, UNEVEN, OptimalProposal(MODEL)], ids=["prior", "uneven", "optimal"])
def test_matches_kalman(model, balanced):
    assert_matches_kalman(lambda seed: AcceptRejectFilter(model, 1500, seed=seed, balanced=balanced))


def test_particles_are_distinct_and_equally_weighted():
    engine = AcceptRejectFilter(MODEL, 20_000)
    summary = run_filter(engine, OBSERVATIONS[:2])[-1]
    assert len(np.unique(engine.newest.states[0])) == 20_000 == pytest.approx(summary.ess)
    assert (
        summary.particles * summary.acceptance >= 20_000 > (summary.particles - 20_000) * summary.acceptance
    )


def test_the_optimal_proposal_with_its_own_bounds_accepts_every_trial():
    summaries = run_filter(AcceptRejectFilter(OptimalProposal(MODEL), 300), OBSERVATIONS)
    assert {(summary.particles, summary.acceptance) for summary in summaries} == {(300, 1.0)}


def test_running_out_of_trials_falls_back_on_weights_that_are_still_right():
    loose = bounded_by(lambda parents: 2000)
    assert_matches_kalman(lambda seed: AcceptRejectFilter(loose, 3000, seed=seed, max_rounds=2))
    engine = AcceptRejectFilter(MODEL, 100, max_rounds=50)
    summaries = run_filter(engine, [1.0, 40.0])
    assert (engine.shortfalls, summaries[-1].particles, summaries[-1].acceptance) == (1, 5000, 0)


def test_a_bound_that_is_too_low_is_an_error():
    with pytest.raises(ValueError, match=r"too low by .* at observation 0"):
        run_filter(AcceptRejectFilter(bounded_by(lambda parents: -1), 100), OBSERVATIONS)
