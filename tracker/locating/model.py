"""One group's posterior: its likelihood and its prior, from what is stated and what the stations suggest."""

import functools
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from tracker.compiling.records import Table
from tracker.config import Config
from tracker.config.tracking import Sensor
from tracker.filters.model import Array
from tracker.formats.read.content_checks import rows_by
from tracker.locating import sharing
from tracker.locating.groups import Group
from tracker.locating.posterior.density import (
    GAUSSIAN,
    LOG_NORMAL,
    STUDENT,
    WAYS,
    Density,
    Factor,
    Prior,
    residuals_at,
)
from tracker.locating.posterior.limits import parallax
from tracker.locating.posterior.peaks import any_cross, find_patches
from tracker.models.geodesy import RECENTRE_M, Place, project, unproject
from tracker.models.inputs import noise_of
from tracker.models.kinds.shared import MISS_DEVIATIONS, Detection
from tracker.models.measuring import Measurement
from tracker.models.noise import NEVER, SensorNoise

HAND_HELD = math.radians(20.0)  # The middle of the prior on an error scale that is not stated.
_STATION_SPREADS = 2.0  # The scale of the prior on position, in the stations' deviations along one axis.
# A target outside the stations may be far outside: this many of their spreads away, give or take this factor.
# Chosen on the simulated surveys of `tracker bench locate`.
_OUTSIDE_SPREADS, _FAR_SPREADS, _FAR_FACTOR = 2.0, 8.0, 2.5
_FAR_ODDS = 0.1  # If the bearings cross within reach. If they do not, the odds are even.
_AMONG_SPREADS = 4.0  # A stated range within this many spreads leaves room for a target among the stations.
_LONE_RANGE_M, _LONE_FACTOR = 1000.0, 5.0  # For one place, when nothing in the file suggests a range.
_HINT_FACTOR = 3.0  # In place of that factor, when the file's other groups do suggest one.
_GPS_WANDER_M = 10.0  # Of a hand-held receiver, for a sensor that does not state the error of its place.
_PARALLAX_DEVIATIONS = 2.0  # Errors alone give so much about once in 20 times, with Student's tails.
_MANY = 10  # From this many bearings on, those that repeat others move the scale's prior to their scatter.
_MEDIAN_MISS = 0.74  # Of Student's errors with four degrees of freedom, in scales.
_LEAST_M = 1e-6  # A prior of no width has no density.


class Model(NamedTuple):
    """The posterior is in the plane about `centre`.

    `far` has a second prior on the range, if the bearings leave room for one, at the odds `far_odds`.
    """

    centre: Place | None
    density: Density
    far: Density | None
    far_odds: float
    is_ranged: bool
    flags: list[str]


class Stations(NamedTuple):
    """The middle of the distinct places, and their root mean square distance from it."""

    x: float
    y: float
    spread: float

    @classmethod
    def of(cls, lines: Sequence[Detection]) -> "Stations":
        places = dict.fromkeys((line.x, line.y) for line in lines)
        x, y = (math.fsum(values) / len(places) for values in zip(*places, strict=True))
        return cls(x, y, math.sqrt(math.fsum(math.dist(each, (x, y)) ** 2 for each in places) / len(places)))


def learns(measurement: Measurement, config: Config) -> bool:
    """Whether neither the row nor the config states this bearing's error scale."""
    return measurement.learnable and config.sensor(measurement.sensor).learns


def make_model(group: Group, config: Config, usual_range_m: float | None) -> Model:
    """A first fit under a vague prior shows the range and the residuals, which the real model needs."""
    centre = group.measurements[0].own_centre
    lines = lines_of(group, config, centre)
    density, stations = make_density(group, lines, config, centre), Stations.of(lines)
    _weigh(density, _stated_effects(group, lines, config))
    density.prior = Prior(LOG_NORMAL, stations.x, stations.y, 3 * stations.spread or _LONE_RANGE_M, 3.0)
    x, y, log_scale = _best_fit(density)

    effects, density.log_scale = _observed(group, lines, density, config, stations, (x, y))
    _weigh(density, effects)
    states_places = _add_place_errors(density, group, config, (x, y), 0.0)
    if effects is not None or states_places:
        x, y, log_scale = _best_fit(density)
    # Stations within their places' error may be one place, and then only chance gives their parallax.
    may_be_one = stations.spread <= wander_m(group, config)
    deviations, crosses = parallax(density, x, y, log_scale), stations.spread > 0 and any_cross(density)
    is_ranged = crosses and deviations > (MISS_DEVIATIONS if may_be_one else _PARALLAX_DEVIATIONS)
    is_in_reach = crosses and deviations > 1
    # Parallax falls as one over the range. The prior reaches no farther than two bearings could tell it.
    range_m = math.hypot(x - stations.x, y - stations.y) * min(deviations / math.sqrt(2), 1.0)

    if centre is not None and is_ranged and math.hypot(x, y) > RECENTRE_M:
        lines = lines_of(group, config, centre := unproject(centre, x, y)[0])
        stations = Stations.of(lines)
        for factor, line in zip(density.factors, lines, strict=True):
            factor.detection = line

    place, far = _stated_prior(group, config, centre, stations), None
    if place is None and may_be_one and not is_ranged:
        place = _lone_prior(lines[0], usual_range_m)
    elif place is None:
        size = max(_STATION_SPREADS * stations.spread / math.sqrt(2), range_m / 2)
        place = Prior(STUDENT, stations.x, stations.y, size)
        if not is_in_reach or range_m > _OUTSIDE_SPREADS * stations.spread:
            far_m = max(_FAR_SPREADS * stations.spread, range_m)
            far = density.copy(prior=Prior(LOG_NORMAL, stations.x, stations.y, far_m, math.log(_FAR_FACTOR)))
    if states_places and not is_ranged:
        _add_place_errors(density, group, config, (x, y), place.size)
    raised = {
        "one_bearing": len(lines) == 1,
        "no_crossing": len(lines) > 1 and not crosses,
        "range_unobservable": not is_ranged,
    }
    density.prior, flags = place, [flag for flag, is_raised in raised.items() if is_raised]
    return Model(centre, density, far, _FAR_ODDS if is_in_reach else 1.0, is_ranged, flags)


def wander_m(group: Group, config: Config) -> float:
    """The spread that the reported places of one real place may have."""
    stated = (config.sensor(sensor).position_std_m for sensor in {each.sensor for each in group.measurements})
    return max(_GPS_WANDER_M if std_m is None else 2 * std_m for std_m in stated)


def _best_fit(density: Density) -> tuple[float, float, float]:
    """x, y and the logarithm of the error scale."""
    patches = find_patches(density)
    x, y, log_scale, *_ = patches[patches["log_mass"].argmax()].item()
    return x, y, log_scale


def _add_place_errors(density: Density, group: Group, config: Config, fit: Place, least_m: float) -> bool:
    """As angles, at the range of the fit or at `least_m`. Returns whether any sensor states one.

    All of a sensor's bearings may share it. So it is scaled to leave their mean with the whole error.
    """
    if all(each.position_std_m is None for each in config.sensors.values()):
        return False
    is_stated = False
    for rows in rows_by(each.sensor for each in group.measurements):
        if (std_m := config.sensor(group.measurements[rows[0]].sensor).position_std_m) is not None:
            is_stated, factors = True, [density.factors[row] for row in rows]
            error_m = std_m * math.sqrt(sum(each.weight for each in factors))
            for each in factors:
                each.place_sigma = math.atan2(
                    error_m, max(math.dist((each.detection.x, each.detection.y), fit), least_m)
                )
    return is_stated


def make_density(group: Group, lines: Sequence[Detection], config: Config, centre: Place | None) -> Density:
    """With no prior on the position yet. On the globe it ends a quarter of the way round."""
    density, factors = Density(farthest=1e12 if centre is None else 1e7, log_scale=math.log(HAND_HELD)), []
    for measurement, line in zip(group.measurements, lines, strict=True):
        noise, settings = line.noise, config.sensor(measurement.sensor)
        unstated = -1.0 if settings.noise == "robust" else 0.0
        shared = unstated if settings.unseen_deg is None else math.radians(settings.unseen_deg)
        floor = math.log(noise.outlier_rate / math.tau) if noise.outlier_rate else NEVER
        factors.append(
            Factor(line, learns(measurement, config), 1.0, noise.log_peak(1.0, 0.0), floor, shared)
        )
        density.ways = WAYS if line.mirror or noise.front_back else density.ways or 1
    density.factors, density.learns = Table(Factor, items=factors), any(each.learns for each in factors)
    return density


def lines_of(group: Group, config: Config, centre: Place | None) -> list[Detection]:
    return [
        each.detection(centre, _noise(config.sensor(each.sensor), each.sigma)) for each in group.measurements
    ]


@functools.lru_cache(maxsize=1024)
def _noise(settings: Sensor, sigma: float) -> SensorNoise:
    """A bias that is not stated follows the row's own sigma, so that a precise row stays precise."""
    return noise_of(replace(settings, sigma_deg=math.degrees(sigma)), sigma)


def _weigh(density: Density, effects: Array | None) -> None:
    for factor, effect in zip(density.factors, () if effects is None else effects.tolist(), strict=False):
        factor.weight = min(factor.weight, 1 / effect)


def _stated_effects(group: Group, lines: Sequence[Detection], config: Config) -> Array | None:
    effects, measurements = None, group.measurements
    for rows in rows_by((each.sensor, learns(each, config)) for each in measurements):
        first = measurements[rows[0]]
        settings = config.sensor(first.sensor)
        is_stated = not learns(first, config) or settings.correlation_s or settings.correlated_share
        if len(rows) > 1 and is_stated:
            effects = np.ones(len(lines)) if effects is None else effects
            times = [measurements[row].time for row in rows] if group.has_times else None
            effects[rows] = sharing.stated_effects([lines[row].noise for row in rows], times)
    return effects


def _observed(
    group: Group, lines: Sequence[Detection], density: Density, config: Config, stations: Stations, fit: Place
) -> tuple[Array | None, float]:
    """For bearings of unknown scale: their design effects, and the middle of that scale's prior."""
    rows = [row for row, each in enumerate(density.factors) if each.learns]
    sensors = [group.measurements[row].sensor for row in rows]
    cell_m = (
        min(stations.spread / 16, statistics.median(math.dist((line.x, line.y), fit) for line in lines) / 10)
        or 1.0
    )
    places = [
        (round((lines[row].x - stations.x) / cell_m), round((lines[row].y - stations.y) / cell_m))
        for row in rows
    ]
    settings = [config.sensor(sensor) for sensor in sensors]
    biases = np.radians([each.bias_std_deg or 0.0 for each in settings])
    if len(rows) < _MANY and len(set(places)) == len(rows) and not biases.any():
        return None, math.log(HAND_HELD)

    residuals = residuals_at(density, *fit)[rows]
    rounding = _rounding(np.array([group.bearings[row].bearing_deg for row in rows]))
    scatter = max(float(np.median(np.abs(residuals))) / _MEDIAN_MISS, rounding / 2)
    named = list(zip(sensors, places, strict=True))
    kept = min(sharing.kept_error(named, residuals), HAND_HELD)
    own = sharing.observed_effects(sensors, named, residuals, scatter, kept)
    own[[each.noise != "robust" for each in settings]] = 1.0  # The other kinds state independent errors.
    for same in rows_by(sensors) if biases.any() else ():
        share = biases[same] ** 2 / (biases[same] ** 2 + scatter**2)
        own[same] = np.maximum(own[same], 1 + (len(same) - 1) * share)

    repeats = len(rows) - float(np.sum(1 / own)) if len(rows) >= _MANY else 0.0
    # Two stations' scatter says little of the errors that they keep, so it moves the prior only half way.
    pull = repeats / (repeats + _MANY / 2) / (1 if len(set(places)) > 2 else 2)
    effects = np.ones(len(lines))
    effects[rows] = own
    return effects, math.log(
        math.hypot(HAND_HELD * (math.hypot(scatter, kept) / HAND_HELD) ** pull, biases.max())
    )


def _rounding(degrees: Array) -> float:
    """The step, in radians, to which these bearings were rounded."""
    steps = (
        step
        for step in (10, 5, 1, 0.1, 0.01, 0.001)
        if np.allclose(degrees / step, np.round(degrees / step), 0, 1e-6)
    )
    return math.radians(next(steps, 2e-4))


def _stated_prior(group: Group, config: Config, centre: Place | None, stations: Stations) -> Prior | None:
    if (prior := config.prior) is not None:
        x, y = prior.mean.x, prior.mean.y
        if centre is not None and group.reference is not None:
            x, y, _ = project(centre, unproject(group.reference, x, y)[0])
        return Prior(GAUSSIAN, x, y, max(prior.std.x, _LEAST_M), max(prior.std.y, _LEAST_M))
    if not (range_m := config.start.range_m):
        return None
    if range_m > _AMONG_SPREADS * stations.spread:
        return Prior(
            LOG_NORMAL, stations.x, stations.y, max(range_m, _LEAST_M), math.log(config.start.range_factor)
        )
    # A log-normal density peaks close to its centre, and would draw the mode there.
    return Prior(STUDENT, stations.x, stations.y, max(range_m, stations.spread), 0.0)


def _lone_prior(line: Detection, usual_range_m: float | None) -> Prior:
    """One place gives no scale, so the range is a guess."""
    range_m, factor = (usual_range_m, _HINT_FACTOR) if usual_range_m else (_LONE_RANGE_M, _LONE_FACTOR)
    if limit_m := line.noise.max_range_m:
        range_m = min(range_m, limit_m / 2) if usual_range_m else limit_m / 2
    return Prior(LOG_NORMAL, line.x, line.y, range_m, math.log(factor))
