import math

import numpy as np
import pytest
from msgspec.structs import replace

from sim.benchmarks.bank import METHODS, judge, make_stream
from sim.scenarios import observer, stations
from tests.filters.replicates import assert_centred_on
from tests.models.plain import (
    bearing_to,
    motion_matrices,
    residuals,
    squared_distance,
    states,
    textbook,
    tracked,
)
from tracker import Bearing, track_bearings

PLACES = [(0, 0), (1000, 0), (300, 900)]
ROBUST = {"motion": {"q": 0.5}, "sensors": {"default": {"sigma_deg": 0.5}}}


def watching(path, count, sigma_deg=0.5, seed=0, gap=1.0):
    """Bearings of `path(index)` from each place in turn."""
    random = np.random.default_rng(seed)
    return [
        Bearing(
            index * gap,
            bearing_to(*path(index), *PLACES[index % 3]) + sigma_deg * random.normal(),
            str(index % 3),
            *PLACES[index % 3],
        )
        for index in range(count)
    ]


def test_one_bearing_90_degrees_off_is_flagged_and_the_track_holds():
    bearings = watching(lambda _: (600, 400), 40)
    bearings[30] = replace(bearings[30], bearing_deg=bearings[30].bearing_deg + 90)
    estimates = tracked(bearings, ROBUST)
    assert [index for index, each in enumerate(estimates) if "outlier" in each.flags] == [30]
    assert max(math.dist((600, 400), row[:2]) for row in states(estimates)[25:]) < 20
    plain = tracked(bearings, textbook((600, 400, 0, 0), q=0.5, sigma_deg=0.5))
    assert "outlier" in plain[30].flags and "few_families" in plain[31].flags


def test_bearings_wrap_smoothly():
    tables = textbook((0, 1000, 0, 0))
    same = [
        [Bearing(time, angle, "a", 0, 0) for time, angle in enumerate(angles)]
        for angles in ([359, 0, 358], [-1, 360, -2])
    ]
    first, second = (tracked(each, tables, particles=4096) for each in same)
    assert first == second and abs(states(first)[:, 0]).max() < 40


@pytest.mark.parametrize("silence", [300, 86_400 * 20, 1e12])
def test_after_a_long_silence_the_target_is_found_again(silence):
    bearings = watching(lambda index: (600, 400) if index < 30 else (-900, 1500), 45)
    bearings[30:] = [replace(each, time=each.time + silence) for each in bearings[30:]]
    assert math.dist((-900, 1500), states(tracked(bearings, ROBUST))[-1, :2]) < 100


def test_a_lost_track_is_found_again_and_flagged():
    estimates = tracked(watching(lambda index: (600, 400) if index < 30 else (-900, 1500), 75), ROBUST)
    assert sum("reacquired" in each.flags for each in estimates) == 1
    assert math.dist((-900, 1500), states(estimates)[-1, :2]) < 100


def test_a_mirrored_sensor_is_flagged_and_outvoted():
    bearings = watching(lambda _: (600, 400), 90)
    bearings[2::3] = [replace(each, bearing_deg=-each.bearing_deg) for each in bearings[2::3]]
    last = tracked(bearings, ROBUST)[-1]
    assert "sensor_missing" in last.flags and math.dist((600, 400), (last.state.x, last.state.y)) < 30


@pytest.mark.parametrize("scale", [0.002, 0.1, 5, 200])
@pytest.mark.parametrize("together", [False, True])
def test_no_config_is_needed_at_any_scale(scale, together):
    scenario = stations(3, together=together, length=40)
    bearings = [
        replace(each, sensor_x=each.sensor_x * scale, sensor_y=each.sensor_y * scale)
        for each in scenario.bearings
    ]
    estimates = list(track_bearings(bearings))
    misses = states(estimates)[:, :2] / scale - [(point.x, point.y) for point in scenario.truth_points]
    assert np.hypot(*misses[5:].T).max() < 140  # A tenth of the range.
    assert "range_unobservable" not in estimates[-1].flags


def test_one_fixed_sensor_says_that_range_is_unobservable():
    estimates = list(track_bearings(stations(0, sensors=1, length=30).bearings, particles=4096))
    assert all("range_unobservable" in each.flags for each in estimates)


def final_bound(scenario):
    """The posterior Cramér-Rao bound on the last position's squared error, along the true path."""
    first = scenario.truth_points[0]
    outward, information = np.array([first.x, first.y]) / 5000, np.zeros((4, 4))
    information[:2, :2] = np.outer(outward, outward) / (5000 * math.log(2)) ** 2
    information[2:, 2:] = np.eye(2) / scenario.config.motion.speed**2
    motion, noise = motion_matrices(60, 9e-6)
    for point, bearing in zip(scenario.truth_points, scenario.bearings, strict=True):
        if point is not first:
            information = np.linalg.inv(motion @ np.linalg.inv(information) @ motion.T + noise)
        east, north = point.x - bearing.sensor_x, point.y - bearing.sensor_y
        slope = np.array([north, -east, 0, 0]) / (east**2 + north**2)
        information = information + np.outer(slope, slope) / math.radians(1.5) ** 2
    return np.trace(np.linalg.inv(information)[:2, :2])


def test_the_classic_observer_never_diverges_and_nears_the_bound():
    errors, bounds = [], []
    for seed in range(200):
        scenario = observer(seed)
        config = replace(scenario.config, filter=replace(scenario.config.filter, seed=seed))
        *_, last = track_bearings(scenario.bearings, config)
        errors.append(
            math.dist(
                (last.state.x, last.state.y), (scenario.truth_points[-1].x, scenario.truth_points[-1].y)
            )
        )
        bounds.append(final_bound(scenario))
    assert max(errors) < 6 * np.sqrt(np.mean(bounds))
    assert np.mean(np.square(errors)) < 1.3**2 * np.mean(bounds)


def still_coverage(seed):
    """One run's errors are too persistent to measure coverage, so compare with least squares."""
    bearings = watching(lambda _: (600, 400), 10_000, sigma_deg=2, seed=seed)
    tables = {"motion": {"model": "still"}, "sensors": {"default": {"noise": "gaussian", "sigma_deg": 2}}}
    estimates = tracked(bearings, tables, seed)
    assert "short_lag" in estimates[-1].flags
    offsets = np.array([600, 400]) - [(each.sensor_x, each.sensor_y) for each in bearings]
    slopes = offsets[:, ::-1] * [1, -1] / (offsets**2).sum(axis=1, keepdims=True) / math.radians(2)
    misses = np.array([residuals(each, 600, 400) for each in bearings]) / math.radians(2)
    random, covered = np.random.default_rng(0), []
    for count in (100, 1000, 3000, 10_000):
        cov = np.linalg.inv(slopes[:count].T @ slopes[:count])
        truths = random.multivariate_normal([600, 400] + cov @ slopes[:count].T @ misses[:count], cov, 3000)
        covered.append(np.mean([squared_distance(estimates[count - 1], *truth) < 5.991 for truth in truths]))
    return covered


def test_a_still_target_keeps_its_exact_posterior_over_10_000_bearings():
    """Coverage is a mean over streams. In the first, the exact mean happens to wander by 3.4 deviations."""
    covered = np.mean([still_coverage(seed) for seed in range(4)], axis=0)
    assert covered.min() > 0.9 and covered.max() < 0.99


@pytest.mark.parametrize("sensors", [1, 2])
def test_the_banks_intervals_hold_the_exact_mean(sensors):
    streams = [make_stream("poisson", sensors, seed, 10_000, length=30) for seed in range(3)]
    shares = [
        np.mean([judge(each, METHODS["Bank"](each, 3 * run + i))[1] for i, each in enumerate(streams)])
        for run in range(48)
    ]
    assert_centred_on(0.95, shares, resolution=0.012)
