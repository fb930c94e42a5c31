"""One reader's stream of server-sent events. A slow reader loses estimates; it never delays the tracker."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Awaitable, Callable

from aiohttp import web

from tracker.messages import encode

BACKLOG = 4096
BATCH_S = 0.1
IDLE_S = 0.5
STALLED_S = 60.0


def named_event(name: str, value: object) -> bytes:
    return b"event: %b\ndata: %b\n\n" % (name.encode(), encode(value))


def estimate_events(estimates: list[bytes]) -> bytes:
    if not estimates:
        return b""
    pieces = [*estimates]
    # Framing only the two ends copies a large batch once, not twice.
    pieces[0] = b"data: " + pieces[0]
    pieces[-1] += b"\n\n"
    return b"\n\ndata: ".join(pieces)


class Stream:
    """The estimates of `track`, or of every track, as unnamed events."""

    def __init__(self, track: str | None) -> None:
        self.track = track
        self._waiting: deque[bytes] = deque(maxlen=BACKLOG)
        self._offered = 0
        self._wake = asyncio.Event()
        self._abort: Callable[[], None] | None = None
        self._closed = False

    def wants(self, track: str) -> bool:
        return self.track is None or track == self.track

    def offer(self, encoded: bytes) -> None:
        self._waiting.append(encoded)
        self._offered += 1
        self._wake.set()

    def take(self) -> tuple[list[bytes], int]:
        """The estimates waiting, and how many before them were dropped."""
        taken, dropped = list(self._waiting), self._offered - len(self._waiting)
        self._waiting.clear()
        self._offered = 0
        return taken, dropped

    async def next_events(self) -> bytes:
        estimates, dropped = self.take()
        notice = named_event("dropped", {"estimates": dropped}) if dropped else b""
        return notice + estimate_events(estimates)

    def close(self) -> None:
        """End the stream after what is waiting, or soon in any case if its reader has stalled."""
        self._closed = True
        self._wake.set()
        if self._abort is not None:
            asyncio.get_running_loop().call_later(IDLE_S, self._abort)

    async def serve(self, request: web.Request) -> web.StreamResponse:
        response = web.StreamResponse(
            headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        )
        if request.transport is not None:
            self._abort = request.transport.abort
        try:
            await response.prepare(request)
            await self._pump(response.write)
        except (ConnectionError, TimeoutError):
            if self._abort is not None:
                self._abort()
        return response

    async def _pump(self, write: Callable[[bytes], Awaitable[None]]) -> None:
        while True:
            last = self._closed
            self._wake.clear()
            events = await self.next_events()
            async with asyncio.timeout(STALLED_S):
                # A comment keeps proxies from closing a quiet stream, and finds out when the reader has gone.
                await write(events or b":\n\n")
            if last:
                return
            await asyncio.sleep(BATCH_S)
            if not self._wake.is_set():
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(IDLE_S):
                        await self._wake.wait()
