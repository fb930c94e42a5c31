"""The anytime SIMCMC bank (Brockwell, Del Moral and Doucet, sections 2.1 and 2.4).

Each level is a Markov chain whose proposals descend from the level before. A new observation is answered
from one block, or two if it is surprising. Further work sweeps the window from oldest to newest, topping each
level up to a target that grows every sweep, so a starved level is mended before its children grow.
"""

import math
from typing import Literal

import numpy as np

from tracker.filters.blocks import CHUNK
from tracker.filters.chain import Chain, Chooser, Engine, VarianceLag
from tracker.filters.level import Level
from tracker.filters.model import Model
from tracker.kernels import selection, weighing
from tracker.kernels.random import ACCEPT, PICK
from tracker.kernels.selection import COMB
from tracker.kernels.weighing import HELD, HELD_LOG_WEIGHT, MOVES, STEPS

SMALLEST_BLOCK, LARGEST_FIRST_BLOCK, LARGEST_BLOCK = COMB, 4096, 65_536
SMALLEST_SECOND_BLOCK = 1024  # Any block costs as much Python as a few thousand proposals.
SWEEP_GROWTH = 4
# Shares of the usual budget. Error goes as one over the particles, so the shortest gaps decide its mean,
# and a generous first answer is worth the moment that it may make the next observation wait.
FIRST_SHARE, ANSWER_SHARE, BLOCK_SHARE, OLDER_SHARE = 0.2, 0.35, 0.2, 0.55
NEED_POWER, LARGEST_SURPRISE, REMEMBERED_LEVELS = 0.75, 4.0, 12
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
        chain: Chain | None = None,
    ) -> None:
        if min(budget, window, max_particles) < 1 or burn_in < 0:
            raise ValueError("budget, window and max_particles must be at least 1, and burn_in at least 0")
        if step not in ("block", "metropolis"):
            raise ValueError(f'step must be "block" or "metropolis", not {step!r}')
        super().__init__(model, chain, seed, variance_lag, threads)
        self.budget, self.window, self.max_particles = budget, window, max_particles
        self.step, self.burn_in = step, burn_in

    def begin(self, level: Level) -> None:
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
        if not level.sums.item(0) > 0.0:
            return LARGEST_SURPRISE  # No proposal has weight yet, though a later block may.
        need = (level.mass / level.moments()[3]) ** NEED_POWER
        usual = self.chain.parent(level).usual_need or need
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
        return not self.chain.levels or self.newest.sealed or self.newest.size >= self.max_particles

    def work(self, proposals: float) -> int:
        """Draw whole blocks until there are at least this many proposals, or the bank is full."""
        done = 0
        while done < proposals and not self.full:
            level, count = self._next_block()
            done += self._grow(level, count)
        return done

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
        parent_size = 0 if newest.first else min(self.chain.parent(newest).size, self.max_particles)
        return newest, min(max(target, parent_size) - newest.size, largest)

    def _older_levels(self) -> list[Level]:
        """Those of the window that feed the newest, and whose own parents are still there."""
        levels = self.chain.levels
        oldest = len(levels) - 1
        while oldest > max(len(levels) - self.window, 0) and not levels[oldest].first:
            oldest -= 1
        return levels[oldest if oldest or levels[0].first else 1 : -1]

    def _grow(self, level: Level, count: int) -> int:
        if level.size + count > len(level.labels):
            level.reserve(min(max(4 * level.size, self.budget, level.size + count), self.max_particles))
        if level.size < self.burn_in:
            count = min(count, self.burn_in - level.size)
        elif level.size == self.burn_in > 0 and 2 * self.burn_in <= self.max_particles:
            count = max(count, self.burn_in)
            level.discount(1e-12)  # Not zero: the chain's held state lies among them, and may gain mass.
        self._discount_stale(level)
        if self.step == "block":
            self.chain.draw(
                level, count, self._chooser(level, count), self.chain.offset(level, ACCEPT, level.size)
            )
        else:
            for start in range(0, count, CHUNK):
                self._metropolis(level, min(CHUNK, count - start))
        return count

    def _discount_stale(self, level: Level) -> None:
        """Blocks drawn from a smaller parent carry error that the parent has since lost.

        A level's noise is modelled as 1 / mass plus a share of its parent's. Weighting old and new blocks
        by the inverse of the noise that they do not share is a burn-in that wastes nothing.
        """
        if not level.first:
            parent = self.chain.parent(level)
            noise = 1.0 / parent.mass + INHERITED_SHARE * parent.parent_noise
            if level.size and noise < level.parent_noise:
                level.discount(1.0 / (1.0 + level.mass * INHERITED_SHARE * (level.parent_noise - noise)))
            level.parent_noise = noise

    def _chooser(self, level: Level, count: int) -> Chooser:
        if level.first:
            return lambda start, out: None
        chain = self.chain
        pool = chain.parent(level).resampled(chain.offset(level))
        if self.step == "metropolis":
            return lambda start, out: selection.pick_independent(pool, start, chain.key, level.serial, out)
        offset, before = chain.offset(level, PICK), level.size
        return lambda start, out: selection.pick_balanced(pool, before, start - before, count, offset, out)

    def _metropolis(self, level: Level, count: int) -> None:
        """One accept-or-reject step for each proposal. The level's measure counts the chain's visits."""
        start, ledger = level.size, level.ledger
        level.reserve(start + count)
        states, log_weights = self.chain.propose(level, start, start + count, self._chooser(level, count))
        visits, parts = np.zeros(count, log_weights.dtype), np.empty((1, *level.sums.shape))
        stayed, moves, held = weighing.metropolis(
            log_weights, start, self.chain.key, level.serial, ledger[HELD_LOG_WEIGHT], visits
        )
        with np.errstate(divide="ignore"):
            log_visits = np.log(visits)
        shift = weighing.weigh(
            states, log_visits, start, level.storage, level.stored_weights, level.labels, parts[0]
        )
        level.merge([start + count], parts, np.array([shift]), stayed / count if ledger[HELD] >= 0 else 0.0)
        usable = log_weights[log_weights > -math.inf].astype(np.float64)
        top = float(usable.max(initial=-math.inf))
        level.add_evidence(count, top + math.log(np.exp(usable - top).sum() / count) if len(usable) else top)
        ledger[MOVES] += moves
        ledger[STEPS] += count
        if held >= 0:
            ledger[HELD], ledger[HELD_LOG_WEIGHT] = start + held, log_weights[held]


def _whole_combs(size: float, smallest: int, largest: int) -> int:
    return round(min(max(size, smallest), largest) / COMB) * COMB
