"""The bands against sorting."""

import numpy as np
import pytest

from tracker.models.bands import band_normals, fill_bands
from tracker.models.cloud import Cloud


@pytest.mark.parametrize("size", [512, 1536, 2048])
@pytest.mark.parametrize("order", ["mixed", "sorted"])
def test_each_limit_is_within_two_ranks_of_the_exact_quantile(size, order):
    for seed in range(20):
        sample = np.random.default_rng(seed).standard_t(3, (4, size)).astype("f4")
        sample = np.sort(sample) if order == "sorted" else sample
        fill_bands(
            Cloud(room=sample.flatten(), rows=4, count=size), band_normals(), 0.0, limits := np.empty((6, 2))
        )
        rank, ordered = round(0.025 * (size + 1)), np.sort(sample)
        assert (ordered[:, rank - 1] - 0.01 <= limits[:4, 0]).all() and (
            limits[:4, 0] <= ordered[:, rank + 1] + 0.01
        ).all()
        assert (ordered[:, -rank - 2] - 0.01 <= limits[:4, 1]).all() and (
            limits[:4, 1] <= ordered[:, -rank] + 0.01
        ).all()
