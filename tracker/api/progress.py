"""A progress bar on standard error, when a person is watching it."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")


def has_room(uses_stdout: bool) -> bool:
    """A bar needs a terminal on which no data scrolls."""
    return sys.stderr.isatty() and not (uses_stdout and sys.stdout.isatty())


@contextmanager
def progress(
    label: str, total: int | None, *, uses_stdout: bool = False, wanted: bool = True
) -> Iterator[Callable[[], None]]:
    """Gives a function to call after each step."""
    if not (wanted and has_room(uses_stdout)):
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = TextColumn(label, markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    handlers = [
        handler
        for handler in logging.getLogger().handlers
        if isinstance(handler, logging.StreamHandler) and handler.stream is sys.stderr
    ]
    terminal = sys.stderr
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    with bar:
        task = bar.add_task(label, total=total)
        # While the bar is up, sys.stderr is rich's stand-in, which prints above the bar and not through it.
        for handler in handlers:
            handler.setStream(sys.stderr)
        try:
            yield lambda: bar.advance(task)
        finally:
            for handler in handlers:
                handler.setStream(terminal)


def counted(items: Iterable[Item], step: Callable[[], None]) -> Iterator[Item]:
    for item in items:
        yield item
        step()
