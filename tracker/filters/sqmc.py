"""Sequential quasi-Monte Carlo (Gerber and Chopin, algorithm 3).

Parents are put in order along a Hilbert curve, and each child takes its ancestor and its noise from one
point of a scrambled Sobol set. The children then cover the cloud far more evenly than random ones would.

Genealogy cannot measure that error, so a level holds several independent scramblings side by side. Each is
a filter of its own and keeps its own weight, which leaves the likelihood unbiased. Their spread is `mc_var`.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32

from tracker.compiling.arrays import copy
from tracker.compiling.decorators import inlined, kernel, require
from tracker.filters.block import CHUNK_SIZE, Block, run_all, scratch
from tracker.filters.engine import Engine
from tracker.filters.history import LevelHistory
from tracker.filters.level import Level
from tracker.filters.model import Array, Model
from tracker.kernels import hilbert, selection, sobol
from tracker.kernels.maths import ONE, log
from tracker.kernels.random import RESAMPLE, uniform
from tracker.kernels.selection import FAMILIES

MAX_PARTICLES = 2**24  # A Sobol index has 24 digits.
LEAST_SHARE = 0.5  # Of an even share of the weight: once a scrambling has less, the light ones are topped up.
_TILT, _MOST_FAVOUR = 0.8, f32(25)  # See `_favour`. The cap keeps a few strays from taking all the children.


class SQMC(Engine):
    """`particles` in all, any number of them, shared among `scramblings` independent runs.

    One scrambling is the paper's filter. It has the smallest error, but cannot tell how small.

    Parents are sorted on their whitened reported rows. A model that knows what its future depends on may
    define `sorting_axes(cov, observation)`: a matrix that takes those rows to axes of at most unit spread.
    """

    def __init__(
        self,
        model: Model,
        particles: int,
        *,
        scramblings: int = 8,
        seed: int = 0,
        threads: int = 1,
        chain: LevelHistory | None = None,
    ) -> None:
        if not 1 <= particles <= MAX_PARTICLES:
            raise ValueError(f"particles must be from 1 to {MAX_PARTICLES}, not {particles}")
        if not 1 <= scramblings <= FAMILIES:
            raise ValueError(f"scramblings must be from 1 to {FAMILIES}, not {scramblings}")
        super().__init__(model, chain, seed, "auto", threads)
        self.particles, self.scramblings = particles, scramblings

    def begin(self, level: Level) -> None:
        """Choose ancestors along the Hilbert curve, propagate them with Sobol noise, and weigh."""
        history, block = self.history, Block(self.history, level, self.particles)
        tables = sobol.sobol_tables(block.layout.noise_dim)
        level.replicates, level.sealed = min(self.scramblings, block.count), True
        bounds = _bounds(block.count, level.replicates)
        _label(bounds, level.particles.labels)
        if not level.first:
            self._choose_ancestors(level, bounds)

        def draw(chunk: int) -> None:
            columns, ancestors = block.columns[chunk], block.ancestors(chunk)
            parents, noise, _ = scratch(block.layout, len(ancestors))
            points = noise.view(np.uint32)
            sobol.sobol_points(tables, history.key, level.serial, bounds[1:], columns.start, points)
            sobol.to_normal(points.reshape(-1))
            if not level.first:
                selection.gather(history.parent(level).particles.states, ancestors, parents)
            states, log_weights = block.run_model(parents, noise)
            block.weigh(
                chunk, states, log_weights if level.first else log_weights + level.particles.weights[columns]
            )

        block.for_each_chunk(draw)
        level.add_evidence(block.count, block.accept())

    def _choose_ancestors(self, level: Level, bounds: Array) -> None:
        """Steps (b) and (c). Until a child is weighed, its stored weight is the log weight it inherits."""
        history, parent, scramblings = self.history, self.history.parent(level), level.replicates
        mean, cov, *_ = parent.moments()
        centre = mean.astype(parent.particles.states.dtype)
        matrix = _sorting_axes(history.model, cov, level.observation)
        masses = parent.family_masses[:scramblings].tolist()
        if parent.replicates == scramblings and min(masses) * scramblings >= LEAST_SHARE * sum(masses):
            columns, (states, weights, *_) = None, parent.particles.columns
            cloud = _Cloud(states, weights, parent.chunks, _bounds(parent.size, scramblings))
        else:
            columns, cloud = _regrouped(parent, scramblings)
        ancestors = level.particles.ancestors[: self.particles]
        batches = min(scramblings, history.threads, -(-self.particles // CHUNK_SIZE))

        def resample(batch: int) -> None:
            _resample(
                *cloud, centre, matrix, history.key, level.serial, batch, batches,
                bounds, ancestors, level.particles.weights,
            )  # fmt: skip

        run_all(resample, batches, history.threads)
        if columns is not None:
            ancestors[:] = columns.take(ancestors)


def _sorting_axes(model: Model, cov: Array, observation: Any) -> Array:
    choose = getattr(model, "sorting_axes", None)
    if choose is None:
        return hilbert.whitening(cov)
    matrix = np.ascontiguousarray(choose(cov, observation), f32)
    most = hilbert.MAX_DIMENSIONS
    if matrix.shape[1:] != (len(cov),) or not 1 <= len(matrix) <= most:
        raise ValueError(f"sorting_axes must give 1 to {most} rows of {len(cov)} numbers, not {matrix.shape}")
    return matrix


@functools.lru_cache(maxsize=64)
def _bounds(particles: int, scramblings: int) -> Array:
    """The column at which each scrambling starts, and then the end."""
    return np.arange(scramblings + 1) * particles // scramblings


@kernel
def _label(bounds: Array, labels: Array) -> None:
    """A particle's family, at every lag, is its scrambling."""
    for scrambling in range(len(bounds) - 1):
        labels[bounds[scrambling] : bounds[scrambling + 1]] = scrambling * 0x01010101


class _Cloud(NamedTuple):
    """The parents of each scrambling side by side, with weights in chunks as a `Level` stores them."""

    states: Array
    weights: Array
    chunks: Array
    bounds: Array


def _regrouped(parent: Level, scramblings: int) -> tuple[Array, _Cloud]:
    """Share a cloud out by family, so that the scramblings inherit its error, and even out their mass.

    As in Walker's alias method, each light scrambling takes what it lacks from one heavy one, as a copy of
    that one's whole cloud. Moving as little mass as that keeps them nearly independent.
    """
    weights, owners = parent.weights(), (parent.particles.labels[: parent.size] >> 24) % scramblings
    order = hilbert.radix_order(owners, 0, 6)
    weights, starts = weights.take(order), [0, *np.bincount(owners, minlength=scramblings).cumsum().tolist()]
    members = [slice(*pair) for pair in itertools.pairwise(starts)]
    masses = [float(weights[own].sum()) for own in members]
    left, waiting = masses.copy(), list(range(scramblings))
    columns, shared, bounds = [], [], [0]
    while waiting:
        waiting.sort(key=left.__getitem__)
        heavy, light = waiting[-1], waiting.pop(0)
        lacking = 1.0 / scramblings - left[light] if waiting else 0.0
        for giver, mass in (light, left[light]), (heavy, lacking):
            if mass > 1e-12:
                columns.append(order[members[giver]])
                shared.append(weights[members[giver]] * (mass / masses[giver]))
        bounds.append(sum(map(len, columns)))
        left[heavy] -= lacking
    chosen = np.concatenate(columns)
    states = parent.particles.states[: parent.sums.shape[1] - 1].take(chosen, axis=1)
    return chosen, _Cloud(
        states, np.concatenate(shared, dtype=f32), selection.one_chunk(len(chosen), 1.0), np.array(bounds)
    )


@inlined
def _favour(distances: Array, axes: int) -> None:
    """Overwrite each squared distance with the factor by which that parent's children are multiplied.

    Sobol points integrate the middle of a cloud almost exactly, and leave the error in the tails, where a
    surprising observation finds few particles. So outlying parents get more children, of less weight each.
    """
    tilt = f32(_TILT / max(axes, 4))
    for j in range(len(distances)):
        root = ONE + tilt * distances[j]
        distances[j] = root * root if root * root < _MOST_FAVOUR else _MOST_FAVOUR


@kernel(nogil=True)
def _resample(
    states: Array, weights: Array, chunks: Array, parent_bounds: Array,
    centre: Array, matrix: Array, key: int, level: int, batch: int, batches: int,
    bounds: Array, all_ancestors: Array, all_log_weights: Array,
) -> None:  # fmt: skip
    """For one batch of scramblings: ancestors in Hilbert order, and the log weights that children inherit."""
    # As plain constants, these would have numba compile a second copy of the kernels that take them.
    purpose: Any = np.int64(RESAMPLE)
    first: Any = np.int64(0)
    selection.check_chunks(chunks, len(weights))
    require(len(parent_bounds) == len(bounds) and batch >= 0 and batches > 0)
    require(len(all_ancestors) <= len(all_log_weights))
    for scrambling in range(batch, len(bounds) - 1, batches):
        start, count = parent_bounds[scrambling], parent_bounds[scrambling + 1] - parent_bounds[scrambling]
        favour, favoured, in_order = np.empty(count, f32), np.empty(count, f32), np.empty(count, f32)
        order = hilbert.sort_cloud(states, start, centre, matrix, favour)
        _favour(favour, len(matrix))
        copy(favour, favoured)
        selection.multiply_by_shares(weights, chunks, start, favoured)
        for j in range(count):
            in_order[j] = favoured[order[j]]
        table = selection.one_chunk(count, selection.total(in_order))

        low, high = bounds[scrambling], bounds[scrambling + 1]
        require(0 <= low <= high <= len(all_ancestors))
        ancestors, log_weights = all_ancestors[low:high], all_log_weights[low:high]
        offset = uniform(key, level, purpose, scrambling)
        selection.systematic(in_order, table, first, len(ancestors), offset, ancestors)
        for j in range(len(ancestors)):
            parent = order[ancestors[j]]
            ancestors[j], log_weights[j] = start + parent, favour[parent]
        log_share = f32(np.log(table[0].mass * bounds[-1] / len(ancestors)))
        for j in range(len(ancestors)):
            log_weights[j] = log_share - log(log_weights[j])
