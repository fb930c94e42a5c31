"""How much each bearing counts when several share an error.

A thousand bearings from one mast repeat its bias and its multipath, so they are worth only a few. Each
bearing's likelihood is raised to the power 1 / d, where d is its design effect: the number of bearings that
tell as much as one independent bearing would. For Gaussian errors and a fixed station that is exact.
"""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from tracker.filters.model import Array
from tracker.formats.read.content_checks import rows_by
from tracker.models.noise import SensorNoise

# Shares of the error's variance that are taken as common to all bearings from one place, and to all from one
# sensor. The residuals can raise them, but cannot show them to be less.
_PLACE_SHARE, _SENSOR_SHARE = 0.3, 1 / 64
_LEAST_REPEATS = 3
_MEDIAN_VARIANCE = 3.45  # Of the median of n normal errors, in their median size squared over n.
# Three stations meet ten times better than they err once in twelve, and no bearing can tell when. More
# stations correct this guess themselves, since it only places a prior.
_DOUBT = 10.0
_LEAST_SERIES = 8  # Fewer residuals show no correlation.


def stated_effects(noises: Sequence[SensorNoise], times: Sequence[float] | None) -> list[float]:
    """The design effects of one sensor's bearings, from its stated bias and persistence."""
    neighbours = [0.0] * len(noises)
    if times is not None and noises[0].persistent:
        kept = [
            math.exp((times[at] - times[at + 1]) / noises[0].correlation_s) for at in range(len(times) - 1)
        ]
        before = after = 0.0
        for at in range(len(kept)):
            before, after = (before + 1) * kept[at], (after + 1) * kept[-1 - at]
            neighbours[at + 1] += before
            neighbours[-2 - at] += after
    return [
        1 + (near * noise.persistent**2 + (len(noises) - 1) * noise.bias**2) / noise.spread**2
        for noise, near in zip(noises, neighbours, strict=True)
    ]


def kept_error(stations: Sequence[Hashable], residuals: Array) -> float:
    """The likely scale of the errors that stations keep, from how their median bearings miss the fix.

    The fix absorbs two stations' worth of those errors, so a few stations agree better than they are.
    """
    misses = []
    for rows in rows_by(stations):
        if len(rows) >= _LEAST_REPEATS:
            middle = np.median(residuals[rows])
            chance = _MEDIAN_VARIANCE * np.median(np.abs(residuals[rows] - middle)) ** 2 / len(rows)
            misses.append(middle**2 - chance)
    if (spare := len(misses) - 2) < 1:
        return 0.0
    return math.sqrt(max(math.fsum(misses), 0.0) / spare) * _DOUBT


def observed_effects(
    sensors: Sequence[str], stations: Sequence[Hashable], residuals: Array, scatter: float, kept: float
) -> Array:
    """The design effects of bearings in time order, from where they were taken and how they miss the fix.

    `kept` is the scale of the error that each station keeps. Two stations always agree, so nothing can show
    that either's bearings are worth more than one.
    """
    places, effects = rows_by(stations), np.ones(len(sensors))
    series: list[Hashable] = list(sensors)
    for rows in rows_by(sensors):
        effects[rows] = 1 + (len(rows) - 1) * _SENSOR_SHARE
    for rows in places:
        if len(rows) > 1:
            share = max(_PLACE_SHARE, kept**2 / (kept**2 + scatter**2)) if len(places) > 2 else 1.0
            effects[rows] = np.maximum(effects[rows], 1 + (len(rows) - 1) * share)
        for row in rows if len(rows) >= _LEAST_SERIES else ():
            series[row] = stations[row]
    for rows in rows_by(series):
        if len(rows) >= _LEAST_SERIES:
            tamed = np.clip(residuals[rows], -3 * scatter, 3 * scatter)
            effects[rows] = np.maximum(effects[rows], _correlation_length(tamed))
    return effects


def _correlation_length(residuals: Array) -> float:
    """The sum of the autocorrelations out to the first that is not positive. A common offset counts."""
    spectrum = np.abs(np.fft.rfft(residuals, 2 * len(residuals))) ** 2
    sums = np.append(np.fft.irfft(spectrum)[: len(residuals)], 0.0)
    return float(1 + 2 * sums[1 : np.argmax(sums <= 0)].sum() / sums[0]) if sums[0] > 0 else 1.0
