import itertools
import math

import numpy as np
import pytest

from sim.crowd import crowd
from tests.sim.test_simulate import simulate
from tracker.config import load_config
from tracker.formats.read.recording import read_recording
from tracker.formats.read.truth import read_truth


@pytest.mark.parametrize("together", [True, False])
def test_misses_and_false_alarms_come_at_their_rates(together):
    world = crowd(1, length=300, together=together, detection=0.7, clutter=2, sigma_deg=1e-4, life_s=math.inf)
    real = 0
    for name, (x, y) in world.places.items():
        times, angles = np.array([(b.time, b.bearing_deg) for b in world.bearings if b.sensor == name]).T
        offsets = np.array([truth.at(times) for truth in world.truth.values()]) - (x, y)
        misses = (np.degrees(np.arctan2(offsets[..., 0], offsets[..., 1])) - angles + 180) % 360 - 180
        # Between two rows of the truth, a turning target strays up to 0.01 degrees from the chord.
        real += (abs(misses) < 0.01).any(axis=0).sum()
    looks = 300 * world.sensors
    for count, mean in (real, 0.7 * 5 * looks), (len(world.bearings) - real, 2 * looks):
        assert abs(count - mean) < 4 * math.sqrt(mean)
    times = [bearing.time for bearing in world.bearings]
    assert times == sorted(times) and len(set(times)) == (300 if together else len(times))
    assert {bearing.track for bearing in world.bearings} == {"default"}


def test_elevations_point_at_the_target():
    world = crowd(tracks=1, length=5, elevation=True, clutter=0, sigma_deg=1e-4)
    for one in world.bearings:
        truth = world.truth["target1"]
        range_m = math.dist(truth.at(one.time)[0], (one.sensor_x, one.sensor_y))
        height_m = one.sensor_z + range_m * math.tan(math.radians(one.elevation_deg))
        assert height_m == pytest.approx(truth.height_at(one.time)[0], abs=0.02)


def test_targets_come_and_go_within_the_area_whatever_the_sensors_do():
    world = crowd(length=300, rate=1)
    assert len(world.truth) > 20 and 0.9 * 1500 < len(world.truth_points) < 1500
    assert max(max(abs(point.x), abs(point.y)) for point in world.truth_points) < world.reach_m
    assert crowd(length=300, rate=1, together=False, sensors=2, clutter=3).truth_points == world.truth_points
    assert crowd(50, tracks=50).radius_m ** 2 == pytest.approx(10 * world.radius_m**2)


def test_clutter_alone_and_without_end():
    events = list(itertools.islice(crowd(tracks=0, length=None).stream(), 500))
    assert all(bearing and not point for bearing, point in events) and events[-1][0].time > 60


def test_the_files_hold_the_scenario(tmp_path):
    out, config = tmp_path / "run.csv", tmp_path / "run.toml"
    simulate("crowd", "--length", 9, "--elevation", "--apart", "--out", out, "--config-out", config)
    world = crowd(length=9, elevation=True, together=False)
    assert list(read_recording(out, strict=True)) == world.bearings
    assert load_config(config) == world.config
    for name, truth in read_truth(tmp_path / "run.truth.csv").items():
        np.testing.assert_array_equal(truth.heights, world.truth[name].heights)


@pytest.mark.parametrize(
    "arguments",
    [("paper", "--clutter", 1), ("paper", "--tracks", 0), ("crowd", "--tracks", 0, "--clutter", 0)],
)
def test_bad_usage(arguments):
    assert simulate(*arguments).exit_code == 2
