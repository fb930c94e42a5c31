import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from sim.papers.kalman import LinearGaussian, kalman_filter, kalman_smoother


def test_recursions_equal_conditioning_the_joint_normal():
    model = LinearGaussian([[1, 1], [0, 0.9]], [[0.5], [1]], [[1, 0.2]], 0.7, [1, -2], [[2, 0.3], [0.3, 1]])
    steps = 6
    _, observations = model.simulate(steps, seed=1)
    powers = [np.linalg.matrix_power(model.dynamics, power) for power in range(steps)]
    spread = np.block([[powers[t - s] * (s <= t) for s in range(steps)] for t in range(steps)])
    mean = spread[:, :2] @ model.prior_mean
    cov = spread @ block_diag(model.prior_cov, *[model.process_cov] * (steps - 1)) @ spread.T
    design = block_diag(*[model.design] * steps)
    marginal = multivariate_normal(design @ mean, design @ cov @ design.T + 0.7 * np.eye(steps))
    gain = cov @ design.T @ np.linalg.inv(marginal.cov)
    posterior_mean = (mean + gain @ (observations.ravel() - marginal.mean)).reshape(steps, 2)
    posterior_cov = cov - gain @ design @ cov

    exact = kalman_filter(model, observations)
    means, covs = kalman_smoother(model, observations)

    np.testing.assert_allclose(exact.log_likelihoods[-1], marginal.logpdf(observations.ravel()))
    np.testing.assert_allclose(exact.means[-1], posterior_mean[-1])
    np.testing.assert_allclose(means, posterior_mean)
    np.testing.assert_allclose(covs, [posterior_cov[t : t + 2, t : t + 2] for t in range(0, 2 * steps, 2)])
