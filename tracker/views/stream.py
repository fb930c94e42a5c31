"""Streams of server-sent events. A slow reader loses estimates; it never delays the tracker."""

import asyncio
import itertools
from collections import deque
from collections.abc import Awaitable, Callable

from aiohttp import web

from tracker.messages import encode

BACKLOG = 4096  # About two seconds of a busy daemon's estimates, in 6 MB.
TICK_S = 0.1  # The page draws no faster, and one write for many estimates is far cheaper.
KEEP_ALIVE_S = 5.0  # Well within the minute after which proxies commonly close a quiet stream.
CLOSING_S = 0.5  # Within the second that the server allows its handlers at a stop.
STALLED_S = 60.0  # A sleeping laptop frees its stream, and a slow link keeps it.


def named_event(name: str, value: object) -> bytes:
    return b"event: %b\ndata: %b\n\n" % (name.encode(), encode(value))


def estimate_events(estimates: list[bytes]) -> bytes:
    return b"data: %b\n\n" % b"\n\ndata: ".join(estimates) if estimates else b""


class Feed:
    """The latest estimates, shared by the streams that want them: another reader adds nothing to `add`."""

    def __init__(self) -> None:
        self.count = 0
        self._latest: deque[bytes] = deque(maxlen=BACKLOG)
        self._batch = (0, 0, b"")

    def add(self, encoded: bytes) -> None:
        self._latest.append(encoded)
        self.count += 1

    def last(self, count: int) -> list[bytes]:
        return list(itertools.islice(reversed(self._latest), count))[::-1]

    def last_events(self, count: int) -> bytes:
        """Streams tick together, so most ask for the same batch."""
        if self._batch[:2] != (self.count, count):
            self._batch = self.count, count, estimate_events(self.last(count))
        return self._batch[2]


class Stream:
    """A feed's estimates from now on, as unnamed events."""

    def __init__(self, feed: Feed) -> None:
        self.feed = feed
        self._seen = feed.count
        self._abort: Callable[[], None] | None = None
        self._closed = False

    def catch_up(self) -> int:
        """How many estimates came since the last call."""
        seen, self._seen = self._seen, self.feed.count
        return self._seen - seen

    async def next_events(self) -> bytes:
        count = self.catch_up()
        notice = named_event("dropped", {"estimates": count - BACKLOG}) if count > BACKLOG else b""
        return notice + self.feed.last_events(count)

    def close(self) -> None:
        """End the stream after what is waiting, or soon in any case if its reader has stalled."""
        self._closed = True
        if self._abort is not None:
            asyncio.get_running_loop().call_later(CLOSING_S, self._abort)

    async def serve(self, request: web.Request) -> web.StreamResponse:
        headers = {"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        response = web.StreamResponse(headers=headers)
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
        clock, alive_until = asyncio.get_running_loop().time, 0.0
        while True:
            last = self._closed
            events = await self.next_events()
            if events or clock() > alive_until:
                async with asyncio.timeout(STALLED_S):
                    # A comment keeps proxies from closing a quiet stream, and finds a reader that has gone.
                    await write(events or b":\n\n")
                alive_until = clock() + KEEP_ALIVE_S
            if last:
                return
            await asyncio.sleep(TICK_S - clock() % TICK_S)
