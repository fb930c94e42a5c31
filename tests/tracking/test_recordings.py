"""The shipped configs on real recordings."""

import numpy as np

from sim.scenarios import bearings_of
from sim.scoring import score_estimates
from tracker import load_config, track_bearings
from tracker.formats.read.recording import read_recording
from tracker.formats.read.truth import read_truth
from tracker.tracking.smoothing.smoother import smooth_bearings

LEARNING_SCANS = 6  # The learner needs three bearings of a sensor to begin, and as many again to be useful.


def scores(folder, name, track=track_bearings, keep=slice(None)):
    config = load_config(name)
    for truth in sorted(folder.glob("*.truth.csv")):
        recording = read_recording(str(truth).replace(".truth", ""), config)
        yield score_estimates(list(track(recording, config))[keep], read_truth(str(truth)))


def test_robots_and_what_smoothing_adds(recordings):
    filtered = list(scores(recordings / "robots", "robots"))
    rmse = np.mean([each.rmse_m for each in filtered])
    assert len(filtered) == 5 and rmse <= 1.10 and filtered[0].median_m < 0.5
    assert 0.90 <= np.mean([each.coverage for each in filtered]) <= 0.99
    assert (
        np.mean([each.rmse_m for each in scores(recordings / "robots", "robots", smooth_bearings)])
        < 0.75 * rmse
    )


def test_sonobuoys(recordings):
    [score] = scores(recordings / "sonobuoys", "sonobuoys")
    assert score.rmse_m <= 280 and 0.90 <= score.coverage <= 0.99


def test_collars(recordings):
    last = list(scores(recordings / "collars", "telemetry", keep=slice(-1, None)))
    assert len(last) == 23 and np.sqrt(np.mean([each.rmse_m**2 for each in last])) <= 125
    assert np.mean([each.coverage for each in last]) >= 0.85


def test_ships_are_held_through_outliers_with_no_config(recordings):
    for path in sorted((recordings / "ships").glob("*.csv")):
        truths = read_truth(str(path))
        [truth] = truths.values()
        places = truth.at(truth.times)
        (lat, lon), size = places.mean(axis=0), np.ptp(places, axis=0).max()
        sensors = [(lat + size, lon), (lat - size / 2, lon + size), (lat - size / 2, lon - size)]
        estimates = list(track_bearings(bearings_of(truth, sensors, outlier_rate=0.05), particles=4096))
        # While the sensors' errors are still unknown, the ellipse must say so.
        assert score_estimates(estimates[:LEARNING_SCANS], truths).coverage == 1
        score = score_estimates(estimates[LEARNING_SCANS:], truths)
        assert score.max_m < 0.15 * size * 111_000 and score.coverage > 0.9
        assert not any("reacquired" in each.flags for each in estimates)


def test_the_tower_recording_runs_through_its_gap_of_20_days(recordings):
    recording = read_recording(str(recordings / "towers" / "radiotrk_340.csv"), load_config())
    estimates = list(track_bearings(recording, particles=4096))
    assert np.diff([each.time for each in estimates]).max() > 19 * 86_400
    assert max(np.hypot(each.state.x - 751_000, each.state.y - 4_394_000) for each in estimates) < 3000
