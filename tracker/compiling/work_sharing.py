"""Share the chunks of a job among threads, without the GIL.

The thread that owns a job offers its chunks and takes them itself. Any helpers that are awake take some too,
from the other end. So each thread keeps to much the same part of successive jobs, and finds it in its cache.
"""

from typing import Any

import numpy as np
from numba import extending, types

from tracker.compiling.decorators import inlined
from tracker.compiling.records import Record, inline

_intrinsic: Any = extending.intrinsic  # Its type stub wants the typing context from callers too.


class Tickets(Record):
    """Counts of one job's chunks. Each is an array, so that it has an address to change atomically."""

    unclaimed: Any = inline(np.int64, 1)
    unfinished: Any = inline(np.int64, 1)
    unhelped: Any = inline(np.int64, 1)  # Those before the first that a helper has taken.


def _atomic(operation: str) -> Any:
    """It returns the count before. Whatever a thread wrote before it, the next to use that count will see."""

    def typer(_: Any, counter: Any, amount: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = context.make_array(counter)(context, builder, arguments[0]).data
            return builder.atomic_rmw(operation, address, arguments[1], "seq_cst")

        return types.int64(counter, types.int64), generate

    return _intrinsic(typer)


_subtract, _replace = _atomic("sub"), _atomic("xchg")


@_intrinsic
def _watch(_: Any, counter: Any) -> Any:
    """The count now. It has no PAUSE before it, since a hypervisor takes a run of those for an idle core."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(
            context.make_array(counter)(context, builder, arguments[0]).data, "seq_cst", 8
        )

    return types.int64(counter), generate


@inlined
def offer(tickets: Tickets, chunks: int) -> None:
    """The job must be ready, and the one before it finished."""
    _replace(tickets.unfinished, chunks)
    _replace(tickets.unhelped, chunks)
    _replace(tickets.unclaimed, chunks)


@inlined
def claim(tickets: Tickets) -> bool:
    """The right to one chunk, if any is left. The owner's is its next from the start."""
    return _subtract(tickets.unclaimed, 1) > 0


@inlined
def next_from_end(tickets: Tickets) -> int:
    """The chunk that a helper has claimed."""
    return _subtract(tickets.unhelped, 1) - 1


@inlined
def finish(tickets: Tickets) -> None:
    _subtract(tickets.unfinished, 1)


@inlined
def wait_until_finished(tickets: Tickets) -> None:
    while _watch(tickets.unfinished) > 0:
        pass


@inlined
def wait_for_offer(tickets: Tickets, looks: int) -> bool:
    """False if none came within so many looks."""
    while looks and _watch(tickets.unclaimed) <= 0:
        looks -= 1
    return looks > 0
