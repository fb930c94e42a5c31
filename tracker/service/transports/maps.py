"""Final estimates as NMEA TLL sentences or Cursor-on-Target events, to an address that the user gives."""

import asyncio
import contextlib
import os
import socket
import time

from tracker.errors import InputError
from tracker.formats.cot import encode_cot
from tracker.formats.nmea import TargetNumbers, encode_tll
from tracker.formats.write.places import lat_lon
from tracker.messages import Estimate
from tracker.service.transports.link import Backoff, Link, notice_silence
from tracker.service.transports.protocol import Hub
from tracker.service.transports.queued_output import Batch, QueuedOutput
from tracker.service.transports.urls import Url

_TIMEOUT_S = 10.0  # To connect, or to take a batch: ample even over a radio link.
_BATCH = 64  # With a pause after it, as a longer burst of datagrams would overflow the receiver's buffer.
_PAUSE_S = 0.01  # Also time for a closed port on the local network to say so.
_SHOWN_S = 60.0  # Long enough for a monitor that looks once a minute to see a dropped final.


class _Peer(asyncio.Protocol, asyncio.DatagramProtocol):
    """Discards what the other side says, and keeps the first sign that it is gone."""

    def __init__(self) -> None:
        self.failure: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()

    def connection_lost(self, exc: Exception | None) -> None:
        self.error_received(exc or ConnectionError("the connection was closed"))

    def error_received(self, exc: Exception) -> None:
        if not self.failure.done():
            self.failure.set_result(exc)

    def check(self) -> None:
        if self.failure.done():
            raise self.failure.result()


class MapOutput(QueuedOutput):
    """Encodes each final as it leaves, since a Cursor-on-Target event goes stale from when it is stamped."""

    def __init__(self, url: Url, hub: Hub) -> None:
        super().__init__(str(url), hub.throttle)
        self._url = url
        self._is_udp, self._is_nmea = url.scheme.endswith("udp"), url.scheme.startswith("nmea")
        self._backoff = Backoff()
        self._numbers = TargetNumbers()
        self.link = Link(self.name, "output", is_up=self._is_udp)

    def send(self, estimate: Estimate, encoded: bytes) -> None:
        if not estimate.final:
            return
        try:
            lat_lon(estimate, "NMEA" if self._is_nmea else "Cursor-on-Target")
        except InputError as error:
            self.dropped += 1
            self._throttle.warn("not_mapped", f"{self.name}: {error}", output=self.name)
            self.link.fail("a track on a plane has no place on a map", "mapping", _SHOWN_S)
        else:
            super().send(estimate, encoded)

    async def run(self) -> None:
        while True:
            try:
                await (self._send_datagrams() if self._is_udp else self._send_stream())
            except* OSError as errors:
                error = errors.exceptions[0]
                number = getattr(error, "errno", None) or 0
                self.link.fail(os.strerror(number) if number > 0 else str(error) or "timed out")
            await self._backoff.wait()

    def _encode(self, estimate: Estimate) -> bytes:
        if self._is_nmea:
            return encode_tll(estimate, self._numbers(estimate.track))
        return encode_cot(estimate, now=time.time())

    async def _send_datagrams(self) -> None:
        loop = asyncio.get_running_loop()
        found = await loop.getaddrinfo(self._url.host, self._url.port, type=socket.SOCK_DGRAM)
        family, kind, _, _, address = found[0]
        with socket.socket(family, kind) as connection:
            # Only a connected socket hears of a closed port, and asyncio connects none that may broadcast.
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            connection.connect(address)
            transport, peer = await loop.create_datagram_endpoint(_Peer, sock=connection.dup())

        async def write(batch: Batch) -> None:
            for estimate, _ in batch:
                transport.sendto(self._encode(estimate))
            await asyncio.sleep(_PAUSE_S)
            peer.check()
            self.link.recover()
            self._backoff.reset()

        if not self.backlog:  # Or else the first batch shows whether the port is still closed.
            self.link.recover()
        with contextlib.closing(transport):
            await self.forward(write, _BATCH)

    async def _send_stream(self) -> None:
        async with asyncio.timeout(_TIMEOUT_S):
            transport, peer = await asyncio.get_running_loop().create_connection(
                _Peer, self._url.host, self._url.port
            )
        notice_silence(transport.get_extra_info("socket"))
        self.link.recover()

        async def write(batch: Batch) -> None:
            peer.check()
            transport.write(b"".join(self._encode(estimate) for estimate, _ in batch))
            deadline = time.monotonic() + _TIMEOUT_S
            while transport.get_write_buffer_size():
                if time.monotonic() > deadline:
                    raise ConnectionError(f"the other side has read nothing for {_TIMEOUT_S:g} s")
                await asyncio.sleep(_PAUSE_S)
            if transport.is_closing():
                raise await peer.failure
            self._backoff.reset()

        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self.forward(write, _BATCH))
                raise await peer.failure
        finally:
            transport.abort()
