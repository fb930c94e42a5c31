"""Fixes against the same posterior on a grid, written here in plain NumPy from docs/reference/locate.md."""

import math

import numpy as np
import pytest
from scipy import stats

from tracker import Bearing, config_from_tables
from tracker.locating import locate

TRIANGLE = [(0, 0, 34.0), (260, -20, 309.0), (-60, 240, 130.0)]
WILD = [(0, 0, 56.0), (400, -100, 13.0), (800, 100, 312.0), (900, 600, 244.0), (100, 700, 196.0)]
PRIOR = {"mean": {"x": 100, "y": 100}, "std": {"x": 150, "y": 250}}


def bearings(rows, **more):
    return [Bearing(0.0, degrees, f"s{at}", x, y, **more) for at, (x, y, degrees) in enumerate(rows)]


def grid(middle, scale, count=241):
    """Points that are dense near the middle and reach 270 scales out, with the area of each."""
    steps = np.linspace(-6.3, 6.3, count)
    offsets, widths = scale * np.sinh(steps), scale * np.cosh(steps) * (steps[1] - steps[0])
    return *np.meshgrid(middle[0] + offsets, middle[1] + offsets), np.outer(widths, widths)


def residual(x, y, row):
    return (math.radians(row[2]) - np.arctan2(x - row[0], y - row[1]) + math.pi) % math.tau - math.pi


def student(errors, scale):
    return 0.375 / scale * (1 + (errors / scale) ** 2 / 4) ** -2.5


def gaussian_prior(x, y):
    return stats.norm.pdf(x, 100, 150) * stats.norm.pdf(y, 100, 250)


def default_density(rows, x, y):
    places = np.array(rows)[:, :2]
    middle, size = places.mean(axis=0), 2 * math.sqrt(places.var(axis=0).mean())
    prior = stats.multivariate_t(middle, size**2, df=4).pdf(np.dstack([x, y]))
    errors, total = [residual(x, y, row) for row in rows], 0.0
    edges = np.linspace(math.log(1e-4), math.log(90), 91)
    for log_deg in (edges[1:] + edges[:-1]) / 2:
        chance = 0.98 * stats.norm.pdf(log_deg, math.log(20), math.log(2)) + 0.02 / np.ptp(edges)
        scale = math.radians(math.exp(log_deg))
        if scale > 0.005:  # The grid cannot resolve finer errors, and these bearings do not meet so well.
            each = [0.98 * student(error, scale) + 0.02 / math.tau for error in errors]
            total = total + chance * (edges[1] - edges[0]) * np.prod(each, axis=0)
    return prior * total


def check(fix, density, x, y, areas):
    mass = (density * areas).ravel()
    points, weights = np.array([x.ravel(), y.ravel()]), mass / mass.sum()
    mean = points @ weights
    offsets = points - mean[:, None]
    for axis, name in enumerate("xy"):
        assert abs(getattr(fix.state, name) - mean[axis]) < 4 * math.sqrt(getattr(fix.mc_var, name))
        variance, fourth = offsets[axis] ** 2 @ weights, offsets[axis] ** 4 @ weights
        assert abs(fix.cov[axis][axis] - variance) < 4 * math.sqrt((fourth - variance**2) / fix.ess)
        lines = np.unique(points[axis])
        held = weights.reshape(x.shape).sum(axis=axis)
        below = np.interp(getattr(fix.bands, name), lines, np.cumsum(held) - held / 2)
        assert below == pytest.approx([0.025, 0.975], abs=4 * math.sqrt(0.025 / fix.ess))
    assert fix.log_likelihood == pytest.approx(math.log(mass.sum()), abs=4 / math.sqrt(fix.ess))


@pytest.mark.parametrize("rows", [[*TRIANGLE[:2], (-60, 240, 112.0)], WILD], ids=["three", "one wild"])
def test_with_no_config_but_for_the_shared_error(rows):
    config = config_from_tables({"sensors": {"default": {"unseen_deg": 0}}})
    (fix,) = locate(bearings(rows), config, particles=32_768)
    x, y, areas = grid((fix.mode.x, fix.mode.y), 40)
    density = default_density(rows, x, y)
    check(fix, density, x, y, areas)
    assert density[120, 120] > 0.999 * density.max()


@pytest.mark.parametrize(
    ("sensor", "likelihood"),
    [
        ({"noise": "gaussian"}, lambda error, scale: stats.norm.pdf(error, 0, scale)),
        ({"noise": "student"}, student),
        ({"noise": "student", "outlier_rate": 0.2}, lambda *args: 0.8 * student(*args) + 0.2 / math.tau),
        (
            {"noise": "student", "front_back": 0.3},
            lambda error, scale: 0.7 * student(error, scale) + 0.3 * student(math.pi - abs(error), scale),
        ),
    ],
    ids=["gaussian", "student", "outliers", "front and back"],
)
def test_with_stated_errors_and_prior(sensor, likelihood):
    config = config_from_tables({"sensors": {"default": sensor | {"sigma_deg": 8}}, "prior": PRIOR})
    (fix,) = locate(bearings(TRIANGLE), config, particles=32_768)
    x, y, areas = grid((fix.mode.x, fix.mode.y), 20, 401)
    each = [likelihood(residual(x, y, row), math.radians(8)) for row in TRIANGLE]
    density = gaussian_prior(x, y) * np.prod(each, axis=0)
    check(fix, density, x, y, areas)
    assert density[200, 200] > 0.999 * density.max()


def test_two_linear_arrays_keep_every_crossing():
    sensor = {"noise": "gaussian", "sigma_deg": 5, "mirror": True}
    config = config_from_tables({"sensors": {"default": sensor}, "prior": PRIOR})
    rows = [(0, 0, -50.0), (300, 0, -130.0)]  # Both arrays lie along the x axis.
    (fix,) = locate(bearings(rows, heading_deg=90.0), config, particles=32_768)
    x, y, areas = grid((150, 0), 100, 601)
    density = gaussian_prior(x, y)
    for east, north, angle in rows:
        sides = [residual(x, y, (east, north, 90 + sign * angle)) for sign in (1, -1)]
        density *= np.mean(stats.norm.pdf(sides, 0, math.radians(5)), axis=0)
    check(fix, density, x, y, areas)
    assert fix.bands.y[0] < -150 and fix.mode.y > 150


def test_repeats_of_a_biased_sensor_count_as_the_exact_gaussian_does():
    sensor = {"noise": "gaussian", "sigma_deg": 6, "bias_std_deg": 4}
    config = config_from_tables({"sensors": {"default": sensor}, "prior": PRIOR})
    wobbles = np.linspace(-7, 7, 20)
    heard = [each for by in wobbles for each in bearings([(x, y, at + by) for x, y, at in TRIANGLE])]
    (fix,) = locate(heard, config, particles=32_768)
    x, y, areas = grid((fix.mode.x, fix.mode.y), 20, 401)
    scale = math.radians(math.sqrt(4**2 + 6**2 / 20))  # Of the mean of a sensor's bearings.
    each = [stats.norm.pdf(residual(x, y, row), 0, scale) for row in TRIANGLE]
    mass = gaussian_prior(x, y) * np.prod(each, axis=0) * areas
    exact = np.cov([x.ravel(), y.ravel()], aweights=mass.ravel())
    assert np.array(fix.cov)[:2, :2] == pytest.approx(exact, abs=4 * exact.max() * math.sqrt(2 / fix.ess))


def test_the_monte_carlo_variance_is_that_between_seeds():
    seeds = 300
    fixes = [locate(bearings(WILD), config_from_tables({"filter": {"seed": at}}))[0] for at in range(seeds)]
    for name in "xy":
        means = np.array([getattr(fix.state, name) for fix in fixes])
        stated = np.mean([getattr(fix.mc_var, name) for fix in fixes])
        assert means.var(ddof=1) / stated == pytest.approx(1, abs=4 * math.sqrt(2 / seeds))
