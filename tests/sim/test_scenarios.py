import itertools
import math

import numpy as np
import pytest

from sim.scenarios import (
    ARRIVALS,
    KNOT,
    SCENARIOS,
    arrival_times,
    bearings_of,
    demo,
    observer,
    paper,
    stations,
)
from sim.targets import DriftingTarget
from tracker.config import load_config
from tracker.errors import InputError
from tracker.formats.read.truth import TruthPoint, truth_tracks
from tracker.messages import check_bearing


def residuals_deg(scenario):
    errors = [
        bearing.bearing_deg - math.degrees(math.atan2(point.x - bearing.sensor_x, point.y - bearing.sensor_y))
        for bearing, point in scenario.stream()
    ]
    return (np.array(errors) + 180) % 360 - 180


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_seed_fixes_the_stream(name):
    first, again, other = (SCENARIOS[name](seed, length=20, tracks=2) for seed in (1, 1, 2))
    assert first.bearings == again.bearings != other.bearings
    assert [len(track.times) for track in first.truth.values()] == [20, 20]
    times = [bearing.time for bearing in first.bearings]
    assert times == sorted(times)
    for bearing in first.bearings:
        check_bearing(bearing)


def test_paper_matches_its_shipped_config_and_arrivals():
    scenario = paper(length=200)
    assert scenario.config == load_config("paper")
    assert {(bearing.sensor_x, bearing.sensor_y) for bearing in scenario.bearings} == {(0, 0)}
    times = {bearing.time for bearing in scenario.bearings}
    assert set(range(0, int(max(times)), 4)) < times <= set(range(1000))


@pytest.mark.parametrize("kind", ARRIVALS)
def test_arrivals_keep_their_mean_rate(kind):
    gaps = np.diff(list(itertools.islice(arrival_times(kind, 5.0, np.random.default_rng(0)), 20_000)))
    assert gaps.min() > 0
    assert abs(gaps.mean() - 0.2) < 4 * gaps.std() / math.sqrt(len(gaps)) + 1e-9


def test_a_drifting_target_has_the_white_acceleration_covariance():
    random, steps = np.random.default_rng(0), []
    for _ in range(4000):
        target = DriftingTarget(random, [0, 0, 0, 0], q=5.0)
        target.advance(2.0)
        steps += [target.state[[0, 2]], target.state[[1, 3]]]
    exact = 5.0 * np.array([[8 / 3, 2], [2, 2]])
    np.testing.assert_allclose(np.cov(np.array(steps).T), exact, rtol=4 * math.sqrt(2.4 / len(steps)))


def test_noise_and_outliers_have_the_stated_size():
    errors = residuals_deg(stations(length=2000, sigma_deg=2.0))
    assert errors.std() == pytest.approx(2.0, rel=4 / math.sqrt(2 * len(errors)))
    wild = np.abs(residuals_deg(stations(length=2000, outlier_rate=0.2))) > 9
    assert wild.mean() == pytest.approx(0.19, abs=4 * math.sqrt(0.19 * 0.81 / len(wild)))


def test_more_sensors_leave_the_path_alone():
    assert stations(sensors=5).truth_points == stations(sensors=1).truth_points


def test_the_observer_keeps_five_knots_and_turns_once():
    scenario = observer()
    legs = np.diff([(bearing.sensor_x, bearing.sensor_y) for bearing in scenario.bearings], axis=0)
    np.testing.assert_allclose(np.hypot(*legs.T), 5 * KNOT * 60, rtol=0.02)
    courses = np.degrees(np.arctan2(*legs.T))
    np.testing.assert_allclose(courses, [140] * 13 + [125, 95, 65, 35] + [20] * 12)
    start = scenario.truth_points[0]
    assert (math.hypot(start.x, start.y), math.hypot(start.vx, start.vy)) == pytest.approx((5000, 4 * KNOT))


def test_demo_targets_stay_among_the_sensors_without_end():
    points = [point for _, point in itertools.islice(demo(rate=0.2).stream(), 3000)]
    assert points[-1].time > 3600
    assert max(math.hypot(point.x, point.y) for point in points) < 1400
    with pytest.raises(InputError, match="never ends"):
        _ = demo().bearings


def test_bearings_of_a_known_track():
    plane = truth_tracks([TruthPoint(0, 0, 10), TruthPoint(2, 20, 10)])["default"]
    (bearing,) = bearings_of(plane, [(0, 0)], times=[1], sigma_deg=0)
    assert bearing.bearing_deg == pytest.approx(45)
    globe = truth_tracks([TruthPoint(0, lat=0, lon=179), TruthPoint(2, lat=0, lon=-179)])["default"]
    (bearing,) = bearings_of(globe, {"buoy": (1, 180)}, times=[1], sigma_deg=0)
    assert (bearing.sensor, bearing.lat, bearing.bearing_deg) == ("buoy", 1, pytest.approx(180))
