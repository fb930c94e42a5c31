"""Work out a step's terms, in float64, from its detections and the cloud that the step before left."""

import math

from tracker.compiling.arrays import clear
from tracker.compiling.decorators import subroutine
from tracker.compiling.records import Record, Table, inline
from tracker.filters.model import Array
from tracker.models import initiation, kinds, likelihood, look_ahead, regularise
from tracker.models.cloud import Cloud
from tracker.models.geodesy import Place, turned, turned_cov
from tracker.models.geometry import line_of_position
from tracker.models.guided_proposal import fill_guide
from tracker.models.kinds import elevation
from tracker.models.kinds.shared import range_m
from tracker.models.measuring import Reading
from tracker.models.motion import height, regimes
from tracker.models.motion.transition import VX, VY, Transition, X, Y, given_position, predict_cov
from tracker.models.step import CHOICE, NORTH, REGIME, Step

# With several sensors, learned motion needs no jitter while half its families live. A jitter's regression on
# the sensors' errors is only linear, which moves the mean by an amount that the families cannot show.
_DIVERSE = 32
# Of a cloud's width. A smaller step leaves a parent's children alike, and more of those only hide a collapse.
_PARTING_STEP = 0.03


class Prediction(Record):
    """A cloud carried over a gap, before the new measurements. The position is in the cloud's plane."""

    transition: Transition
    x: float
    y: float
    z: float
    cov: Array = inline(float, 4, 4)
    step_m: float  # The spread of one particle's random move.
    position_cov: Array = inline(float, 3, 3)  # Of x, y and z, in the step's plane.
    height_variance: float  # Within a usual particle's own filter.


@subroutine
def predict(cloud: Cloud, before: Step, step: Step, prediction: Prediction) -> None:
    """On the ground."""
    gap_s, motion, mean = step.time - before.time, step.motion, cloud.mean
    if motion.has_regimes:
        move = regimes.mean_transition(cloud.sample, motion.regimes, gap_s)
    else:
        move = motion.transition(gap_s)
    clear(prediction)
    prediction.x, prediction.y = mean[X] + move.reach * mean[VX], mean[Y] + move.reach * mean[VY]
    prediction.transition, prediction.step_m = move, given_position(move, cloud.velocity_variance)[0]
    predict_cov(move, cloud.cov, True, prediction.cov)


@subroutine
def follow(prediction: Prediction, cloud: Cloud, before: Step, step: Step, regularises: bool) -> None:
    """The motion from a cloud to the next time. The step's origin is the predicted position.

    A step whose `plane` is not that of the one before is centred there, and has its `turn` already.
    """
    move, moves, cov, position = prediction.transition, step.moves, prediction.cov, prediction.position_cov
    spread, gain, step.velocity_variance = given_position(move, cloud.velocity_variance)
    step.transition, step.origin_x, step.origin_y = move, prediction.x, prediction.y
    shift_x, shift_y, xx, xy, yy = (
        before.origin_x - prediction.x,
        before.origin_y - prediction.y,
        cov[X, X],
        cov[X, Y],
        cov[Y, Y],
    )
    if not step.plane.equals(before.plane):
        step.origin_x = step.origin_y = 0.0
        (shift_x, shift_y), (xx, xy, yy) = (
            turned(shift_x, shift_y, step.turn),
            turned_cov(xx, xy, yy, step.turn),
        )
    position[X, X], position[X, Y], position[Y, X], position[Y, Y] = xx, xy, xy, yy
    moves.shift_x, moves.shift_y = shift_x, shift_y
    if step.motion.has_regimes:  # Each particle has its own terms, and the shared ones only add its move.
        moves.reach, moves.spread, moves.decay, moves.gain, step.velocity_variance = 0.0, 1.0, 1.0, 0.0, 0.0
    else:
        moves.reach, moves.spread, moves.decay, moves.gain = move.reach, spread, move.decay, gain
    step.step_m, step.spread_m = prediction.step_m, math.hypot(prediction.step_m, cloud.spread_m)
    variance = max(cloud.cov[VX, VX], cloud.cov[VY, VY])
    step.renewal = (gain * prediction.step_m) ** 2 / variance if variance > 0 else 0.0
    _plan_jitter(cloud, before, step, regularises)
    step.errors.end_row, step.height = before.state_dim, before.height
    step.errors.states.take(before.errors.states)


def begin(
    step: Step, origin: Place, velocity_variance: float, step_m: float = 0.0, spread_m: float = 0.0
) -> None:
    """The motion of a first step, whose only move is a random one of the spread `step_m`."""
    for each in (step.moves, step.jitter, step.height):
        clear(each)
    step.moves.spread, step.moves.decay, step.step_m, step.spread_m = step_m, 1.0, step_m, spread_m
    (step.origin_x, step.origin_y), step.velocity_variance = origin, velocity_variance
    step.transition, step.jitter_debt, step.renewal = Transition(), 0.0, 1.0
    step.errors.end_row, step.errors.states.count = step.motion.rows, 0


@subroutine
def _plan_jitter(cloud: Cloud, before: Step, step: Step, regularises: bool) -> None:
    jitter, step.jitter_debt = step.jitter, 0.0
    clear(jitter)
    crossed = step.motion.learned and not step.motion.regimes.alone
    if not regularises or (crossed and cloud.families > _DIVERSE and cloud.ess > cloud.mass / 8):
        return
    debt = regularise.accrue(before.jitter_debt, cloud.ess, cloud.mass, step.renewal)
    if debt < regularise.DUE:
        step.jitter_debt = debt
        return
    x, y, sensor, heights, wedge = (
        before.origin_x,
        before.origin_y,
        before.detections[-1],
        before.height,
        jitter.wedge,
    )
    jitter.rows, wedge.height_row = cloud.rows, 0 if heights.known else heights.row
    wedge.tip_z, mean = heights.sensor_z - heights.origin, (cloud.mean[X] - x, cloud.mean[Y] - y)
    tip, effects = (sensor.x - x, sensor.y - y), jitter.effects[: cloud.rows]
    mean, spread_m = regularise.choose_lobe(cloud.sample, mean, tip, cloud.spread_m, cloud.ess % 1, wedge)
    regularise.fit_plan(cloud.sample, mean, tip, spread_m, debt, wedge, effects)
    # No regression may move a regime, which is a choice, or push a height's variance below zero.
    clear(effects[VY + 1 : before.motion.rows])
    if heights.row:
        clear(effects[heights.row + height.ZZ : heights.row + height.ROWS])


@subroutine
def add_place_errors(step: Step) -> None:
    """Turn each sensor's error of place into one of its value, at the predicted position."""
    x, y = step.origin_x, step.origin_y
    for detection in step.detections:
        noise, place_m = detection.noise, detection.noise.place_m
        if place_m:
            line = line_of_position(detection, x, y, step.spread_m**2 + place_m**2, step.known)
            noise.white = math.hypot(noise.white, place_m / line.lever_m if line.variance < math.inf else 0.0)
            detection.sigma = noise.spread


@subroutine
def add_measurements(readings: Table[Reading], prediction: Prediction, step: Step) -> None:
    """The terms of the likelihood and of the guide, for a step that has its motion and its height."""
    x, y, within = step.origin_x, step.origin_y, prediction.height_variance
    step.measured.count, step.errors.time = 0, step.time
    for index in range(len(readings)):
        detection, terms, doubt = step.detections[index], step.measured.add(), 0.0
        clear(terms)
        terms.kind, terms.detection, terms.known = detection.kind, detection, step.known
        terms.origin_z, terms.height_row, own = step.height.origin, step.height.row, terms.detection
        own.x, own.y, own.z = own.x - x, own.y - y, own.z - terms.origin_z
        if kinds.USES_HEIGHT[terms.kind]:
            squared = range_m(detection, x, y) ** 2 + prediction.cov[X, X] + prediction.cov[Y, Y]
            terms.lever_m = elevation.on_ray(detection.value, 0.0, math.sqrt(squared))[1]
            if within == math.inf:
                terms.starts_height, terms.variance = True, detection.sigma**2
                within = (terms.lever_m * detection.sigma) ** 2
                continue
            doubt = min(within / terms.lever_m**2, elevation.WIDEST_DOUBT**2)
        likelihood.fill_density(readings[index].sensor.key, step.errors, doubt, terms)
        within *= terms.variance / terms.shared_variance if doubt else 1.0
    fill_guide(step.detections, x, y, step.step_m, step.spread_m, step.known, step.guide)


@subroutine
def complete(step: Step, gap_s: float, first: bool, starts: bool) -> None:
    """The regimes' terms, and the layout. A step `starts` if it is the `first`, and has no prior."""
    changes, sensor = step.changes, step.detections[0]
    clear(changes)
    clear(step.ahead)
    if step.motion.has_regimes:
        regimes.fill_terms(step.motion.regimes, gap_s, first, starts, changes)
        changes.shift_x, changes.shift_y = step.moves.shift_x, step.moves.shift_y
        changes.sensor_x, changes.sensor_y = sensor.x - step.origin_x, sensor.y - step.origin_y
    last_row = CHOICE if step.guide.active else REGIME if step.motion.has_regimes else NORTH
    step.state_dim = step.errors.end_row
    step.noise_dim = (
        initiation.NOISE_ROWS if first else last_row + 1 + regularise.NOISE_ROWS * (step.jitter.rows > 0)
    )


@subroutine
def plan_look_ahead(cloud: Cloud, step: Step) -> None:
    """For a complete step that the bank will draw from this cloud."""
    is_shared, cov = (
        not (step.motion.has_regimes or step.jitter.rows or step.turn or step.height.row),
        cloud.cov,
    )
    width_m = math.sqrt(max(cov[X, X] * cov[Y, Y] - cov[X, Y] ** 2, 0.0)) / (cloud.spread_m + 1e-30)
    if is_shared and step.step_m > _PARTING_STEP * width_m:
        look_ahead.plan(cloud.sample, step.moves, step.measured, step.ahead)
