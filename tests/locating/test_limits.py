"""False ranges, shared errors and the errors of places, over many draws of the noise."""

import math
from pathlib import Path

import numpy as np
import pytest

from tracker import Bearing, locate
from tracker.models.ellipse import is_inside

CASES = Path(__file__).parents[1] / "cases"
DRAWS = 40
LEAST_COVERAGE = 0.95 - 3 * math.sqrt(0.95 * 0.05 / DRAWS)
TRIANGLE = np.array([(0.0, 0.0), (260.0, -20.0), (-60.0, 240.0)])


def seen(target, places, errors_deg, sensors=None, reported=None):
    degrees = np.degrees(np.arctan2(*(np.array(target) - places).T)) + errors_deg
    rows = zip(degrees.tolist(), (places if reported is None else reported).tolist(), strict=True)
    return [
        Bearing(float(at), each % 360, sensors[at % len(sensors)] if sensors else f"s{at}", *place)
        for at, (each, place) in enumerate(rows)
    ]


def stated(**sensor):
    return {"sensors": {"default": sensor}}


def fixes(draw, config=None):
    return [locate(draw(np.random.default_rng(seed)), config)[0] for seed in range(DRAWS)]


def holds(fix, target):
    return is_inside(fix.cov, target[0] - fix.state.x, target[1] - fix.state.y)


def coverage(found, target):
    return np.mean([holds(fix, target) for fix in found])


def parked_gps(random, wander_m=1.5):
    reported = random.normal(0, wander_m, (120, 2))
    for at in range(1, 120):
        reported[at] = 0.9 * reported[at - 1] + math.sqrt(1 - 0.9**2) * reported[at]
    return seen((900, 1500), np.zeros((120, 2)), random.normal(0, 1, 120), ["car"], reported)


def one_mast(random):
    places, zeros = np.tile([(0.0, 0.0), (3.0, 0.0)], (40, 1)), np.tile([0.75, -0.75], 40)
    return seen((3000, 9000), places, zeros + random.normal(0, 0.2, 80), ["cam1", "cam2"])


def many_witnesses(random, own_deg=17.0):
    turns, ranges = random.uniform(-0.8, 0.8, 300), random.uniform(100e3, 240e3, 300)
    places = -np.column_stack([ranges * np.sin(turns), ranges * np.cos(turns)])
    return seen((0, 0), places, 8 + random.normal(0, own_deg, 300))


@pytest.mark.parametrize(
    ("draw", "target", "is_flagged"),
    [(parked_gps, (900, 1500), True), (one_mast, (3000, 9000), True), (many_witnesses, (0, 0), False)],
)
def test_errors_give_no_false_range_and_no_false_precision(draw, target, is_flagged):
    (recorded,), drawn = locate(CASES / f"{draw.__name__}.csv"), fixes(draw)
    assert holds(recorded, target) and coverage(drawn, target) > LEAST_COVERAGE
    assert {"range_unobservable" in fix.flags for fix in (recorded, *drawn)} == {is_flagged}


@pytest.mark.parametrize("own_deg", [1.0, 5.0])
def test_a_shared_error_above_each_bearings_own_shows_in_the_residuals(own_deg):
    assert coverage(fixes(lambda random: many_witnesses(random, own_deg)), (0, 0)) > LEAST_COVERAGE


def test_a_stated_shared_error_adds_the_square_of_the_shift_that_it_would_make():
    def fix(turn_deg, **more):
        config = stated(noise="gaussian", sigma_deg=0.1, **more)
        return locate(seen((120, 150), TRIANGLE, turn_deg), config, particles=32_768)[0]

    plain, turned, widened = fix(0.0), fix(0.02), fix(0.0, unseen_deg=0.02)
    shift = np.array([turned.mode.x - plain.mode.x, turned.mode.y - plain.mode.y])
    added = (np.array(widened.cov) - np.array(plain.cov))[:2, :2]
    assert widened.state == plain.state
    assert added == pytest.approx(np.outer(shift, shift), abs=0.05 * shift @ shift)


def test_the_bands_widen_with_the_shared_error():
    (fix,) = locate(seen((300, 300), TRIANGLE, 0.0), stated(noise="gaussian", sigma_deg=0.01, unseen_deg=0.2))
    for axis, (low, high) in enumerate([fix.bands.x, fix.bands.y]):
        assert (high - low) / 2 == pytest.approx(1.96 * math.sqrt(fix.cov[axis][axis]), rel=0.03)


@pytest.mark.parametrize("repeats", [(1, 1), (2, 1), (2, 2)])
def test_two_precise_stations_get_a_small_ellipse(repeats):
    places = np.repeat([(0.0, 0.0), (100.0, 0.0)], repeats, axis=0)
    sensors, config = ["A"] * repeats[0] + ["B"] * repeats[1], stated(sigma_deg=0.01)
    found = fixes(lambda random: seen((50, 50), places, random.normal(0, 0.01, len(places)), sensors), config)
    found += locate(CASES / "two_theodolites.csv", config)
    assert max(math.dist((fix.state.x, fix.state.y), (50, 50)) for fix in found) < 0.05
    assert max(fix.ellipse.major_m for fix in found) < 0.5 and coverage(found, (50, 50)) > LEAST_COVERAGE


def test_a_precise_bearing_that_the_others_contradict_keeps_the_ellipse_wide():
    (fix,) = locate(seen((120, 150), TRIANGLE, np.array([0.0, 0.0, 20.0])), stated(sigma_deg=0.01))
    assert fix.ellipse.major_m > 20


@pytest.mark.parametrize("rounds", [1, 20])
def test_the_error_of_a_place_gives_the_least_squares_covariance_however_often_it_is_used(rounds):
    places, target = np.tile(TRIANGLE, (rounds, 1)), np.array([120, 150])
    config = stated(noise="gaussian", sigma_deg=0.01, position_std_m=2.0)
    (fix,) = locate(seen(target, places, 0.0, "abc"), config, particles=32_768)
    normals = (target - TRIANGLE)[:, ::-1] * (1, -1) / np.hypot(*(target - TRIANGLE).T)[:, None]
    exact = 2.0**2 * np.linalg.inv(normals.T @ normals)
    assert np.array(fix.cov)[:2, :2] == pytest.approx(exact, abs=4 * exact.max() * math.sqrt(2 / fix.ess))


@pytest.mark.parametrize("sensor", [{}, {"sigma_deg": 0.1}], ids=["learned", "stated"])
def test_misplaced_stations_are_covered_once_their_error_is_stated(sensor):
    def draw(random):
        places = random.uniform(-300, 300, (12, 2)) - (0, 400)
        reported = places + random.normal(0, 10, 2)
        return seen((0, 0), places, random.normal(0, 0.1, 12), ["walker"], reported)

    assert coverage(fixes(draw, stated(**sensor)), (0, 0)) < 0.5
    assert coverage(fixes(draw, stated(**sensor, position_std_m=10)), (0, 0)) > LEAST_COVERAGE


def test_a_baseline_within_the_stated_error_of_the_places_gives_no_range():
    found = fixes(lambda random: parked_gps(random, 30.0), stated(position_std_m=30))
    assert all("range_unobservable" in fix.flags for fix in found)
    assert coverage(found, (900, 1500)) > LEAST_COVERAGE
    pair = seen((10, 100), np.array([(0.0, 0.0), (20.0, 0.0)]), 0.0)
    flags = [locate(pair, stated(sigma_deg=0.1, position_std_m=std_m))[0].flags for std_m in (0.1, 15)]
    assert flags == [[], ["range_unobservable"]]
