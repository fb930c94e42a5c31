"""The weighted cloud at one observation. It grows a block at a time and keeps its sums as it goes."""

import math
from typing import Any

import msgspec
import numpy as np

from tracker.filters.model import Array, Layout
from tracker.kernels import selection, weighing
from tracker.kernels.selection import FAMILIES, MASS, SCALE, STOP
from tracker.kernels.weighing import HELD, MOVES, STEPS

_SMALLEST_POOL = 2048
_NO_CHUNKS, _FRESH_LEDGER = np.empty((0, 3)), np.array((-1.0, -math.inf, 0.0, 0.0))

Moments = tuple[Array, Array, Array, float, float]
"""Mean, covariance, summed squares of the labelled families, effective size and effective families."""


class Lanes(msgspec.Struct, frozen=True):
    """How many generations back each byte of a particle's label was given, oldest first.

    A fresh byte pushes out the oldest every `period` generations, so the lag stays within 3 to 4 periods.
    """

    ages: tuple[int, int, int, int] = (0, 0, 0, 0)
    period: int = 24
    renewed: bool = False


class Level(msgspec.Struct, eq=False):
    """Particles in the order they were proposed. Only the first `size` columns of each array are in use."""

    observation: Any
    serial: int
    first: bool  # It starts a run, so it has no parent.
    lanes: Lanes
    storage: Array
    stored_weights: Array
    labels: Array
    stored_ancestors: Array
    chunks: Array
    sums: Array
    ledger: Array
    size: int = 0
    proposals: int = 0
    mass: float = 0.0  # The proposals, less what has been discounted.
    log_evidence: float = -math.inf  # The log of the mean proposal weight: its share of the log likelihood.
    parent_noise: float = 0.0  # The parent's Monte Carlo noise at the latest block; see `Bank`.
    usual_need: float = 0.0  # The recent levels' mean need for proposals, or 0 if unknown; see `Bank`.
    replicates: int = 0  # The independent runs that sit side by side in an SQMC level.
    sealed: bool = False  # It takes no more blocks.
    traced: bool = True  # Its ancestors still index its parent.
    pool: Array | None = None
    known: Moments | None = None

    @classmethod
    def empty(
        cls, observation: Any, layout: Layout, serial: int, first: bool, lanes: Lanes, spare: "Level | None"
    ) -> "Level":
        """A level with no particles, in the memory of `spare` when that fits."""
        width = 1 + (layout.reported_dim or layout.state_dim)
        if (
            spare is not None
            and len(spare.storage) == layout.state_dim
            and spare.storage.dtype == layout.dtype
        ):
            arrays = spare.storage, spare.stored_weights, spare.labels, spare.stored_ancestors
        else:
            arrays = _allocate(layout.state_dim, layout.dtype, 0)
        sums = np.zeros((width + FAMILIES + 1, width))
        return cls(observation, serial, first, lanes, *arrays, _NO_CHUNKS, sums, _FRESH_LEDGER.copy())

    @property
    def states(self) -> Array:
        """(state_dim, size). A view of memory that is reused once the level leaves the window."""
        return self.storage[:, : self.size]

    @property
    def ancestors(self) -> Array:
        """Each particle's column in the level before. A view, like `states`."""
        return self.stored_ancestors[: self.size]

    def weights(self) -> Array:
        """float64 weights that sum to one."""
        lengths = np.diff(self.chunks[:, STOP], prepend=0).astype(np.intp)
        weights = self.stored_weights[: self.size] * np.repeat(self.chunks[:, SCALE], lengths)
        return weights / weights.sum()

    @property
    def acceptance(self) -> float:
        """The share of steps on which the level's chain left the state that it held."""
        steps = self.ledger.item(STEPS)
        return self.ledger.item(MOVES) / steps if steps else 1.0

    @property
    def memory_bytes(self) -> int:
        pool = 0 if self.pool is None else self.pool.nbytes
        return self.storage.nbytes + 3 * self.labels.nbytes + self.sums.nbytes + pool

    def moments(self) -> Moments:
        """The arrays are shared with later callers."""
        if self.known is None:
            if not self.sums.item(0) > 0.0:
                raise ValueError(f"every particle has zero or undefined weight at observation {self.serial}")
            rows = self.sums.shape[1] - 1
            mean, cov, variance = np.empty(rows), np.empty((rows, rows)), np.empty(rows)
            self.known = mean, cov, variance, *weighing.summarise(self.sums, mean, cov, variance)
        return self.known

    def check(self, layout: Layout, serial: int) -> None:
        """Raise `ValueError` unless a level that `packed` made, and a file then held, is whole."""
        size, width = self.size, 1 + (layout.reported_dim or layout.state_dim)
        expected = {
            "storage": (layout.dtype, (layout.state_dim if size else 0, size)),
            "stored_weights": (np.float32, (size,)),
            "labels": (np.uint32, (size,)),
            "stored_ancestors": (np.uint32, (size,)),
            "chunks": (np.float64, (max(len(self.chunks), 1), 3)),
            "sums": (np.float64, (width + FAMILIES + 1, width)),
            "ledger": (np.float64, (4,)),
        }
        for name, (dtype, shape) in expected.items():
            if (array := getattr(self, name)).dtype != dtype or array.shape != shape:
                raise ValueError(f"level {serial} has {name} of {array.dtype} {array.shape}, not {shape}")
        stops = self.chunks[:, STOP]
        fits = stops[-1] == size and (np.diff(stops, prepend=0) > 0).all() and self.ledger[HELD] < size
        if size and not (fits and (self.labels.view(np.uint8) < FAMILIES).all()):
            raise ValueError(f"level {serial} has indices beyond its {size} particles or their families")
        if self.serial != serial or self.pool is not None or self.known is not None:
            raise ValueError(f"level {serial} is not as it was saved")

    def release(self) -> "Level":
        """Give up the particles' memory, in a spare level. The sums stay."""
        spare = msgspec.structs.replace(self)
        self.storage, self.stored_weights, self.labels, self.stored_ancestors = _RELEASED
        self.size, self.sealed, self.pool = 0, True, None
        return spare

    def reserve(self, size: int) -> None:
        """Make room for `size` particles in all."""
        if size > len(self.labels):
            old = self.storage, self.stored_weights, self.labels, self.stored_ancestors
            new = _allocate(len(self.storage), self.storage.dtype, size)
            for before, after in zip(old, new, strict=True):
                after[..., : self.size] = before[..., : self.size]
            self.storage, self.stored_weights, self.labels, self.stored_ancestors = new

    def merge(
        self, stops: list[int], parts: Array, shifts: Array, held_share: float = -1.0, chance: float = 0.0
    ) -> float:
        """Take in chunks that `weighing.weigh` has stored. Returns the log of their mean weight."""
        count, known = stops[-1] - self.size, len(self.chunks)
        chunks = np.empty((known + len(stops), 3))
        if known:
            chunks[:known] = self.chunks
        for row, stop in enumerate(stops, known):
            chunks[row, STOP] = stop
        self.chunks, self.size, self.pool, self.known = chunks, stops[-1], None, None
        self.proposals += count
        return weighing.merge_block(
            parts, shifts, count, held_share, chance,
            self.storage, self.stored_weights, self.labels, chunks, self.sums, self.ledger,
        )  # fmt: skip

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
        weighing.discount(factor, self.chunks, self.sums)
        self.mass *= factor

    def resampled(self, offset: float) -> Array:
        """A systematic sample of 2^k ancestors, made once, from which the bank's blocks pick theirs."""
        if self.pool is None:
            size = max(1 << (self.size - 1).bit_length(), _SMALLEST_POOL)
            self.pool = np.empty(size, np.uint32)
            selection.systematic(self.stored_weights, self.chunks, 0, size, offset, self.pool)
        return self.pool

    def sample(self, count: int, ess: float) -> Array:
        """(state_dim, count) equally weighted states, at a cost set by `count` and not by the cloud."""
        chosen = np.empty(count, np.uint32)
        stride = (max(int(ess / count), 1) - 1) | 1  # Odd, so that it does not follow pairs of particles.
        selection.thin_sample(self.stored_weights, self.chunks, stride, chosen)
        sample = np.empty((len(self.storage), count), self.storage.dtype)
        selection.gather(self.storage, chosen, sample)
        return sample

    def packed(self, limit: int | None = None) -> "Level":
        """A copy without spare room, resampled down to `limit` if it is larger. Its sums stay."""
        chosen = np.arange(self.size, dtype=np.uint32)
        copy = msgspec.structs.replace(
            self,
            chunks=self.chunks.copy(),
            sums=self.sums.copy(),
            ledger=self.ledger.copy(),
            pool=None,
            known=None,
        )
        if limit is None or self.size <= limit:
            copy.stored_weights = self.stored_weights[chosen]
        else:
            chosen = np.empty(limit, np.uint32)
            selection.systematic(self.stored_weights, self.chunks, 0, limit, 0.5, chosen)
            copy.stored_weights, copy.chunks = np.ones(limit, np.float32), np.ones((1, 3))
            copy.chunks[0, STOP] = copy.chunks[0, MASS] = copy.size = limit
            copy.sealed, copy.replicates, copy.ledger[HELD] = True, 0, -1
        copy.storage = self.storage.take(chosen, axis=1)
        copy.labels, copy.stored_ancestors = self.labels[chosen], self.stored_ancestors[chosen]
        return copy


def _allocate(rows: int, dtype: Any, size: int) -> tuple[Array, Array, Array, Array]:
    # Rows a power of two apart would compete for the same cache sets.
    size = size + 80 if size else 0
    return (
        np.empty((rows, size), dtype),
        np.empty(size, np.float32),
        np.empty(size, np.uint32),
        np.zeros(size, np.uint32),
    )


_RELEASED = _allocate(0, np.float32, 0)
