"""Stone Soup: its particle filter on the textbook model, and its EKF, UKF and particle filter on recordings.

Its state is (x, vx, y, vy), and its bearings count anticlockwise from east.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from serving import Request, problem_of, serve
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing
from stonesoup.models.transition import linear
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.predictor.particle import ParticlePredictor
from stonesoup.resampler.particle import ESSResampler
from stonesoup.types.angle import Bearing
from stonesoup.types.array import StateVector, StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState, ParticleState
from stonesoup.updater.kalman import ExtendedKalmanUpdater, UnscentedKalmanUpdater
from stonesoup.updater.particle import ParticleUpdater
from with_stonesoup_targets import run_targets

_SWAP = [0, 2, 1, 3]  # Stone Soup orders the state x, vx, y, vy.
_EPOCH = datetime(2000, 1, 1)  # It wants dates, and any will do.


def _detection(sigma: float, time: float, east: float, north: float, angle: float) -> Detection:
    model = Cartesian2DToBearing(
        4, (0, 2), np.array([[sigma**2]]), translation_offset=StateVector([east, north])
    )
    seen = StateVector([Bearing(math.pi / 2 - angle)])
    return Detection(seen, timestamp=_EPOCH + timedelta(seconds=time), measurement_model=model)


def _cloud(states: np.ndarray, timestamp: datetime) -> ParticleState:
    log_weights = np.full(states.shape[1], -math.log(states.shape[1]))
    return ParticleState(StateVectors(states), log_weight=log_weights, timestamp=timestamp)


def _filter(
    state: Any, detections: list[Detection], predictor: Any, updater: Any, resampler: Any
) -> Iterator[Any]:
    """The state after each distinct time, before any resampling."""
    for timestamp, together in itertools.groupby(detections, lambda detection: detection.timestamp):
        if timestamp > state.timestamp:
            state = predictor.predict(state, timestamp=timestamp)
        for detection in together:
            state = updater.update(SingleHypothesis(state, detection))
        yield state
        state.hypothesis = None  # Otherwise every earlier cloud stays in memory.
        if resampler is not None:
            state = resampler.resample(state)


def run(request: Request) -> Iterator[np.ndarray]:
    problem, count = problem_of(request), request["particles"]
    np.random.seed(request["seed"])
    detections = [
        _detection(problem.sigma, time, sensor[0], sensor[1], angle)
        for time, sensors, angles in zip(problem.times, problem.sensors, problem.angles, strict=True)
        for sensor, angle in zip(sensors, angles, strict=True)
    ]
    motion = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(problem.q)] * 2)
    start = np.random.normal(problem.prior_mean, problem.prior_std, (count, 4)).T[_SWAP]
    prior = _cloud(start, detections[0].timestamp)
    states = _filter(prior, detections, ParticlePredictor(motion), ParticleUpdater(None), ESSResampler())
    return (np.asarray(state.state_vector @ np.exp(state.log_weight))[_SWAP] for state in states)


@functools.cache
def _unit_motion(decay_s: float, gap: timedelta) -> tuple[np.ndarray, np.ndarray]:
    """Stone Soup integrates this covariance numerically, which is too slow to repeat across a grid."""
    axis = linear.OrnsteinUhlenbeck(2 / decay_s, 1 / decay_s)
    both = linear.CombinedLinearGaussianTransitionModel([axis, axis])
    return both.matrix(time_interval=gap), both.covar(time_interval=gap)


def _motion(speed: float, decay_s: float) -> Any:
    class Motion(linear.LinearGaussianTransitionModel):
        """Velocity that decays, as in the tracker's `decaying_velocity`."""

        ndim_state = 4

        def matrix(self, time_interval: timedelta, **_: Any) -> np.ndarray:
            return _unit_motion(decay_s, time_interval)[0]

        def covar(self, time_interval: timedelta, **_: Any) -> np.ndarray:
            return speed**2 * _unit_motion(decay_s, time_interval)[1]

    return Motion()


def run_recording(request: Request) -> Iterator[list[float]]:
    """x, y and their covariance. Every filter starts from a log-normal range along the first bearing."""
    settings, method, looks = request["settings"], request["method"], request["looks"]
    sigma, speed = math.radians(settings["sigma_deg"]), settings.get("speed", 0.0)
    detections = [_detection(sigma, *look) for look in looks]
    np.random.seed(request["seed"])
    noise = np.random.standard_normal((4, request["particles"]))
    ranges, angles = (
        settings["range_m"] * settings["range_factor"] ** noise[0],
        looks[0][3] + sigma * noise[2],
    )
    east, north = looks[0][1] + ranges * np.sin(angles), looks[0][2] + ranges * np.cos(angles)
    start = np.array([east, speed * noise[1], north, speed * noise[3]])
    # A still target keeps a trace of speed, so that no covariance is singular.
    motion, began = _motion(speed or 1e-6, settings.get("decay_s", 100.0)), detections[0].timestamp
    if method == "pf":
        first, parts = (
            _cloud(start, began),
            (ParticlePredictor(motion), ParticleUpdater(None), ESSResampler()),
        )
    else:
        first = GaussianState(start.mean(axis=1), np.cov(start) + 1e-12 * np.eye(4), began)
        updater = ExtendedKalmanUpdater if method == "ekf" else UnscentedKalmanUpdater
        parts = KalmanPredictor(motion), updater(None, force_symmetric_covariance=True), None
    alone = [first] if detections[1].timestamp > began else []
    try:
        for state in itertools.chain(alone, _filter(first, detections[1:], *parts)):
            yield [*np.asarray(state.mean, float).ravel()[::2], *np.asarray(state.covar)[::2, ::2].ravel()]
    except (np.linalg.LinAlgError, ValueError):
        return  # It has diverged. The missing results rule these settings out.


if __name__ == "__main__":
    serve(
        "stonesoup", {"smc": run, "targets": run_targets} | dict.fromkeys(("ekf", "ukf", "pf"), run_recording)
    )
