"""A range along the ground, in metres, whose error is about a metre."""

import math

import numpy as np

from tracker.compiling.decorators import inlined
from tracker.models.kinds.shared import RESIDUAL, range_m
from tracker.models.motion.transition import LEAST, X, Y
from tracker.models.range_prior import ndtr

PERIOD, SPAN, FROM_NORTH, USES_HEIGHT = 0.0, 1e4, False, False
SIGMA_M = 1.0


def read(message, settings, station):
    value = getattr(message, "distance_m", None)
    return None if value is None else (value, SIGMA_M, False, 0.0, 0.0)


def stated_errors(settings):
    return SIGMA_M, None


@inlined
def predict(sensor, x, y, z):
    distance = range_m(sensor, x, y) + LEAST
    return distance, (x - sensor.x) / distance, (y - sensor.y) / distance, 0.0


@inlined
def nearest(detection, x, y, doubt, known):
    angle = math.atan2(x - detection.x, y - detection.y)
    return detection.x + detection.value * math.sin(angle), detection.y + detection.value * math.cos(angle)


@inlined
def fill_residuals(terms, states, scratch):
    sensor, xs, ys, residuals = terms.detection, states[X], states[Y], scratch[RESIDUAL]
    x, y, value = np.float32(sensor.x), np.float32(sensor.y), np.float32(sensor.value)
    for i in range(len(residuals)):
        residuals[i] = value - np.sqrt((xs[i] - x) * (xs[i] - x) + (ys[i] - y) * (ys[i] - y))


def start(detection, prior, noise):
    """On a ring twice as wide as the noise, under a prior that is uniform in direction and in range."""
    width, angles = 2 * detection.sigma, math.tau * ndtr(noise[0])
    ranges, log_ratios = detection.value + width * noise[1], noise[1] ** 2 / 2
    return ranges * np.sin(angles), ranges * np.cos(angles), log_ratios + math.log(2.5 * width / SPAN)
