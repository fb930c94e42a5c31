"""Heights for the smoother's paths.

Given where a path is on the ground, the filtered height and climb are close to Gaussian. So each path's are
drawn as a Kalman smoother would draw them, from that Gaussian and the path's next height.
"""

import numpy as np

from tracker.filters.model import Array
from tracker.models.cloud import Cloud
from tracker.models.cloud_heights import Heights, regression
from tracker.tracking.smoothing.gaussians import balanced_noise, root


def draw_heights(
    cloud: Cloud, paths: Array, following: Cloud | None, later: Array | None, random: np.random.Generator
) -> Array | None:
    """(2, n) heights and climbs of paths on the ground. `later` are theirs at the `following` cloud."""
    if (heights := cloud.heights) is None:
        return None
    means, cov = (
        heights.mean[:, None] + heights.slopes @ (paths[:2] - cloud.summary.mean[:2, None]),
        heights.left,
    )
    step = following.step.height if following else None
    if step is not None and step.row and not step.fresh and later is not None:
        (motion, noise), origin = step.climb.matrices(), np.array([[step.origin], [0.0]])
        spread = motion @ cov @ motion.T + noise
        whitening = root(spread, inverse=True)
        gain = cov @ motion.T @ whitening.T @ whitening
        means = means + gain @ (later - origin - motion @ (means - origin))
        cov = cov - gain @ spread @ gain.T
    return means + root(cov) @ balanced_noise(random, means.shape)


def smoothed_heights(filtered: Cloud, paths: Array, drawn: Array) -> Heights:
    """The Monte Carlo variance is the paths' own, plus the same share of the variance as the filter had."""
    own, cov, mean = filtered.heights, np.cov(paths[:2], drawn), drawn.mean(axis=1)
    assert own is not None
    variances = (own.slopes @ filtered.cov[:2, :2] @ own.slopes.T + own.left).diagonal()
    shares = own.mc_var / np.maximum(variances, 1e-300) + 1 / drawn.shape[1]
    return Heights(mean, *regression(cov), shares * cov.diagonal()[2:], drawn - mean[:, None])
