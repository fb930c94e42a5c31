"""Learn the error that persists, from how far three or more sensors' lines miss a common point.

A sensor's own bearings cannot show such an error, since each predicts the next well while all are wrong.
Misclosures count as new evidence only as fast as the target moves on, so a still target gives one for good.
"""

import math

from tracker.compiling.decorators import inlined
from tracker.filters.model import Array
from tracker.learning.state import LOG_ERRORS, Scene, SensorState

_WHITE_PER_PERSISTENT = 3.0
"""The most that a smoothed angle's white error is taken to be, in persistent errors. Where bearings are too
sparse to follow, the target's motion passes for white error, and lines that close well then say otherwise."""

_REMEMBERED_MISCLOSURES = 30.0  # Independent ones. They fix the error to a tenth, and still let it change.
_DOF = 12.0  # Of a miss. The angles are already cleared of outliers, so the tails are light.
_OWN_SAY = 4.0  # A sensor differs from the others only as its own evidence outweighs this many misses.
_LOG_DEGREE = math.log(math.radians(1.0))


@inlined
def variance_share(sensor: SensorState) -> float:
    """Its persistent variance over the common one. With three sensors all miss alike, so it stays 1."""
    return max((sensor.missed + _OWN_SAY) / (sensor.expected + _OWN_SAY), 0.2)


@inlined
def note_misses(scene: Scene, sensors: Array, lines: Array) -> None:
    """Add one crossing's misses to the log likelihood of each size of error."""
    spare = -2.0
    for line in lines:
        spare += line.weight > 0
    new, scene.unchecked = min(scene.unchecked, 1.0), 0.0
    kept = math.exp(-new / _REMEMBERED_MISCLOSURES)
    scene.checks += new * scene.checks_now
    scene.checks_now = max(scene.checks_now * (1 - new), spare)
    scene.misclosures = scene.misclosures * (1 - new) + 1
    gain = 1 / min(
        scene.misclosures, 2.0 * len(lines)
    )  # The present is the mean of about two rounds of bearings.
    for size in range(len(LOG_ERRORS)):
        persistent, now = math.exp(2 * LOG_ERRORS[size]), 0.0
        for line in lines:
            if line.redundancy > 1e-3:
                variance = persistent * variance_share(sensors[line.sensor]) + line.staleness
                variance += min(line.noise, _WHITE_PER_PERSISTENT**2 * persistent)
                stretch = 1 + line.miss**2 / (line.redundancy * variance * _DOF)
                now -= line.redundancy * (0.5 * math.log(variance) + (_DOF / 2 + 1) * math.log(stretch))
        scene.log_likelihood[size] = kept * scene.log_likelihood[size] + new * scene.log_likelihood_now[size]
        scene.log_likelihood_now[size] += gain * (now - scene.log_likelihood_now[size])

    for line in lines:
        if line.redundancy > 1e-3:
            sensor = sensors[line.sensor]
            own = scene.persistent**2 * variance_share(sensor)
            total = own + line.noise + line.staleness
            evidence = new * line.redundancy * (own / total) ** 2
            ratio = 1 + (min(line.miss**2 / line.redundancy, 9 * total) - total) / own
            shown = variance_share(sensor) * min(max(ratio, -2.0), 20.0)
            sensor.missed = kept * sensor.missed + evidence * shown
            sensor.expected = kept * sensor.expected + evidence


@inlined
def persistent_error(scene: Scene) -> float:
    """The posterior mean of the sensors' common persistent error.

    The prior centres on the geometric mean of the white error and 2 degrees, within a factor of 4. Sensors
    that smooth their output have far more error than their white part shows, and noisy ones little more.
    """
    centre = max(math.log(1.5) + (scene.log_white + _LOG_DEGREE) / 2, scene.log_white + math.log(0.7))
    if not scene.misclosures:
        return math.exp(centre)
    top = -math.inf
    for size in range(len(LOG_ERRORS)):
        top = max(top, scene.log_likelihood[size] + scene.log_likelihood_now[size])
    total = first = second = 0.0
    for size in range(len(LOG_ERRORS)):
        log_error = LOG_ERRORS[size]
        log_prior = -4.5 * math.log(1 + ((log_error - centre) / 1.4) ** 2 / 8)
        weight = math.exp(scene.log_likelihood[size] + scene.log_likelihood_now[size] - top + log_prior)
        total, first, second = total + weight, first + weight * log_error, second + weight * log_error**2
    return math.exp(first / total + 0.5 * (second / total - (first / total) ** 2))
