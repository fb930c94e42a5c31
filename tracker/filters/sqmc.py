"""Sequential quasi-Monte Carlo (Gerber and Chopin, algorithm 3).

Parents are put in order along a Hilbert curve, and each child takes its ancestor and its noise from one
point of a scrambled Sobol set. The children then cover the cloud far more evenly than random ones would.

Genealogy cannot measure that error, so a level holds several independent scramblings side by side. Each is
a filter of its own and keeps its own weight, which leaves the likelihood unbiased. Their spread is `mc_var`.
"""

from typing import NamedTuple

import numpy as np

from tracker.filters import blocks
from tracker.filters.chain import Chain, Engine
from tracker.filters.level import Level
from tracker.filters.model import Array, Model
from tracker.kernels import hilbert, selection, sobol
from tracker.kernels.compiling import kernel
from tracker.kernels.maths import ONE, log
from tracker.kernels.random import RESAMPLE
from tracker.kernels.selection import FAMILIES, MASS, SCALE, STOP

MAX_PARTICLES = 2**24
LEAST_SHARE = 0.5  # Of an even share of the weight: once a scrambling has less, the light ones are topped up.
_TILT, _MOST_FAVOUR = 0.8, np.float32(25)


class SQMC(Engine):
    """`particles` in all, any number of them, shared among `scramblings` independent runs.

    One scrambling is the paper's filter. It has the smallest error, but cannot tell how small.
    """

    def __init__(
        self,
        model: Model,
        particles: int,
        *,
        scramblings: int = 8,
        seed: int = 0,
        threads: int = 1,
        chain: Chain | None = None,
    ) -> None:
        if not 1 <= particles <= MAX_PARTICLES:
            raise ValueError(f"particles must be from 1 to {MAX_PARTICLES}, not {particles}")
        if not 1 <= scramblings <= FAMILIES:
            raise ValueError(f"scramblings must be from 1 to {FAMILIES}, not {scramblings}")
        super().__init__(model, chain, seed, "auto", threads)
        self.particles, self.scramblings = particles, scramblings

    def begin(self, level: Level) -> None:
        chain, count = self.chain, self.particles
        layout = chain.model.layout(level.observation)
        tables = sobol.sobol_tables(layout.noise_dim)
        level.replicates, level.sealed = min(self.scramblings, count), True
        stops = np.arange(1, level.replicates + 1) * count // level.replicates
        level.reserve(count)
        for scrambling, labels in enumerate(np.split(level.labels[:count], stops[:-1])):
            labels.fill(scrambling * 0x01010101)
        if not level.first:
            self._choose_ancestors(level, stops)

        def propose(start: int, stop: int) -> tuple[Array, Array]:
            parents, noise, _ = blocks.scratch(layout, stop - start)
            points = noise.view(np.uint32)
            sobol.sobol_points(tables, chain.key, level.serial, stops, start, points)
            sobol.to_normal(points.reshape(-1))
            noise = noise.astype(layout.dtype, copy=False)
            if level.first:
                return blocks.checked(chain.model.initial(noise, level.observation), layout, stop - start)
            selection.gather(chain.parent(level).storage, level.stored_ancestors[start:stop], parents)
            result = chain.model.transition(parents, noise, level.observation)
            states, log_weights = blocks.checked(result, layout, stop - start)
            return states, log_weights + level.stored_weights[start:stop]

        chain.fill(level, count, propose)

    def _choose_ancestors(self, level: Level, stops: Array) -> None:
        """Steps (b) and (c). Until a child is weighed, its stored weight is the log weight it inherits."""
        chain, parent = self.chain, self.chain.parent(level)
        mean, cov, *_ = parent.moments()
        centre, matrix = mean.astype(parent.storage.dtype), hilbert.whitening(cov)
        masses = parent.sums[1 + len(mean) :, 0][: len(stops)]
        if parent.replicates == len(stops) and masses.min() >= LEAST_SHARE * masses.sum() / len(stops):
            columns, cloud = None, _as_it_stands(parent)
        else:
            columns, cloud = _regrouped(parent, len(stops))
        batches = min(len(stops), -(-stops[-1] // blocks.CHUNK))

        def resample(batch: int) -> None:
            for scrambling in range(batch, len(stops), batches):
                start, stop = stops[scrambling - 1] if scrambling else 0, stops[scrambling]
                _resample(
                    *cloud, scrambling, centre, matrix, chain.offset(level, RESAMPLE, scrambling), stops[-1],
                    level.stored_ancestors[start:stop], level.stored_weights[start:stop],
                )  # fmt: skip

        blocks.run_all(resample, batches, chain.threads)
        if columns is not None:
            level.stored_ancestors[: stops[-1]] = columns[level.stored_ancestors[: stops[-1]]]


class _Cloud(NamedTuple):
    """The parents of each scrambling side by side, with weights in chunks as a `Level` stores them."""

    states: Array
    weights: Array
    chunks: Array
    bounds: Array


def _as_it_stands(parent: Level) -> _Cloud:
    bounds = np.arange(parent.replicates + 1) * parent.size // parent.replicates
    return _Cloud(parent.storage, parent.stored_weights, parent.chunks, bounds)


def _regrouped(parent: Level, scramblings: int) -> tuple[Array, _Cloud]:
    """Share a cloud out by family, so that the scramblings inherit its error, and even out their mass.

    As in Walker's alias method, each light scrambling takes what it lacks from one heavy one, as a copy of
    that one's whole cloud. Moving as little mass as that keeps them nearly independent.
    """
    weights, owners = parent.weights(), (parent.labels[: parent.size] >> 24) % scramblings
    order = hilbert.radix_order(owners, 0, 6)
    members = np.split(order, np.cumsum(np.bincount(owners, minlength=scramblings))[:-1])
    masses = np.bincount(owners, weights, scramblings)
    left, waiting = masses.copy(), list(range(scramblings))
    sources: list[list[tuple[int, float]]] = [[] for _ in waiting]
    while waiting:
        waiting.sort(key=left.__getitem__)
        light, heavy = waiting[0], waiting[-1]
        lacking = 1.0 / scramblings - left[light] if light != heavy else 0.0
        sources[waiting.pop(0)] = [(light, left[light]), (heavy, lacking)]
        left[heavy] -= lacking
    columns, shared, bounds = [], [], np.zeros(scramblings + 1, np.int64)
    for scrambling, gifts in enumerate(sources):
        for giver, mass in gifts:
            if mass > 1e-12:
                columns.append(members[giver])
                shared.append(weights[members[giver]] / masses[giver] * mass)
                bounds[scrambling + 1 :] += len(members[giver])
    chosen, table = np.concatenate(columns), np.ones((1, 3))
    table[0, STOP] = len(chosen)
    states = parent.storage[: parent.sums.shape[1] - 1].take(chosen, axis=1)
    return chosen, _Cloud(states, np.concatenate(shared).astype(np.float32), table, bounds)


@kernel
def _resample(
    states: Array,
    weights: Array,
    chunks: Array,
    bounds: Array,
    scrambling: int,
    centre: Array,
    matrix: Array,
    offset: float,
    particles: int,
    ancestors: Array,
    log_weights: Array,
) -> None:
    """One scrambling's ancestors, in Hilbert order, and the log weights that its children start with.

    Sobol points integrate the middle of a cloud almost exactly, and leave the error in the tails, where a
    surprising observation finds few particles. So outlying parents get more children, of less weight each.
    """
    start, stop = bounds[scrambling], bounds[scrambling + 1]
    favour, tilted = np.empty(stop - start, np.float32), np.empty(stop - start, np.float32)
    order = hilbert.sort_cloud(states, start, centre, matrix, favour)
    tilt = np.float32(_TILT / max(len(matrix), 4))
    for j in range(len(favour)):
        root = ONE + tilt * favour[j]
        favour[j] = root * root if root * root < _MOST_FAVOUR else _MOST_FAVOUR
    unit, low = 1.0 / selection.total(chunks[:, MASS]), start
    for chunk in range(len(chunks)):
        high = min(int(chunks[chunk, STOP]), stop)
        if low < high:
            scale = np.float32(chunks[chunk, SCALE] * unit)
            plain, factors, out = weights[low:high], favour[low - start :], tilted[low - start :]
            for j in range(len(plain)):
                out[j] = plain[j] * scale * factors[j]
            low = high
    in_order, table = np.empty_like(tilted), np.empty((1, 3))
    for j in range(len(order)):
        in_order[j] = tilted[order[j]]
    mass = selection.total(in_order)
    table[0, STOP], table[0, SCALE], table[0, MASS] = len(order), 1.0, mass
    selection.systematic(in_order, table, 0, len(ancestors), offset, ancestors)
    for j in range(len(ancestors)):
        parent = order[ancestors[j]]
        ancestors[j], log_weights[j] = start + parent, favour[parent]
    log_share = np.float32(np.log(mass * particles / len(ancestors)))
    for j in range(len(ancestors)):
        log_weights[j] = log_share - log(log_weights[j])
