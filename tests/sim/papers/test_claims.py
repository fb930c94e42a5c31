"""The papers' main claims, at sizes that a test can afford."""

from functools import partial

import numpy as np
import pytest

from sim.papers import gerber_chopin, kunsch
from sim.papers.experiment import Effort, mean, ratio, root_mean_square, variance
from sim.papers.models import Volatility
from tests.filters.replicates import assert_centred_on
from tracker.filters import SMC, AcceptRejectFilter, resampling


def test_sqmc_gain_on_the_volatility_model_grows_with_n_and_passes_a_thousand():
    model = Volatility.gerber_chopin(1)
    gain = gerber_chopin.gains(Effort(40), "gain", model, model.simulate(25, seed=0), [2**6, 2**11, 2**16])
    logs, log_errors = np.log(gain.values), gain.errors / gain.values
    assert np.all(np.diff(logs) > 3 * np.hypot(log_errors[1:], log_errors[:-1]))
    assert logs[-1] - 3 * log_errors[-1] > np.log(1000)


def test_filters_have_the_variances_of_kunschs_formulas():
    _, observations = kunsch.MODEL.simulate(3, seed=0)
    makers = partial(AcceptRejectFilter, balanced=False), partial(SMC, resample=resampling.multinomial)
    means = np.array(
        [
            [
                kunsch.sample_means(make(kunsch.MODEL, 200, seed=seed), observations, seed)[-1]
                for make in makers
            ]
            for seed in range(1000)
        ]
    )
    exact = kunsch.asymptotic_variances(observations)
    assert exact[0] < exact[1]
    assert_centred_on(exact, 200 * (means - means.mean(axis=0)) ** 2, resolution=0.06)


@pytest.mark.parametrize(
    "statistic", [mean, variance, root_mean_square, lambda x: ratio(variance(x[:200]), variance(x[200:]))]
)
def test_standard_errors_equal_the_spread_over_repeats(statistic):
    values, errors = statistic(np.random.default_rng(0).normal(1, 2, (400, 1000)))
    assert errors.mean() == pytest.approx(values.std(), rel=4 / np.sqrt(2 * 1000))
