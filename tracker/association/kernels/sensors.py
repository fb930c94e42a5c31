"""What is learned of each sensor: its false alarms, what it can see, how often it detects, and its errors."""

import math

from tracker.association.kernels.kalman import Forecast, residuals
from tracker.association.kernels.records import (
    COARSE_BINS,
    ELEVATION_BINS,
    FINE_BINS,
    IN_FRAMES,
    Detection,
    Sensor,
    Settings,
    Target,
    X,
    Y,
)
from tracker.compiling.decorators import inlined, subroutine
from tracker.filters.model import Array
from tracker.models.kinds.bearing import predict

_MEMORY = 300.0  # Frames, or lone bearings, over which a running sum fades.
_FINE_FROM = 200.0  # With this many false alarms, their fine histogram has half the weight that it ever will.
_FINE_SHARE = 0.7  # The coarse one keeps the rest, so that no direction is ever thought free of clutter.
# The next three pairs are a first guess, and how many cases it counts for.
_DETECTION, _DETECTIONS = 0.8, 20.0
_IN_SIGHT, _SIGHTINGS = 0.8, 30.0
_CLUTTER_SHARE, _LONE_BEARINGS = 2.0, 1.0
_QUIET = 0.25  # A direction with this share of the mean count of bearings is half as likely to be in sight.
_SURPRISE = 0.02  # No direction is ever surely seen, or surely hidden.
# Targets not yet found count as clutter, and with no target to compare it with its share would grow without
# end. Too large a share dulls the evidence for a new target, so the limit rises only as targets are found.
_MOST_CLUTTER_SHARE, _MORE_WHEN_COMPARED = 8.0, 1.0
_MOST_DETECTION = 0.97  # A frame with no bearings is never seen, so the count runs high.
_LEAST_STEP = 0.01  # In the logarithm of an error's scale, for one bearing.
_BIAS_MEMORY = 1000.0  # Bearings. With 200 the bias followed the errors of whoever stood still.
# An error that persists hides in the targets' positions, so residuals show about this share of the variance.
_SHOWN = 0.9
# How many bearings the first scale counts for, and the limits of the logarithm of its variance. A guess of 3
# degrees may become 0.05 to 20. A stated scale may treble, but never shrinks: a target would split in two.
_GUESSED, _STATED = (4.0, -8.2, 3.8), (50.0, 0.0, 2.2)
_KNOWN_AFTER = 30.0


@inlined
def reports_frames(sensor: Sensor) -> bool:
    return sensor.several > IN_FRAMES


@inlined
def meet(sensor: Sensor, sensors: Array, learns: bool) -> None:
    """A new sensor whose errors are not stated is taken to be like the others of which that is true."""
    count = 0
    for other in sensors:
        if learns and other.times and other.learns:
            count += 1
            for which in range(2):
                sensor.log_scale[which] += (other.log_scale[which] - sensor.log_scale[which]) / count
    sensor.learns = sensor.guessed = learns


@inlined
def detection_chance(sensor: Sensor, settings: Settings) -> float:
    learned = (sensor.detected + _DETECTION * _DETECTIONS) / (sensor.looked_for + _DETECTIONS)
    return settings.detection or min(learned, _MOST_DETECTION)


@inlined
def false_alarms(sensor: Sensor, bearings: int) -> float:
    """In a frame, how many to expect. For a lone bearing, how many come for each bearing of one target."""
    if reports_frames(sensor):
        return (sensor.unclaimed + bearings) / (sensor.frames + 1)
    share = (sensor.unclaimed + _CLUTTER_SHARE * _LONE_BEARINGS) / (sensor.claimed_each + _LONE_BEARINGS)
    return min(share, _MOST_CLUTTER_SHARE + _MORE_WHEN_COMPARED * sensor.claimed_each)


@inlined
def _bins(turns: float, count: int) -> tuple[int, int, float]:
    """The two bins around a point of a circle, and the share of the second."""
    place = (turns - math.floor(turns)) * count
    return int(place) % count, (int(place) + 1) % count, place - int(place)


@subroutine
def _read(histogram: Array, turns: float) -> float:
    first, second, share = _bins(turns, len(histogram))
    return (1 - share) * histogram[first] + share * histogram[second]


@subroutine
def _add(histogram: Array, turns: float, weight: float) -> None:
    first, second, share = _bins(turns, len(histogram))
    histogram[first] += (1 - share) * weight
    histogram[second] += share * weight


@subroutine
def _fade(histogram: Array, kept: float) -> float:
    """Returns what is left."""
    total = 0.0
    for index in range(len(histogram)):
        histogram[index] *= kept
        total += histogram[index]
    return total


@subroutine
def clutter_density(sensor: Sensor, bearing: Detection) -> tuple[float, float]:
    """Of a false alarm's direction, and of its elevation. The bearing itself counts as one, to be safe."""
    total, turns = sensor.unclaimed, bearing.angle / math.tau
    coarse = (_read(sensor.coarse, turns) + 1) * COARSE_BINS / (_fade(sensor.coarse, 1.0) + COARSE_BINS / 2)
    fine = _read(sensor.fine, turns) * FINE_BINS / (total + 1e-9)
    share = _FINE_SHARE * total / (total + _FINE_FROM)
    density = ((1 - share) * coarse + share * fine) / math.tau
    if math.isnan(bearing.elevation):
        return density, 1.0
    count = _read(sensor.elevations, bearing.elevation / math.pi) + 1
    return density, count * ELEVATION_BINS / ((_fade(sensor.elevations, 1.0) + ELEVATION_BINS / 2) * math.pi)


@subroutine
def note_frame(sensor: Sensor, bearings: Array, unclaimed: Array, unnamed: Array, in_sight: float) -> None:
    """`unnamed` includes what tentative targets claim, or a vague one could stand for a hump of clutter."""
    kept = 1 - 1 / _MEMORY
    for histogram in (sensor.coarse[:], sensor.fine[:], sensor.elevations[:]):
        _fade(histogram, kept)
    sensor.frames = kept * sensor.frames + 1
    sensor.reports = _fade(sensor.reported, kept) + len(bearings)
    sensor.unclaimed *= kept
    sensor.claimed_each *= kept
    for index in range(len(bearings)):
        bearing, weight = bearings[index], unclaimed[index]
        sensor.unclaimed += weight
        sensor.claimed_each += (1 - weight) / max(in_sight, 1.0)
        _add(sensor.reported, bearing.angle / math.tau, 1.0)
        _add(sensor.coarse, bearing.angle / math.tau, unnamed[index])
        _add(sensor.fine, bearing.angle / math.tau, weight)
        if not math.isnan(bearing.elevation):
            _add(sensor.elevations, bearing.elevation / math.pi, weight)


@inlined
def _turns_to(sensor: Sensor, target: Target) -> float:
    return predict(sensor, target.state[X], target.state[Y], 0.0)[0] / math.tau


@subroutine
def usually_in_sight(sensor: Sensor, target: Target) -> float:
    """The share of targets in this one's direction that the sensor has been able to see.

    Until it has had some there, the guess is lower where its frames have held little. Or their misses would
    keep any target there from being confirmed.
    """
    turns = _turns_to(sensor, target)
    near = _read(sensor.reported, turns) + 1
    quiet = _QUIET * sensor.reports / COARSE_BINS if reports_frames(sensor) else 0.0
    guess = _IN_SIGHT * near / (near + quiet)
    seen, cases = _read(sensor.in_sight, turns), _read(sensor.in_range, turns)
    return min(max((seen + guess * _SIGHTINGS) / (cases + _SIGHTINGS), _SURPRISE), 1 - _SURPRISE)


@inlined
def note_view(sensor: Sensor, target: Target, visible: float, detected: float, frames: float) -> None:
    """One chance to detect a confirmed target, which counts as so many frames."""
    kept, turns = 1 - frames / (3 * _MEMORY), _turns_to(sensor, target)
    sensor.detected = kept * sensor.detected + detected
    sensor.looked_for = kept * sensor.looked_for + frames * visible
    _fade(sensor.in_sight, kept)
    _fade(sensor.in_range, kept)
    _add(sensor.in_sight, turns, frames * visible)
    _add(sensor.in_range, turns, frames)


@subroutine
def note_error(sensor: Sensor, forecast: Forecast, bearing: Detection, stretch: float, weight: float) -> None:
    """Climb the likelihood of one bearing, in the scale of its sensor's errors and in their bias."""
    if sensor.learns and not bearing.learns:  # It states its own error, and says nothing of the others'.
        return
    across, up, _ = residuals(forecast, bearing)
    for which in range(1 if math.isnan(bearing.elevation) else 2):
        residual, own = up if which else across, stretch * bearing.sigma[which] ** 2
        variance = max(forecast.cov[which, which], 0.0) + own
        gain = weight * own / variance
        sensor.scale_count[which] += gain * own / variance
        first_count, least, most = _GUESSED if bearing.learns else _STATED
        step = max(1 / (sensor.scale_count[which] + first_count), _LEAST_STEP)
        log_scale = sensor.log_scale[which] + step * gain * (min(residual**2 / variance, 9.0) - _SHOWN)
        sensor.log_scale[which] = min(max(log_scale, least), most)
        sensor.guessed = bearing.learns and sensor.scale_count[0] < _KNOWN_AFTER
        if bearing.other_share == 0 and bearing.bias_std[which] > 0 and not sensor.guessed:
            bias_std = min(bearing.bias_std[which], bearing.sigma[which] if bearing.learns else math.inf)
            prior, fading = 1 / bias_std**2, weight / _BIAS_MEMORY
            sensor.bias_information[which] += weight / variance - fading * sensor.bias_information[which]
            pull = weight * residual / variance - fading * prior * sensor.bias[which]
            sensor.bias[which] += pull / (prior + sensor.bias_information[which])
