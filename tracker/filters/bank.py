"""The anytime SIMCMC bank (Brockwell, Del Moral and Doucet, sections 2.1 and 2.4).

Each level is a Markov chain whose proposals descend from the level before. `step.draw_block` is the
algorithm, and `schedule` says which level gets how much.

Noise is independent. Antithetic noise gains nothing, and Sobol points repay their sort only in long gaps.
"""

import math
from typing import Any, Literal

import numpy as np

from tracker.filters.block import CHUNK_SIZE, Block
from tracker.filters.engine import Engine
from tracker.filters.history import LevelHistory, VarianceLag
from tracker.filters.level import Level
from tracker.filters.model import Model
from tracker.filters.schedule import Schedule
from tracker.filters.step import FROM_POOL, draw_block, resample
from tracker.kernels import accepting, selection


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

    def _metropolis_step(self, level: Level, count: int) -> None:
        """The paper's own step, which accepts or rejects each proposal. A weight is the chain's visits."""
        block, key, start = Block(self.history, level, count), self.history.key, level.size
        chain = level.chain_state[0]
        ancestors = block.ancestors(0)
        if resample(self.history, level, count, False, block).source == FROM_POOL:
            selection.pick_independent(self.history.parent(level).pool, start, key, level.serial, ancestors)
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

    def begin(self, level: Level) -> None:
        """Draw what the first answer still lacks."""
        while count := self.schedule.answer_block(self.history):
            self.grow(level, count)

    @property
    def full(self) -> bool:
        """Whether the newest level has all it may have. More for the others could not reach it."""
        return self.schedule.is_full(self.history)

    def work(self, proposals: float) -> int:
        """Draw whole blocks until there are at least this many proposals, or the bank is full."""
        done = 0
        while done < proposals and not self.full:
            serial, count = self.schedule.next_block(self.history)
            self.grow(self.history.level(serial), count)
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

    def grow(self, level: Level, count: int) -> None:
        self.make_room(level, count)
        self.schedule.discount_stale(self.history, level)
        if self.step == "block":
            is_only_block = self.schedule.fills_at_once(level, count)
            draw_block(self.history, level, count, is_only_block, Block(self.history, level, count))
        else:
            for start in range(0, count, CHUNK_SIZE):
                self._metropolis_step(level, min(CHUNK_SIZE, count - start))
