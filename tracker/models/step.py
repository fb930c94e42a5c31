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
from tracker.models import guided_proposal, initiation, kinds, likelihood, look_ahead, regularise
from tracker.models.geodesy import Place
from tracker.models.geometry import gives_range
from tracker.models.guided_proposal import GuideTerms
from tracker.models.kinds.shared import SCRATCH_ROWS, Detection, KnownHeight, Terms
from tracker.models.look_ahead import LookAhead
from tracker.models.motion import height, regimes
from tracker.models.motion.height import HeightStep
from tracker.models.motion.model import MotionModel
from tracker.models.motion.regimes import VELOCITY_VARIANCE, RegimeTerms
from tracker.models.motion.transition import VX, VY, MotionTerms, Transition, X, Y, advance, turn_states
from tracker.models.noise import REMEMBERED_SENSORS, ErrorFilters
from tracker.models.range_prior import RangePrior

EAST, NORTH, REGIME, CHOICE = range(4)
"""The rows of noise: two move a particle, one changes its regime, and one says whether it is guided."""

_MOST_ROWS = VELOCITY_VARIANCE + 1 + height.ROWS + 2 * REMEMBERED_SENSORS * len(kinds.KINDS)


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
    wedge: regularise.Wedge
    effects: Array = inline(np.float32, _MOST_ROWS, 4)


class Step(Record):
    """The terms of the kernel at one time, and what the next step carries on from.

    Positions are float32 offsets from the origin, in the step's plane.
    """

    time: float
    plane: Plane
    origin_x: float
    origin_y: float
    detections: Table[Detection] = table()
    motion: MotionModel
    known: KnownHeight
    errors: ErrorFilters = link()
    velocity_variance: float  # Shared by all particles, since velocity is integrated out.
    state_dim: int
    noise_dim: int
    transition: Transition  # From the parent. With regimes, the particles' mean.
    step_m: float  # The spread of one particle's random move, and of the whole prediction.
    spread_m: float
    jitter_debt: float  # See `regularise.accrue`.
    turn: float  # From the parent's plane to this one.
    renewal: float  # The share of the cloud's velocity variance that this step's noise replaces.
    moves: MotionTerms
    changes: RegimeTerms
    height: HeightStep
    guide: GuideTerms
    ahead: LookAhead
    jitter: Jitter
    measured: Table[Terms] = table()
    range_prior: RangePrior | None = python_only()  # A first step draws from one of these two.
    prior: Prior | None = python_only()

    @property
    def centre(self) -> Place | None:
        return self.plane.centre

    @property
    def origin(self) -> Place:
        return self.origin_x, self.origin_y

    @property
    @subroutine
    def gives_range(self) -> bool:
        """Whether one of its measurements does so by itself."""
        found = False
        for detection in self.detections:
            found |= gives_range(detection, self.known)
        return found


@kernel(nogil=True)
def move_and_weigh(states: Array, noise: Array, log_weights: Array, step: Step) -> None:
    """Turn parents into proposals in place: jitter, change regimes, steer, move, climb, and weigh."""
    terms, changes, jitter = step.moves, step.changes, step.jitter
    has_regimes, guided = step.motion.has_regimes, step.guide.active
    own_rows, count = len(noise) - regularise.NOISE_ROWS * (jitter.rows > 0), len(log_weights)
    require(states.shape[1] == noise.shape[1] == count and len(states) >= step.motion.rows)
    require(own_rows > (CHOICE if guided else REGIME if has_regimes else NORTH))
    coasts, scratch = (
        has_regimes and not changes.first,
        matrix(aligned_row(SCRATCH_ROWS * count), 0, SCRATCH_ROWS, count),
    )
    easts, norths, spreads, gains = noise[EAST], noise[NORTH], scratch[0], scratch[1]
    if jitter.rows > 0:
        regularise.jitter(states, noise[own_rows:], jitter.wedge, jitter.effects[: jitter.rows])
    if step.turn:
        turn_states(states, step.turn)
    if has_regimes:
        regimes.change(states, noise[REGIME], changes)
    if coasts:
        regimes.coast(states, changes, spreads, gains)
    else:
        for i in range(count if guided else 0):
            spreads[i] = 1
    if guided:
        guided_proposal.steer(states, easts, norths, noise[CHOICE], spreads, terms, step.guide, log_weights)
    else:
        clear(log_weights)
    for i in range(count if coasts else 0):
        easts[i] *= spreads[i]
        norths[i] *= spreads[i]
    advance(states[X], states[VX], easts, terms, terms.shift_x)
    advance(states[Y], states[VY], norths, terms, terms.shift_y)
    if coasts:
        regimes.add_surprise(states[VX], easts, gains)
        regimes.add_surprise(states[VY], norths, gains)
        regimes.weigh_ranges(states, changes, log_weights)
    if step.height.row:
        height.climb(states, step.height, scratch[0], scratch[1])
    for measured in step.measured:
        likelihood.weigh(measured, states, scratch, log_weights)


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
    # Interleaving two vectors in each loop would save a twentieth, but LLVM's option holds for the process.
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
                states, step.moves, step.measured, step.ahead, corrections[: len(own)]
            )
        move_and_weigh(states, noise, own, step)
        for i in range(len(own) if favoured else 0):
            own[i] += corrections[i]
        selection.store(states, low, into.states)
    return weighing.weigh(into.states, log_weights, start, into.weights, into.labels, sums)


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
        if step.range_prior is not None:
            log_ratios = initiation.spread_along(
                step.detections[0], step.range_prior, step.origin, noise, states
            )
        elif step.prior is not None:
            initiation.spread_about(step.prior, step.motion, noise, states)
        states, log_weights = self.transition(states, noise, step)
        log_weights += log_ratios
        return states, log_weights

    def transition(self, parents: Array, noise: Array, step: Step) -> tuple[Array, Array]:
        log_weights = np.empty(parents.shape[1], np.float32)
        move_and_weigh(parents, noise, log_weights, step)
        return parents, log_weights
