"""What the smoother needs to draw from a Gaussian of up to four rows."""

import numpy as np

from tracker.filters.model import Array


def balanced_noise(random: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Standard normal numbers whose rows each have a mean of 0."""
    noise = random.standard_normal(shape)
    return noise - noise.mean(axis=1, keepdims=True)


def root(cov: Array, inverse: bool = False) -> Array:
    """A square root, or its pseudo-inverse. Scaling first keeps metres from swamping metres a second."""
    scale = np.sqrt(np.maximum(cov.diagonal(), 1e-200))
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    used = (values > 1e-10) & (values < 4.001)
    roots = (vectors[:, used] * values[used] ** (-0.5 if inverse else 0.5)) @ vectors[:, used].T
    live = cov.diagonal() > 1e-100
    return roots * (live / scale) if inverse else roots * (live * scale)[:, None]
