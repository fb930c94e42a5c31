"""Tracks with elevations, as users meet them: mostly with no config."""

import math

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.stats import chi2

from sim.benchmarks.defaults import score_recordings
from tests.models.plain import bearing_to, elevation_to, textbook, tracked
from tracker import Bearing, Config, Track, config_from_tables
from tracker.errors import ConfigError
from tracker.tracking.smoothing.smoother import smooth_bearings

MASTS = {"a": (0.0, 0.0, 2.0), "b": (300.0, 0.0, 30.0), "c": (150.0, 320.0, 5.0)}
WALKER = {"motion": {"height_m": 1.0, "height_std_m": 0.05}}


def circling(time):
    return 150 + 70 * math.cos(time / 15), 130 + 70 * math.sin(time / 15), 60 + 25 * math.sin(time / 12)


def walking(time):
    return 4 + 2 * math.cos(time / 5), 5 + 2 * math.sin(time / 5), 1.0


def seen(path, count, sensors=MASTS, sigmas=(0.2, 0.2), seed=0, biases=()):
    """The sensors take turns, three times a second."""
    random, bearings = np.random.default_rng(seed), []
    for index in range(count):
        (name, place), time = list(sensors.items())[index % len(sensors)], index / 3
        target, errors = path(time), random.normal(0, sigmas)
        up = float(elevation_to(*target, *place) + errors[1] + dict(biases).get(name, 0))
        angle = bearing_to(*target[:2], *place[:2]) + float(errors[0])
        bearings.append(Bearing(time, angle, name, *place[:2], elevation_deg=up, sensor_z=place[2]))
    return bearings


def misses(estimates, path):
    return np.array([np.subtract((e.state.x, e.state.y, e.state.z), path(e.time)) for e in estimates])


def coverage(estimates, path):
    pairs = zip(estimates, misses(estimates, path), strict=True)
    return np.mean([miss @ np.linalg.solve(each.cov_xyz, miss) < chi2.ppf(0.95, 3) for each, miss in pairs])


def test_elevations_have_their_own_learned_noise():
    finals = tracked(seen(circling, 300, sigmas=(0.1, 1.0)), {}, particles=1024)
    for name in MASTS:
        assert 0.6 < finals[-1].learned.elevations[name].white_deg < 1.6
        assert finals[-1].learned.sensors[name].white_deg < 0.25
    assert np.median(abs(misses(finals[30:], circling)[:, 2])) < 0.6745 * 200 * math.radians(1.0)
    assert coverage(finals[30:], circling) > 0.9


def test_sensors_that_disagree_in_height_widen_it_and_a_stated_bias_is_taken_off():
    bearings = seen(circling, 300, biases={"a": 3.0, "b": -2.0})
    stated = {"sensors": {"a": {"bias_elevation_deg": 3.0}, "b": {"bias_elevation_deg": -2.0}}}
    uncorrected = {"site": {"learn": False}}
    biased, mended = (tracked(bearings, tables, particles=1024)[150:] for tables in (uncorrected, stated))
    assert coverage(biased, circling) > 0.9 and coverage(mended, circling) > 0.9
    assert 1.5 < biased[-1].learned.elevations["a"].persistent_deg < 8
    assert biased[-1].cov_xyz[2][2] > 4 * mended[-1].cov_xyz[2][2]
    assert abs(misses(mended, circling)[:, 2].mean()) < 0.3


def test_the_site_finds_a_bias_in_elevation_by_itself():
    finals = tracked(seen(circling, 300, biases={"a": 3.0, "b": -2.0}), {}, particles=1024)[150:]
    assert coverage(finals, circling) > 0.9
    assert finals[-1].learned.elevations["a"].bias_deg == pytest.approx(3.0, abs=0.2)


@pytest.mark.parametrize("engine", ["simcmc", "smc", "sqmc"])
def test_height_begins_at_the_first_elevation_and_one_sensor_keeps_it(engine):
    bearings = [
        each if each.sensor == "b" and each.time > 20 else replace(each, elevation_deg=None)
        for each in seen(circling, 150)
    ]
    finals = tracked(bearings, {}, engine=engine, particles=1024)
    assert [each.state.z is not None for each in finals] == [each.time > 20 for each in finals]
    assert not any("reacquired" in each.flags for each in finals)
    assert np.median(np.linalg.norm(misses(finals[70:], circling), axis=1)) < 2
    assert coverage(finals[61:], circling) > 0.9


def test_a_known_height_gives_one_camera_a_position_from_its_first_bearing():
    bearings = seen(walking, 120, {"cam": (0.0, 0.0, 4.0)}, sigmas=(0.3, 0.3))
    finals = tracked(bearings, WALKER, particles=1024)
    # Until its noise is learned or stated, the camera may be a hand-held antenna.
    assert not any("range_unobservable" in each.flags for each in finals[2:])
    assert 0.5 < math.hypot(finals[0].state.x, finals[0].state.y) / math.hypot(*walking(0)[:2]) < 2
    stated = tracked(bearings[:5], WALKER | {"sensors": {"default": {"sigma_deg": 0.3}}}, particles=1024)
    assert not any("range_unobservable" in each.flags for each in stated)
    assert np.linalg.norm(misses(stated, walking), axis=1).max() < 0.5
    assert np.median(np.linalg.norm(misses(finals[20:], walking), axis=1)) < 0.15
    assert coverage(finals, walking) > 0.9
    assert all("range_unobservable" in each.flags for each in tracked(bearings[:20], {}, particles=1024))


def test_a_known_height_ranges_a_track_that_began_without_elevations():
    bearings = seen(walking, 70, {"cam": (0.0, 0.0, 4.0)})
    bearings[:60] = [replace(each, elevation_deg=None) for each in bearings[:60]]
    finals = tracked(bearings, WALKER, particles=1024)
    assert ["range_unobservable" in each.flags for each in finals] == [True] * 60 + [False] * 10
    assert abs(misses(finals[-1:], walking)).max() < 0.5


def test_a_ray_that_never_meets_the_known_height_gives_no_range():
    upwards = [Bearing(time, 30.0, "cam", 0, 0, elevation_deg=20.0, sensor_z=4.0) for time in range(12)]
    tables = WALKER | {"sensors": {"default": {"sigma_deg": 1.0}}}
    finals = tracked(upwards, tables, particles=512)
    assert all("range_unobservable" in each.flags for each in finals)
    assert any("outlier" in each.flags for each in finals)


@pytest.mark.parametrize("wild", [0, 60])
def test_a_wild_elevation_does_no_lasting_harm_even_as_the_first(wild):
    bearings = seen(circling, 90)
    bearings[wild] = replace(bearings[wild], elevation_deg=-60.0)
    tables = {"sensors": {"default": {"sigma_deg": 0.3}}}
    finals = tracked(bearings, tables, particles=1024)
    assert abs(misses(finals[10:], circling)[:, 2]).max() < 5
    assert not any("reacquired" in each.flags for each in finals)
    assert finals[wild or 1].bearings[0].outlier


def test_a_vertical_take_off_is_followed():
    def rising(time):
        return 150.0, 130.0, 3 * max(time - 30, 0)

    finals = tracked(seen(rising, 150, sigmas=(0.05, 0.05)), {}, particles=2048)
    assert abs(misses(finals[-30:], rising)).max() < 2
    assert finals[-1].state.vz == pytest.approx(3, abs=1)


def test_a_late_elevation_gives_what_one_on_time_would():
    bearings = seen(circling, 12)
    bearings[:9] = [replace(each, elevation_deg=None) for each in bearings[:9]]
    config = config_from_tables(textbook((220, 130, 0, 5)) | {"filter": {"engine": "smc", "particles": 512}})
    lasts = []
    for order in (bearings, [*bearings[:9], *bearings[10:], bearings[9]]):
        track = Track("t", config)
        for bearing in order:
            track.observe(bearing)
        lasts.append(track.estimate())
    assert lasts[0].state == lasts[1].state and lasts[0].cov_xyz == lasts[1].cov_xyz
    assert lasts[0].state.z == pytest.approx(circling(lasts[0].time)[2], abs=5)


def test_the_bands_and_the_monte_carlo_variance_of_height_are_calibrated():
    bearings, tables = seen(circling, 9), textbook((220, 130, 0, 5))
    lasts = [tracked(bearings, tables, seed, "smc", particles=2048)[-1] for seed in range(60)]
    for axis in ("z", "vz"):
        actual = np.var([getattr(each.state, axis) for each in lasts], ddof=1)
        ratio = actual / np.mean([getattr(each.mc_var, axis) for each in lasts])
        assert chi2.ppf(0.0005, 59) / 59 < ratio < chi2.ppf(0.9995, 59) / 59
    widths = [np.ptp(each.bands.z) / each.cov_xyz[2][2] ** 0.5 for each in lasts]
    assert np.mean(widths) == pytest.approx(2 * 1.96, rel=0.03)


def test_smoothing_matches_the_kalman_smoother_where_the_ground_position_is_known():
    """The target is held 1 km away, so each small elevation measures the height with a fixed error."""
    random, sigma_m, q = np.random.default_rng(1), 1000 * math.radians(0.1), 0.02
    heights = 0.5 * np.arange(12) + random.normal(0, sigma_m, 12)
    bearings = [
        Bearing(time, *ground, elevation_deg=math.degrees(z / 1000) if ground[1] == "a" else None)
        for time, z in enumerate(heights)
        for ground in [(0.0, "a", 0, 0), (90.0, "b", -50, 1000)]
    ]
    tables = textbook((0, 1000, 0, 0), (0.1, 0.1, 0.1, 0.1), q, 0.1)
    tables["motion"]["speed"] = 1.0
    # All the heights at once: a vague start, a climb of spread 1, and integrated white noise.
    early, late = np.minimum.outer(*[np.arange(12)] * 2), np.maximum.outer(*[np.arange(12)] * 2)
    prior = 1e6 + early * late + q * early**2 * (3 * late - early) / 6
    gain = prior @ np.linalg.inv(prior + sigma_m**2 * np.eye(12))
    spreads = np.sqrt(np.diagonal(gain) * sigma_m**2)
    smoothed = list(smooth_bearings(bearings, config_from_tables(tables), particles=2048))
    # 512 paths give a mean to 4.4% of the spread, and a spread to 3.1%.
    assert (abs([each.state.z for each in smoothed] - gain @ heights) < 4 * 0.044 * spreads).all()
    assert [each.cov_xyz[2][2] ** 0.5 for each in smoothed] == pytest.approx(spreads, rel=4 * 0.031)


def test_a_track_without_elevations_has_no_height_and_takes_no_memory_for_one():
    level = [replace(each, elevation_deg=None) for each in seen(circling, 12)]
    tracks = [Track(config=tables) for tables in ({}, WALKER)]
    for track in tracks:
        for bearing in level:
            track.observe(bearing)
    plain, known = (track.estimate() for track in tracks)
    assert known == plain and (known.state.z, known.cov_xyz) == (None, None)
    assert tracks[0].memory_bytes == tracks[1].memory_bytes


def test_a_spread_of_height_needs_the_height():
    with pytest.raises(ConfigError, match=r"--set motion\.height_m="):
        config_from_tables({"motion": {"height_std_m": 1.0}})


def test_the_drone_is_followed_in_three_dimensions(recordings):
    """With an eighth of the default particles, the 99% error varies from 2 m to 8 m with the seed."""
    [(_, score)] = score_recordings(recordings, ["drones/one_3d"], Config())
    assert score.median_m < 0.2 and score.worst_m < 5 and 0.9 < score.coverage < 0.99
