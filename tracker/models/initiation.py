"""The first particles of a track: from a stated prior, or spread along its first bearing."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from tracker.compiling.decorators import kernel
from tracker.config.tracking import Prior, Start
from tracker.filters.model import Array
from tracker.models.geodesy import Place
from tracker.models.guided_proposal import crossing
from tracker.models.measurements.bearing import LineOfBearing
from tracker.models.motion import BASE, LEAST, LOG_SPEED, LOG_SPEED_LIMITS, VX, VY, MotionModel, X, Y

NOISE_ROWS = 9  # Four for a guided step of motion, four for the state, and one for the speed.
NEAREST_M, FARTHEST_M = 0.5, 500_000.0  # From across a table to the radio horizon of an aircraft.
HINT_FACTOR = 3.0  # A hint comes from one noisy crossing, or only from the sensors' distance apart.
# A first guess at speed over range, per second, and the spread of its logarithm: a target worth tracking
# changes its bearing within minutes.
_TURN_RATE, _TURN_RATE_SPREAD = 3e-3, 1.5
_STRAY = 0.05  # The share that starts in any direction, in case the first bearing is an outlier.


class Fan(msgspec.Struct, frozen=True):
    """A prior that is uniform in direction from a sensor, with the proposal that samples it.

    Log range is normal, or uniform if `flat`, about `log_range` with `log_spread` (the half width if flat).
    `focus` is the mean and spread of log range where other bearings of the same time cross the first.
    """

    line: LineOfBearing
    log_range: float
    log_spread: float
    flat: bool
    focus: tuple[float, float] | None


def crossing_range(lines: Sequence[LineOfBearing]) -> tuple[float, float] | None:
    """How far along the first line the others cross it, and the relative error of that, if they do."""
    line, lines = lines[0], [each for each in lines if not each.mirror]
    if line.mirror:
        return None
    baseline = max(line.range_m(other.x, other.y) for other in lines)
    if baseline == 0:
        return None
    x, y, xx, xy, yy, *_ = crossing(lines, line.x, line.y, 100 * baseline)
    sine, cosine = math.sin(line.angle), math.cos(line.angle)
    along = (x - line.x) * sine + (y - line.y) * cosine
    across_information = xx * cosine * cosine - 2 * xy * sine * cosine + yy * sine * sine
    error = math.sqrt(across_information / max(xx * yy - xy * xy, 1e-300))
    return (along, error / along) if error < along / 2 else None


def make_fan(lines: Sequence[LineOfBearing], settings: Start, hint_m: float | None) -> Fan:
    """`hint_m` is a likely range when the config has none. With neither, all scales are alike."""
    crossed = crossing_range(lines)
    focus = (math.log(crossed[0]), 2 * crossed[1]) if crossed else None
    if settings.range_m:
        prior = math.log(max(settings.range_m, LEAST)), math.log(settings.range_factor), False
    elif typical_m := crossed[0] if crossed else hint_m:
        prior = math.log(typical_m), math.log(HINT_FACTOR), False
    else:
        farthest = math.log(max(lines[0].noise.max_range_m or FARTHEST_M, LEAST))
        nearest = min(math.log(NEAREST_M), farthest - 3)
        prior = (farthest + nearest) / 2, (farthest - nearest) / 2, True
    return Fan(lines[0].copy(), *prior, focus)


def spread_along(fan: Fan, origin: Place, motion: MotionModel, noise: Array, states: Array) -> Array:
    """Fill the states. Returns the log of the prior's density over the proposal's."""
    turns, ranges, turn_choices, range_choices, speeds = noise[:5].astype(np.float64)
    width, behind, choices = (
        min(1.3 * fan.line.noise.spread, 1.0),
        fan.line.noise.front_back,
        ndtr(turn_choices),
    )
    # Four in five lie a little wider than the noise. The rest are strays, or thrice as wide for its tails.
    turns = np.where(
        choices < _STRAY, 2 * np.pi * ndtr(turns), turns * np.where(choices < 0.2, 3 * width, width)
    )
    turns += np.pi * (choices > 1 - (1 - 0.2) * behind)
    if mirror := fan.line.mirror:  # The last row of noise is otherwise a prior's.
        turns += mirror * (noise[-1] > 0)
    density = np.full_like(turns, _STRAY / (2 * np.pi))
    for side, share in [(0.0, 0.5), (mirror, 0.5)] if mirror else [(0.0, 1.0)]:
        density += share * (0.2 - _STRAY) * _wrapped_normal(turns - side, 3 * width)
        density += share * 0.8 * (1 - behind) * _wrapped_normal(turns - side, width)
        if behind:
            density += share * 0.8 * behind * _wrapped_normal(turns - side - np.pi, width)
    log_ratios = -np.log(2 * np.pi * density)

    log_ranges = fan.log_range + fan.log_spread * (2 * ndtr(ranges) - 1 if fan.flat else ranges)
    if fan.focus:
        centre, spread = fan.focus
        log_ranges = np.where(ndtr(range_choices) < 0.8, centre + spread * ranges, log_ranges)
        log_focused = math.log(0.8 * fan.log_spread / spread) - 0.5 * ((log_ranges - centre) / spread) ** 2
        log_focused += 0.5 * ((log_ranges - fan.log_range) / fan.log_spread) ** 2
        log_ratios -= np.logaddexp(math.log(0.2), log_focused)

    distances = np.exp(np.minimum(log_ranges, 25.0))
    states[X] = fan.line.x - origin[0] + distances * np.sin(fan.line.angle + turns)
    states[Y] = fan.line.y - origin[1] + distances * np.cos(fan.line.angle + turns)
    _start_speeds(motion, log_ranges + math.log(_TURN_RATE), speeds, states)
    return log_ratios


@kernel
def ndtr(values: Array) -> Array:
    """The standard normal distribution function. SciPy's would add a quarter of a second to every start."""
    shares = np.empty(len(values))
    for i in range(len(values)):
        shares[i] = 0.5 * math.erfc(-values[i] * math.sqrt(0.5))
    return shares


def _wrapped_normal(angles: Array, sigma: float) -> Array:
    angles = (angles + np.pi) % (2 * np.pi) - np.pi
    turns = range(-2, 3) if sigma > 0.5 else (0,)
    terms = [np.exp(-0.5 * ((angles + 2 * np.pi * turn) / sigma) ** 2) for turn in turns]
    return np.sum(terms, axis=0) / (sigma * math.sqrt(2 * math.pi))


def shared_spreads(prior: Prior, motion: MotionModel) -> tuple[float, float]:
    """The parts of the prior's position and velocity spread that both axes share.

    The first is drawn like a step of motion, so it can be guided. The second is integrated out.
    """
    std, is_shared = prior.std, not (motion.still or motion.manoeuvring or motion.learned)
    return min(std.x, std.y), min(std.vx, std.vy) if is_shared else 0.0


def spread_about(prior: Prior, motion: MotionModel, noise: Array, states: Array) -> None:
    """Fill the states with the prior, less its shared spreads."""
    std, (position, velocity) = prior.std, shared_spreads(prior, motion)
    xs, ys, vxs, vys, speeds = noise[4:]
    states[X] = math.sqrt(std.x**2 - position**2) * xs
    states[Y] = math.sqrt(std.y**2 - position**2) * ys
    if not motion.still:
        states[VX] = prior.mean.vx + math.sqrt(std.vx**2 - velocity**2) * vxs
        states[VY] = prior.mean.vy + math.sqrt(std.vy**2 - velocity**2) * vys
    likely_speed = math.hypot(prior.mean.vx, prior.mean.vy, std.vx, std.vy, 1e-3) / 2
    _start_speeds(motion, math.log(likely_speed), speeds, states)


def _start_speeds(motion: MotionModel, guess: Array | float, noise: Array, states: Array) -> None:
    if not motion.manoeuvring:
        return
    if motion.learns_speed:
        states[BASE] = states[LOG_SPEED] = np.clip(guess + _TURN_RATE_SPREAD * noise, *LOG_SPEED_LIMITS)
    else:
        states[BASE], states[LOG_SPEED] = motion.log_speed, motion.log_speed + motion.agility * noise
