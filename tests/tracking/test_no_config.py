"""The default model, which learns what a config would state."""

import math
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from sim.benchmarks.defaults import interval_coverage, score_recordings, score_strangers
from sim.strangers import stranger
from tests.models.plain import bearing_to, squared_distance, states
from tests.tracking.test_hard_cases import watching
from tracker import Bearing, Config, Load, Track, config_from_tables, track_bearings
from tracker.cli.main import main
from tracker.tracking.scans import recovery

CASES = Path(__file__).parents[1] / "cases"


def last_of(name, **tables):
    *_, last = track_bearings(CASES / name, config_from_tables(tables))
    return last


@pytest.mark.parametrize(
    ("name", "truth", "within_m"),
    [
        ("one_walker.csv", (500_000, 4_000_050), 300),
        ("manoeuvring_ownship.csv", (300, 6000), 900),
        ("indoor_persistent.csv", (3, 2), 1.5),
        ("bias_east.csv", (1000, 1000), 250),
    ],
)
def test_the_cases_end_near_the_truth_and_hold_it(name, truth, within_m):
    """The ownship's range moves by 130 m with the seed, so the distance is that of eight runs' mean."""
    lasts = [last_of(name, filter={"seed": seed}) for seed in range(8)]
    assert math.dist(truth, np.mean([last.state.planar[:2] for last in lasts], axis=0)) < within_m
    for last in lasts:
        assert squared_distance(last, *truth) < 5.991 and "range_unobservable" not in last.flags


def test_linear_arrays_find_their_sides_and_a_replay_suggests_it(caplog):
    last = last_of("mirror_array.csv", sensors={"default": {"mirror": True}})
    assert math.dist((900, 1000), (last.state.x, last.state.y)) < 50
    CliRunner().invoke(main, ["replay", str(CASES / "mirror_array.csv")])
    assert "--set sensors.default.mirror=true" in caplog.text


def test_a_replay_says_what_it_learned(caplog):
    caplog.set_level("INFO")
    CliRunner().invoke(main, ["replay", str(CASES / "indoor_persistent.csv"), "--particles", "1024"])
    assert "usual range 4.8 m" in caplog.text and "persistent error of 'A1'" in caplog.text


def test_range_is_observable_by_geometry_and_not_by_name():
    def flagged(place, name=lambda _: "one", **motion):
        bearings = [
            Bearing(10.0 * i, bearing_to(300, 2000, *place(i)), name(i), *place(i)) for i in range(30)
        ]
        *_, last = track_bearings(bearings, config_from_tables({"motion": motion}), particles=4096)
        return "range_unobservable" in last.flags

    assert flagged(lambda _: (0, 0), name=lambda i: str(i % 2))
    assert flagged(lambda i: (50 * i, 0))
    assert not flagged(lambda i: (50 * i, 0), model="still")
    assert not flagged(lambda i: (100 * min(i, 30 - i), 40 * max(i - 15, 0)))


@pytest.mark.parametrize(("corner", "has_range"), [((1000, 400), True), ((150, 1000), False)])
def test_a_still_target_keeps_its_range_when_the_observer_comes_up_to_it(corner, has_range):
    """A dog-leg gives the range. A walk straight along the bearing never does, however near it ends."""
    places = [*np.linspace((0, 0), corner, 10, endpoint=False), *np.linspace(corner, (298.5, 1990), 5)]
    bearings = [
        Bearing(60.0 * i, bearing_to(300, 2000, *place), "me", *place.tolist(), sigma_deg=3.0)
        for i, place in enumerate(places)
    ]
    *_, last = track_bearings(bearings, config_from_tables({"motion": {"model": "still"}}), particles=4096)
    assert last.ellipse.major_m > math.dist(places[-1], (last.state.x, last.state.y))
    assert ("range_unobservable" not in last.flags) == has_range


def take_off():
    """It sits for 150 bearings, then leaves at 8 m a bearing, which is 8 times the sensors' error."""
    path = [(600 + 8 * max(index - 150, 0), 400) for index in range(180)]
    estimates = list(track_bearings(watching(path.__getitem__, 180, sigma_deg=0.05), particles=4096))
    return np.hypot(*(states(estimates)[:, :2] - path).T), estimates


def test_a_target_that_sets_off_is_followed_by_drawing_the_window_again(monkeypatch):
    errors, estimates = take_off()
    assert estimates[149].learned.motion.manoeuvring < 0.5 < estimates[-1].learned.motion.manoeuvring
    assert errors[160:].max() < 12 and not any("reacquired" in each.flags for each in estimates)
    monkeypatch.setattr(recovery, "first_miss", lambda _: None)
    assert take_off()[0][150:].mean() > 2 * errors[150:].mean()


@pytest.mark.parametrize(("silence_s", "is_redrawn"), [(0.0, False), (600.0, True)])
def test_one_miss_is_taken_for_a_manoeuvre_only_after_a_silence(silence_s, is_redrawn):
    track, bearings = (
        Track(),
        watching(lambda index: (2000 if index == 100 else 600, 400), 102, sigma_deg=0.05),
    )
    for index, bearing in enumerate(bearings):
        track.observe(replace(bearing, time=bearing.time + silence_s * (index >= 100)), Load(4096))
    assert track.window.scans[-2].surprised or is_redrawn
    assert track.window.scans[-2].alert == is_redrawn


def test_what_a_config_states_is_kept():
    bearings = watching(lambda _: (600, 400), 60)
    tables = {"sensors": {"0": {"sigma_deg": 3}}, "motion": {"speed": 2.0}}
    *_, last = track_bearings(bearings, config_from_tables(tables), particles=512)
    assert set(last.learned.sensors) == {"1", "2"} and last.learned.motion is None


def test_a_stated_unseen_error_widens_the_ellipse_and_leaves_the_state():
    bearings, sensor = watching(lambda _: (600, 400), 60), {"sigma_deg": 0.5}
    plain, wide = (
        list(track_bearings(bearings, config_from_tables({"sensors": {"default": own}}), particles=512))[-1]
        for own in (sensor, sensor | {"unseen_deg": 5})
    )
    assert plain.state == wide.state and wide.ellipse.minor_m > 5 * plain.ellipse.minor_m


def test_it_uses_past_bearings_only_and_survives_a_checkpoint():
    bearings, config = stranger(12, 90).bearings, config_from_tables({"filter": {"particles": 512}})
    whole = list(track_bearings(bearings, config))
    assert list(track_bearings(bearings[:30], config)) == whole[:30]
    track = Track(config=config)
    for bearing in bearings:
        track.observe(bearing)
        track = Track.restore(track.checkpoint(64), config)
    assert track.estimate().learned.sensors == whole[-1].learned.sensors


def test_a_late_bearing_teaches_what_it_would_have_in_order():
    bearings, learned = stranger(12, 70).bearings, []
    for order in (bearings, [*bearings[:62], *bearings[63:67], bearings[62], *bearings[67:]]):
        track = Track(config=config_from_tables({"filter": {"particles": 512}}))
        for bearing in order:
            track.observe(bearing)
        learned.append(replace(track.estimate().learned, motion=None))
    assert learned[0] == learned[1]


def test_the_cloud_is_as_wide_as_the_ellipse():
    track = Track()
    for bearing in watching(lambda _: (600, 400), 30):
        track.observe(bearing)
    assert np.var(track.cloud(4000), axis=0) == pytest.approx(np.diagonal(track.estimate().cov)[:2], rel=0.1)


def test_ellipses_hold_the_truth_in_random_worlds():
    """One world of each motion and sensor count. `tracker bench defaults` has many more."""
    seeds = [index + 25 * (index % 3) for index in range(25)]
    scores = score_strangers(seeds, config_from_tables({"filter": {"particles": 2048}}))["all", ""]
    assert np.mean([each.coverage for each in scores]) > 0.9
    assert np.median([each.width for each in scores]) < 6


def test_monte_carlo_intervals_hold_the_mean_of_replicates():
    shares = [interval_coverage(stranger(seed).bearings[:80], 2048, runs=12) for seed in range(6, 75, 11)]
    assert np.mean(shares) == pytest.approx(0.95, abs=0.02 + 3 * np.std(shares) / math.sqrt(len(shares)))


def test_real_recordings(recordings):
    """The sonobuoys get the median of five runs. One in 40 holds a wrong course for a whole burst."""
    scores = dict(score_recordings(recordings, ["robots", "bluetooth", "drones/one", "collars"], Config()))
    configs = [config_from_tables({"filter": {"seed": seed}}) for seed in range(5)]
    runs = [score for config in configs for _, score in score_recordings(recordings, ["sonobuoys"], config)]
    scores["sonobuoys"] = runs[0]._make(np.median(runs, axis=0))
    for name, median_m in {"robots": 0.3, "sonobuoys": 240, "bluetooth": 0.9, "drones/one": 0.2}.items():
        score = scores[name]
        assert score.median_m <= median_m and 0.87 <= score.coverage <= 0.99 and score.width <= 3.5, name
    assert scores["drones/one"].worst_m <= 5 and scores["collars"].median_m < 200
