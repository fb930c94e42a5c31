import numpy as np
import pytest

from sim.papers.kalman import OptimalProposal
from tests.filters.replicates import EXACT, MODEL, OBSERVATIONS, assert_centred_on
from tracker.filters.model import Layout
from tracker.filters.whole_sequence import WholeSequenceSampler


def sampled(iterations, model=MODEL, observations=OBSERVATIONS, **options):
    sampler = WholeSequenceSampler(model, observations, **options)
    sampler.run(iterations)
    return sampler


@pytest.mark.parametrize(
    ("model", "options"),
    [(MODEL, {}), (OptimalProposal(MODEL), {}), (MODEL, {"parallel": True}), (MODEL, {"burn_in": 500})],
    ids=["prior", "optimal", "parallel", "burn-in"],
)
def test_matches_kalman(model, options):
    runs = [sampled(20_000, model, seed=seed, **options) for seed in range(16)]
    means = [[run.samples(time).mean(axis=1) for time in range(8)] for run in runs]
    assert_centred_on(EXACT.means, means, resolution=0.02)
    assert_centred_on(EXACT.covs[-1], [np.cov(run.samples(-1)) for run in runs], resolution=0.02)
    assert_centred_on(EXACT.log_likelihoods, [run.log_likelihoods for run in runs], resolution=0.03)


@pytest.mark.parametrize(("parallel", "burn_in"), [(False, 0), (True, 0), (False, 15)])
def test_equals_the_papers_loop_on_the_same_random_numbers(parallel, burn_in):
    streams = [list(map(np.random.default_rng, np.random.SeedSequence([3, n]).spawn(2))) for n in range(8)]
    chains, held, sums = [[] for _ in range(8)], np.zeros(8), np.zeros(8)
    for i in range(61):
        for n, (normals, uniforms) in enumerate(streams):
            pick, accept = uniforms.random(2) if i else (0, 1)
            last = max(i - parallel, 0)
            first = max(0, min(last - burn_in, burn_in))
            noise = normals.standard_normal((2, 1))
            if n:
                parent = chains[n - 1][first + int(pick * (last - first + 1))]
                state, log_weight = MODEL.transition(parent, noise, OBSERVATIONS[n])
            else:
                state, log_weight = MODEL.initial(noise, OBSERVATIONS[0])
            weight = np.exp(log_weight[0])
            sums[n] += weight if i else 0
            if i == 0 or 1 - accept < weight / held[n]:
                chains[n].append(state)
                held[n] = weight
            else:
                chains[n].append(chains[n][-1])

    sampler = sampled(60, seed=3, parallel=parallel, burn_in=burn_in)

    np.testing.assert_allclose(sampler.samples(-1), np.hstack(chains[-1][burn_in:]))
    np.testing.assert_allclose(sampler.log_likelihoods, np.log(sums / 60).cumsum())
    moves = [np.diff(np.hstack(chain)[0]).astype(bool).mean() for chain in chains]
    np.testing.assert_allclose(sampler.acceptance, moves)


def test_neither_pauses_nor_threads_change_the_result():
    paused = sampled(7, parallel=True, threads=3)
    paused.run(19_993)
    np.testing.assert_allclose(paused.samples(-1), sampled(20_000, parallel=True).samples(-1), atol=1e-12)


def test_leaves_a_start_of_zero_weight():
    class RightTail:
        def layout(self, observation):
            return Layout(1, 1)

        def initial(self, noise, observation):
            return noise, np.where(noise[0] > 2, 0, np.nan)

    assert sampled(4000, RightTail(), [None], burn_in=1000).samples(0).min() > 2


def test_says_what_is_missing():
    with pytest.raises(ValueError, match="no observations"):
        WholeSequenceSampler(MODEL, [])
    with pytest.raises(ValueError, match="call run"):
        _ = WholeSequenceSampler(MODEL, OBSERVATIONS).log_likelihoods
