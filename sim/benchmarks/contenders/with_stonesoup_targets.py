"""Stone Soup's trackers of many targets: global nearest neighbour, JPDA and the Gaussian-mixture PHD filter.

Its state is (x, vx, y, vy, z), and its bearings count anticlockwise from east. None of its initiators can
start a track from bearings alone, so `Crossings` gives it one.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.dataassociator.probability import JPDAwithLBP
from stonesoup.deleter.error import CovarianceBasedDeleter
from stonesoup.deleter.multi import CompositeDeleter
from stonesoup.deleter.time import UpdateTimeDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.gaussianmixture import GaussianMixtureHypothesiser
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.mixturereducer.gaussianmixture import GaussianMixtureReducer
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing, CartesianToElevationBearing
from stonesoup.models.transition.linear import LinearGaussianTransitionModel
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetMixtureTracker, MultiTargetTracker
from stonesoup.types.angle import Bearing, Elevation
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState, TaggedWeightedGaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import ExtendedKalmanUpdater
from stonesoup.updater.pointprocess import PHDUpdater

_EPOCH = datetime(2000, 1, 1)  # It wants dates, and any will do.
_NARROWEST = math.sin(math.radians(10))  # Lines that cross at less than this give no range to start from.
_GATE = 3.0  # Standard deviations, within which a third bearing supports a crossing.

Scans = list[tuple[datetime, set[Detection]]]
Settings = dict[str, Any]


class Look(NamedTuple):
    """One bearing in radians, clockwise from north. `up` is its elevation, or None."""

    time: float
    sensor: str
    x: float
    y: float
    z: float
    angle: float
    up: float | None


class Crossings:
    """Starts a track where the unclaimed bearings of enough sensors cross, in the area and at the height."""

    def __init__(self, settings: Settings, updater: Any) -> None:
        self._settings, self._updater = settings, updater
        self._spare: list[Detection] = []

    def initiate(self, detections: set[Detection], timestamp: datetime) -> set[Track]:
        oldest = timestamp - timedelta(seconds=self._settings["pairing_s"])
        self._spare = [each for each in self._spare if each.timestamp > oldest]
        tracks = set()
        for new in sorted(detections, key=_look):
            crossings = [found for old in self._spare if (found := self._crossing(new, old))]
            _, place, agreeing = min(crossings, key=lambda found: found[0], default=(0, (), []))
            if len(agreeing) < self._settings["agreeing"]:
                self._spare.append(new)
                continue
            self._spare = [each for each in self._spare if each not in agreeing]
            tracks.add(Track([self._start(place, agreeing, timestamp)]))
        return tracks

    def _crossing(self, new: Detection, old: Detection) -> tuple[float, tuple, list[Detection]] | None:
        """Its cost, its place, and the one bearing from each sensor that best agrees with it."""
        first, second = _look(new), _look(old)
        sine = math.sin(first.angle - second.angle)
        if first.sensor == second.sensor or abs(sine) < _NARROWEST:
            return None
        east, north = second.x - first.x, second.y - first.y
        range_m = (east * math.cos(second.angle) - north * math.sin(second.angle)) / sine
        place = first.x + range_m * math.sin(first.angle), first.y + range_m * math.cos(first.angle)
        if not all(low <= at <= high for at, (low, high) in zip(place, self._settings["area"], strict=True)):
            return None
        best: dict[str, tuple[float, Detection]] = {}
        for each in [new, *(other for other in self._spare if _look(other).sensor != first.sensor)]:
            miss, sensor = self._miss(_look(each), place, first.time), _look(each).sensor
            if miss < best.get(sensor, (_GATE,))[0]:
                best[sensor] = miss, each
        if first.sensor not in best or second.sensor not in best:
            return None
        return (
            sum(miss**2 - _GATE**2 for miss, _ in best.values()),
            place,
            [each for _, each in best.values()],
        )

    def _miss(self, look: Look, place: tuple[float, float], time: float) -> float:
        """In standard deviations, allowing for the target's motion since the look."""
        settings, east, north = self._settings, place[0] - look.x, place[1] - look.y
        range_m = math.hypot(east, north) or 1e-9
        moved = settings["speed"] * (time - look.time) / range_m
        across = math.remainder(math.atan2(east, north) - look.angle, math.tau)
        across /= math.hypot(settings["sigma"], moved)
        if look.up is None:
            return abs(across)
        up = math.atan2(settings["height_m"] - look.z, range_m) - look.up
        return math.hypot(across, up / math.hypot(settings["sigma_up"], settings["height_std_m"] / range_m))

    def _start(self, place: tuple, agreeing: list[Detection], timestamp: datetime) -> Any:
        settings = self._settings
        wide = max(high - low for low, high in settings["area"]) / 4
        spreads = np.array([wide, settings["speed"], wide, settings["speed"], settings["height_std_m"]])
        state = GaussianState(
            [place[0], 0, place[1], 0, settings["height_m"]], np.diag(spreads**2), timestamp
        )
        for each in agreeing:
            state = self._updater.update(SingleHypothesis(state, each))
        state.timestamp = timestamp
        return state


def _look(detection: Detection) -> Look:
    return detection.metadata["look"]


def _scans(looks: list[Look], settings: Settings) -> Scans:
    """One for each time and sensor."""

    @functools.cache
    def model(x: float, y: float, z: float, planar: bool) -> Any:
        noise = np.diag([settings["sigma_up"], settings["sigma"]]) ** 2
        if planar:
            return Cartesian2DToBearing(5, (0, 2), noise[1:, 1:], translation_offset=StateVector([x, y]))
        return CartesianToElevationBearing(5, (0, 2, 4), noise, translation_offset=StateVector([x, y, z]))

    scans: dict[tuple[datetime, str], set[Detection]] = {}
    for look in looks:
        seen = [*([] if look.up is None else [Elevation(look.up)]), Bearing(math.pi / 2 - look.angle)]
        when, own = _EPOCH + timedelta(seconds=look.time), model(look.x, look.y, look.z, look.up is None)
        detection = Detection(StateVector(seen), when, own, {"look": look})
        scans.setdefault((when, look.sensor), set()).add(detection)
    return [(when, detections) for (when, _), detections in scans.items()]


def _motion(settings: Settings) -> Any:
    decay_s, speed = settings["decay_s"], settings["speed"]

    @functools.lru_cache(64)
    def terms(gap_s: float) -> tuple[np.ndarray, np.ndarray]:
        """In closed form. Stone Soup's own model integrates numerically, which would triple its CPU time."""
        lost = -math.expm1(-gap_s / decay_s)
        spread = max(decay_s * (2 * gap_s - decay_s * lost * (2 + lost)), 0.0)
        step = [[1, decay_s * lost], [0, 1 - lost]]
        noise = speed**2 * np.array([[spread, decay_s * lost**2], [decay_s * lost**2, lost * (2 - lost)]])
        return block_diag(step, step, 1), block_diag(noise, noise, settings["height_std_m"] ** 2 * lost / 4)

    class Motion(LinearGaussianTransitionModel):
        """Velocity that decays, as in the tracker's `decaying_velocity`, and a height that drifts."""

        ndim_state = 5

        def matrix(self, time_interval: timedelta, **_: Any) -> np.ndarray:
            return terms(time_interval.total_seconds())[0]

        def covar(self, time_interval: timedelta, **_: Any) -> np.ndarray:
            return terms(time_interval.total_seconds())[1]

    return Motion()


def _tracker(scans: Scans, settings: Settings, predictor: Any, updater: Any) -> Iterator[tuple[Any, dict]]:
    nearest = GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), settings["gate"]))
    vague = CovarianceBasedDeleter(settings["vague_m"] ** 2, mapping=[0, 2])
    silent, tentative = (
        CompositeDeleter([vague, UpdateTimeDeleter(timedelta(seconds=seconds))], intersect=False)
        for seconds in (settings["silent_s"], settings["pairing_s"])
    )
    initiator: Any = Crossings(settings, updater)
    if settings["points"] > 1:
        initiator = MultiMeasurementInitiator(
            None, tentative, nearest, updater, min_points=settings["points"], initiator=initiator
        )
    if settings["method"] == "gnn":
        tracker = MultiTargetTracker(initiator, silent, scans, nearest, updater)
    else:
        inside = 1 - math.exp(-(settings["gate"] ** 2) / 2)
        weigher = PDAHypothesiser(predictor, updater, settings["clutter"], settings["detection"], inside)
        tracker = MultiTargetMixtureTracker(initiator, silent, scans, JPDAwithLBP(weigher), updater)
    return ((when, {track.id: track.state for track in tracks}) for when, tracks in tracker)


def _phd(scans: Scans, settings: Settings, predictor: Any, updater: Any) -> Iterator[tuple[Any, dict]]:
    """Components are born at the crossings of the bearings that no heavy component can explain."""
    gate = DistanceHypothesiser(predictor, updater, Mahalanobis(), settings["gate"])
    hypothesiser = GaussianMixtureHypothesiser(gate, order_by_detection=True)
    phd = PHDUpdater(updater, settings["clutter"], prob_detection=settings["detection"], prob_survival=0.999)
    reducer = GaussianMixtureReducer(prune_threshold=1e-3, merge_threshold=4, max_number_components=40)
    crossings = Crossings(settings, updater)
    components: list[Any] = []
    for when, detections in scans:
        spare = detections
        if components:
            hypotheses = hypothesiser.hypothesise(components, detections, when)
            spare = spare - {
                one.measurement for own in hypotheses for one in own if one.prediction.weight > 0.1
            }
            components = list(reducer.reduce(list(phd.update(hypotheses).components)))
        components += [
            TaggedWeightedGaussianState(born.mean, born.covar, when, weight=0.05)
            for born in crossings.initiate(spare, when)
        ]
        lightest_first = sorted(components, key=lambda one: one.weight)
        yield when, {one.tag: one for one in lightest_first if one.weight > 0.1}


def run_targets(request: dict[str, Any]) -> Iterator[list[float]]:
    """Time, track number, x, y and their covariance, for each track at each distinct time."""
    settings = request["settings"]
    scans = _scans([Look(*look) for look in request["looks"]], settings)
    parts = KalmanPredictor(_motion(settings)), ExtendedKalmanUpdater(None, force_symmetric_covariance=True)
    return _rows((_phd if settings["method"] == "phd" else _tracker)(scans, settings, *parts))


def _rows(steps: Iterator[tuple[datetime, dict]]) -> Iterator[list[float]]:
    numbers: dict[str, int] = {}
    for when, together in itertools.groupby(steps, lambda step: step[0]):
        *_, (_, states) = together
        for name, state in states.items():
            place, cov = np.asarray(state.mean, float).ravel()[:3:2], np.asarray(state.covar)[:3:2, :3:2]
            yield [
                (when - _EPOCH).total_seconds(),
                numbers.setdefault(name, len(numbers)),
                *place,
                *cov.ravel(),
            ]
