"""The weighted cloud at one observation. It grows a block at a time and keeps its sums as it goes."""

import math
from typing import Any, NamedTuple

import numpy as np

from tracker.compiling.arrays import aligned, clear
from tracker.compiling.decorators import kernel, require, subroutine
from tracker.compiling.records import Record, inline, link, outside, python_only
from tracker.filters.model import Array, Layout
from tracker.filters.variance import LabelAges
from tracker.kernels import accepting, selection, weighing
from tracker.kernels.accepting import CHAIN_STATE
from tracker.kernels.selection import CHUNK, FAMILIES

_SMALLEST_POOL = 2048  # Eight combs, so that even a small parent gives its first blocks different samples.


class Particles(Record):
    """A level's memory, with a column for each particle and some to spare."""

    states: Array = outside(np.float32, 2)  # Only the compiled step needs that type.
    weights: Array = outside(np.float32)  # Each is still to be multiplied by its chunk's scale.
    labels: Array = outside(np.uint32)  # The particle's family; see `LabelAges`.
    ancestors: Array = outside(np.uint32)
    pool: Array = outside(np.uint32)  # Room for `Level.fill_pool`.

    @classmethod
    def allocate(cls, rows: int, dtype: Any, size: int) -> "Particles":
        room = -(-size // 16) * 16 + 80  # Rows a power of two apart would compete for the same cache sets.
        words = aligned((3 * room + pool_size(size),), np.uint32)
        weights, labels, ancestors = words[: 3 * room].reshape(3, room)
        return cls(
            aligned((rows, room), dtype), weights.view(np.float32), labels, ancestors, words[3 * room :]
        )

    @property
    def columns(self) -> tuple[Array, Array, Array, Array]:
        """The arrays that have a column for each particle."""
        return self.states, self.weights, self.labels, self.ancestors

    @property
    @subroutine
    def room(self) -> int:
        return min(len(self.labels), len(self.pool) // 2)

    @property
    def memory_bytes(self) -> int:
        return self.states.nbytes + 3 * self.labels.nbytes


@subroutine
def pool_size(particles: int) -> int:
    """Two places or more for each particle, so that a level can outgrow its parent without repeats."""
    size = _SMALLEST_POOL
    while size < 2 * particles:
        size *= 2
    return size


NO_PARTICLES = Particles()


class Moments(NamedTuple):
    """Of the reported rows. `mc_var` is the plain sum over the labelled families, not yet widened."""

    mean: Array
    cov: Array
    mc_var: Array
    ess: float
    families: float


class Level(Record):
    """Particles in the order they were proposed. Only the first `size` columns are in use."""

    serial: int
    first: bool  # It starts a run, so it has no parent.
    label_ages: LabelAges
    size: int
    proposals: int
    blocks: int
    mass: float  # The proposals, less what has been discounted.
    log_evidence: float  # The log of the mean proposal weight: its share of the log likelihood.
    parent_noise: float  # The parent's Monte Carlo noise at the latest block; see `schedule`.
    usual_need: float  # The recent levels' mean need for proposals, or 0 if unknown; see `schedule`.
    replicates: int  # The independent runs that sit side by side in an SQMC level.
    sealed: bool  # It takes no more blocks.
    traced: bool  # Its ancestors still index its parent.
    particles: Particles = link()
    chunk_room: Array = outside(CHUNK)  # See `selection.CHUNK`.
    chunk_count: int
    sums: Array = outside(float, 2)  # See `weighing`.
    chain_state: Array = inline(CHAIN_STATE, 1)
    # The rest is worked out on demand, and holds until the next block.
    pooled: int  # The size of the pool, or 0.
    is_summed: bool
    table: Array = outside(float, 2)  # The covariance's rows, then the mean, then `Moments.mc_var`.
    ess: float
    families: float
    observation: Any = python_only()

    @classmethod
    def blank(cls, reported: int, observation: Any) -> "Level":
        """With no memory for particles yet."""
        sums, table = np.zeros((reported + FAMILIES + 2, reported + 1)), np.zeros((reported + 2, reported))
        return cls(particles=NO_PARTICLES, sums=sums, table=table, observation=observation)

    @subroutine
    def reset(self, serial: int, first: bool, ages: LabelAges) -> None:
        """Empty it, and keep its memory."""
        self.serial, self.first, self.label_ages = serial, first, ages
        self.size = self.proposals = self.blocks = self.chunk_count = self.replicates = self.pooled = 0
        self.mass = self.parent_noise = self.usual_need = 0.0
        self.log_evidence, self.sealed, self.traced, self.is_summed = -math.inf, False, True, False
        clear(self.sums)
        chain = self.chain_state[0]
        chain.held, chain.log_weight, chain.moves, chain.steps = -1, -math.inf, 0.0, 0.0

    @property
    def states(self) -> Array:
        """(state_dim, size). A view of memory that is reused once the level leaves the window."""
        return self.particles.states[:, : self.size]

    @property
    def ancestors(self) -> Array:
        """Each particle's column in the level before. A view, like `states`."""
        return self.particles.ancestors[: self.size]

    @property
    @subroutine
    def chunks(self) -> Array:
        return self.chunk_room[: self.chunk_count]

    def weights(self) -> Array:
        """float64 weights that sum to one."""
        scales = np.repeat(self.chunks["scale"], np.diff(self.chunks["stop"], prepend=0))
        weights = self.particles.weights[: self.size] * scales
        return weights / weights.sum()

    @property
    @subroutine
    def has_weight(self) -> bool:
        return len(self.sums) > 0 and self.sums[0, 0] > 0.0

    @property
    def family_masses(self) -> Array:
        return self.sums[-1 - FAMILIES : -1, 0]

    @property
    @subroutine
    def acceptance(self) -> float:
        """The share of steps on which the level's chain left the state that it held."""
        chain = self.chain_state[0]
        return float(chain["moves"] / chain["steps"]) if chain["steps"] else 1.0

    @property
    @subroutine
    def automatic_lag(self) -> int:
        """That of its family labels. Scramblings have none."""
        return 0 if self.replicates else self.label_ages.oldest

    @property
    def memory_bytes(self) -> int:
        return self.particles.memory_bytes + self.pool.nbytes + self.sums.nbytes

    @kernel
    def sum_up(self) -> None:
        """Bring `table`, `ess` and `families` up to date."""
        if not self.is_summed:
            table, self.is_summed = self.table, True
            require(len(table) > 1)
            self.ess, self.families = weighing.summarise(self.sums, table[-2], table[:-2], table[-1])

    def check_weight(self) -> None:
        if not self.has_weight:
            raise ValueError(f"every particle has zero or undefined weight at observation {self.serial}")

    def moments(self) -> Moments:
        self.check_weight()
        self.sum_up()
        table = self.table.copy()
        return Moments(table[-2], table[:-2], table[-1], self.ess, self.families)

    def moments_of(self, rows: list[int]) -> Moments:
        """As `moments`, for rows that have no sums. It takes a pass over the particles."""
        block, other = self.states.take(rows, axis=0), Level.blank(len(rows), None)
        with np.errstate(divide="ignore"):
            log_weights = np.log(self.weights().astype(block.dtype))
        weights = np.empty(self.size, np.float32)
        weighing.weigh(block, log_weights, 0, weights, self.particles.labels, other.sums)
        return other.moments()

    def check(self, layout: Layout, serial: int) -> None:
        """Raise `ValueError` unless a level that `packed` made, and a file then held, is whole."""
        size, blank = self.size, Level.blank(layout.reported_dim or layout.state_dim, None)
        arrays = *self.particles.columns, self.chunk_room, self.sums, self.table
        dtypes: Any = layout.dtype, np.float32, np.uint32, np.uint32, CHUNK, float, float
        shapes = [(layout.state_dim if size else 0, size), *[(size,)] * 3]
        shapes += [(max(self.chunk_count, 1),), blank.sums.shape, blank.table.shape]
        for array, dtype, shape in zip(arrays, map(np.dtype, dtypes), shapes, strict=True):
            if array.dtype != dtype or array.shape != shape:
                raise ValueError(f"level {serial} has {array.dtype} {array.shape} for {dtype} {shape}")
        stops, families = self.chunk_room["stop"], self.particles.labels.view(np.uint8)
        fits = stops[-1] == size > self.chain_state["held"][0] and (np.diff(stops, prepend=0) > 0).all()
        if size and not (fits and families.max() < FAMILIES):
            raise ValueError(f"level {serial} has indices beyond its {size} particles or their families")
        if self.serial != serial or self.pooled or self.is_summed:
            raise ValueError(f"level {serial} is not as it was saved")

    def release(self) -> Particles:
        """Give up the particles' memory. The sums stay."""
        memory, self.particles = self.particles, NO_PARTICLES
        self.size, self.sealed, self.pooled = 0, True, 0
        return memory

    def reserve(self, size: int, layout: Layout) -> None:
        """Make room for `size` particles in all."""
        old = self.particles
        if size > old.room or len(old.states) != layout.state_dim or old.states.dtype != layout.dtype:
            self._move_to(Particles.allocate(layout.state_dim, layout.dtype, size))

    def _move_to(self, memory: Particles) -> None:
        for before, after in zip(self.particles.columns, memory.columns, strict=True) if self.size else ():
            after[..., : self.size] = before[..., : self.size]
        self.particles, self.pooled = memory, 0

    def reserve_chunks(self, count: int) -> None:
        """Make room for this many more."""
        if (needed := self.chunk_count + count) > len(self.chunk_room):
            larger = np.zeros(2 * needed + 8, CHUNK)
            larger[: self.chunk_count] = self.chunks
            self.chunk_room = larger

    @kernel
    def add_evidence(self, count: int, log_mean_weight: float) -> None:
        """Average a block's mean weight into the likelihood (equation 2.6 of the SIMCMC paper)."""
        before = self.log_evidence
        top = max(before, log_mean_weight)
        if top > -math.inf:
            weight = self.mass * math.exp(before - top) + count * math.exp(log_mean_weight - top)
            self.log_evidence = top + math.log(weight / (self.mass + count))
        self.mass += count

    @subroutine
    def discount(self, factor: float) -> None:
        """Count everything drawn so far for less."""
        accepting.discount(factor, self.chunks, self.sums)
        self.mass *= factor

    @property
    @subroutine
    def pool(self) -> Array:
        return self.particles.pool[: self.pooled]

    @kernel(nogil=True)
    def fill_pool(self, weights: Array, chunks: Array, offset: float) -> None:
        """A systematic sample of 2^k ancestors by these weights, from which the bank's blocks pick theirs."""
        size = pool_size(self.size)
        require(size <= len(self.particles.pool))
        selection.systematic(weights, chunks, 0, size, offset, self.particles.pool[:size])
        self.pooled = size

    @subroutine
    def choose_sample(self, ess: float, chosen: Array) -> None:
        """Fill `chosen` with equally weighted columns, at a cost set by their number and not by the cloud."""
        stride = (max(int(ess / len(chosen)), 1) - 1) | 1  # Odd, so as not to follow pairs of particles.
        selection.thin_sample(self.particles.weights, self.chunks, stride, chosen)

    def sample(self, count: int, ess: float) -> Array:
        """(state_dim, count) equally weighted states."""
        chosen, states = np.empty(count, np.uint32), self.particles.states
        self.choose_sample(ess, chosen)
        sample = np.empty((len(states), count), states.dtype)
        selection.gather(states, chosen, sample)
        return sample

    def packed(self, limit: int | None = None) -> "Level":
        """A copy without spare room or a pool, resampled down to `limit` if it is larger. Its sums stay."""
        copy = self.copy(
            chunk_room=self.chunks.copy(), sums=self.sums.copy(), table=np.zeros_like(self.table)
        )
        copy.pooled, copy.is_summed, copy.ess, copy.families = 0, False, 0.0, 0.0
        copy.size = self.size if limit is None else min(self.size, limit)
        chosen = np.arange(copy.size, dtype=np.uint32)
        if copy.size < self.size:
            selection.systematic(self.particles.weights, self.chunks, 0, copy.size, 0.5, chosen)
        copy.particles = Particles(*(each.take(chosen, axis=-1) for each in self.particles.columns))
        if copy.size < self.size:
            copy.chunk_room, copy.chunk_count = selection.one_chunk(copy.size, float(copy.size)), 1
            copy.particles.weights[:], copy.sealed, copy.replicates, copy.chain_state["held"] = 1, True, 0, -1
        return copy

    def unpacked(self, memory: Particles = NO_PARTICLES) -> "Level":
        """A packed level, made ready to be a parent. It moves into `memory` if that has room."""
        if 0 < self.size <= memory.room:
            self._move_to(memory)
        elif self.size:
            self.particles.pool = np.empty(pool_size(self.size), np.uint32)
        return self
