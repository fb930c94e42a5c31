"""`--events` in a replay."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from typing import cast

from tracker.config import Config
from tracker.errors import InputError
from tracker.events.message import EVENT_LINES, Event
from tracker.events.reporter import Emit
from tracker.formats.write import check_output
from tracker.messages import Estimate


@contextlib.contextmanager
def open_events(
    target: str | None, config: Config, out: str | None, inputs: Iterable[str | None]
) -> Iterator[Emit | None]:
    """What takes the events, if they are wanted. It spares the `inputs`, and the estimates' file `out`."""
    if target is None:
        yield None
    elif "://" in target:
        from tracker.service.transports.events import publishing_events

        with publishing_events(target, config) as emit:
            yield emit
    else:
        if os.path.realpath(target) == os.path.realpath(out or "-"):
            place = "standard output" if target == "-" else target
            raise InputError(f"{place} takes the estimates; give --events a place of its own")
        check_output(target, inputs)
        with EVENT_LINES.open(target, append=False) as writer:

            def write(event: Event) -> None:
                writer.write(cast(Estimate, event))
                writer.flush()

            yield write
