"""What every input and every output provides, and what the daemon gives them in return.

The daemon makes them all, inputs first, each from its URL and the `Hub`. It calls `open` on each, compiles
the kernels, and calls `run`: for an input, only once the tracks are resumed. All this is on its event loop.
"""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar, cast

from tracker.config import Config
from tracker.errors import BearingError
from tracker.messages import Estimate
from tracker.service.logs import Throttle, warn
from tracker.service.transports.link import Link

_FLUSH_S = 3.0  # Enough for a broker to be reconnected, and well inside the 10 s that Docker allows a stop.

Shared = TypeVar("Shared")


class Receive(Protocol):
    """Takes one message, and what to call once it is safe (None if its sender awaits no answer)."""

    def __call__(
        self,
        message: bytes,
        source: "Input",
        acknowledge: Callable[[], None] | None,
        topic: str | None = None,
    ) -> None: ...


class Refuse(Protocol):
    """Counts and logs messages that the named input will not pass on."""

    def __call__(self, error: BearingError, place: str, count: int = 1) -> None: ...


@dataclass
class Hub:
    """What a transport may use of the daemon that it serves."""

    config: Config
    throttle: Throttle
    identity: str  # The same at each start of the same daemon, for sessions that outlast it.
    closing: AsyncExitStack
    spawn: Callable[[Coroutine[Any, Any, Any]], object]
    receive: Receive
    refuse: Refuse
    room: Callable[[], Awaitable[None]]
    """Waits while the daemon's queue is full."""
    resumed: asyncio.Event = field(default_factory=asyncio.Event)
    _shared: dict[object, object] = field(default_factory=dict)

    def shared(self, make: Callable[["Hub"], Shared]) -> Shared:
        """What `make` gives, made once for all the inputs and outputs that ask, such as a connection pool."""
        if make not in self._shared:
            self._shared[make] = make(self)
        return cast(Shared, self._shared[make])


class Input:
    """A place that bearings come from. It passes each message to `Hub.receive`, and its state to `link`."""

    link: Link
    can_wait = False
    """Whether it awaits `Hub.room`, so that its senders wait. Otherwise an overload sheds its bearings."""
    delays_ready = False
    """Whether the daemon is not ready until the link works, as bearings sent before would be lost."""

    async def open(self, closing: AsyncExitStack) -> None:
        """Take hold of what may be refused, such as a port, and add to `closing` what lets go of it."""

    async def run(self) -> None:
        """Receive until cancelled. An error stops the daemon, so report passing faults to `link` instead."""

    def wind_down(self) -> bool:
        """After `run`: pass on a batch of what has already come. True to be called again for more."""
        return False


class Output:
    """A place that estimates go to. It never makes tracking wait; see `QueuedOutput`."""

    rejoin_s = 0.0
    """How long after `open` its readers may take to come back. A restart holds its owed finals till then."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.link = Link(name, "output")
        self.dropped = 0
        self.backlog = 0  # The newest finals that have not yet reached the other side.

    @property
    def owed(self) -> int:
        """How many of the newest finals the journal must keep: all from the oldest that is undelivered."""
        return self.backlog

    async def open(self, closing: AsyncExitStack) -> None:
        """Take hold of what may be refused, such as a file, and add to `closing` what lets go of it."""

    async def run(self) -> None:
        """Whatever the output does in the background, until cancelled."""

    def send(self, estimate: Estimate, encoded: bytes) -> None:
        """Take an estimate and its JSON, and return at once."""
        raise NotImplementedError

    async def flush(self) -> None:
        """Wait for the backlog, for as long as it keeps shrinking."""
        waited_s, least = 0.0, self.backlog
        while self.backlog and waited_s < _FLUSH_S:
            await asyncio.sleep(0.01)
            waited_s, least = (0.0, self.backlog) if self.backlog < least else (waited_s + 0.01, least)
        if self.backlog:
            message = f"{self.name} has not taken {self.backlog} final estimates"
            warn("unsent", message, output=self.name, count=self.backlog)
