"""A track's model as `filters.step` uses it, on one thread or on several."""

import math
import threading
from concurrent.futures import Future

import numpy as np

from tracker.compiling import work_sharing
from tracker.compiling.arrays import copy
from tracker.compiling.decorators import kernel, subroutine
from tracker.compiling.records import Record, link, outside, python_only
from tracker.compiling.work_sharing import Tickets
from tracker.filters.block import helpers
from tracker.filters.level import Level
from tracker.filters.model import Array
from tracker.filters.step import Ancestry, choose_ancestors, chunk_count, chunk_start
from tracker.kernels import selection
from tracker.models import look_ahead
from tracker.models.step import propagate_and_weigh
from tracker.tracking.step.state import WindowState

CHUNK_SIZE = 8192  # With no Python to repay, it can stay well within a core's second cache.
FEWEST_SHARED = 4 * CHUNK_SIZE  # A smaller block gains too little for the core that it takes.
_PATIENCE = 4_000_000  # Looks before a helper sleeps: a millisecond or so, which outlasts the Python between.


class Job(Record):
    """The block that a thread is drawing, for its helpers to see. Who draws which chunk changes no result."""

    tickets: Tickets
    state: WindowState = link()
    serial: int  # Of the level.
    ancestry: Ancestry
    has_failed: bool
    sums: Array = outside(float, 3)  # With room for the largest block of `state`.
    shifts: Array = outside(float)
    helping: list[Future[None]] = python_only(())

    def prepare(self, state: WindowState, threads: int) -> None:
        """Make room for this track's blocks, and wake the helpers."""
        if (chunks := chunk_count(state.schedule.max_particles, CHUNK_SIZE)) > len(self.shifts):
            self.sums, self.shifts = np.empty((chunks, *state.scan(0).level.sums.shape)), np.empty(chunks)
        self.state, self.helping = state, [each for each in self.helping if not each.done()]
        self.helping += [
            helpers(threads - 1).submit(_help, self) for _ in range(len(self.helping), threads - 1)
        ]


class _Jobs(threading.local):
    """Each thread's own."""

    def __init__(self) -> None:
        self.shared = Job()


jobs = _Jobs()
ALONE = Job()  # It has no room, so kernels never write to it.


class TrackProposal(Record):
    """The `Proposal` of a track's levels that have a parent."""

    state: WindowState = link()
    job: Job = link()

    @subroutine
    def favours(self, level: Level) -> bool:
        return self.state.step_of(level).ahead.active

    @subroutine
    def favoured_weights(self, level: Level) -> tuple[Array, Array]:
        parent, step = self.state.history.parent(level), self.state.step_of(level)
        weights = look_ahead.favoured_weights(
            parent.particles.states,
            parent.particles.weights,
            parent.chunks,
            step.moves,
            step.measured,
            step.ahead,
        )
        chunks = selection.one_chunk(len(weights), selection.total(weights))
        step.ahead.log_mean_favour = math.log(chunks[0].mass)
        return weights, chunks

    @subroutine
    def draw(self, level: Level, ancestry: Ancestry) -> tuple[Array, Array]:
        job, chunks = self.job, chunk_count(ancestry.size, CHUNK_SIZE)
        sums, shifts = np.empty((chunks, len(level.sums), level.sums.shape[1])), np.empty(chunks)
        if ancestry.size >= FEWEST_SHARED and chunks <= len(job.shifts):
            job.serial, job.ancestry = level.serial, ancestry
            _share(job, sums, shifts)
        else:
            for chunk in range(chunks):
                shifts[chunk] = _draw_chunk(self.state, level, ancestry, chunk, sums[chunk])
        return sums, shifts


@kernel(nogil=True)
def _draw_chunk(state: WindowState, level: Level, ancestry: Ancestry, chunk: int, sums: Array) -> float:
    count, chunks = ancestry.size, chunk_count(ancestry.size, CHUNK_SIZE)
    start, stop = (
        level.size + chunk_start(count, chunks, chunk),
        level.size + chunk_start(count, chunks, chunk + 1),
    )
    choose_ancestors(state.history, level, ancestry, start, stop)
    return propagate_and_weigh(
        state.history, level, state.step_of(level), start, stop, ancestry.favoured, sums
    )


@subroutine
def _share(job: Job, sums: Array, shifts: Array) -> None:
    job.has_failed, chunk = False, 0
    work_sharing.offer(job.tickets, len(shifts))
    while work_sharing.claim(job.tickets):
        _draw_claimed(job, chunk)
        chunk += 1
    work_sharing.wait_until_finished(job.tickets)
    if job.has_failed:
        raise RuntimeError("a thread could not draw its part of a block")
    copy(job.sums[: len(shifts)], sums)
    copy(job.shifts[: len(shifts)], shifts)


@kernel(nogil=True)
def _draw_claimed(job: Job, chunk: int) -> None:
    try:
        job.shifts[chunk] = _draw_chunk(
            job.state, job.state.history.level(job.serial), job.ancestry, chunk, job.sums[chunk]
        )
    except Exception:  # The chunk must still count as finished, or its owner would wait for ever.
        job.has_failed = True
    work_sharing.finish(job.tickets)


@kernel(nogil=True)
def _help(job: Job) -> None:
    while work_sharing.wait_for_offer(job.tickets, _PATIENCE):
        while work_sharing.claim(job.tickets):
            _draw_claimed(job, work_sharing.next_from_end(job.tickets))
