import subprocess
import sys

import numpy as np
import pytest
from numba import njit
from scipy.special import ndtri
from scipy.stats import chi2, kstest, qmc

from tracker.kernels import sobol


def points(dimensions, count, key=1, level=0, stops=None, first=0):
    out = np.empty((dimensions, count), np.uint32)
    stops = np.array(stops or [first + count])
    sobol.sobol_points(sobol.sobol_tables(dimensions), key, level, stops, first, out)
    return out


def normals(words):
    words = np.array(words, np.uint32)
    sobol.to_normal(words)
    return words.view(np.float32)


@njit
def unscrambled(table, indices):
    return [sobol._reverse(sobol.sobol_digits(table, index)) for index in indices]


@pytest.mark.parametrize(("dimensions", "skipped"), [(40, 0), (3, 2**23 - 512)])
def test_unscrambled_points_equal_scipys(dimensions, skipped):
    reference = qmc.Sobol(dimensions, scramble=False)
    if skipped:
        reference.fast_forward(skipped)
    counter = np.arange(skipped, skipped + 1024, dtype=np.uint32)
    indices = counter ^ counter >> 1  # SciPy walks a Gray code.
    ours = np.array([unscrambled(table, indices) for table in sobol.sobol_tables(dimensions)])
    np.testing.assert_array_equal(ours.T / 2**32, reference.random(1024))


def test_every_elementary_box_holds_one_point_with_the_stratum_as_first_coordinate():
    x, y = points(2, 1024).astype(np.int64)
    for a in range(11):
        for b in range(11 - a):
            c = 10 - a - b
            boxes = (np.arange(1024) >> 10 - a) << b + c | (x >> 32 - b) << c | y >> 32 - c
            assert len(set(boxes.tolist())) == 1024


@pytest.mark.parametrize("count", [1, 7, 1000, 4097])
def test_any_number_of_points_is_evenly_spread(count):
    for row in points(5, count):
        assert kstest(row / 2**32, "uniform").statistic <= bin(count).count("1") / count


def test_each_point_is_uniform_over_keys():
    sample = np.array([points(2, 5, key)[:, 4] >> 29 for key in range(3200)])
    counts = np.bincount(sample[:, 0] * 8 + sample[:, 1], minlength=64)
    assert ((counts - 50) ** 2 / 50).sum() < chi2.isf(1e-3, 63)


def test_the_variance_is_that_of_nested_scrambling():
    """Owen's scrambling of 2^m points in one dimension is stratified sampling: the variance is known."""
    count, runs = 256, 4000
    means = points(1, count * runs, stops=list(range(count, count * runs + 1, count))) / 2**32
    errors = (means.reshape(runs, count).mean(axis=1) - 0.5) * np.sqrt(12 * count**3)
    assert abs(errors.var() - 1) < 4 * np.sqrt(2 / runs)
    assert kstest(errors, "norm").pvalue > 1e-3


def test_chunks_and_neighbours_do_not_change_a_scrambling():
    whole = points(3, 700, stops=[300, 700])
    np.testing.assert_array_equal(points(3, 200, stops=[300, 700], first=250), whole[:, 250:450])
    np.testing.assert_array_equal(points(3, 300), whole[:, :300])
    for other in whole[:, 300:600], points(3, 300, key=1 + 2**40), points(3, 300, level=1):
        assert not np.any(other == whole[:, :300])


def test_normal_quantiles_are_within_their_stated_error_and_odd():
    words = np.r_[np.geomspace(1, 2**31, 200_000) - 1, np.linspace(0, 2**32 - 1, 200_000)].astype(np.uint32)
    assert abs(normals(words) - ndtri((words + 0.5) / 2**32)).max() < sobol.NORMAL_ERROR
    np.testing.assert_array_equal(normals(~words), -normals(words))


def test_too_many_dimensions_are_refused():
    with pytest.raises(ValueError, match="at most 21201 dimensions"):
        sobol.sobol_tables(30_000)


def test_the_slow_scipy_stats_is_not_imported():
    code = "import sys; from tracker.filters.sqmc import sobol; sobol.sobol_tables(2); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "scipy.stats" not in modules.split()
