"""Final estimates as NMEA TLL sentences or Cursor-on-Target events, to an address that the user gives."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable

from tracker.errors import InputError
from tracker.formats.cot import encode_cot
from tracker.formats.nmea import TargetNumbers, encode_tll
from tracker.messages import Estimate
from tracker.service.logs import Throttle, event
from tracker.service.outputs import Backoff, Batch, QueuedOutput
from tracker.service.urls import Url

_TIMEOUT_S = 10.0


class MapOutput(QueuedOutput):
    def __init__(self, url: Url, throttle: Throttle) -> None:
        super().__init__(str(url), throttle)
        self._url = url
        self._backoff = Backoff()
        self._has_warned = False
        numbers = TargetNumbers()
        self._encode: Callable[[Estimate], bytes] = lambda estimate: encode_cot(estimate, now=time.time())
        if url.scheme.startswith("nmea"):
            self._encode = lambda estimate: encode_tll(estimate, numbers(estimate.track))

    def send(self, estimate: Estimate, encoded: bytes) -> None:
        if not estimate.final:
            return
        try:
            super().send(estimate, self._encode(estimate))
        except InputError as error:
            self.dropped += 1
            self._throttle.warn("not_mapped", f"{self.name}: {error}", output=self.name)

    async def run(self) -> None:
        while True:
            try:
                await (self._send_datagrams() if self._url.scheme.endswith("udp") else self._send_stream())
            except OSError as error:
                if not self._has_warned:
                    message = f"{self.name}: {str(error) or 'timed out'}; trying again"
                    event(logging.WARNING, "disconnected", message, output=self.name)
                self._has_warned = True
            await self._backoff.wait()

    async def _send_datagrams(self) -> None:
        transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
            asyncio.DatagramProtocol, remote_addr=(self._url.host, self._url.port), allow_broadcast=True
        )

        async def write(batch: Batch) -> None:
            for _, data in batch:
                transport.sendto(data)
            await asyncio.sleep(0.01)  # A longer burst would overflow the receiver's buffer.

        with contextlib.closing(transport):
            await self.forward(write, 64)

    async def _send_stream(self) -> None:
        async with asyncio.timeout(_TIMEOUT_S):
            transport, _ = await asyncio.get_running_loop().create_connection(
                asyncio.Protocol, self._url.host, self._url.port
            )  # This protocol discards what the other side says, and closes when it does.
        event(logging.INFO, "connected", f"Connected to {self.name}", output=self.name)
        self._has_warned = False

        async def write(batch: Batch) -> None:
            if not transport.is_closing():
                transport.write(b"".join(data for _, data in batch))
            while transport.get_write_buffer_size():
                await asyncio.sleep(0.01)
            if transport.is_closing():
                raise ConnectionError("the connection was closed")
            self._backoff.reset()

        with contextlib.closing(transport):
            await self.forward(write, 64)
