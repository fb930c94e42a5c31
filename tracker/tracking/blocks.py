"""Draw one block of a usual step, on one thread or on several. The engines in `filters` draw all others."""

import math
import threading
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from tracker.compiling import work_sharing
from tracker.compiling.arrays import copy
from tracker.compiling.decorators import kernel, subroutine
from tracker.compiling.records import Record, link, outside, python_only
from tracker.compiling.work_sharing import Tickets
from tracker.filters.block import MULTIPLE_TRY, accept, chunk_count, chunk_start, helpers
from tracker.filters.model import Array
from tracker.kernels import selection
from tracker.kernels.random import ACCEPT, PICK, RESAMPLE
from tracker.models import look_ahead
from tracker.models.step import propagate_and_weigh
from tracker.tracking.scan import Scan
from tracker.tracking.window_state import WindowState

DRAWN, UNUSUAL, NO_ROOM = range(3)
_FROM_WEIGHTS, _FROM_POOL, _CHOSEN = range(3)  # Where a chunk gets its ancestors.
_STEP_CHUNK = 8192  # With no Python to repay, it can stay well within a core's second cache.
FEWEST_SHARED = 4 * _STEP_CHUNK  # A smaller block gains too little for the core that it takes.
_PATIENCE = 4_000_000  # Looks before a helper sleeps: a millisecond or so, which outlasts the Python between.


class Draw(NamedTuple):
    """What the chunks of one block have in common."""

    size: int = 0
    source: int = 0
    favoured: bool = False
    offset: float = 0.0


class Job(Record):
    """The block that a thread is drawing, for its helpers to see. Who draws which chunk changes no result."""

    tickets: Tickets
    state: WindowState = link()
    index: int  # Of the scan.
    draw: Draw
    has_failed: bool
    sums: Array = outside(float, 3)  # With room for the largest block of `state`.
    shifts: Array = outside(float)
    helping: list[Future[None]] = python_only(())

    def prepare(self, state: WindowState, threads: int) -> None:
        """Make room for this track's blocks, and wake the helpers."""
        if (chunks := step_chunks(state.schedule.max_particles)) > len(self.shifts):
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
def step_chunks(count: int) -> int:
    """How many chunks the compiled step cuts a block into."""
    return chunk_count(count, _STEP_CHUNK)


@subroutine
def draw_block(state: WindowState, index: int, count: int, job: Job) -> int:
    """Resample, propagate, weigh and accept. Unless it returns `DRAWN`, it has done nothing."""
    history, scan, chunks = state.history, state.scan(index), step_chunks(count)
    level, by_bank = scan.level, scan.is_next_block_the_banks
    if level.first or not scan.step.is_usual or (by_bank and not state.settings.steps_by_blocks):
        return UNUSUAL
    if not _has_room(scan, count, chunks):
        state.cramped_index, state.cramped_count = index, count
        return NO_ROOM
    if by_bank:
        state.schedule.discount_stale(history, level)
        draw, chance = _prepare_bank(state, scan, count), history.offset(level, ACCEPT, level.size)
    else:
        draw, chance = Draw(count, _FROM_WEIGHTS, False, history.offset(level, RESAMPLE, 0)), 0.0
    sums, shifts = np.empty((chunks, len(level.sums), level.sums.shape[1])), np.empty(chunks)
    if count >= FEWEST_SHARED and chunks <= len(job.shifts):
        job.index, job.draw = index, draw
        _share(job, sums, shifts)
    else:
        for chunk in range(chunks):
            shifts[chunk] = _draw_chunk(state, scan, draw, chunk, sums[chunk])
    log_mean_weight = accept(level, level.particles.states, sums, shifts, count, MULTIPLE_TRY, chance)
    level.add_evidence(count, log_mean_weight)
    return DRAWN


@subroutine
def _has_room(scan: Scan, count: int, chunks: int) -> bool:
    level, memory = scan.level, scan.level.particles
    fits = level.size + count <= memory.room and len(memory.states) == scan.step.state_dim
    return fits and level.chunk_count + chunks <= len(level.chunk_room)


@subroutine
def _prepare_bank(state: WindowState, scan: Scan, count: int) -> Draw:
    """The bank balances a level's blocks by picking from one pool, and may look ahead to fill it."""
    history, level, step = state.history, scan.level, scan.step
    parent, favoured, offset = history.parent(level), step.ahead.active, history.offset(level, PICK, 0)
    weights, chunks = parent.particles.weights, parent.chunks
    alone = state.schedule.fills_at_once(level, count)
    if favoured and (alone or not parent.pooled):
        weights = look_ahead.favoured_weights(
            parent.particles.states, weights, chunks, step.moves, step.measured.bearings, step.ahead
        )
        chunks = selection.one_chunk(len(weights), selection.total(weights))
        step.ahead.log_mean_favour = math.log(chunks[0].mass)
    if not alone:
        if not parent.pooled:
            parent.fill_pool(weights, chunks, history.offset(level, RESAMPLE, 0))
        return Draw(count, _FROM_POOL, favoured, offset)
    if favoured:
        selection.systematic(weights, chunks, 0, count, offset, level.particles.ancestors[:count])
    return Draw(count, _CHOSEN if favoured else _FROM_WEIGHTS, favoured, offset)


@kernel(nogil=True)
def _draw_chunk(state: WindowState, scan: Scan, draw: Draw, chunk: int, sums: Array) -> float:
    level, (count, source, favoured, offset) = scan.level, draw
    parent, chunks = state.history.parent(level), step_chunks(count)
    first = chunk_start(count, chunks, chunk)
    start, stop = level.size + first, level.size + chunk_start(count, chunks, chunk + 1)
    ancestors = level.particles.ancestors[start:stop]
    if source == _FROM_POOL:
        selection.pick_balanced(parent.pool, level.size, first, count, offset, ancestors)
    elif source == _FROM_WEIGHTS:
        selection.systematic(parent.particles.weights, parent.chunks, first, count, offset, ancestors)
    return propagate_and_weigh(state.history, level, scan.step, start, stop, favoured, sums)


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
            job.state, job.state.scan(job.index), job.draw, chunk, job.sums[chunk]
        )
    except Exception:  # The chunk must still count as finished, or its owner would wait for ever.
        job.has_failed = True
    work_sharing.finish(job.tickets)


@kernel(nogil=True)
def _help(job: Job) -> None:
    while work_sharing.wait_for_offer(job.tickets, _PATIENCE):
        while work_sharing.claim(job.tickets):
            _draw_claimed(job, work_sharing.next_from_end(job.tickets))
