"""The associator alone, without the tracks that follow its targets."""

import itertools
import math
import random

import numpy as np
import pytest
from msgspec.structs import replace

from sim.crowd import crowd
from tracker import Bearing, BearingError, config_from_tables
from tracker.association.associator import Associator

PLACES = {"a": (0.0, 0.0), "b": (1000.0, 0.0), "c": (500.0, 900.0)}


def outcomes(bearings, config, in_order=True):
    associator, found = Associator("source", config), {}
    associator.in_order = in_order
    for _, scan in itertools.groupby(bearings, lambda bearing: bearing.time):
        for bearing in scan:
            associator.admit(bearing)
            associator.add(bearing)
        found |= {outcome.time: outcome for outcome in associator.outcomes()}
    return associator, found


def stated(**association):
    tables = {"motion": {"speed": 10.0, "decay_s": 50.0}, "sensors": {"default": {"sigma_deg": 0.3}}}
    return config_from_tables(tables | {"association": association})


def seen(paths, frames, seed=0, bias_deg=0.0):
    noise = np.random.default_rng(seed)
    for time in map(float, range(frames)):
        for sensor, (x, y) in PLACES.items():
            for east, north in (path(time) for path in paths):
                angle = math.degrees(math.atan2(east - x, north - y)) + bias_deg * (sensor == "a")
                yield Bearing(time, angle + noise.normal(0, 0.3), sensor, x, y)


@pytest.mark.parametrize("has_config", [True, False])
def test_a_minute_of_clutter_confirms_nothing_in_95_runs_of_100(has_config):
    worlds = [crowd(seed, tracks=0, clutter=1.5, rate=1.0, length=60) for seed in range(100)]
    runs = (
        outcomes(world.bearings, world.config if has_config else config_from_tables({})) for world in worlds
    )
    assert sum(any(len(each.confirmed) for each in found.values()) for _, found in runs) <= 5


def test_one_target_gets_the_kalman_filters_answer():
    """Far from its sensors a bearing is linear. Other modes of motion and wild errors widen it a little."""
    places = {"south": (0.0, -1e5), "west": (-1e5, 0.0)}
    noise, sigma_m, q = np.random.default_rng(3), 10.0, 1.0
    tables = {"motion": {"q": q}, "association": {"area": {"x": [-2e3, 2e3], "y": [-2e3, 2e3]}}}
    sensor = {"noise": "gaussian", "sigma_deg": math.degrees(sigma_m / 1e5)}
    step, spread = np.array([[1.0, 1.0], [0.0, 1.0]]), q * np.array([[1 / 3, 0.5], [0.5, 1.0]])
    truth, mean, cov, bearings, exact = np.zeros((2, 2)), np.zeros((2, 2)), np.diag([1e6, 100.0]), [], []
    for time in map(float, range(120)):
        truth = step @ truth + np.linalg.cholesky(spread) @ noise.standard_normal((2, 2))
        measured = truth[0] + noise.normal(0, sigma_m, 2)
        for name, (x, y) in places.items():
            bearings.append(
                Bearing(time, math.degrees(math.atan2(measured[0] - x, measured[1] - y)), name, x, y)
            )
        mean, cov = step @ mean, step @ cov @ step.T + spread
        gain = cov[:, :1] / (cov[0, 0] + sigma_m**2)
        mean, cov = mean + gain * (measured - mean[0]), cov - gain * cov[0]
        exact.append(mean[0])
    _, found = outcomes(bearings, config_from_tables(tables | {"sensors": {"default": sensor}}))
    rows = np.concatenate([found[time].confirmed for time in range(20, 120)])
    assert np.sqrt(np.mean((rows["state"][:, :2] - exact[20:]) ** 2)) < 0.4 * math.sqrt(cov[0, 0])
    assert 0.9 < np.median(rows["cov"][:, 0, 0]) / cov[0, 0] < 2.0


def test_ghost_crossings_are_not_confirmed():
    places = [(300.0, 300.0), (700.0, 350.0), (480.0, 600.0)]
    _, found = outcomes(seen([lambda _, at=at: at for at in places], 40), stated())
    held = [sorted(map(tuple, found[time].confirmed["state"][:, :2])) for time in range(10, 40)]
    np.testing.assert_allclose(held, [sorted(places)] * 30, atol=15)


def test_a_sensors_bias_is_learned_and_taken_from_its_bearings():
    paths = [
        lambda t, k=k: (500 + 250 * math.sin(t / 30 + 2 * k), 350 + 200 * math.cos(t / 30 + 2 * k))
        for k in range(3)
    ]
    config = stated()
    config = replace(config, sensors={"default": replace(config.sensor("a"), bias_std_deg=1.0)})
    bearings = list(seen(paths, 200, bias_deg=0.6))
    associator, found = outcomes(bearings, config)
    learned = np.degrees(associator.beliefs.sensors["bias"][:, 0])
    assert learned.sum() == pytest.approx(0.6, abs=0.15)
    serial, given = next(
        each for claims in found[199.0].claims.values() for each in claims if each[1].sensor == "a"
    )
    assert math.remainder(bearings[serial - 1].bearing_deg - given.bearing_deg, 360) == pytest.approx(
        learned[0], abs=0.02
    )


@pytest.mark.parametrize("together", [True, False])
def test_late_bearings_give_the_beliefs_that_punctual_ones_do(together):
    world, delays = crowd(2, tracks=2, length=24, together=together), random.Random(0)
    longest_s = 1.5 if together else 0.05
    late = sorted(
        world.bearings, key=lambda bearing: bearing.time + delays.uniform(0, longest_s) * (bearing.time > 3)
    )
    assert late != world.bearings
    (_, punctual), (_, revised) = outcomes(world.bearings, world.config), outcomes(late, world.config, False)
    assert len(punctual[max(punctual)].confirmed) == 2
    for time, outcome in punctual.items():
        np.testing.assert_array_equal(revised[time].confirmed["state"], outcome.confirmed["state"])


def test_a_flood_stays_within_the_cap_and_its_drops_are_counted():
    world = crowd(0, tracks=0, clutter=200.0, length=6)
    config = replace(world.config, association=replace(world.config.association, max_tentative=32))
    associator, _ = outcomes(world.bearings, config)
    assert associator.beliefs.count <= 32
    assert associator.beliefs.scene["dropped_tentative"][0] > 1000


def test_bearings_that_cannot_be_used_are_refused_by_cause():
    associator, _ = outcomes(seen([lambda _: (300.0, 300.0)], 12), stated(), in_order=False)
    unusable = {
        "too_late": Bearing(1.5, 0.0, "a", 0.0, 0.0),
        "mixed_frames": Bearing(12.0, 0.0, "a", lat=1.0, lon=1.0),
    }
    for cause, bearing in unusable.items():
        with pytest.raises(BearingError) as error:
            associator.admit(bearing)
        assert error.value.cause == cause
    with pytest.raises(BearingError, match=r"--set .association\.area="):
        Associator("source", stated(area={"x": [0, 1], "y": [0, 1]})).admit(unusable["mixed_frames"])


def test_a_target_is_found_and_kept_though_most_sensors_face_another_way():
    """Six more sensors look south, where they report nothing but false alarms."""
    noise, bearings = (
        np.random.default_rng(0),
        list(seen([lambda t: (300 + 5 * t, 300.0), lambda _: (700.0, 500.0)], 60)),
    )
    for time, index in itertools.product(map(float, range(60)), range(6)):
        for angle in noise.uniform(160, 200, 2):
            bearings.append(Bearing(time, angle, f"away{index}", 200.0 * index, -100.0))
    _, found = outcomes(sorted(bearings, key=lambda bearing: bearing.time), stated())
    north = [
        {row["serial"] for row in found[time].confirmed if row["state"][1] > 0} for time in range(20, 60)
    ]
    assert len(north[0]) == 2 and all(each == north[0] for each in north)
