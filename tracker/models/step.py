"""One observation time as the engines see it, and the model that runs it on blocks of particles."""

import functools

import msgspec
import numpy as np

from tracker.config import Config
from tracker.filters.model import Array, Layout
from tracker.kernels.compiling import kernel, require
from tracker.kernels.hilbert import whitening
from tracker.models import guide, motion, regularise, start
from tracker.models.frames import Look, Place, turned
from tracker.models.motion import SCALED, SHIFT_X, SHIFT_Y, VX, VY, Dynamics, X, Y
from tracker.models.noise import Memory, weigh_bearing


class Step(msgspec.Struct, eq=False):
    """The terms of the kernel at one time, and what the next step carries on from.

    Positions are float32 offsets from `origin`, in the plane centred on `centre` (None if planar).
    """

    time: float
    centre: Place | None
    origin: Place
    looks: list[Look]
    memories: dict[str, Memory]
    velocity_variance: float
    jitter_debt: float
    state_dim: int
    noise_dim: int
    motion: Array
    bearings: Array
    guide: Array
    jitter: Array
    turn: float = 0.0  # From the parent's plane to this one.
    renewal: float = 1.0  # The share of the cloud's velocity variance that this step's noise replaces.
    fan: start.Fan | None = None


@kernel
def move_and_weigh(
    states: Array, noise: Array, terms: Array, bearings: Array, guide_terms: Array, plan: Array
) -> None:
    """Turn parents into proposals in place. Noise row 1 is left holding the log weights."""
    require(len(states) >= (6 if len(terms) > SCALED and terms[SCALED] else 4) and len(terms) > SCALED)
    require(noise.shape[1] == states.shape[1] and len(guide_terms) in (0, 6) and bearings.shape[1] == 16)
    require(len(noise) >= (4 if len(guide_terms) else 3 if terms[SCALED] else 2) + (4 if len(plan) else 0))
    if len(plan):
        regularise.jitter(states, noise[len(noise) - 4 :], plan)
    if terms[SCALED]:
        motion.vary_speed(states, noise[2], terms)
    elif len(guide_terms):
        noise[2, :] = 1
    if len(guide_terms):
        guide.steer(states, noise, terms, guide_terms)
    eastward, northward = noise[0], noise[1]
    if terms[SCALED]:
        speeds = noise[2]
        for i in range(len(speeds)):
            eastward[i] *= speeds[i]
            northward[i] *= speeds[i]
    motion.advance(states[X], states[VX], eastward, terms, terms[SHIFT_X])
    motion.advance(states[Y], states[VY], northward, terms, terms[SHIFT_Y])
    residuals, log_weights = eastward, northward
    if len(guide_terms):
        corrections = noise[3]
        for i in range(len(log_weights)):
            log_weights[i] = corrections[i]
    else:
        log_weights[:] = 0
    for bearing in range(len(bearings)):
        weigh_bearing(states, bearings[bearing], residuals, log_weights)


def turn_states(states: Array, angle: float) -> None:
    """Carry offsets and velocities into a plane whose directions are `angle` further clockwise."""
    for east, north in ((X, Y), (VX, VY)):
        states[east], states[north] = turned(states[east], states[north], angle)


@functools.cache
def _layout(state_dim: int, noise_dim: int) -> Layout:
    return Layout(state_dim, noise_dim, np.float32, 4)


class BearingsModel:
    """The `Model` protocol for bearings. Its observations are steps, which a `Planner` makes."""

    def __init__(self, config: Config) -> None:
        self.prior, self.dynamics = config.prior, Dynamics(config.motion)

    def layout(self, step: Step) -> Layout:
        return _layout(step.state_dim, step.noise_dim)

    def sorting_axes(self, cov: Array, step: Step) -> Array:
        """For SQMC. Later bearings see mostly where a particle will be a little after this step."""
        position, velocity = cov[0, 0] + cov[1, 1], cov[2, 2] + cov[3, 3]
        ahead = np.eye(4)
        if velocity > 0:
            ahead[0, 2] = ahead[1, 3] = step.motion[motion.REACH] + 0.3 * (position / velocity) ** 0.5
        axes = whitening(ahead @ cov @ ahead.T) @ ahead
        axes[2:] *= 0.4
        return axes

    def initial(self, noise: Array, step: Step) -> tuple[Array, Array]:
        states = np.zeros((step.state_dim, noise.shape[1]), np.float32)
        log_ratios: Array | float = 0.0
        if step.fan is not None:
            log_ratios = start.spread_along(step.fan, step.origin, self.dynamics, noise, states)
        elif self.prior is not None:
            start.spread_about(self.prior, self.dynamics, noise, states)
        states, log_weights = self.transition(states, noise, step)
        log_weights += log_ratios
        return states, log_weights

    def transition(self, parents: Array, noise: Array, step: Step) -> tuple[Array, Array]:
        if step.turn:
            turn_states(parents, step.turn)
        move_and_weigh(parents, noise, step.motion, step.bearings, step.guide, step.jitter)
        return parents, noise[1]
