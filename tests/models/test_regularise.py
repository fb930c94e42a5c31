import numpy as np
import pytest
from numba import njit

from tracker.models.regularise import Wedge, fit_plan, jitter

SIZE = 200_000


@njit
def apply(states, noise, wedge, effects):
    jitter(states, noise, wedge, effects)


def jittered(states, sensor, rounds=1):
    random, states = np.random.default_rng(1), states.astype(np.float32)
    for _ in range(rounds):
        mean, spread = (
            states[:2].mean(axis=1, dtype=float),
            np.sqrt(states[:2].var(axis=1, dtype=float).sum()),
        )
        plan = Wedge(), np.zeros((len(states), 4), np.float32)
        fit_plan(states[:, :20_000].copy(), tuple(mean), sensor, spread, 0.3, *plan)
        apply(states, random.standard_normal((4, SIZE), np.float32), *plan)
    return states.astype(float)


@pytest.mark.parametrize("sensor", [(-3000.0, 2000.0), (0.0, 0.0), (1e8, 0.0)])
def test_particles_move_and_the_joint_covariance_stays(sensor):
    random = np.random.default_rng(0)
    before = (
        random.normal(size=(6, 6)) * [[20], [20], [1], [1], [0.01], [0.01]] @ random.normal(size=(6, SIZE))
    )
    after, whiten = jittered(before, sensor), np.linalg.inv(np.linalg.cholesky(np.cov(before)))
    # The plan's 20,000 particles know each moment to 1%, and a step replaces 0.3 of it.
    np.testing.assert_allclose(np.cov(whiten @ after), np.eye(6), atol=0.02)
    np.testing.assert_allclose(whiten @ (after - before).mean(axis=1), 0, atol=0.01)
    assert ((whiten @ (after - before))[:4].std(axis=1) > 0.5).all()


def test_a_wedge_stays_a_wedge_and_a_still_target_still():
    random = np.random.default_rng(0)
    ranges, angles = 1000 * np.exp(1.5 * random.normal(size=SIZE)), 1 + 0.01 * random.normal(size=SIZE)
    after = jittered(
        np.array([ranges * np.sin(angles), ranges * np.cos(angles), 0 * ranges, 0 * ranges]), (0.0, 0.0), 5
    )
    near = np.hypot(*after[:2]) < 100
    assert near.mean() == pytest.approx((ranges < 100).mean(), rel=0.1)
    assert np.arctan2(*after[:2, near]).std() == pytest.approx(0.01, rel=0.05)
    assert not after[2:].any()
