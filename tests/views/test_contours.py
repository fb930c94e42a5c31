import math

import numpy as np
import pytest
from matplotlib.path import Path

from tracker.views.contours import regions
from tracker.views.posteriors import SAMPLE

REPEATS = 12


def normal(random, count):
    return random.normal(size=(count, 2)) @ [[300, 200], [-2, 3]] + np.array([5e5, 6e6])


def lobes(random, count):
    return random.normal(size=(count, 2)) + random.choice([-30, 30], (count, 1)) * np.array([1, 0])


def wedge(random, count):
    reach, angle = np.exp(random.normal(7, 0.8, count)), random.normal(0.6, 0.05, count)
    return reach[:, None] * np.column_stack([np.sin(angle), np.cos(angle)])


def lone_bearing(random, count):
    """A range of anything from a metre to 100 km, as before the scale is known."""
    reach, angle = 10 ** random.uniform(0, 5, count), random.normal(0.6, 0.1, count)
    return reach[:, None] * np.column_stack([np.sin(angle), np.cos(angle)])


def holds(rings, points):
    return sum(Path(ring).contains_points(points) for ring in rings) % 2 == 1


def area(ring):
    x, y = (ring - ring[0]).T
    return (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


@pytest.mark.parametrize("draw", [normal, lobes, wedge, lone_bearing])
def test_the_regions_hold_their_share_of_a_fresh_sample(draw):
    random, shares = np.random.default_rng(0), []
    for _ in range(REPEATS):
        found, fresh = regions(draw(random, SAMPLE)), draw(random, SAMPLE)
        shares.append([holds(rings, fresh).mean() for rings in (found.half, found.most)])
    for share, measured in zip((0.5, 0.95), np.mean(shares, axis=0), strict=True):
        error = math.sqrt(2 * share * (1 - share) / (SAMPLE * REPEATS))  # Both samples are random.
        assert measured == pytest.approx(share, abs=4 * error)


def test_a_normal_posterior_gets_the_area_of_its_ellipses():
    random = np.random.default_rng(0)
    found = [regions(normal(random, SAMPLE)) for _ in range(REPEATS)]
    for share, index in ((0.5, 0), (0.95, 1)):
        exact = -2 * math.pi * math.log(1 - share) * 1300
        areas = [abs(sum(map(area, one[index]))) for one in found]
        assert np.mean(areas) == pytest.approx(exact, abs=4 * np.std(areas, ddof=1) / math.sqrt(REPEATS))
    assert all(one.holds_mean for one in found)


def test_two_lobes_stay_apart_and_do_not_hold_their_mean():
    found = regions(lobes(np.random.default_rng(0), SAMPLE))
    assert holds(found.most, np.array([(-30, 0), (0, 0), (30, 0)])).tolist() == [True, False, True]
    assert not found.holds_mean


def test_a_wedge_does_not_spill_far_behind_its_sensor():
    found = regions(wedge(np.random.default_rng(0), SAMPLE))
    along = np.vstack(found.most) @ (math.sin(0.6), math.cos(0.6))
    assert along.min() > -0.05 * along.max()


def test_a_sample_with_no_area_has_no_regions():
    steps = np.arange(SAMPLE, dtype=float)
    for x, y in ((steps, 2 * steps), (steps % 3, steps % 5), (steps, steps * np.nan)):
        assert regions(np.column_stack([x, y])) is None
