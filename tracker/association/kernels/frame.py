"""One frame, or one lone bearing: weigh who it may belong to, update the targets, and begin new ones.

In a frame a target in sight is detected with the sensor's chance. A lone bearing is taken as given, and comes
from a target in sight or from clutter in proportion to their shares, so silence is no evidence. Both come to
the same form: a target's likelihood is `1 - seen + seen * sum(g * free / others)`, over the bearings.
"""

import math

import numpy as np

from tracker.association.kernels import sensors as learn
from tracker.association.kernels.birth import along_line
from tracker.association.kernels.kalman import correct, fit, gate_width, linearise, may_fit
from tracker.association.kernels.mixture import negligible, reduce, summarise
from tracker.association.kernels.records import (
    MOST_COMPONENTS,
    Detection,
    Pair,
    Scene,
    Sensor,
    Settings,
    Target,
    View,
    X,
    Y,
    Z,
)
from tracker.association.kernels.weights import match
from tracker.compiling.decorators import inlined, subroutine
from tracker.filters.model import Array
from tracker.kernels.maths import wrap

_BIRTHS = 0.01  # New targets for each frame. The chance that clutter is confirmed grows with it.
_TURNOVER = 0.5  # Where there are many targets many come and go, so each adds this share to the births.
# A crowd is already there when a sensor starts. Its undetected targets add to the births for some frames.
_UNDETECTED, _FRAMES_TO_DETECT = 0.07, 10.0
_LEAST_UNCLAIMED = 0.02  # A bearing that is more surely taken begins nothing.
_FORGOTTEN = 0.02  # Of the existence that an unclaimed bearing begins with.
# How long a target stays in a sensor's sight, or out of it. In a crowd, 4 frames let a spare target last on
# its neighbours' bearings for seconds. Lone bearings need many chances to show a silence at all.
_FRAMES_IN_SIGHT, _CHANCES_IN_SIGHT = 1.3, 20.0
# While the sensors' errors are unknown, new targets suppose each of these multiples of the guess in turn.
# None is larger: a target with errors of 9 degrees fits any broad hump of clutter, and would be confirmed.
_ERROR_SCALES = (1.0, 0.35, 0.12, 0.35)
_SPEED_SCALES = (2.0, 0.5, 0.1)  # Likewise for the motion. The two lengths share no factor.
_SHARERS = 4.0  # Lone bearings may be those of several targets, which makes the guessed speed too high.
_MOST_EXISTENCE = 1 - 1e-9
_PAIR = Pair.dtype


@subroutine
def weigh(
    scene: Scene, settings: Settings, sensor: Sensor, targets: Array, mixtures: Array, views: Array,
    bearings: Array, others: Array, forecasts: Array, least: float,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """The pairs with their chances, and for each target its reach and its chance of a bearing if in sight.

    `others` is the intensity of each bearing as a false alarm or a new target. Targets whose existence is
    below `least` are left out.
    """
    count, framed = scene.targets, learn.reports_frames(sensor)
    pairs, used, reach = np.empty(4 * count + 16, _PAIR), 0, np.zeros(count)
    detection = np.full(count, learn.detection_chance(sensor, settings))
    shares = learn.false_alarms(sensor, 1)
    for index in range(count):
        target, mixture = targets[index], mixtures[index]
        if target.existence < least:
            continue
        reach[index], middle, width = _linearise_all(target, mixture, bearings[0], forecasts)
        shares += target.existence * views[index].visible * reach[index]
        for j in range(len(bearings) if reach[index] > 0 else 0):
            bearing, likelihood = bearings[j], 0.0
            gate = width + gate_width(0.0, target.error_scale * bearing.sigma[0])
            if bearing.other_share or abs(wrap(bearing.angle - middle)) < gate:
                for k in range(target.components):
                    if may_fit(forecasts[k], bearing):
                        likelihood += mixture[k].weight * fit(forecasts[k], bearing)[0]
            if likelihood > 0:
                if used == len(pairs):
                    pairs = _doubled(pairs)
                pairs[used].target, pairs[used].bearing, pairs[used].likelihood = index, j, likelihood
                used += 1
    pairs = pairs[:used]
    for index in range(0 if framed else count):
        detection[index] = 1 / (1 + shares - targets[index].existence * views[index].visible * reach[index])
    for pair in pairs:
        index = pair.target
        expected = targets[index].existence * views[index].visible
        if framed:
            pair.odds = expected * detection[index] / (1 - expected * reach[index] * detection[index])
        else:
            pair.odds = expected
        pair.odds *= pair.likelihood / others[pair.bearing]
    match(pairs, count, len(bearings))
    return pairs, reach, detection


@inlined
def _doubled(pairs: Array) -> Array:
    more = np.empty(2 * len(pairs), _PAIR)
    for index in range(len(pairs)):
        more[index] = pairs[index]
    return more


@subroutine
def _linearise_all(
    target: Target, mixture: Array, bearing: Detection, forecasts: Array
) -> tuple[float, float, float]:
    """The share of the target in the sensor's range, and the middle and half width of its gate."""
    reach = width = 0.0
    for k in range(target.components):
        part, forecast = mixture[k], forecasts[k]
        linearise(forecast, part, part.state[X], part.state[Y], part.state[Z], bearing)
        forecast.error_scale = target.error_scale
        reach += part.weight * (forecast.range_m <= bearing.max_range_m)
        offset = abs(wrap(forecast.angles[0] - forecasts[0].angles[0]))
        width = max(width, offset + gate_width(forecast.cov[0, 0], 0.0))
    return reach, forecasts[0].angles[0], width


@subroutine
def intensities(
    scene: Scene, settings: Settings, sensor: Sensor, bearings: Array, parts: Array, forecasts: Array,
    crowding: float,
) -> tuple[Array, Array]:  # fmt: skip
    """Each bearing's intensity as clutter or a new target, and the second's share."""
    others, new = np.empty(len(bearings)), np.empty(len(bearings))
    births = _BIRTHS * (1 + _TURNOVER * scene.confirmed)
    births += _UNDETECTED * (crowding - 1) * math.exp(-sensor.times / _FRAMES_TO_DETECT)
    for j in range(len(bearings)):
        direction, level = learn.clutter_density(sensor, bearings[j])
        born = births * along_line(scene, settings, bearings[j], parts, forecasts, level)[1]
        others[j] = learn.false_alarms(sensor, len(bearings)) * direction * level + born
        new[j] = born / others[j]
    return others, new


@subroutine
def take_frame(
    scene: Scene, settings: Settings, sensor: Sensor, targets: Array, mixtures: Array, all_views: Array,
    bearings: Array, candidates: Array, forecasts: Array, crowding: float,
) -> None:  # fmt: skip
    views, framed = all_views[:, bearings[0].sensor], learn.reports_frames(sensor)
    others, new = intensities(scene, settings, sensor, bearings, candidates, forecasts, crowding)
    pairs, reach, detection = weigh(
        scene, settings, sensor, targets, mixtures, views, bearings, others, forecasts, 0.0
    )
    unclaimed, unnamed, in_sight, first = np.ones(len(bearings)), np.ones(len(bearings)), 0.0, 0
    for pair in pairs:
        unclaimed[pair.bearing] = max(unclaimed[pair.bearing] - pair.chance, 0.0)
        if targets[pair.target].confirmed:
            unnamed[pair.bearing] = max(unnamed[pair.bearing] - pair.chance, 0.0)
    for index in range(scene.targets):
        target, view, last = targets[index], views[index], first
        while last < len(pairs) and pairs[last].target == index:
            last += 1
        if reach[index] > 0:
            in_sight += target.existence * view.visible * reach[index]
            # For a lone bearing, the other sources' density is their intensity over their total share.
            gain = view.visible * (detection[index] if framed else 1 - detection[index])
            for pair in pairs[first:last]:
                pair.odds = gain * pair.free / others[pair.bearing]
            seen, own, mixture = view.visible * detection[index], pairs[first:last], mixtures[index]
            total, hit = _update(sensor, target, mixture, bearings, own, seen, candidates, forecasts)
            _note_frame(scene, sensor, target, view, total, hit, detection[index] * reach[index])
        first = last
    learn.note_frame(sensor, bearings, unclaimed, unnamed, in_sight)
    for j in range(len(bearings)):
        if unclaimed[j] > _LEAST_UNCLAIMED and new[j] > 0:
            _begin(scene, settings, targets, mixtures, all_views, bearings[j], candidates, forecasts)
            born = targets[scene.targets - 1]
            turn = int(sensor.times) + j + bearings[j].sensor
            if sensor.guessed and not scene.confirmed:
                born.error_scale = _ERROR_SCALES[turn % len(_ERROR_SCALES)]
            if settings.learns_motion and not scene.moving:
                born.speed_scale = _SPEED_SCALES[turn % len(_SPEED_SCALES)] / (1.0 if framed else _SHARERS)
            born.existence, born.floor = new[j] * unclaimed[j], _FORGOTTEN * min(new[j], _BIRTHS)


@inlined
def _update(
    sensor: Sensor, target: Target, mixture: Array, bearings: Array, pairs: Array, seen: float,
    candidates: Array, forecasts: Array,
) -> tuple[float, float]:  # fmt: skip
    """Returns the frame's likelihood if the target exists, and the part in which it has a bearing."""
    hit, count = 0.0, target.components
    for pair in pairs:
        hit += pair.odds * pair.likelihood
    reach = _linearise_all(target, mixture, bearings[0], forecasts)[0]
    total = 1 - seen * reach + hit
    least = negligible(target) * total
    for k in range(count):
        candidates[k] = mixture[k]
        candidates[k].weight *= 1 - seen * (forecasts[k].range_m <= bearings[0].max_range_m)
    for pair in pairs:
        bearing = bearings[pair.bearing]
        for k in range(target.components if pair.odds * pair.likelihood > least else 0):
            density, stretch = fit(forecasts[k], bearing) if may_fit(forecasts[k], bearing) else (0.0, 1.0)
            weight, place = mixture[k].weight * pair.odds * density, count
            if count == len(candidates) and weight > least:
                place = _lightest(candidates)
            if weight > least and (place == count or weight > candidates[place].weight):
                candidates[place] = mixture[k]
                candidates[place].weight, count = weight, max(count, place + 1)
                correct(candidates[place], forecasts[k], forecasts[MOST_COMPONENTS], bearing, stretch)
                if target.confirmed:
                    chance = target.existence * weight / total
                    learn.note_error(sensor, forecasts[k], bearing, stretch, chance)
    if count > target.components or reach < 0.999:
        reduce(target, mixture, candidates, count)
    return total, hit


@inlined
def _lightest(candidates: Array) -> int:
    lightest = 0
    for k in range(len(candidates)):
        if candidates[k].weight < candidates[lightest].weight:
            lightest = k
    return lightest


@inlined
def _note_frame(
    scene: Scene, sensor: Sensor, target: Target, view: View, total: float, hit: float, detection: float
) -> None:
    existence, visible = target.existence, min((view.visible * (1 - detection) + hit) / total, 1.0)
    target.existence = min(existence * total / (1 - existence + existence * total), _MOST_EXISTENCE)
    frames = 1.0 if learn.reports_frames(sensor) else detection
    if target.confirmed:
        learn.note_view(sensor, target, visible, hit / total, frames)
    if hit > total / 2:
        target.heard = scene.time
    if hit > total / 4:  # Of a line that two targets share, each has about half.
        view.heard = scene.time
    view.hits += hit / total - view.hits * frames / _CHANCES_IN_SIGHT
    stay = _FRAMES_IN_SIGHT if learn.reports_frames(sensor) else _CHANCES_IN_SIGHT
    view.visible = visible + (learn.usually_in_sight(sensor, target) - visible) * frames / stay


@inlined
def _begin(
    scene: Scene, settings: Settings, targets: Array, mixtures: Array, views: Array, bearing: Detection,
    candidates: Array, forecasts: Array,
) -> None:  # fmt: skip
    index = scene.targets
    target, scene.targets = targets[index], index + 1
    target.confirmed, target.turned_away, target.fresh = False, False, True
    target.error_scale = target.speed_scale = 1.0
    count = along_line(scene, settings, bearing, candidates, forecasts, 1.0)[0]
    reduce(target, mixtures[index], candidates, count)
    summarise(target, mixtures[index])
    target.serial = bearing.serial
    target.heard = target.mixed = target.independent = scene.time
    for view in views[index]:
        view.visible, view.hits, view.heard = math.nan, 0.0, -math.inf
    views[index, bearing.sensor].visible = views[index, bearing.sensor].hits = 1.0
