"""Each particle's own motion against the exact one in float64."""

import numpy as np
import pytest

from tracker.config.tracking import Motion
from tracker.models.motion import regimes
from tracker.models.motion.model import MotionModel, motion_of
from tracker.models.motion.regimes import DECAY_RATE, OWN_SPEED, VELOCITY_VARIANCE, Regimes
from tracker.models.motion.transition import VX, MotionTerms, X, given_position
from tracker.models.step import Step, move_and_weigh

COUNT = 200_000


def terms_of(scene, gap_s):
    regimes.fill_terms(scene, gap_s, False, False, terms := regimes.RegimeTerms())
    return terms


def moved(states, terms, noise):
    step = Step(motion=MotionModel(has_regimes=True), moves=MotionTerms(0, 1, 1, 0), changes=terms)
    move_and_weigh(states, noise, np.empty(noise.shape[1], np.float32), step)
    return states


@pytest.mark.parametrize("decays", [1e-6, 0.01, 0.149, 0.151, 3.0, 200.0])
def test_a_particle_moves_as_a_decaying_velocity_does(decays):
    speed, gap_s, variance, states = 3.0, 7.0, 0.5, np.zeros((7, 16), np.float32)
    states[VX], states[OWN_SPEED], states[VELOCITY_VARIANCE] = 2.0, speed, variance
    states[DECAY_RATE] = decays / gap_s
    terms = terms_of(Regimes(), gap_s)
    moved(states, terms.copy(still_changes=0, steady_changes=0, agile_changes=0), np.ones((3, 16), "f4"))

    decay_s = gap_s / decays
    exact = MotionModel(2 * speed**2 / decay_s, speed, decay_s).transition(gap_s)
    spread, gain, left = given_position(exact, variance)
    assert states[X, 0] == pytest.approx(2 * exact.reach + spread, rel=1e-3)
    assert states[VX, 0] == pytest.approx(2 * exact.decay + gain * spread, rel=1e-3)
    assert states[VELOCITY_VARIANCE, 0] == pytest.approx(left, rel=1e-3, abs=1e-6)


def test_regimes_change_at_their_stated_chances_and_a_still_particle_stays_put():
    noise = np.random.default_rng(0).standard_normal((3, COUNT)).astype(np.float32)
    terms = terms_of(Regimes(0.01, 100.0, 1.0, False, True), 1.0)
    terms = terms.copy(sensor_y=100, still_changes=0.2, to_still=0.1, to_steady=0.3)
    states = moved(np.zeros((7, COUNT), np.float32), terms, noise)
    rates = states[DECAY_RATE]
    for share, expected in ((np.mean(rates < 0), 0.06), (np.mean(rates > 0), 0.12)):
        assert share == pytest.approx(expected, abs=4 * np.sqrt(expected / COUNT))
    assert not states[:4, rates == 0].any()
    assert np.log(states[OWN_SPEED, rates != 0]).mean() == pytest.approx(
        0, abs=4 * 0.8 / np.sqrt(0.18 * COUNT)
    )


def test_the_manoeuvring_setting_keeps_its_speed_its_agility_and_its_spells():
    speed, agility, decay_s, random = 15.0, 0.5, 40.0, np.random.default_rng(0)
    stated = motion_of(Motion("manoeuvring", speed=speed, decay_s=decay_s, agility=agility)).regimes
    regimes.fill_terms(stated, 0.0, True, True, first := regimes.RegimeTerms())
    states = moved(np.zeros((7, COUNT), np.float32), first, random.standard_normal((3, COUNT), np.float32))
    before = np.log(states[OWN_SPEED], dtype=float)
    moved(states, terms_of(stated, decay_s / 10), random.standard_normal((3, COUNT), np.float32))
    after, error = np.log(states[OWN_SPEED], dtype=float), 4 / np.sqrt(COUNT)
    assert states[DECAY_RATE] == pytest.approx(1 / decay_s)
    assert np.mean(np.exp(2 * after)) == pytest.approx(
        speed**2, rel=error * np.sqrt(np.expm1(4 * agility**2))
    )
    assert after.std() == pytest.approx(agility, rel=error)
    assert np.mean(before == after) == pytest.approx(np.exp(-1), abs=error / 2)
