import numpy as np
import pytest

from tests.filters.replicates import EXACT, MODEL, OBSERVATIONS, assert_centred_on
from tracker.filters import Genealogy, run_filter


def test_equals_the_printed_sums_over_enoch_indices():
    engine, enochs = Genealogy(MODEL, 60, lag=3), []
    for observation in OBSERVATIONS:
        engine.observe(observation)
        enochs = [indices[engine.newest.ancestors] for indices in enochs] + [np.arange(60)]
        values = engine.newest.states[0] ** 2
        for form, weights in (("filter", engine.newest.weights()), ("predictor", np.full(60, 1 / 60))):
            terms = weights * (values - weights @ values)
            sums = [sum(terms[indices == i].sum() ** 2 for i in range(60)) for indices in enochs]
            found = engine.variances(form, of=lambda states: states[0] ** 2)
            assert found.by_lag[:, 0] == pytest.approx(
                [sums[max(len(sums) - 1 - lag, 0)] for lag in range(4)]
            )
            assert found.chan_lai[0] == pytest.approx(sums[0])


@pytest.mark.parametrize(("form", "exact"), [("filter", EXACT.means), ("predictor", EXACT.predicted_means)])
def test_estimates_equal_the_squared_error_from_kalman(form, exact):
    runs = []
    for seed in range(300):
        run_filter(engine := Genealogy(MODEL, 1500, lag=5, seed=seed), OBSERVATIONS)
        runs.append(engine.variances(form))
    squares = np.array([(run.mean - exact[-1]) ** 2 for run in runs])
    for estimates in ([run.by_lag[-1] for run in runs], [run.chan_lai for run in runs]):
        assert_centred_on(0, (squares - estimates) / squares.mean(axis=0), resolution=0.12)


def test_chan_lai_collapses_on_a_long_run_and_the_fixed_lag_does_not():
    run_filter(engine := Genealogy(MODEL, 50, lag=3), MODEL.simulate(400, seed=0)[1])
    found = engine.variances()
    assert found.chan_lai.max() < 1e-20 and found.by_lag[-1].min() > 1e-4
