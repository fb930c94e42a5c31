"""The errors and scales that the learner finds in recordings, some of which the likelihood cannot show."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from tracker.config import Config
from tracker.errors import BearingError
from tracker.learning.learner import MOST_SENSORS, Calibration, Learner, SensorErrors, index_of
from tracker.messages import Bearing
from tracker.models.grid import grid_of
from tracker.models.inputs import StatedModel
from tracker.models.measuring import Reading, measure
from tracker.models.towing import Towing
from tracker.tracking.step.calibrating import learn_reading

# Fifty bearings give a sensor's white error to about a sixth, so half as much again is no chance.
_ENOUGH_BEARINGS, _UNLIKE = 50, 1.5
_SETTLING = 100  # Bearings at the start of a track, or half of it, that still show mostly the prior.
_BAD_SPELL = 0.75  # A config cannot follow an error that changes, so it takes this quantile of it.


class LearnerSummary(NamedTuple):
    """The sensors' usual errors in degrees, as in `SensorErrors`, and the scene.

    `sizes` gives the sensors whose white error is clearly not the usual one, as multiples of it.
    """

    errors: SensorErrors
    sizes: dict[str, float]
    scale_m: float
    speed_per_range: float
    checked: bool


class _Scene(NamedTuple):
    """As in a `Calibration`."""

    scale_m: float
    speed_per_range: float
    checked: bool


def learn(streams: Iterable[list[Bearing]], config: Config) -> LearnerSummary:
    """Run the learner over each stream, ignoring any noise that the config or the bearings state."""
    own: dict[str, list[SensorErrors]] = defaultdict(list)
    scenes = []
    for stream in streams:
        calibrations = list(_calibrations(stream, config))
        for sensor, errors, scene in calibrations[min(len(calibrations) // 2, _SETTLING) :]:
            own[sensor].append(errors)
            scenes.append(scene)
    rows = np.array([each for seen in own.values() for each in seen])
    usual, bad = (SensorErrors._make(row) for row in np.quantile(rows, [0.5, _BAD_SPELL], axis=0).tolist())
    angles = map(math.degrees, (usual.white, bad.drift, bad.bias, bad.unseen))
    errors = SensorErrors._make([*angles, usual.correlation_s])
    sizes = {
        sensor: math.degrees(statistics.median(each.white for each in seen)) / errors.white
        for sensor, seen in own.items()
        if 2 * len(seen) >= _ENOUGH_BEARINGS and sensor != "default"
    }
    return LearnerSummary(
        errors,
        {sensor: size for sensor, size in sizes.items() if not 1 / _UNLIKE < size < _UNLIKE},
        statistics.median([each.scale_m for each in scenes if each.scale_m] or [0.0]),
        statistics.median(each.speed_per_range for each in scenes),
        statistics.median_low(each.checked for each in scenes),
    )


def _calibrations(stream: list[Bearing], stated: Config) -> Iterator[tuple[str, SensorErrors, _Scene]]:
    """After each bearing: its sensor, that sensor's errors, and the scene."""
    sensors = {name: replace(each, learn=True, unseen_deg=None) for name, each in stated.sensors.items()}
    config, grid = Config(sensors=sensors), grid_of(stated.input)
    model, learner, known, first = StatedModel(config), Learner(), Calibration(), None
    learner.reserve(MOST_SENSORS)
    towing = Towing.of(stream, config, grid)
    for bearing in stream:
        try:
            settings = config.sensor(bearing.sensor)
            placed = towing.moved(replace(bearing, sigma_deg=None), settings, grid)
            measurement, *_ = measure(placed, settings, grid)
        except BearingError:
            continue  # As a track would, which also keeps to one kind of place.
        if measurement.geographic != (first := first or measurement).geographic:
            continue
        reading = Reading(model.sensor_of(measurement), shown=measurement.detection(first.own_centre))
        learn_reading(learner, learner, reading, bearing.time, model.known_height)
        learner.calibrate(known)
        errors = known.sensors[index_of(known.sensors, reading.sensor.key)].errors
        yield bearing.sensor, errors, _Scene(known.scale_m, known.angular_speed, known.checked)
