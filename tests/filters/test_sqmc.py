import numpy as np
import pytest

from sim.papers.kalman import LinearGaussian, kalman_filter
from tests.filters.replicates import EXACT, MODEL, OBSERVATIONS, assert_centred_on
from tracker.filters.bank import Bank
from tracker.filters.history import LevelHistory
from tracker.filters.model import Layout
from tracker.filters.smc import SMC
from tracker.filters.sqmc import SQMC, _regrouped


def run(engine, observations=OBSERVATIONS):
    for observation in observations:
        engine.observe(observation)
    return engine.summary()


@pytest.mark.parametrize(("particles", "scramblings"), [(2048, 1), (4096, 8), (3001, 7)])
def test_matches_kalman(particles, scramblings):
    runs = [run(SQMC(MODEL, particles, scramblings=scramblings, seed=seed)) for seed in range(60)]
    assert_centred_on(EXACT.means[-1], [each.mean for each in runs], resolution=0.003)
    assert_centred_on(EXACT.covs[-1], [each.cov for each in runs], resolution=0.003)
    assert_centred_on(EXACT.log_likelihoods[-1], [each.log_likelihood for each in runs], resolution=0.01)


@pytest.mark.parametrize(("particles", "scramblings"), [(13, 1), (27, 4), (6, 8)])
def test_the_likelihood_is_unbiased_with_very_few_particles(particles, scramblings):
    """At these sizes the scramblings are unequal, and topped up at most steps."""
    exact = kalman_filter(MODEL, OBSERVATIONS[:3]).log_likelihoods[-1]
    engines = (SQMC(MODEL, particles, scramblings=scramblings, seed=seed) for seed in range(1200))
    ratios = [np.exp(run(engine, OBSERVATIONS[:3]).log_likelihood - exact) for engine in engines]
    assert_centred_on(1.0, ratios, resolution=0.05)


def test_intervals_hold_the_exact_mean_over_a_long_run():
    _, observations = MODEL.simulate(2000, seed=1)
    engine, held = SQMC(MODEL, 1024), []
    for observation, exact in zip(observations, kalman_filter(MODEL, observations).means, strict=True):
        summary = run(engine, [observation])
        held.append(abs(summary.mean - exact) < summary.mc_half_width)
        assert summary.mc_method == "scramblings"
    assert 0.93 < np.mean(held) < 0.97


def test_the_gain_over_smc_grows_with_the_particles():
    model = LinearGaussian.scalar(0.9, 0.5, 1.0)
    _, observations = model.simulate(10, seed=0)
    exact = kalman_filter(model, observations).log_likelihoods[-1]

    def squared_error(engines):
        return np.mean([(run(engine, observations).log_likelihood - exact) ** 2 for engine in engines])

    small, large = (
        squared_error(SMC(model, count, seed=seed) for seed in range(40))
        / squared_error(SQMC(model, count, scramblings=1, seed=seed) for seed in range(40))
        for count in (256, 16_384)
    )
    assert small > 3 and large > 5 * small


def test_the_same_bytes_for_any_thread_count_and_others_for_another_seed():
    def cloud(**settings):
        engine = SQMC(MODEL, 50_001, **settings)
        summary = run(engine, OBSERVATIONS[:3])
        return engine.newest.states.tobytes(), summary.mean.tobytes(), summary.log_likelihood

    assert cloud() == cloud(threads=3) != cloud(seed=1)


def test_a_cloud_from_the_bank_brings_its_error_along():
    """The bank's few particles set the error. Scramblings that shared them would not see it."""
    model = LinearGaussian.scalar(0.99, 0.05, 2.0)
    _, observations = model.simulate(4, seed=0)
    exact = kalman_filter(model, observations).means[-1, 0]
    errors, variances = [], []
    for seed in range(300):
        bank = Bank(model, seed=seed)
        run(bank, observations[:3])
        summary = run(SQMC(model, 8192, chain=bank.chain), observations[3:])
        errors.append(summary.mean[0] - exact)
        variances.append(summary.mc_var[0] * 5 / 7)  # Without Student's widening.
    assert np.mean(variances) == pytest.approx(np.mean(np.square(errors)), rel=0.3)


def test_the_size_may_change_at_every_step_and_smc_may_take_over():
    means = []
    for seed in range(60):
        chain = LevelHistory(MODEL, seed=seed)
        for observation, count in zip(
            OBSERVATIONS[:-1], [900, 5000, 1024, 777, 4096, 2000, 3000], strict=True
        ):
            SQMC(MODEL, count, scramblings=4 if count == 777 else 8, chain=chain).observe(observation)
        means.append(run(SMC(MODEL, 4096, chain=chain), OBSERVATIONS[-1:]).mean)
    assert_centred_on(EXACT.means[-1], means, resolution=0.005)


class Needle:
    """Two states from one row of noise. Only particles above the observation survive."""

    def layout(self, observation):
        return Layout(2, 1)

    def initial(self, noise, observation):
        return self.transition(np.zeros((2, noise.shape[1])), noise, observation)

    def transition(self, parents, noise, observation):
        return np.array([noise[0], parents[0]]), np.where(noise[0] > observation, 0.0, -np.inf)


def test_dead_scramblings_are_revived_from_the_living():
    engine = SQMC(Needle(), 512)
    assert run(engine, [2.5]).families < 7
    summary = run(engine, [-9.0])
    assert summary.families > 7.9 and engine.newest.states[1].min() > 2.5


def test_a_model_may_choose_the_axes_that_are_sorted_on():
    model = Needle()
    model.sorting_axes = lambda cov, observation: [[-1.0, 0.0]]
    engine = SQMC(model, 512, scramblings=1)
    run(engine, [-9.0, -9.0])
    assert np.all(np.diff(engine.newest.states[1]) <= 0)
    model.sorting_axes = lambda cov, observation: np.eye(3)
    with pytest.raises(ValueError, match=r"rows of 2 numbers, not \(3, 3\)"):
        engine.observe(-9.0)


def test_regrouping_keeps_every_weight_and_evens_out_the_scramblings():
    engine = SMC(MODEL, 200)
    run(engine)
    columns, cloud = _regrouped(engine.newest, 8)
    np.testing.assert_allclose(np.bincount(columns, cloud.weights), engine.newest.weights(), atol=1e-7)
    np.testing.assert_allclose(np.add.reduceat(cloud.weights, cloud.bounds[:-1]), 1 / 8, rtol=1e-5)


@pytest.mark.parametrize(("particles", "scramblings"), [(0, 8), (2**24 + 1, 8), (64, 0), (64, 65)])
def test_bad_sizes_are_refused(particles, scramblings):
    with pytest.raises(ValueError, match="must be from 1 to"):
        SQMC(MODEL, particles, scramblings=scramblings)
