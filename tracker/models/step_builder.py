"""Work out a step's terms, in float64, from its inputs and the cloud that the step before left."""

import math
from typing import Any

import msgspec

from tracker.config.tracking import Prior, Start
from tracker.filters.model import Array
from tracker.kernels.records import packed
from tracker.models import height_builder, initiation, regimes, regularise
from tracker.models.climbing import ROWS, ZZ
from tracker.models.cloud import Cloud
from tracker.models.geodesy import RECENTRE_M, Place, turned, unproject
from tracker.models.guided_proposal import guide_terms
from tracker.models.height import jitter
from tracker.models.inputs import StepInputs
from tracker.models.measurements import kinds
from tracker.models.measurements.noise import ErrorFilters, ErrorState
from tracker.models.motion import MOTION_TERMS, VX, VY, MotionTerms, Transition, X, Y, predicted_cov
from tracker.models.step import CHOICE, JOLT, NORTH, Step, StepTerms, turn_states

# With several sensors, learned motion needs no jitter while half its families live. A jitter's regression on
# the sensors' errors is only linear, which moves the mean by an amount that the families cannot show.
_DIVERSE = 32


class Prediction(msgspec.Struct, frozen=True, gc=False):
    """A cloud carried over a gap, before the new measurements. `position` is in the cloud's plane."""

    cloud: Cloud
    transition: Transition
    position: Place
    cov: Array
    step_m: float  # The spread of one particle's random move.


def predict(cloud: Cloud, inputs: StepInputs) -> Prediction:
    gap_s, motion, mean = inputs.time - cloud.step.time, inputs.motion, cloud.mean
    transition = (
        regimes.mean_transition(cloud.sample, motion.regimes, gap_s)
        if motion.regimes
        else motion.transition(gap_s)
    )
    position = mean[X] + transition.reach * mean[VX], mean[Y] + transition.reach * mean[VY]
    spread, _, _ = transition.given_position(cloud.velocity_variance)
    cov = predicted_cov(transition, cloud.cov, cloud.speed)
    return Prediction(cloud, transition, position, cov, spread * cloud.speed)


def following(prediction: Prediction, inputs: StepInputs, regularises: bool) -> Step:
    """The usual step, from a cloud to the next time. Its origin is the predicted position."""
    cloud, transition, origin, before = (
        prediction.cloud,
        prediction.transition,
        prediction.position,
        prediction.cloud.step,
    )
    spread, gain, velocity_variance = transition.given_position(cloud.velocity_variance)
    centre, turn, shift = before.centre, 0.0, (before.origin[0] - origin[0], before.origin[1] - origin[1])
    if centre is not None and math.hypot(*origin) > RECENTRE_M:
        centre, turn = unproject(centre, *origin)
        origin, shift = (0.0, 0.0), turned(*shift, turn)

    variance = max(cloud.cov.item(VX, VX), cloud.cov.item(VY, VY))
    renewal = (gain * prediction.step_m) ** 2 / variance if variance > 0 else 0.0
    summary, debt = cloud.summary, 0.0
    crossed = inputs.motion.regimes and not inputs.motion.regimes.alone
    diverse = crossed and summary.families > _DIVERSE and summary.ess > cloud.mass / 8
    if regularises and not diverse:
        debt = regularise.accrue(before.jitter_debt, summary.ess, cloud.mass, renewal)
    plan, debt = (
        (_jitter_plan(cloud, debt, turn), 0.0) if debt >= regularise.DUE else (regularise.NO_PLAN, debt)
    )

    gap_s = inputs.time - before.time
    motion = MotionTerms(
        transition.reach, spread, transition.decay, gain, *shift, inputs.motion.wander(gap_s)
    )
    if inputs.motion.regimes:  # Each particle has its own terms, and the shared ones only add its move.
        motion, velocity_variance = MotionTerms(0.0, 1.0, 1.0, 0.0, *shift), 0.0
    parent = None
    if before.height or inputs.sights:
        jitters = jitter.NO_JITTER
        if len(plan[0]) and before.height and not before.height.known:
            jitters = jitter.take_terms(plan, before.height.row, before.height.tip_z, shift)
        parent = height_builder.Parent(cloud, transition, prediction.cov, jitters)
    reach = prediction.step_m, math.hypot(prediction.step_m, cloud.spread_m)
    return _assemble(
        inputs, centre, origin, motion, reach, dict(before.errors), plan, gap_s, parent,
        transition=transition, velocity_variance=velocity_variance, jitter_debt=debt, turn=turn,
        renewal=renewal,
    )  # fmt: skip


def from_prior(prior: Prior, inputs: StepInputs, reference: Place | None) -> Step:
    """The first step under a stated prior, whose x and y count from `reference` if there is one."""
    centre, origin = None, (prior.mean.x, prior.mean.y)
    if reference is not None:
        centre, origin = unproject(reference, *origin)[0], (0.0, 0.0)
    position, velocity = initiation.shared_spreads(prior, inputs.motion)
    motion, reach = MotionTerms(spread=position), (position, max(prior.std.x, prior.std.y))
    return _assemble(inputs, centre, origin, motion, reach, None, velocity_variance=velocity**2, prior=prior)


def from_bearings(settings: Start, inputs: StepInputs, hint_m: float | None) -> Step:
    """A first step spread along the first bearing. `hint_m` is a likely range from its sensor."""
    centre = inputs.measurements[0].own_centre
    fan = _fan(settings, inputs, centre, hint_m)
    line, typical_m = fan.line, 0.0 if fan.flat else math.exp(fan.focus[0] if fan.focus else fan.log_range)
    origin = line.x + typical_m * math.sin(line.angle), line.y + typical_m * math.cos(line.angle)
    if centre is not None:
        centre, origin = unproject(centre, *origin)[0], (0.0, 0.0)
        fan = _fan(settings, inputs, centre, hint_m)
    variance = inputs.motion.speed**2
    return _assemble(
        inputs, centre, origin, MotionTerms(), (0.0, 0.0), None, velocity_variance=variance, fan=fan
    )


def _fan(settings: Start, inputs: StepInputs, centre: Place | None, hint_m: float | None) -> initiation.Fan:
    lines, hint_m = inputs.lines(centre), height_builder.likely_range_m(inputs) or hint_m
    return initiation.make_fan(lines + height_builder.range_lines(inputs, lines), settings, hint_m)


def _assemble(
    inputs: StepInputs, centre: Place | None, origin: Place, motion: MotionTerms, reach: tuple[float, float],
    errors: dict[str, ErrorState] | None, plan: tuple[Array, Array] = regularise.NO_PLAN,
    gap_s: float | None = None, parent: height_builder.Parent | None = None, **fields: Any,
) -> Step:  # fmt: skip
    """Add the measurements to a step's motion. `errors` are the sensors' states so far, or None at a start.

    `reach` is the spread in metres of one particle's random move, and of the whole prediction.
    """
    # Rows are handed out as they are first needed, so the next sensor's come after any of the height's.
    before = parent.cloud.step.height if parent else None
    first_row = inputs.motion.rows + (before.rows if before else 0)
    lines, filters = inputs.lines(centre), ErrorFilters(errors or {}, first_row, inputs.time)
    measured, guide = (
        kinds.terms_of(inputs.measurements, lines, origin, filters),
        guide_terms(
            lines + height_builder.range_lines(inputs, lines) if inputs.sights else lines, origin, *reach
        ),
    )
    height, state_dim = None, filters.end_row
    if before or inputs.sights:
        height = height_builder.height_step(inputs, lines, origin, state_dim, parent)
        state_dim += height.rows - (before.rows if before else 0)
    changes = regimes.NO_REGIMES
    if scene := inputs.motion.regimes:
        shift, sensor = (motion.shift_x, motion.shift_y), (lines[0].x - origin[0], lines[0].y - origin[1])
        changes = packed(
            [regimes.terms_of(scene, gap_s, shift, sensor, "fan" in fields)], regimes.REGIME_TERMS
        )
    terms = StepTerms(packed([motion], MOTION_TERMS), measured, guide, *plan, changes)
    last_row = CHOICE if len(guide) else JOLT if motion.wander.active or scene else NORTH
    noise_dim = last_row + 1 + regularise.NOISE_ROWS * len(terms.wedge)
    return Step(
        time=inputs.time, centre=centre, origin=origin, lines=lines, motion=inputs.motion, terms=terms,
        errors=filters.states, state_dim=state_dim, height=height,
        noise_dim=initiation.NOISE_ROWS if errors is None else noise_dim, **fields,
    )  # fmt: skip


def _jitter_plan(cloud: Cloud, debt: float, turn: float) -> tuple[Array, Array]:
    """The wedge's tip is the latest sensor."""
    (x, y), line, sample = cloud.step.origin, cloud.step.lines[-1], cloud.sample
    if turn:
        sample = sample.copy()
        turn_states(sample, turn)
    mean, sensor = turned(cloud.mean[X] - x, cloud.mean[Y] - y, turn), turned(line.x - x, line.y - y, turn)
    shape, height = (mean, sensor, cloud.spread_m, debt), cloud.step.height
    if height and not height.known:
        wedge, effects = jitter.round_plan(sample, height.row, height.tip_z, *shape)
    else:
        wedge, effects = regularise.make_plan(sample, *shape)
    if height:
        effects[height.row + ZZ : height.row + ROWS] = 0  # A regression could push a variance below zero.
    if cloud.step.motion.regimes:
        effects[VY + 1 : cloud.step.motion.rows] = 0  # A regime is a choice, which no regression can move.
    return wedge, effects
