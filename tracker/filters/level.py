"""The weighted cloud at one observation. It grows a block at a time and keeps its sums as it goes."""

import math
from typing import Any, Generic, NamedTuple, TypeVar

import msgspec
import numpy as np

from tracker.filters.model import Array, Layout
from tracker.filters.variance import LabelAges
from tracker.kernels import accepting, selection, weighing
from tracker.kernels.accepting import CHAIN_STATE
from tracker.kernels.selection import CHUNK, FAMILIES

Observation = TypeVar("Observation")
_SMALLEST_POOL = 2048  # Eight combs, so that even a small parent gives its first blocks different samples.
_NO_CHUNKS, _UNHELD = np.empty(0, CHUNK), np.array([(-1, -math.inf, 0, 0)], CHAIN_STATE).tobytes()


class Particles(NamedTuple):
    """A level's memory, with a column for each particle and some to spare."""

    states: Array
    weights: Array  # Each is still to be multiplied by its chunk's scale.
    labels: Array  # The particle's family; see `LabelAges`.
    ancestors: Array

    @classmethod
    def allocate(cls, rows: int, dtype: Any, size: int) -> "Particles":
        size = size + 80 if size else 0  # Rows a power of two apart would compete for the same cache sets.
        states, weights = np.empty((rows, size), dtype), np.empty(size, np.float32)
        return cls(states, weights, np.empty(size, np.uint32), np.zeros(size, np.uint32))


class Moments(NamedTuple):
    """Of the reported rows. `mc_var` is the plain sum over the labelled families, not yet widened."""

    mean: Array
    cov: Array
    mc_var: Array
    ess: float
    families: float


class Level(msgspec.Struct, Generic[Observation], eq=False):
    """Particles in the order they were proposed. Only the first `size` columns are in use."""

    observation: Observation
    serial: int
    first: bool  # It starts a run, so it has no parent.
    label_ages: LabelAges
    particles: Particles
    chunks: Array  # See `selection.CHUNK`.
    sums: Array  # See `weighing`.
    chain_state: Array  # See `accepting.CHAIN_STATE`.
    size: int = 0
    proposals: int = 0
    mass: float = 0.0  # The proposals, less what has been discounted.
    log_evidence: float = -math.inf  # The log of the mean proposal weight: its share of the log likelihood.
    parent_noise: float = 0.0  # The parent's Monte Carlo noise at the latest block; see `Bank`.
    usual_need: float = 0.0  # The recent levels' mean need for proposals, or 0 if unknown; see `Bank`.
    replicates: int = 0  # The independent runs that sit side by side in an SQMC level.
    sealed: bool = False  # It takes no more blocks.
    traced: bool = True  # Its ancestors still index its parent.
    pool: Array | None = None  # What `resampled` gave, until the next block.
    known: Moments | None = None  # What `moments` gave, until the next block.

    @classmethod
    def empty(
        cls,
        observation: Any,
        layout: Layout,
        serial: int,
        first: bool,
        ages: LabelAges,
        spare: "Level | None",
    ) -> "Level":
        """A level with no particles, in the memory of `spare` when that fits."""
        width, memory = 1 + (layout.reported_dim or layout.state_dim), spare.particles if spare else None
        if memory is None or len(memory.states) != layout.state_dim or memory.states.dtype != layout.dtype:
            memory = Particles.allocate(layout.state_dim, layout.dtype, 0)
        sums, unheld = np.zeros((width + FAMILIES + 1, width)), np.frombuffer(bytearray(_UNHELD), CHAIN_STATE)
        return cls(observation, serial, first, ages, memory, _NO_CHUNKS, sums, unheld)

    @property
    def states(self) -> Array:
        """(state_dim, size). A view of memory that is reused once the level leaves the window."""
        return self.particles.states[:, : self.size]

    @property
    def ancestors(self) -> Array:
        """Each particle's column in the level before. A view, like `states`."""
        return self.particles.ancestors[: self.size]

    def weights(self) -> Array:
        """float64 weights that sum to one."""
        scales = np.repeat(self.chunks["scale"], np.diff(self.chunks["stop"], prepend=0))
        weights = self.particles.weights[: self.size] * scales
        return weights / weights.sum()

    @property
    def has_weight(self) -> bool:
        return self.sums.item(0, 0) > 0.0

    @property
    def family_masses(self) -> Array:
        return self.sums[-1 - FAMILIES : -1, 0]

    @property
    def acceptance(self) -> float:
        """The share of steps on which the level's chain left the state that it held."""
        *_, moves, steps = self.chain_state.item()
        return moves / steps if steps else 1.0

    @property
    def memory_bytes(self) -> int:
        return sum(each.nbytes for each in (*self.particles, self.sums, self.pool) if each is not None)

    def moments(self) -> Moments:
        """The arrays are shared with later callers."""
        if self.known is None:
            if not self.has_weight:
                raise ValueError(f"every particle has zero or undefined weight at observation {self.serial}")
            rows = self.sums.shape[1] - 1
            mean, cov, variance = np.empty(rows), np.empty((rows, rows)), np.empty(rows)
            self.known = Moments(mean, cov, variance, *weighing.summarise(self.sums, mean, cov, variance))
        return self.known

    def moments_of(self, rows: list[int]) -> Moments:
        """As `moments`, for rows that have no sums. It takes a pass over the particles."""
        block, width = self.states.take(rows, axis=0), len(rows)
        with np.errstate(divide="ignore"):
            log_weights = np.log(self.weights().astype(block.dtype))
        sums, weights = np.empty((width + FAMILIES + 2, width + 1)), np.empty(self.size, np.float32)
        weighing.weigh(block, log_weights, 0, block, weights, self.particles.labels, sums)
        mean, cov, variance = np.empty(width), np.empty((width, width)), np.empty(width)
        return Moments(mean, cov, variance, *weighing.summarise(sums, mean, cov, variance))

    def check(self, layout: Layout, serial: int) -> None:
        """Raise `ValueError` unless a level that `packed` made, and a file then held, is whole."""
        size, blank = self.size, Level.empty(None, layout, serial, self.first, self.label_ages, None)
        arrays, models = (
            (*each.particles, each.chunks, each.sums, each.chain_state) for each in (self, blank)
        )
        shapes = [(layout.state_dim if size else 0, size), *[(size,)] * 3]
        shapes += [(max(self.chunks.size, 1),), blank.sums.shape, (1,)]
        for array, model, shape in zip(arrays, models, shapes, strict=True):
            if array.dtype != model.dtype or array.shape != shape:
                raise ValueError(f"level {serial} has {array.dtype} {array.shape} for {model.dtype} {shape}")
        stops, families = self.chunks["stop"], self.particles.labels.view(np.uint8)
        fits = stops[-1] == size > self.chain_state["held"][0] and (np.diff(stops, prepend=0) > 0).all()
        if size and not (fits and families.max() < FAMILIES):
            raise ValueError(f"level {serial} has indices beyond its {size} particles or their families")
        if self.serial != serial or self.pool is not None or self.known is not None:
            raise ValueError(f"level {serial} is not as it was saved")

    def release(self) -> "Level":
        """Give up the particles' memory, in a spare level. The sums stay."""
        spare = msgspec.structs.replace(self)
        self.particles, self.size, self.sealed, self.pool = _RELEASED, 0, True, None
        return spare

    def reserve(self, size: int) -> None:
        """Make room for `size` particles in all."""
        old = self.particles
        if size > len(old.labels):
            self.particles = Particles.allocate(len(old.states), old.states.dtype, size)
            for before, after in zip(old, self.particles, strict=True):
                after[..., : self.size] = before[..., : self.size]

    def add_evidence(self, count: int, log_mean_weight: float) -> None:
        """Average a block's mean weight into the likelihood (equation 2.6 of the SIMCMC paper)."""
        before = self.log_evidence
        top = max(before, log_mean_weight)
        if top > -math.inf:
            weight = self.mass * math.exp(before - top) + count * math.exp(log_mean_weight - top)
            self.log_evidence = top + math.log(weight / (self.mass + count))
        self.mass += count

    def discount(self, factor: float) -> None:
        """Count everything drawn so far for less."""
        accepting.discount(factor, self.chunks, self.sums)
        self.mass *= factor

    def resampled(self, offset: float) -> Array:
        """A systematic sample of 2^k ancestors, made once, from which the bank's blocks pick theirs."""
        if self.pool is None:
            size = max(1 << (self.size - 1).bit_length(), _SMALLEST_POOL)
            self.pool = np.empty(size, np.uint32)
            selection.systematic(self.particles.weights, self.chunks, 0, size, offset, self.pool)
        return self.pool

    def sample(self, count: int, ess: float) -> Array:
        """(state_dim, count) equally weighted states, at a cost set by `count` and not by the cloud."""
        chosen, states = np.empty(count, np.uint32), self.particles.states
        stride = (max(int(ess / count), 1) - 1) | 1  # Odd, so that it does not follow pairs of particles.
        selection.thin_sample(self.particles.weights, self.chunks, stride, chosen)
        sample = np.empty((len(states), count), states.dtype)
        selection.gather(states, chosen, sample)
        return sample

    def packed(self, limit: int | None = None) -> "Level":
        """A copy without spare room, resampled down to `limit` if it is larger. Its sums stay."""
        copy = msgspec.structs.replace(self, pool=None, known=None)
        copy.chunks = self.chunks.copy()
        copy.sums = self.sums.copy()
        copy.chain_state = self.chain_state.copy()
        copy.size = self.size if limit is None else min(self.size, limit)
        chosen = np.arange(copy.size, dtype=np.uint32)
        if copy.size < self.size:
            selection.systematic(self.particles.weights, self.chunks, 0, copy.size, 0.5, chosen)
        copy.particles = Particles(*(each.take(chosen, axis=-1) for each in self.particles))
        if copy.size < self.size:
            copy.particles.weights[:], copy.chunks = 1, selection.one_chunk(copy.size, float(copy.size))
            copy.sealed, copy.replicates, copy.chain_state["held"] = True, 0, -1
        return copy


_RELEASED = Particles.allocate(0, np.float32, 0)
