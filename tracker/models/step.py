"""One observation time as the engines see it, and the model that runs it on blocks of particles."""

import functools
from typing import NamedTuple

import msgspec
import numpy as np

from tracker.config.tracking import Prior
from tracker.filters.model import Array, Layout
from tracker.kernels.compiling import kernel, require
from tracker.kernels.hilbert import whitening
from tracker.models import guided_proposal, initiation, motion, regimes, regularise
from tracker.models.geodesy import Place, turned
from tracker.models.height.step import TERM_TYPES as HEIGHT_TERM_TYPES
from tracker.models.height.step import HeightStep, climb_and_weigh
from tracker.models.measurements import kinds
from tracker.models.measurements.bearing import LineOfBearing
from tracker.models.measurements.noise import ErrorState
from tracker.models.motion import BASE, VELOCITY_VARIANCE, VX, VY, MotionModel, Transition, X, Y

EAST, NORTH, JOLT, CHOICE = range(4)
"""The rows of noise: two move a particle, one changes its speed, and one says whether it is guided."""

TERM_TYPES = [
    motion.MOTION_TERMS,
    guided_proposal.GUIDE_TERMS,
    regularise.WEDGE,
    regimes.REGIME_TERMS,
    *(kind.TERMS for kind in kinds.KINDS),
    *HEIGHT_TERM_TYPES,
]


class StepTerms(NamedTuple):
    """All that the kernel reads, as arrays of records. A part that does not apply has an empty array."""

    motion: Array
    measured: tuple[Array, ...]
    guide: Array
    wedge: Array
    effects: Array
    regimes: Array


class Step(msgspec.Struct, eq=False, kw_only=True):
    """The terms of the kernel at one time, and what the next step carries on from.

    Positions are float32 offsets from `origin`, in the plane centred on `centre` (None if planar).
    """

    time: float
    centre: Place | None
    origin: Place
    lines: list[LineOfBearing]
    motion: MotionModel
    errors: dict[str, ErrorState]
    velocity_variance: float  # Shared by all particles, since velocity is integrated out.
    state_dim: int
    noise_dim: int
    terms: StepTerms
    transition: Transition = Transition()  # From the parent. With learned motion, the particles' mean.
    jitter_debt: float = 0.0  # See `regularise.accrue`.
    turn: float = 0.0  # From the parent's plane to this one.
    renewal: float = 1.0  # The share of the cloud's velocity variance that this step's noise replaces.
    fan: initiation.Fan | None = None  # A first step draws from one of these two.
    prior: Prior | None = None
    height: HeightStep | None = None  # From the first elevation on.


@kernel
def move_and_weigh(
    states: Array, noise: Array, log_weights: Array,
    motions: Array, measured: tuple[Array, ...], guides: Array, wedges: Array, effects: Array, changes: Array,
) -> None:  # fmt: skip
    """Turn parents into proposals in place: jitter, vary the speed, steer, move, and weigh."""
    require(len(motions) == 1 and states.shape[1] == noise.shape[1] == len(log_weights))
    terms, manoeuvring = motions[0], motions[0].wander.active
    own_rows = len(noise) - regularise.NOISE_ROWS * len(wedges)
    require(len(states) > (VELOCITY_VARIANCE if len(changes) else BASE if manoeuvring else VY))
    require(own_rows > (CHOICE if len(guides) else JOLT if manoeuvring or len(changes) else NORTH))
    coasts = len(changes) > 0 and not changes[0].first
    gains = np.empty(len(log_weights) * coasts, np.float32)
    easts, norths, speeds = noise[EAST], noise[NORTH], np.empty_like(log_weights)
    if len(wedges):
        regularise.jitter(states, noise[own_rows:], wedges[0], effects)
    if len(changes):
        regimes.change(states, noise[JOLT], changes[0])
    if coasts:
        regimes.coast(states, changes[0], speeds, gains)
    elif manoeuvring:
        motion.vary_speed(states, noise[JOLT], terms.wander, speeds)
    elif len(guides):
        speeds[:] = 1
    if len(guides):
        guided_proposal.steer(states, easts, norths, noise[CHOICE], speeds, terms, guides[0], log_weights)
    else:
        log_weights[:] = 0
    for i in range(len(speeds) if manoeuvring or coasts else 0):
        easts[i] *= speeds[i]
        norths[i] *= speeds[i]
    motion.advance(states[X], states[VX], easts, terms, terms.shift_x)
    motion.advance(states[Y], states[VY], norths, terms, terms.shift_y)
    if coasts:
        regimes.kick(states[VX], easts, gains)
        regimes.kick(states[VY], norths, gains)
        regimes.keep_in_scene(states, changes[0], log_weights)
    kinds.weigh(states, measured, log_weights)


def turn_states(states: Array, angle: float) -> None:
    """Carry offsets and velocities into a plane whose directions are `angle` further clockwise."""
    for east, north in ((X, Y), (VX, VY)):
        states[east], states[north] = turned(states[east], states[north], angle)


_layout = functools.cache(Layout)


class TrackingModel:
    """The engines' `Model` protocol for a target. It has no settings: each `Step` brings what it needs."""

    def layout(self, step: Step) -> Layout:
        return _layout(step.state_dim, step.noise_dim, np.float32, 4)

    def sorting_axes(self, cov: Array, step: Step) -> Array:
        """For SQMC. Later bearings see mostly where a particle will be a little after this step."""
        position, velocity = cov[X, X] + cov[Y, Y], cov[VX, VX] + cov[VY, VY]
        ahead = np.eye(4)
        if velocity > 0:
            ahead[X, VX] = ahead[Y, VY] = step.transition.reach + 0.3 * (position / velocity) ** 0.5
        axes = whitening(ahead @ cov @ ahead.T) @ ahead
        axes[VX:] *= 0.4  # What is left of the velocity matters less, so it gets fewer of the curve's cells.
        return axes

    def initial(self, noise: Array, step: Step) -> tuple[Array, Array]:
        states = np.zeros((step.state_dim, noise.shape[1]), np.float32)
        log_ratios: Array | float = 0.0
        if step.fan is not None:
            log_ratios = initiation.spread_along(step.fan, step.origin, step.motion, noise, states)
        elif step.prior is not None:
            initiation.spread_about(step.prior, step.motion, noise, states)
        states, log_weights = self.transition(states, noise, step)
        log_weights += log_ratios
        return states, log_weights

    def transition(self, parents: Array, noise: Array, step: Step) -> tuple[Array, Array]:
        if step.turn:
            turn_states(parents, step.turn)
        log_weights = np.empty(parents.shape[1], np.float32)
        move_and_weigh(parents, noise, log_weights, *step.terms)
        if step.height is not None:
            climb_and_weigh(parents, noise, log_weights, *step.height.terms)
        return parents, log_weights
