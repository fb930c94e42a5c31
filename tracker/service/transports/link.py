"""Whether an input or an output works, and why not: what the log, `/healthz` and the metrics tell."""

import asyncio
import math
import random
import socket
import time
from collections.abc import Callable
from typing import Literal

from tracker.service.logs import inform, warn

_CONNECTION = "connection"


class Link:
    """The state of one input or output.

    Its connection can fail, and so can other parts of it, such as the right to publish. Each part recovers
    by itself, and the link works when all do. A cause is logged once, however often it recurs in a row.
    """

    def __init__(self, name: str, role: Literal["input", "output"], is_up: bool = True) -> None:
        self.name = name
        self.role = role
        self._faults = {} if is_up else {_CONNECTION: ("not yet connected", math.inf)}

    @property
    def fault(self) -> str | None:
        """Why the link does not work, or None if it does."""
        now = time.monotonic()
        return "; ".join(cause for cause, until in self._faults.values() if until > now) or None

    def fail(self, cause: str, part: str = _CONNECTION, for_s: float = math.inf) -> None:
        """`for_s` suits a fault that may never be tried again, and so never be seen to pass."""
        now = time.monotonic()
        before, until = self._faults.get(part, (None, now))
        self._faults[part] = (cause, now + for_s)
        if cause != before or until <= now:
            name, more = ("disconnected", "; trying again") if part == _CONNECTION else ("link_fault", "")
            self._log(warn, name, f"{self.name}: {cause}{more}", self.name)

    def recover(self, part: str = _CONNECTION, peer: str | None = None) -> None:
        """`peer` is the address reached, where the link has several."""
        if self._faults.pop(part, None) is None:
            return
        peer = peer or self.name
        if part == _CONNECTION:
            self._log(inform, "connected", f"Connected to {peer} for {self.role}", peer)
        else:
            self._log(inform, "link_recovered", f"{self.name}: {part} works again", peer)

    def _log(self, log: Callable[..., None], name: str, message: str, url: str) -> None:
        log(name, message, url=url, **{self.role: self.name})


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


def notice_silence(connection: socket.socket) -> None:
    """Left to itself, TCP keeps writing to a machine that has gone for a quarter of an hour."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in (("TCP_KEEPIDLE", 15), ("TCP_KEEPINTVL", 5), ("TCP_USER_TIMEOUT", 30_000)):
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
