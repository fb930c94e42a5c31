"""Where estimates go. An output never makes tracking wait: it queues within a bound, and then drops."""

import asyncio
import logging
import random
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack

from tracker.messages import Estimate
from tracker.service.link import Link
from tracker.service.logs import Throttle, event

MAX_BACKLOG = 10_000
_PROVISIONAL_BACKLOG = 500
_FLUSH_S = 3.0

Batch = list[tuple[Estimate, bytes]]


class Output:
    def __init__(self, name: str) -> None:
        self.name = name
        self.link = Link(name, "output")
        self.dropped = 0
        self.backlog = 0  # The newest finals that have not yet reached the other side.

    @property
    def owed(self) -> int:
        """How many of the newest finals the journal must keep: all from the oldest that is undelivered."""
        return self.backlog

    def send(self, estimate: Estimate, encoded: bytes) -> None:
        raise NotImplementedError

    async def open(self, closing: AsyncExitStack) -> None:
        """Take hold of what may be refused, and add to `closing` what lets go of it."""

    async def run(self) -> None:
        """Whatever the output does in the background."""

    async def flush(self) -> None:
        """Wait for the backlog, for as long as it keeps shrinking."""
        waited_s, least = 0.0, self.backlog
        while self.backlog and waited_s < _FLUSH_S:
            await asyncio.sleep(0.01)
            waited_s, least = (0.0, self.backlog) if self.backlog < least else (waited_s + 0.01, least)
        if self.backlog:
            message = f"{self.name} has not taken {self.backlog} final estimates"
            event(logging.WARNING, "unsent", message, output=self.name, count=self.backlog)


class QueuedOutput(Output):
    """Provisional estimates are skipped when the reader lags, and then the oldest finals are dropped."""

    def __init__(self, name: str, throttle: Throttle) -> None:
        super().__init__(name)
        self.is_connected = False
        self._throttle = throttle
        self._queue: deque[tuple[Estimate, bytes]] = deque()
        self._filled = asyncio.Event()

    def send(self, estimate: Estimate, encoded: bytes) -> None:
        if not estimate.final and (not self.is_connected or len(self._queue) >= _PROVISIONAL_BACKLOG):
            return
        if len(self._queue) >= MAX_BACKLOG and self._queue.popleft()[0].final:
            self.backlog -= 1
            self.dropped += 1
            self._throttle.warn("dropped", f"{self.name} lags: dropped a final estimate", output=self.name)
        self._queue.append((estimate, encoded))
        self.backlog += estimate.final
        self._filled.set()

    async def forward(self, write: Callable[[Batch], Awaitable[None]], size: int) -> None:
        """Pass on batches until `write` fails. The batch that it failed on is kept for the next attempt."""
        self.is_connected = True
        try:
            while True:
                while not self._queue:
                    self._filled.clear()
                    await self._filled.wait()
                batch = [self._queue.popleft() for _ in range(min(size, len(self._queue)))]
                try:
                    await write(batch)
                except BaseException:
                    self._queue.extendleft(reversed(batch))
                    raise
                self.backlog -= sum(estimate.final for estimate, _ in batch)
        finally:
            self.is_connected = False


class Backoff:
    """Waits that double up to a limit, with jitter, so that many clients do not return at once."""

    def __init__(self, first_s: float = 0.1, most_s: float = 5.0) -> None:
        self._first_s = self._next_s = first_s
        self._most_s = most_s

    def reset(self) -> None:
        self._next_s = self._first_s

    async def wait(self) -> None:
        await asyncio.sleep(self._next_s * random.uniform(0.5, 1.0))
        self._next_s = min(2 * self._next_s, self._most_s)
