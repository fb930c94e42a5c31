"""The anytime SIMCMC bank (Brockwell, Del Moral and Doucet, sections 2.1 and 2.4).

Each level is a Markov chain whose proposals descend from the level before. `_block_step` and
`_metropolis_step` are the algorithm, and `schedule` says which level gets how much.
"""

import math
from typing import Any, Literal

import numpy as np

from tracker.filters.block import CHUNK_SIZE, Block
from tracker.filters.engine import Engine
from tracker.filters.history import LevelHistory, VarianceLag
from tracker.filters.level import Level
from tracker.filters.model import Array, Model
from tracker.filters.schedule import Schedule
from tracker.kernels import accepting, selection
from tracker.kernels.random import ACCEPT, PICK


def _scheduled(name: str) -> Any:
    """A setting that lives in the bank's schedule, where kernels can read it."""
    return property(
        lambda bank: getattr(bank.schedule, name), lambda bank, new: setattr(bank.schedule, name, new)
    )


class Bank(Engine):
    """Call `observe`, then `work` for as long as there is time. `summary` is ready at any moment.

    `budget` is the usual number of proposals between two observations; it sizes the blocks.
    `burn_in` proposals of each level are discarded as soon as the level has twice as many.
    """

    budget, window = _scheduled("budget"), _scheduled("window")
    max_particles, burn_in = _scheduled("max_particles"), _scheduled("burn_in")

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
        self.schedule = Schedule()
        super().__init__(model, chain, seed, variance_lag, threads)
        self.budget, self.window, self.max_particles = budget, window, max_particles
        self.step, self.burn_in = step, burn_in

    def _block_step(self, level: Level, count: int) -> None:
        """Choose ancestors, propagate, weigh, then accept among the proposals and the held state."""
        history, block = self.history, Block(self.history, level, count)
        alone = self.schedule.fills_at_once(level, count)
        pool, offset = None if alone else self._pool(level), history.offset(level, PICK)

        def draw(chunk: int) -> None:
            ancestors, first = block.ancestors(chunk), block.columns[chunk].start - level.size
            if pool is not None:
                selection.pick_balanced(pool, level.size, first, count, offset, ancestors)
            elif not level.first:
                parent = history.parent(level)
                selection.systematic(parent.particles.weights, parent.chunks, first, count, offset, ancestors)
            block.propagate_and_weigh(chunk)

        block.for_each_chunk(draw)
        level.add_evidence(count, block.accept(chance=history.offset(level, ACCEPT, level.size)))

    def _metropolis_step(self, level: Level, count: int) -> None:
        """The paper's own step, which accepts or rejects each proposal. A weight is the chain's visits."""
        block, key, start = Block(self.history, level, count), self.history.key, level.size
        chain = level.chain_state[0]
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
        if level.first:
            return None
        parent = self.history.parent(level)
        if not parent.pooled:
            parent.fill_pool(parent.particles.weights, parent.chunks, self.history.offset(level))
        return parent.pool

    def begin(self, level: Level) -> None:
        """Draw what the first answer still lacks."""
        while count := self.schedule.answer_block(self.history):
            self._grow(level, count)

    @property
    def full(self) -> bool:
        """Whether the newest level has all it may have. More for the others could not reach it."""
        return self.schedule.is_full(self.history)

    def work(self, proposals: float) -> int:
        """Draw whole blocks until there are at least this many proposals, or the bank is full."""
        done = 0
        while done < proposals and not self.full:
            serial, count = self.schedule.next_block(self.history)
            self._grow(self.history.level(serial), count)
            done += count
        return done

    def spend_budget(self) -> None:
        self.work(self.budget - self.newest.proposals)

    def make_room(self, level: Level, count: int) -> None:
        """For a block, and for those that are likely to follow it."""
        size = level.size + count
        if size > level.particles.room:
            size = max(int(min(max(4 * level.size, self.budget), self.max_particles)), size)
        level.reserve(size, self.history.model.layout(level.observation))

    def _grow(self, level: Level, count: int) -> None:
        self.make_room(level, count)
        self.schedule.discount_stale(self.history, level)
        if self.step == "block":
            self._block_step(level, count)
        else:
            for start in range(0, count, CHUNK_SIZE):
                self._metropolis_step(level, min(CHUNK_SIZE, count - start))
