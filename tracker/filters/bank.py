"""The anytime SIMCMC bank (Brockwell, Del Moral and Doucet, sections 2.1 and 2.4).

Each level is a Markov chain whose proposals descend from the level before. A new observation is answered
from one block, or two if it is surprising. Further work sweeps the window from oldest to newest, topping each
level up to a target that grows every sweep, so a starved level is mended before its children grow.

`_block_step` and `_metropolis_step` are the algorithm. The rest is the schedule: which level gets how much.
"""

import math
from typing import Literal

import numpy as np

from tracker.filters.block import CHUNK_SIZE, Block
from tracker.filters.engine import Engine
from tracker.filters.history import LevelHistory, VarianceLag
from tracker.filters.level import Level
from tracker.filters.model import Array, Model
from tracker.kernels import accepting, selection
from tracker.kernels.random import ACCEPT, PICK
from tracker.kernels.selection import COMB

# These set the schedule. `tracker bench bank` measures the error that it leaves at equal work.
SMALLEST_BLOCK = COMB  # The fewest proposals whose ancestors can be balanced.
LARGEST_FIRST_BLOCK, LARGEST_BLOCK = 4096, 65_536  # They bound the wait for an answer, and for a block's end.
SMALLEST_SECOND_BLOCK = 1024  # Any block costs as much Python as a few thousand proposals.
SWEEP_GROWTH = 4  # Each sweep should halve the error, which takes four times the proposals.
# Shares of the usual budget. Error goes as one over the particles, so the shortest gaps decide its mean,
# and a generous first answer is worth the moment that it may make the next observation wait.
FIRST_SHARE, ANSWER_SHARE, BLOCK_SHARE, OLDER_SHARE = 0.2, 0.35, 0.2, 0.55
NEED_POWER = 0.75  # A level's need grows more slowly than its waste, since extra work delays the others.
LARGEST_SURPRISE, REMEMBERED_LEVELS = 4.0, 12  # So one wild observation raises the usual need by a quarter.
TAPER = 0.85  # In a long gap each level still gets this share of what its child has.
INHERITED_SHARE = 0.85  # Of a parent's Monte Carlo variance: how much its child is taken to inherit.


class Bank(Engine):
    """Call `observe`, then `work` for as long as there is time. `summary` is ready at any moment.

    `budget` is the usual number of proposals between two observations; it sizes the blocks.
    `burn_in` proposals of each level are discarded as soon as the level has twice as many.
    """

    def __init__(
        self,
        model: Model,
        budget: int = 16_384,
        *,
        window: int = 8,
        max_particles: int = 262_144,
        step: Literal["block", "metropolis"] = "block",
        burn_in: int = 0,
        seed: int = 0,
        variance_lag: VarianceLag = "auto",
        threads: int = 1,
        chain: LevelHistory | None = None,
    ) -> None:
        if min(budget, window, max_particles) < 1 or burn_in < 0:
            raise ValueError("budget, window and max_particles must be at least 1, and burn_in at least 0")
        if step not in ("block", "metropolis"):
            raise ValueError(f'step must be "block" or "metropolis", not {step!r}')
        super().__init__(model, chain, seed, variance_lag, threads)
        self.budget, self.window, self.max_particles = budget, window, max_particles
        self.step, self.burn_in = step, burn_in

    def _block_step(self, level: Level, count: int) -> None:
        """Choose ancestors, propagate, weigh, then accept among the proposals and the held state."""
        history, block = self.history, Block(self.history, level, count)
        pool, offset = self._pool(level), history.offset(level, PICK)

        def draw(chunk: int) -> None:
            ancestors, first = block.ancestors(chunk), block.columns[chunk].start - level.size
            if pool is not None:
                selection.pick_balanced(pool, level.size, first, count, offset, ancestors)
            states, log_weights = block.propagate(chunk, ancestors)
            block.weigh(chunk, states, log_weights)

        block.for_each_chunk(draw)
        level.add_evidence(count, block.accept(chance=history.offset(level, ACCEPT, level.size)))

    def _metropolis_step(self, level: Level, count: int) -> None:
        """The paper's own step, which accepts or rejects each proposal. A weight is the chain's visits."""
        block, key, start, chain = (
            Block(self.history, level, count),
            self.history.key,
            level.size,
            level.chain_state[0],
        )
        ancestors, pool = block.ancestors(0), self._pool(level)
        if pool is not None:
            selection.pick_independent(pool, start, key, level.serial, ancestors)
        states, log_weights = block.propagate(0, ancestors)
        visits = np.zeros(count, log_weights.dtype)
        stayed, moves, held = accepting.metropolis(
            log_weights, start, key, level.serial, chain["log_weight"], visits
        )
        with np.errstate(divide="ignore"):
            block.weigh(0, states, np.log(visits))
        block.accept(held_share=stayed / count if chain["held"] >= 0 else 0.0)
        usable = log_weights[log_weights > -math.inf].astype(np.float64)
        top = float(usable.max(initial=-math.inf))
        level.add_evidence(count, top + math.log(np.exp(usable - top).sum() / count) if len(usable) else top)
        chain["moves"], chain["steps"] = chain["moves"] + moves, chain["steps"] + count
        if held >= 0:
            chain["held"], chain["log_weight"] = start + held, log_weights[held]

    def _pool(self, level: Level) -> Array | None:
        """An equally weighted sample of the parent's columns, or None if there is no parent."""
        return None if level.first else self.history.parent(level).resampled(self.history.offset(level))

    def begin(self, level: Level) -> None:
        """The first answer: one block, and a second if the observation was a surprise."""
        first = _whole_combs(FIRST_SHARE * self.budget, SMALLEST_BLOCK, LARGEST_FIRST_BLOCK)
        self._grow(level, min(first, self.max_particles))
        if level.first or self._unhurried:
            return
        due = min(ANSWER_SHARE * self.budget, LARGEST_FIRST_BLOCK) * self._surprise(level)
        more = int(min(due, self.max_particles) - level.size) // COMB * COMB
        if more >= max(first / 2, SMALLEST_SECOND_BLOCK):
            self._grow(level, more)

    def _surprise(self, level: Level) -> float:
        """How many times the usual work a level deserves. Few useful proposals leave an error that lasts."""
        if not level.has_weight:
            return LARGEST_SURPRISE  # No proposal has weight yet, though a later block may.
        need = (level.mass / level.moments().ess) ** NEED_POWER
        usual = self.history.parent(level).usual_need or need
        surprise = min(need / usual, LARGEST_SURPRISE)
        level.usual_need = usual * (1 + (surprise - 1) / REMEMBERED_LEVELS)
        return surprise

    @property
    def _unhurried(self) -> bool:
        """Whether every level will fill up in any case, as in a replay."""
        return BLOCK_SHARE * self.budget >= self.max_particles

    @property
    def full(self) -> bool:
        """Whether the newest level has all it may have. More for the others could not reach it."""
        return not self.history.levels or self.newest.sealed or self.newest.size >= self.max_particles

    def work(self, proposals: float) -> int:
        """Draw whole blocks until there are at least this many proposals, or the bank is full."""
        done = 0
        while done < proposals and not self.full:
            level, count = self._next_block()
            done += self._grow(level, count)
        return done

    def spend_budget(self) -> None:
        self.work(self.budget - self.newest.proposals)

    def _next_block(self) -> tuple[Level, int]:
        """The oldest level that is short of this sweep's target, and how much it gets."""
        newest = self.newest
        target = min(newest.size * SWEEP_GROWTH, self.max_particles)
        usual = min(target, OLDER_SHARE * self.budget)
        largest = _whole_combs(BLOCK_SHARE * self.budget, 4 * SMALLEST_BLOCK, LARGEST_BLOCK)
        if self._unhurried:
            largest = self.max_particles
        for level in self._older_levels():
            if level.sealed or level.size >= target:
                continue
            short = max(usual, newest.size * TAPER ** (newest.serial - level.serial)) - level.size
            if short >= max(SMALLEST_BLOCK, level.size / 8):
                return level, min(int(short // COMB) * COMB, largest)
        # Small steps are for starved parents. Each block costs a pass over the parent, so take few.
        parent_size = 0 if newest.first else min(self.history.parent(newest).size, self.max_particles)
        return newest, min(max(target, parent_size) - newest.size, largest)

    def _older_levels(self) -> list[Level]:
        """Those of the window that feed the newest, and whose own parents are still there."""
        levels = self.history.levels
        oldest = len(levels) - 1
        while oldest > max(len(levels) - self.window, 0) and not levels[oldest].first:
            oldest -= 1
        return levels[oldest if oldest or levels[0].first else 1 : -1]

    def _grow(self, level: Level, count: int) -> int:
        """Give a level about `count` more proposals. Returns how many, since burn-in may change that."""
        if level.size + count > len(level.particles.labels):
            level.reserve(min(max(4 * level.size, self.budget, level.size + count), self.max_particles))
        if level.size < self.burn_in:
            count = min(count, self.burn_in - level.size)
        elif level.size == self.burn_in > 0 and 2 * self.burn_in <= self.max_particles:
            count = max(count, self.burn_in)
            level.discount(1e-12)  # Not zero: the chain's held state lies among them, and may gain mass.
        self._discount_stale(level)
        if self.step == "block":
            self._block_step(level, count)
        else:
            for start in range(0, count, CHUNK_SIZE):
                self._metropolis_step(level, min(CHUNK_SIZE, count - start))
        return count

    def _discount_stale(self, level: Level) -> None:
        """Blocks drawn from a smaller parent carry error that the parent has since lost.

        A level's noise is modelled as 1 / mass plus a share of its parent's. Weighting old and new blocks
        by the inverse of the noise that they do not share is a burn-in that wastes nothing.
        """
        if not level.first:
            parent = self.history.parent(level)
            noise = 1.0 / parent.mass + INHERITED_SHARE * parent.parent_noise
            if level.size and noise < level.parent_noise:
                level.discount(1.0 / (1.0 + level.mass * INHERITED_SHARE * (level.parent_noise - noise)))
            level.parent_noise = noise


def _whole_combs(size: float, smallest: int, largest: int) -> int:
    return round(min(max(size, smallest), largest) / COMB) * COMB
