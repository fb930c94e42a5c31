"""Five unbiased resamplers (Künsch, section 3.2.1).

Each takes non-negative weights of any scale, a count and a NumPy generator, and returns that many ancestor
indices in rising order. Particle j is chosen count x (its share of the weight) times on average.
"""

import numpy as np
from numpy.random import Generator

from tracker.filters.model import Array


def multinomial(weights: Array, count: int, random: Generator) -> Array:
    """Independent draws. Olsson and Douc prove their variance estimator for this scheme."""
    # Normalised sums of exponentials are uniforms already in order, which makes the search cache-friendly.
    sums = np.cumsum(random.standard_exponential(count + 1))
    return inverse_cdf(weights, sums[:-1] / sums[-1])


def residual(weights: Array, count: int, random: Generator) -> Array:
    """The whole part of each expected count, then independent draws for the fractions."""
    fractions, whole = np.modf(count * _shares(weights))
    children = whole.astype(np.intp)
    if missing := count - int(children.sum()):
        children += np.bincount(multinomial(fractions, missing, random), minlength=len(children))
    return np.repeat(np.arange(len(children)), children)


def stratified(weights: Array, count: int, random: Generator) -> Array:
    """One independent draw from each of `count` equal slices of the total weight."""
    return inverse_cdf(weights, (np.arange(count) + random.random(count)) / count)


def systematic(weights: Array, count: int, random: Generator, *, shuffle: bool = False) -> Array:
    """Evenly spaced draws with one random offset. `shuffle` adds the random order of equation 12."""
    points = (np.arange(count) + random.random()) / count
    if not shuffle:
        return inverse_cdf(weights, points)
    order = random.permutation(len(weights))
    return np.sort(order[inverse_cdf(np.asarray(weights)[order], points)])


def tree(weights: Array, count: int, random: Generator) -> Array:
    """Crisan, Del Moral and Lyons: split the count down a binary tree, each node within one of its mean.

    As in systematic resampling each count is as steady as it can be, and no two are positively correlated.
    """
    size = len(weights)
    rows = [np.pad(count * _shares(weights), (0, (1 << (size - 1).bit_length()) - size))]
    while len(rows[-1]) > 1:
        rows.append(rows[-1][::2] + rows[-1][1::2])
    children = np.array([count])
    for expected in reversed(rows[:-1]):
        fractions, whole = np.modf(expected)
        left, right = fractions[::2], fractions[1::2]
        spare = children - whole[::2] - whole[1::2]
        draws = random.random(len(children))
        # One spare goes left with the chance that makes the left child's mean exact.
        goes_left = np.where(
            left + right <= 1, draws * (left + right) < left, draws * (2 - left - right) < 1 - right
        )
        to_left = (whole[::2] + np.where(spare == 1, goes_left, spare // 2)).astype(np.intp)
        children = np.column_stack([to_left, children - to_left]).ravel()
    return np.repeat(np.arange(size), children[:size])


def inverse_cdf(weights: Array, points: Array) -> Array:
    """The particle under each point of [0, 1]; never one of zero weight."""
    cumulative = np.cumsum(_shares(weights))
    last_positive = np.searchsorted(cumulative, cumulative[-1])
    return np.searchsorted(cumulative[:last_positive], points, side="right")


def _shares(weights: Array) -> Array:
    weights = np.asarray(weights, dtype=np.float64)
    total = weights.sum()
    if not (0 < total < np.inf and weights.min() >= 0):
        raise ValueError("weights must be finite and non-negative, and at least one must be positive")
    return weights / total
