"""An output that never makes tracking wait: it queues within a bound, and then drops."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable

from tracker.messages import Estimate
from tracker.service.logs import Throttle
from tracker.service.transports.protocol import Output

MAX_BACKLOG = 10_000  # About 50 MB of finals, or some hours of an outage at one a second.
_PROVISIONAL_BACKLOG = 500  # Behind so many, a provisional estimate would be out of date when it came.

Batch = list[tuple[Estimate, bytes]]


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
