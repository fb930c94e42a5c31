"""The learner against errors, scales and speeds that are known exactly."""

import math

import numpy as np
import pytest

from tracker.compiling.records import Table
from tracker.learning.learner import MOST_SENSORS, Calibration, Learner
from tracker.learning.unseen_error import Latest, unseen_cov
from tracker.models.kinds.shared import KnownHeight

RING = 1000 * np.exp(2j * np.pi * np.arange(4) / 4)


def after(learner, key, time, x, y, angle, other_side=0.0, stated=False, unseen=-1.0):
    learner.reserve(learner.count + 1)
    learner.learn(key, time, x, y, angle, other_side, stated, unseen)
    return learner


def calibration(learner):
    learner.calibrate(known := Calibration())
    return known


def taught(white_deg, drift_deg=0.0, seed=0, places=RING, count=1200, radius=400.0, lap_s=500):
    """A target that circles inside the sensors. Their drift lasts while it covers about 0.3 of its range."""
    random, learner, kept = np.random.default_rng(seed), Learner(), math.exp(-1 / 60)
    drifts, whites = random.normal(size=len(places)), np.broadcast_to(white_deg, len(places))
    for time in range(count):
        index = time % len(places)
        drifts = kept * drifts + math.sqrt(1 - kept**2) * random.normal(size=len(places))
        seen = radius * np.exp(2j * np.pi * time / lap_s) - places[index]
        error = math.radians(whites[index] * random.normal() + drift_deg * drifts[index])
        angle = math.atan2(seen.real, seen.imag) + error
        after(learner, index, float(time), places[index].real, places[index].imag, angle)
    return learner


def degrees(learner, field):
    return np.degrees([getattr(each.errors, field) for each in calibration(learner).sensors])


@pytest.mark.parametrize("white_deg", [0.05, 1.0, 12.0])
def test_white_error_is_learned_at_any_size(white_deg):
    """Each estimate rests on about fifty bearings, which gives 14%, and the mean of four sensors 7%.

    The target is slow, since an error below the bend of its path between two bearings passes for that bend.
    """
    assert degrees(taught(white_deg, lap_s=3000), "white").mean() == pytest.approx(white_deg, rel=0.28)


def test_each_sensor_has_its_own_white_error():
    learned = degrees(taught([0.5, 0.5, 0.5, 4.0]), "white")
    assert learned[3] > 4 * learned[:3].max()


def test_error_that_persists_shows_in_the_misclosure_and_not_in_the_white_part():
    clean, drifting = taught(0.5), taught(0.5, drift_deg=6.0)
    assert calibration(clean).checked and calibration(drifting).checked
    assert degrees(clean, "persistent").max() < 1.0
    assert 6.0 < degrees(drifting, "persistent").mean() < 18.0  # It is meant to allow 1.75 times the truth.
    assert degrees(drifting, "white").max() < 4.0


def test_two_sensors_cannot_check_each_other():
    learner = taught(0.5, places=RING[:2])
    assert not calibration(learner).checked and degrees(learner, "unseen").min() > 1.0


@pytest.mark.parametrize("scale", [0.003, 1.0, 100.0])
def test_no_scale_is_special(scale):
    usual, scaled = (calibration(taught(1.0, places=RING * each, radius=400 * each)) for each in (1.0, scale))
    assert usual.scale_m == pytest.approx(1000, rel=0.1)  # The mean log range to a circle inside the ring.
    assert scaled.scale_m == pytest.approx(scale * usual.scale_m) and scaled.angular_speed == pytest.approx(
        usual.angular_speed
    )
    assert 0.001 < usual.angular_speed < 0.01


def test_unseen_error_is_that_of_a_least_squares_fix():
    learner = after(Learner(), 0, 0.0, 0.0, -100.0, 0.0, stated=True, unseen=0.02)
    learner = after(learner, 1, 0.0, -300.0, 0.0, math.pi / 2, stated=True, unseen=0.01)
    learner.errors[:, :3] = 1e-4  # So that the ridge, which bounds parallel lines, plays no part.
    assert unseen_cov(learner, Table(Latest), KnownHeight(), 0.0, 0.0, 0.0, 0.0) == pytest.approx(
        (2.0**2, 0.0, 3.0**2), rel=1e-3, abs=1e-9
    )


def test_unseen_error_never_falls_as_a_target_nears_the_baseline():
    along = []
    for north in (500.0, 100.0, 30.0, 10.0, 3.0, 0.0):
        learner = Learner()
        for key, east in enumerate((-1000.0, 1000.0)):
            after(learner, key, 0.0, east, 0.0, math.atan2(-east, north), stated=True, unseen=0.03)
        learner.errors[:, :3] = 0.01
        along.append(unseen_cov(learner, Table(Latest), KnownHeight(), 0.0, 0.0, north, 0.0)[0])
    assert along[-1] > 100 * 30.0**2 and (np.diff(along) > -0.01 * along[-1]).all()


def test_memory_is_bounded_and_an_earlier_learner_is_left_as_it_was():
    first = taught(1.0, count=20)
    learner, before = first.twin(), (repr(calibration(first)), first.filters.tobytes())
    for index in range(50):
        after(learner, 100 + index, 20.0 + index, float(index), 0.0, 0.5)
    assert learner.heard["key"].tolist() == list(range(150 - MOST_SENSORS, 150))
    assert (repr(calibration(first)), first.filters.tobytes()) == before
