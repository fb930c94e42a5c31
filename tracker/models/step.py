"""One observation time as the engines see it, and the model that runs it on blocks of particles."""

import functools

import numpy as np

from tracker.compiling.arrays import aligned_row, clear, matrix
from tracker.compiling.decorators import kernel, require, subroutine
from tracker.compiling.records import Record, Table, inline, link, python_only, table
from tracker.config.tracking import Prior
from tracker.filters.history import LevelHistory
from tracker.filters.level import Level
from tracker.filters.model import Array, Layout
from tracker.kernels import selection, weighing
from tracker.kernels.hilbert import whitening
from tracker.kernels.selection import TILE
from tracker.models import climbing, guided_proposal, initiation, look_ahead, motion, regimes, regularise
from tracker.models.geodesy import Place, turned
from tracker.models.guided_proposal import GuideTerms
from tracker.models.height.step import HeightStep, climb_and_weigh
from tracker.models.look_ahead import LookAhead
from tracker.models.measurements import kinds
from tracker.models.measurements.bearing import LineOfBearing
from tracker.models.measurements.kinds import Measured
from tracker.models.measurements.noise import REMEMBERED_SENSORS, ErrorFilters
from tracker.models.motion import BASE, VELOCITY_VARIANCE, VX, VY, MotionModel, MotionTerms, Transition, X, Y
from tracker.models.regimes import RegimeTerms

EAST, NORTH, JOLT, CHOICE = range(4)
"""The rows of noise: two move a particle, one changes its speed, and one says whether it is guided."""

_MOST_ROWS = VELOCITY_VARIANCE + 1 + climbing.ROWS + 4 * REMEMBERED_SENSORS


class Plane(Record):
    """Where a geographic track's plane is centred."""

    is_geographic: bool
    lat: float
    lon: float

    @classmethod
    def around(cls, centre: Place | None) -> "Plane":
        return cls() if centre is None else cls(True, *centre)

    @property
    def centre(self) -> Place | None:
        return (self.lat, self.lon) if self.is_geographic else None

    @subroutine
    def equals(self, other: "Plane") -> bool:
        return self.is_geographic == other.is_geographic and self.lat == other.lat and self.lon == other.lon


class Jitter(Record):
    """A plan of `regularise`, for the first `rows` rows. With none, the parents stay where they are."""

    rows: int
    owed: float  # The squared step that it pays.
    wedge: Array = inline(regularise.WEDGE, 1)
    effects: Array = inline(np.float32, _MOST_ROWS, 4)


class Step(Record):
    """The terms of the kernel at one time, and what the next step carries on from.

    Positions are float32 offsets from the origin, in the step's plane.
    """

    time: float
    plane: Plane
    origin_x: float
    origin_y: float
    lines: Table[LineOfBearing] = table()
    motion: MotionModel
    errors: ErrorFilters = link()
    velocity_variance: float  # Shared by all particles, since velocity is integrated out.
    state_dim: int
    noise_dim: int
    transition: Transition  # From the parent. With learned motion, the particles' mean.
    step_m: float  # The spread of one particle's random move, and of the whole prediction.
    spread_m: float
    jitter_debt: float  # See `regularise.accrue`.
    turn: float  # From the parent's plane to this one.
    renewal: float  # The share of the cloud's velocity variance that this step's noise replaces.
    height_rows: int
    gives_range: bool  # An elevation does, by meeting the known height.
    moves: MotionTerms
    changes: RegimeTerms
    guide: GuideTerms
    ahead: LookAhead
    jitter: Jitter
    measured: Measured = link()
    fan: initiation.Fan | None = python_only()  # A first step draws from one of these two.
    prior: Prior | None = python_only()
    height_step: HeightStep | None = python_only()

    @classmethod
    def blank(cls) -> "Step":
        return cls(errors=ErrorFilters(), measured=Measured())

    @property
    def centre(self) -> Place | None:
        return self.plane.centre

    @property
    def height(self) -> HeightStep | None:
        """From the first elevation on."""
        return self.height_step if self.height_rows else None

    @property
    def origin(self) -> Place:
        return self.origin_x, self.origin_y

    @property
    @subroutine
    def is_usual(self) -> bool:
        """Whether `move_and_weigh` is all that happens to a particle that has a parent."""
        return not self.turn and not self.height_rows


@kernel(nogil=True)
def move_and_weigh(states: Array, noise: Array, log_weights: Array, step: Step) -> None:
    """Turn parents into proposals in place: jitter, vary the speed, steer, move, and weigh."""
    terms, changes, jitter = step.moves, step.changes, step.jitter
    manoeuvring, learned, guided = terms.wander.active, step.motion.learned, step.guide.active
    own_rows, count = len(noise) - regularise.NOISE_ROWS * (jitter.rows > 0), len(log_weights)
    require(states.shape[1] == noise.shape[1] == count)
    require(len(states) > (VELOCITY_VARIANCE if learned else BASE if manoeuvring else VY))
    require(own_rows > (CHOICE if guided else JOLT if manoeuvring or learned else NORTH))
    coasts = learned and not changes.first
    easts, norths = noise[EAST], noise[NORTH]
    speeds, gains = aligned_row(count), aligned_row(count)
    if jitter.rows > 0:
        regularise.jitter(states, noise[own_rows:], jitter.wedge[0], jitter.effects[: jitter.rows])
    if learned:
        regimes.change(states, noise[JOLT], changes)
    if coasts:
        regimes.coast(states, changes, speeds, gains)
    elif manoeuvring:
        motion.vary_speed(states, noise[JOLT], terms.wander, speeds)
    else:
        for i in range(count if guided else 0):
            speeds[i] = 1
    if guided:
        guided_proposal.steer(states, easts, norths, noise[CHOICE], speeds, terms, step.guide, log_weights)
    else:
        clear(log_weights)
    for i in range(count if manoeuvring or coasts else 0):
        easts[i] *= speeds[i]
        norths[i] *= speeds[i]
    motion.advance(states[X], states[VX], easts, terms, terms.shift_x)
    motion.advance(states[Y], states[VY], norths, terms, terms.shift_y)
    if coasts:
        regimes.kick(states[VX], easts, gains)
        regimes.kick(states[VY], norths, gains)
        regimes.keep_in_scene(states, changes, log_weights)
    kinds.weigh(states, step.measured, gains, log_weights)


@kernel(nogil=True)
def propagate_and_weigh(
    history: LevelHistory, level: Level, step: Step, start: int, stop: int, favoured: bool, sums: Array
) -> float:
    """The level's columns from `start` to `stop`, a tile at a time. Returns what `weighing.weigh` does.

    Their ancestors are chosen already, and were `favoured` if the bank looked ahead.
    """
    parent, into, rows, noise_rows = history.parent(level), level.particles, step.state_dim, step.noise_dim
    require(0 <= start < stop <= len(into.ancestors) and rows > 0 and noise_rows > 0)
    noise_start = rows * TILE + 272  # An odd number of cache lines keeps the two out of each other's sets.
    scratch = aligned_row(noise_start + noise_rows * TILE)
    log_weights, corrections = aligned_row(stop - start), aligned_row(TILE)
    for low in range(start, stop, TILE):
        high = min(low + TILE, stop)
        states, own = matrix(scratch, 0, rows, high - low), log_weights[low - start : high - start]
        noise = matrix(scratch, noise_start, noise_rows, high - low)
        selection.breed(
            parent.particles.states, parent.particles.labels, parent.size, into.ancestors[low:high],
            level.label_ages.renewed, states, into.labels[low:high],
            scratch[noise_start : noise_start + (noise.size + 3) // 4 * 4], history.key, level.serial, low,
        )  # fmt: skip
        if favoured:
            look_ahead.fill_corrections(
                states, step.moves, step.measured.bearings, step.ahead, corrections[: len(own)]
            )
        move_and_weigh(states, noise, own, step)
        for i in range(len(own) if favoured else 0):
            own[i] += corrections[i]
        selection.store(states, low, into.states)
    return weighing.weigh(into.states, log_weights, start, into.weights, into.labels, sums)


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
        move_and_weigh(parents, noise, log_weights, step)
        if step.height is not None:
            climb_and_weigh(parents, noise, log_weights, *step.height.terms)
        return parents, log_weights
