import numpy as np
import pytest

from sim.benchmarks.bank import METHODS, make_stream
from sim.scenarios import stations
from tracker import Track
from tracker.compiling.decorators import kernel
from tracker.compiling.records import Table
from tracker.models.cloud import Cloud
from tracker.models.kinds.shared import Detection
from tracker.models.motion.transition import Transition, predict_cov
from tracker.models.noise import SensorNoise
from tracker.models.step import Step
from tracker.models.step_builder import Prediction
from tracker.tracking.scans.variance_carryover import Carryover, carry, hand_down

MOVE = Transition(reach=2.0, decay=0.9, xx=1.0, xv=0.5, vv=0.7)
WHITE = Step(detections=Table(Detection, items=[Detection(noise=SensorNoise(white=0.01))]))  # And no jitter.


def cloud_of(cov, share, carried=None):
    cloud = Cloud(cov=cov, mc_var=share * cov.diagonal())
    return cloud if carried is None else cloud.copy(carries=True, carried_error=carried)


@kernel
def pass_on(parent, prediction, step, lag_shortens, carryover, child):
    hand_down(parent, prediction, step, 0.0, lag_shortens, carryover)
    carry(carryover, child)


def passed_on(parent, child, transition=MOVE, lag_shortens=False):
    prediction = Prediction(transition)
    predict_cov(transition, parent.cov, True, prediction.cov)
    pass_on(parent, prediction, WHITE, lag_shortens, Carryover(), child)
    return child.carried_error if child.carries else None


def some_covariance(seed):
    root = np.random.default_rng(seed).normal(size=(4, 6))
    return root @ root.T


@pytest.mark.parametrize("seed", range(3))
def test_older_error_fades_as_a_kalman_filters_would(seed):
    cov, older = some_covariance(seed), 0.001 * some_covariance(seed + 10)
    motion = np.kron([[1, MOVE.reach], [0, MOVE.decay]], np.eye(2))
    predicted = motion @ cov @ motion.T + np.kron([[MOVE.xx, MOVE.xv], [MOVE.xv, MOVE.vv]], np.eye(2))
    seen = np.array([[0.6, 0.8, 0, 0]])
    kept = np.eye(4) - predicted @ seen.T @ seen / (seen @ predicted @ seen.T + 3)
    result = passed_on(cloud_of(cov, 1e-4, older), cloud_of(kept @ predicted, 1e-4))
    np.testing.assert_allclose(result, kept @ motion @ older @ motion.T @ kept.T, atol=1e-12)


def test_a_still_target_keeps_all_that_a_shorter_lag_loses():
    cov, still = np.diag([4.0, 9.0, 0.0, 0.0]), Transition(0.0, 0.0, 0.0, 0.0, 0.0)
    lost = passed_on(cloud_of(cov, 0.05), cloud_of(cov, 0.01), still, lag_shortens=True)
    np.testing.assert_allclose(lost, 0.04 * cov)
    np.testing.assert_allclose(passed_on(cloud_of(cov, 0.01, lost), cloud_of(cov, 0.01), still), lost)
    assert passed_on(cloud_of(cov, 0.05), cloud_of(cov, 0.01), still) is None


def test_a_checkpoint_keeps_the_older_error():
    scenario = stations(16, sensors=1, rate=7 / 16)  # The stream of the next test.
    track, carried = Track(config=scenario.config), 0
    for bearing in scenario.bearings:
        track.observe(bearing)
        estimate = track.estimate()
        carryover = track.window.scans[-1].carryover
        carried += carryover.pull.any()
        assert Track.restore(track.checkpoint(), scenario.config).estimate() == estimate
    assert carried


def test_stated_error_outlasts_the_lag_after_a_bottleneck():
    """In this stream a surprise near time 25 leaves three families, and one sensor never forgets it."""
    stream = make_stream("poisson", 1, 16, 10_000, length=80)
    lasts = [METHODS["Bank"](stream, seed)[-1] for seed in range(64)]
    assert np.median([each.mc_lag for each in lasts]) < 50
    actual = np.var([each.state.planar for each in lasts], axis=0, ddof=1)
    stated = np.mean([each.mc_var.planar for each in lasts], axis=0)
    # The lag alone states under a tenth. So few families are widened on purpose, by up to three times.
    noise = np.exp(4 * np.sqrt(2 / 63))
    assert (1 / noise < stated / actual).all() and (stated / actual < 3 * noise).all()
