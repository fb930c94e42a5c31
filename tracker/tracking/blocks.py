"""Draw one block of a usual step, on one thread or on several."""

import threading
from concurrent.futures import Future

import numpy as np

from tracker.filters.block import COMPILED_CHUNK_SIZE, MULTIPLE_TRY, accept, chunk_count, chunk_start, helpers
from tracker.filters.model import Array
from tracker.kernels import crew, selection
from tracker.kernels.arrays import copy
from tracker.kernels.compiling import kernel, subroutine
from tracker.kernels.crew import Tickets
from tracker.kernels.random import ACCEPT, PICK, RESAMPLE
from tracker.kernels.records import Record, link, outside, python_only
from tracker.models.step import propagate_and_weigh
from tracker.tracking.scan import BY_BANK, Scan
from tracker.tracking.window_state import WindowState

FEWEST_SHARED = 4 * COMPILED_CHUNK_SIZE  # A smaller block gains too little for the core that it takes.
_PATIENCE = 30_000  # Looks for the next block before a helper sleeps: longer than the Python between two.


class Job(Record):
    """The block that a thread is drawing, for its helpers to see. Who draws which chunk changes no result."""

    tickets: Tickets
    state: WindowState = link()
    index: int  # Of the scan.
    count: int
    pools: bool
    offset: float
    has_failed: bool
    sums: Array = outside(float, 3)  # With room for the largest block of `state`.
    shifts: Array = outside(float)
    helping: list[Future[None]] = python_only(())

    def prepare(self, state: WindowState, threads: int) -> None:
        """Make room for this track's blocks, and wake the helpers."""
        if (chunks := chunk_count(state.schedule.max_particles, COMPILED_CHUNK_SIZE)) > len(self.shifts):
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


@subroutine
def draw_block(state: WindowState, index: int, count: int, job: Job) -> bool:
    """Resample, propagate, weigh and accept. The bank balances its blocks, and SMC has only one.

    False, with nothing done, if the block is not a usual one.
    """
    history, scan, chunks = state.history, state.scan(index), chunk_count(count, COMPILED_CHUNK_SIZE)
    level, by_bank = scan.level, scan.drawn_by == BY_BANK or scan.level.size > 0
    if not _is_usual(scan, count, chunks) or (by_bank and not state.settings.steps_by_blocks):
        return False
    offset, chance = history.offset(level, RESAMPLE, 0), 0.0
    pools = by_bank and not state.schedule.fills_at_once(level, count)
    if pools:
        history.parent(level).fill_pool(offset)
    if by_bank:
        state.schedule.discount_stale(history, level)
        offset, chance = history.offset(level, PICK, 0), history.offset(level, ACCEPT, level.size)
    sums, shifts = np.empty((chunks, len(level.sums), level.sums.shape[1])), np.empty(chunks)
    if count >= FEWEST_SHARED and chunks <= len(job.shifts):
        job.index, job.count, job.pools, job.offset = index, count, pools, offset
        _share(job, sums, shifts)
    else:
        for chunk in range(chunks):
            shifts[chunk] = _draw_chunk(state, scan, count, chunk, pools, offset, sums[chunk])
    level.add_evidence(
        count, accept(level, level.particles.states, sums, shifts, count, MULTIPLE_TRY, chance)
    )
    return True


@subroutine
def _is_usual(scan: Scan, count: int, chunks: int) -> bool:
    level = scan.level
    has_room = level.size + count <= level.particles.room and level.chunk_count + chunks <= len(
        level.chunk_room
    )
    return (
        has_room
        and len(level.particles.states) == scan.step.state_dim
        and scan.step.is_usual
        and not level.first
    )


@kernel
def _draw_chunk(
    state: WindowState, scan: Scan, count: int, chunk: int, pools: bool, offset: float, sums: Array
) -> float:
    level, parent, chunks = (
        scan.level,
        state.history.parent(scan.level),
        chunk_count(count, COMPILED_CHUNK_SIZE),
    )
    first = chunk_start(count, chunks, chunk)
    start, stop = level.size + first, level.size + chunk_start(count, chunks, chunk + 1)
    ancestors = level.particles.ancestors[start:stop]
    if pools:
        selection.pick_balanced(parent.pool, level.size, first, count, offset, ancestors)
    else:
        selection.systematic(parent.particles.weights, parent.chunks, first, count, offset, ancestors)
    return propagate_and_weigh(state.history, level, scan.step, start, stop, sums)


@subroutine
def _share(job: Job, sums: Array, shifts: Array) -> None:
    job.has_failed = False
    crew.offer(job.tickets, len(shifts))
    _draw_offered(job)
    crew.wait_until_finished(job.tickets)
    if job.has_failed:
        raise RuntimeError("a thread could not draw its part of a block")
    copy(job.sums[: len(shifts)], sums)
    copy(job.shifts[: len(shifts)], shifts)


@kernel
def _draw_offered(job: Job) -> None:
    left = crew.claim(job.tickets)
    while left > 0:
        try:
            chunk = chunk_count(job.count, COMPILED_CHUNK_SIZE) - left
            scan, sums = job.state.scan(job.index), job.sums[chunk]
            job.shifts[chunk] = _draw_chunk(job.state, scan, job.count, chunk, job.pools, job.offset, sums)
        except Exception:  # The chunk must still count as finished, or its owner would wait for ever.
            job.has_failed = True
        crew.finish(job.tickets)
        left = crew.claim(job.tickets)


@kernel
def _help(job: Job) -> None:
    while crew.wait_for_offer(job.tickets, _PATIENCE):
        _draw_offered(job)
