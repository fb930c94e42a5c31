"""Work out a step's terms, in float64, from its lines and the cloud that the step before left."""

import math

from tracker.compiling.arrays import clear
from tracker.compiling.decorators import kernel, subroutine
from tracker.compiling.records import Record, Table, inline
from tracker.filters.model import Array
from tracker.models import initiation, look_ahead, regimes, regularise
from tracker.models.cloud import Cloud
from tracker.models.geodesy import Place, turned
from tracker.models.guided_proposal import fill_guide
from tracker.models.measurements import kinds
from tracker.models.measurements.kinds import Reading
from tracker.models.motion import VX, VY, Transition, X, Y, given_position, predict_cov
from tracker.models.step import CHOICE, JOLT, NORTH, Step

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
    cov: Array = inline(float, 4, 4)
    step_m: float  # The spread of one particle's random move.


@subroutine
def predict(cloud: Cloud, before: Step, step: Step, prediction: Prediction) -> None:
    gap_s, motion, mean = step.time - before.time, step.motion, cloud.mean
    if motion.learned:
        move = regimes.mean_transition(cloud.sample, motion.regimes, gap_s)
    else:
        move = motion.transition(gap_s)
    prediction.x, prediction.y = mean[X] + move.reach * mean[VX], mean[Y] + move.reach * mean[VY]
    prediction.transition = move
    prediction.step_m = given_position(move, cloud.velocity_variance)[0] * cloud.speed
    predict_cov(move, cloud.cov, cloud.speed, prediction.cov)


@kernel
def follow(prediction: Prediction, cloud: Cloud, before: Step, step: Step, regularises: bool) -> None:
    """The motion of the usual step, from a cloud to the next time. Its origin is the predicted position.

    A step whose `plane` is not that of the one before is centred there, and has its `turn` already.
    """
    move, moves = prediction.transition, step.moves
    spread, gain, step.velocity_variance = given_position(move, cloud.velocity_variance)
    step.transition, step.origin_x, step.origin_y = move, prediction.x, prediction.y
    shift_x, shift_y = before.origin_x - prediction.x, before.origin_y - prediction.y
    if not step.plane.equals(before.plane):
        step.origin_x = step.origin_y = 0.0
        shift_x, shift_y = turned(shift_x, shift_y, step.turn)
    clear(moves)
    moves.shift_x, moves.shift_y = shift_x, shift_y
    if step.motion.learned:  # Each particle has its own terms, and the shared ones only add its move.
        moves.spread, moves.decay, step.velocity_variance = 1.0, 1.0, 0.0
    else:
        moves.reach, moves.spread, moves.decay, moves.gain = move.reach, spread, move.decay, gain
        step.motion.fill_wander(step.time - before.time, moves.wander)
    step.step_m, step.spread_m = prediction.step_m, math.hypot(prediction.step_m, cloud.spread_m)
    variance = max(cloud.cov[VX, VX], cloud.cov[VY, VY])
    step.renewal = (gain * prediction.step_m) ** 2 / variance if variance > 0 else 0.0
    _plan_jitter(cloud, before, step, regularises)
    # Rows are handed out as they are first needed, so the next sensor's come after any of the height's.
    step.errors.first_row = step.motion.rows + before.height_rows
    step.errors.states.take(before.errors.states)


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
    jitter.rows, jitter.owed = cloud.rows, debt
    mean, tip = wedge_places(cloud, before)
    regularise.fit_plan(
        cloud.sample, mean, tip, cloud.spread_m, debt, jitter.wedge, jitter.effects[: cloud.rows]
    )
    keep_regimes(before, step)


@subroutine
def wedge_places(cloud: Cloud, step: Step) -> tuple[Place, Place]:
    """A cloud's mean and its wedge's tip, which is the latest sensor, as offsets like the particles'."""
    x, y, line = step.origin_x, step.origin_y, step.lines[-1]
    return (cloud.mean[X] - x, cloud.mean[Y] - y), (line.x - x, line.y - y)


@subroutine
def keep_regimes(before: Step, step: Step) -> None:
    """A regime is a choice, which no jitter's regression can move."""
    if before.motion.learned:
        clear(step.jitter.effects[VY + 1 : before.motion.rows])


@kernel
def add_measurements(readings: Table[Reading], step: Step, gap_s: float, first: bool, starts: bool) -> None:
    """Complete a step that has its motion. It `starts` if it is the `first`, and has no prior."""
    x, y, changes = step.origin_x, step.origin_y, step.changes
    kinds.forget(step.measured)
    step.errors.time = step.time
    for index in range(len(readings)):
        kinds.add_terms(step.measured, readings[index], step.lines[index], x, y, step.errors)
    fill_guide(step.lines, x, y, step.step_m, step.spread_m, step.guide)
    clear(changes)
    if step.motion.learned:
        regimes.fill_terms(step.motion.regimes, gap_s, first, starts, changes)
        changes.shift_x, changes.shift_y = step.moves.shift_x, step.moves.shift_y
        changes.sensor_x, changes.sensor_y = step.lines[0].x - x, step.lines[0].y - y
    step.state_dim, step.noise_dim = step.errors.end_row, noise_rows(step, first)
    step.height_rows, step.gives_range = 0, False
    clear(step.ahead)


@subroutine
def plan_look_ahead(cloud: Cloud, step: Step) -> None:
    """For a complete step that the bank will draw from this cloud."""
    is_shared = not (step.motion.learned or step.motion.manoeuvring or step.jitter.rows)
    cov = cloud.cov
    width_m = math.sqrt(max(cov[X, X] * cov[Y, Y] - cov[X, Y] ** 2, 0.0)) / (cloud.spread_m + 1e-30)
    if step.is_usual and is_shared and step.step_m > _PARTING_STEP * width_m:
        look_ahead.plan(cloud.sample, step.moves, step.measured.bearings, step.ahead)


@subroutine
def noise_rows(step: Step, first: bool) -> int:
    last_row = (
        CHOICE if step.guide.active else JOLT if step.moves.wander.active or step.motion.learned else NORTH
    )
    return initiation.NOISE_ROWS if first else last_row + 1 + regularise.NOISE_ROWS * (step.jitter.rows > 0)


def begin(
    step: Step, origin: Place, velocity_variance: float, step_m: float = 0.0, spread_m: float = 0.0
) -> None:
    """The motion of a first step, whose only move is a random one of the spread `step_m`."""
    clear(step.moves)
    clear(step.jitter)
    step.moves.spread, step.moves.decay, step.step_m, step.spread_m = step_m, 1.0, step_m, spread_m
    (step.origin_x, step.origin_y), step.velocity_variance = origin, velocity_variance
    step.transition, step.jitter_debt, step.renewal = Transition(), 0.0, 1.0
    step.errors.first_row, step.errors.states.count = step.motion.rows, 0
