import numpy as np
import pytest

from sim.papers.kalman import LinearGaussian, kalman_filter
from tests.filters.replicates import EXACT, MODEL, OBSERVATIONS, assert_centred_on
from tracker.filters.bank import Bank
from tracker.filters.model import Layout
from tracker.filters.schedule import TAPER
from tracker.filters.smc import SMC
from tracker.filters.variance import lagged_variances

GAPS = [20_000, 0, 0, 9000, 300, 0, 30_000, 6000]


def run(engine, observations=OBSERVATIONS, gaps=GAPS):
    for observation, gap in zip(observations, gaps, strict=False):
        engine.observe(observation)
        if isinstance(engine, Bank):
            engine.work(gap)
        yield engine.summary()


def from_smc(seed):
    smc = SMC(MODEL, 4000, seed=seed)
    early = list(run(smc, OBSERVATIONS[:3]))
    return early + list(run(Bank(MODEL, 8000, chain=smc.chain), OBSERVATIONS[3:], GAPS[3:]))


RUNS = {
    "smc": lambda seed: run(SMC(MODEL, 8000, seed=seed)),
    "smc at a fixed lag": lambda seed: run(SMC(MODEL, 8000, seed=seed, variance_lag=4)),
    "bank": lambda seed: run(Bank(MODEL, 8000, seed=seed)),
    "bank at a fixed lag": lambda seed: run(Bank(MODEL, 8000, seed=seed, window=2, variance_lag=5)),
    "bank with burn-in": lambda seed: run(Bank(MODEL, 8000, seed=seed, burn_in=1024)),
    "bank with Metropolis steps": lambda seed: run(Bank(MODEL, 8000, seed=seed, step="metropolis")),
    "bank from an SMC cloud": from_smc,
}


@pytest.mark.parametrize("name", RUNS)
def test_means_likelihood_and_stated_error_match_kalman(name):
    """The ratios are skewed, so their mean needs hundreds of runs before Student's limit holds."""
    summaries = [list(RUNS[name](seed)) for seed in range(320)]
    means, covs, variances, logs = (
        np.array([[getattr(summary, field) for summary in own] for own in summaries])
        for field in ("mean", "cov", "mc_var", "log_likelihood")
    )
    assert_centred_on(EXACT.means, means, resolution=0.015)
    assert_centred_on(EXACT.covs, covs, resolution=0.02)
    assert_centred_on(EXACT.log_likelihoods, logs, resolution=0.02)
    ratios = ((means - EXACT.means) ** 2 / variances).mean(axis=(1, 2))
    if "Metropolis" in name:
        # Successive states of the chain are correlated across families, which genealogy cannot see.
        assert 1 < ratios.mean() < 1.25
    else:
        assert_centred_on(1, ratios, resolution=0.2)


@pytest.mark.parametrize(
    "make", [lambda **more: SMC(MODEL, 50_000, **more), lambda **more: Bank(MODEL, 10**6, **more)]
)
def test_threads_do_not_change_a_result(make):
    one, three = (list(run(make(threads=threads), gaps=[100_000] * 3))[-1] for threads in (1, 3))
    for ours, theirs in zip(one, three, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_intervals_cover_over_a_long_stream_in_flat_memory():
    model = LinearGaussian.scalar(0.95, 0.3, 1.0)
    _, observations = model.simulate(150, seed=1)
    exact, shares = kalman_filter(model, observations).means, []
    for seed in range(16):
        bank = Bank(model, 4000, seed=seed, max_particles=16_384)
        summaries = list(run(bank, observations, np.random.default_rng(seed).exponential(4000, 150)))
        shares.append(
            np.mean([abs(s.mean - m) <= s.mc_half_width for s, m in zip(summaries, exact, strict=True)])
        )
        assert len(bank.chain.levels) == 9
    assert_centred_on(0.95, shares, resolution=0.012)


def test_the_window_mends_a_starved_level_and_rests_when_full():
    bank = Bank(MODEL, 10_000, window=3, max_particles=20_000)
    for observation in OBSERVATIONS[:5]:
        bank.observe(observation)
    starved = [level.size for level in bank.chain.levels]
    assert len(starved) == 4 and max(starved) < 10_000
    assert bank.work(np.inf) == sum(level.size for level in bank.chain.levels) - sum(starved)
    frozen, *mended, newest = (level.size for level in bank.chain.levels)
    assert frozen == starved[0] and newest == 20_000
    assert all(size > 7 / 8 * TAPER**back * newest for back, size in enumerate(reversed(mended), 1))
    assert bank.full and bank.work(1) == 0


def test_only_a_surprising_observation_gets_a_larger_first_answer():
    def first_answers(model, observations):
        bank, sizes = Bank(model, 10_000), []
        for observation in observations:
            bank.observe(np.array([observation]))
            sizes.append(bank.newest.size)
        return sizes

    *usual, surprised = first_answers(LinearGaussian.scalar(0.9, 1.0, 1.0), [0.0] * 20 + [6.0])
    assert max(usual) < 4000 and 10_000 < surprised <= 14_000
    # A sharp sensor wastes most proposals every time, which must not make every answer slow.
    assert max(first_answers(LinearGaussian.scalar(0.9, 1.0, 0.01), [0.0] * 20)) < 5000


def test_burn_in_discards_the_first_proposals():
    bank = Bank(MODEL, 1000, burn_in=500)
    bank.observe(OBSERVATIONS[0])
    bank.work(3000)
    weights = bank.newest.weights()
    assert np.sort(weights[:500])[:-1].sum() < 1e-9 and weights[500:].sum() > 0.98


def test_lagged_variances_are_equation_12_in_any_order():
    random = np.random.default_rng(0)
    values, weights = random.normal(size=(2, 200)), random.dirichlet(np.ones(200))
    ancestors = [random.integers(200, size=200) for _ in range(4)]
    variances, _ = lagged_variances(values, weights, ancestors)
    deviations, family = weights * (values - (values @ weights)[:, None]), np.arange(200)
    for lag in range(5):
        plain = sum(deviations[:, family == each].sum(axis=1) ** 2 for each in set(family))
        np.testing.assert_allclose(variances[lag], plain)
        family = ancestors[lag % 4][family]
    order = np.argsort(ancestors[0])
    again, _ = lagged_variances(values[:, order], weights[order], [ancestors[0][order], *ancestors[1:]])
    np.testing.assert_allclose(again, variances)


def test_a_model_that_returns_the_wrong_shape_is_refused():
    class Short:
        def layout(self, observation):
            return Layout(2, 1)

        def initial(self, noise, observation):
            return noise, noise[0]

    with pytest.raises(ValueError, match=r"returned states \(1, 10\).*needs \(2, 10\)"):
        SMC(Short(), 10).observe(None)


def test_the_bank_outlasts_a_first_block_without_weight():
    class Rare:
        """The second observation allows one proposal in 30,000."""

        def layout(self, bound):
            return Layout(1, 1)

        def initial(self, noise, bound):
            return noise, np.where(noise[0] > bound, 0.0, -np.inf)

        def transition(self, parents, noise, bound):
            return self.initial(noise, bound)

    bank = Bank(Rare(), 1000, max_particles=2**20)
    bank.observe(-np.inf)
    bank.observe(4.0)
    bank.work(np.inf)
    assert bank.summary().mean[0] > 4
