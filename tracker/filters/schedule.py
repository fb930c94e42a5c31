"""The bank's schedule: which level gets how many proposals next. The compiled step follows it too.

A new observation is answered from one block, or two if it is surprising. Further work sweeps the window from
oldest to newest, topping each level up to a target that grows every sweep, so a starved level is mended
before its children grow.

Targets count proposals: sharing idle time among older levels by effective size gains nothing.
Nothing is prepared while idle, since a burst's later steps have no parents yet.
"""

from tracker.compiling.decorators import kernel, subroutine
from tracker.compiling.records import Record
from tracker.filters.history import LevelHistory
from tracker.filters.level import Level
from tracker.kernels.selection import COMB

# `tracker bench bank` measures the error that these leave at equal work.
SMALLEST_BLOCK = COMB  # The fewest proposals whose ancestors can be balanced.
LARGEST_FIRST_BLOCK, LARGEST_BLOCK = 32_768, 65_536  # They hold the wait for an answer to about 1 ms.
SMALLEST_SECOND_BLOCK = 1024  # A block has the fixed cost of some hundreds of proposals.
SWEEP_GROWTH = 4  # Each sweep should halve the error, which takes four times the proposals.
# Shares of the usual budget. Error goes as one over the particles, so the shortest gaps decide its mean,
# and a generous first answer is worth the moment that it may make the next observation wait.
# Smaller first blocks gain nothing. Larger ones lower the error, but wait longer than queued SMC does.
FIRST_SHARE, ANSWER_SHARE, BLOCK_SHARE, OLDER_SHARE = 0.2, 0.35, 0.2, 0.4
NEED_POWER = 0.75  # A level's need grows more slowly than its waste, since extra work delays the others.
LARGEST_SURPRISE, REMEMBERED_LEVELS = 3.5, 12  # So one wild observation raises the usual need by a fifth.
TAPER = 0.7  # In a long gap each level still gets this share of what its child has.
INHERITED_SHARE = 0.92  # Of a parent's Monte Carlo variance: how much its child is taken to inherit.


class Schedule(Record):
    """The bank's settings of the same names, and what follows from them."""

    budget: float
    window: int
    max_particles: int
    burn_in: int

    @property
    @subroutine
    def is_unhurried(self) -> bool:
        """Whether every level will fill up in any case, as in a replay."""
        return BLOCK_SHARE * self.budget >= self.max_particles

    @subroutine
    def fills_at_once(self, level: Level, count: int) -> bool:
        """Whether this is the level's only block. With no others to balance, it needs no pool."""
        return not level.size and count >= self.max_particles

    @subroutine
    def is_full(self, history: LevelHistory) -> bool:
        """Whether the newest level has all it may have. More for the others could not reach it."""
        return not history.count or history.newest.sealed or history.newest.size >= self.max_particles

    @kernel
    def answer_block(self, history: LevelHistory) -> int:
        """How many proposals the newest level's first answer gets next, or 0 once it is complete."""
        level = history.newest
        first = _whole_combs(FIRST_SHARE * self.budget, SMALLEST_BLOCK, LARGEST_FIRST_BLOCK)
        if not level.blocks:
            return _past_burn_in(
                self, level, self.max_particles if self.is_unhurried else min(first, self.max_particles)
            )
        if level.blocks > 1 or level.first or self.is_unhurried:
            return 0
        due = min(ANSWER_SHARE * self.budget, LARGEST_FIRST_BLOCK) * _surprise(level, history.parent(level))
        more = int(min(due, self.max_particles) - level.size) // COMB * COMB
        return _past_burn_in(self, level, more) if more >= max(first / 2, SMALLEST_SECOND_BLOCK) else 0

    @kernel
    def next_block(self, history: LevelHistory) -> tuple[int, int]:
        """The serial of the oldest level that is short of this sweep's target, and how much it gets."""
        newest = history.newest
        target = min(newest.size * SWEEP_GROWTH, self.max_particles)
        usual = min(target, OLDER_SHARE * self.budget)
        largest = _whole_combs(BLOCK_SHARE * self.budget, 4 * SMALLEST_BLOCK, LARGEST_BLOCK)
        if self.is_unhurried:
            largest = self.max_particles
        for serial in range(_oldest_fed(self, history), newest.serial):
            level = history.level(serial)
            if not level.sealed and level.size < target:
                short = max(usual, newest.size * TAPER ** float(newest.serial - serial)) - level.size
                if short >= max(SMALLEST_BLOCK, level.size / 8):
                    return serial, _past_burn_in(self, level, min(int(short / COMB) * COMB, largest))
        # Small steps are for starved parents. Each block costs a pass over the parent, so take few.
        parent_size = 0 if newest.first else min(history.parent(newest).size, self.max_particles)
        return newest.serial, _past_burn_in(
            self, newest, min(max(target, parent_size) - newest.size, largest)
        )

    @kernel
    def discount_stale(self, history: LevelHistory, level: Level) -> None:
        """Before a block: those drawn from a smaller parent carry error that the parent has since lost.

        A level's noise is modelled as 1 / mass plus a share of its parent's. Weighting old and new blocks
        by the inverse of the noise that they do not share is a burn-in that wastes nothing.
        """
        if _ends_burn_in(self, level):
            level.discount(1e-12)  # Not zero: the chain's held state lies among them, and may gain mass.
        if not level.first:
            parent = history.parent(level)
            noise = 1.0 / parent.mass + INHERITED_SHARE * parent.parent_noise
            if level.size and noise < level.parent_noise:
                level.discount(1.0 / (1.0 + level.mass * INHERITED_SHARE * (level.parent_noise - noise)))
            level.parent_noise = noise


@subroutine
def _surprise(level: Level, parent: Level) -> float:
    """How many times the usual work a level deserves. Few useful proposals leave an error that lasts."""
    if not level.has_weight:
        return LARGEST_SURPRISE  # No proposal has weight yet, though a later block may.
    level.sum_up()
    need = (level.mass / level.ess) ** NEED_POWER
    usual = parent.usual_need or need
    surprise = min(need / usual, LARGEST_SURPRISE)
    level.usual_need = usual * (1 + (surprise - 1) / REMEMBERED_LEVELS)
    return surprise


@subroutine
def _oldest_fed(schedule: Schedule, history: LevelHistory) -> int:
    """The serial of the window's oldest level that feeds the newest, and whose own parent is still there."""
    end = history.dropped + history.count
    oldest = end - 1
    while oldest > max(end - schedule.window, history.dropped) and not history.level(oldest).first:
        oldest -= 1
    return oldest + (oldest == history.dropped and not history.level(oldest).first)


@subroutine
def _ends_burn_in(schedule: Schedule, level: Level) -> bool:
    return level.size == schedule.burn_in > 0 and 2 * schedule.burn_in <= schedule.max_particles


@subroutine
def _past_burn_in(schedule: Schedule, level: Level, count: int) -> int:
    """A block stops where burn-in ends, and the one that replaces the burn-in is at least as large."""
    if level.size < schedule.burn_in:
        return min(count, schedule.burn_in - level.size)
    return max(count, schedule.burn_in) if _ends_burn_in(schedule, level) else count


@subroutine
def _whole_combs(size: float, smallest: int, largest: int) -> int:
    return round(min(max(size, smallest), largest) / COMB) * COMB
