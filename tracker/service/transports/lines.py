"""`udp://` and `lines+tcp://`: one JSON message a line, on plain sockets."""

import asyncio
import contextlib
import os
import re
import socket
import struct
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from tracker.config import Config
from tracker.errors import BearingError, RunError, set_option
from tracker.messages import MAX_MESSAGE_BYTES
from tracker.service.logs import warn
from tracker.service.transports.link import Link, notice_silence
from tracker.service.transports.protocol import Hub, Input
from tracker.service.transports.urls import Url, is_loopback

_CHUNK_BYTES = 8192  # Some tens of bearings from one connection, after which the others get their turn.
_BATCH = 256  # Lines read at a time from datagrams: a few milliseconds.
_DATAGRAM_BYTES = 65_535
_BUFFER_BYTES = 4 << 20  # Asked of the system for datagrams, which may grant less: a second's worth.
_BYTES_A_LINE = 1024  # Text with no line ends counts towards the rate at this length.
_SO_RXQ_OVFL = 40  # Linux then says with each datagram how many it has dropped. Python has no name for it.
_SHOWN_S = 60.0  # Long enough for a monitor that looks once a minute to see a loss.
_HTTP = re.compile(rb"(GET|POST|PUT|HEAD|OPTIONS) /")


class _Allowance:
    """A token bucket that holds a second's worth of lines."""

    def __init__(self, rate: float) -> None:
        self._rate = self._tokens = rate
        self._at = time.monotonic()

    def spend(self, lines: int) -> None:
        self._tokens -= lines

    @property
    def debt_s(self) -> float:
        """How long until another line may be read."""
        before, self._at = self._at, time.monotonic()
        self._tokens = min(self._tokens + (self._at - before) * self._rate, self._rate)
        return max(1 - self._tokens, 0.0) / self._rate


class _Listener(Input):
    """A bound socket that anyone who can reach it may write to."""

    kind: socket.SocketKind

    def __init__(self, url: Url, hub: Hub) -> None:
        self._url, self._hub = url, hub
        self._limits = hub.config.limits
        self._allowance = _Allowance(self._limits.lines_per_s)

    async def open(self, closing: contextlib.AsyncExitStack) -> None:
        url = self._url
        try:
            host = "0.0.0.0" if url.host == "*" else url.host
            family, address = await asyncio.to_thread(_resolve, host, url.port, self.kind)
            self._socket = closing.enter_context(socket.socket(family, self.kind))
            self._socket.setblocking(False)
            self._bind(address)
        except OSError as error:
            raise RunError(f"cannot bind {url}: {error.strerror}") from None
        host, port = self._socket.getsockname()[:2]
        self.link = Link(name := str(replace(url, port=port)), "input")
        if not is_loopback(host):
            message = f"{name} is open to the network with no authentication: anyone who can reach it can"
            warn("unauthenticated", f"{message} move a track. Keep it behind a firewall or a VPN", url=name)

    def _bind(self, address: tuple[str, int]) -> None:
        raise NotImplementedError


class UdpInput(_Listener):
    """Each datagram holds whole lines. Its senders cannot be made to wait, so what is too much is counted."""

    kind = socket.SOCK_DGRAM
    _overflowed = 0

    def _bind(self, address: tuple[str, int]) -> None:
        with contextlib.suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
            if sys.platform == "linux":
                self._socket.setsockopt(socket.SOL_SOCKET, _SO_RXQ_OVFL, 1)
        self._socket.bind(address)

    async def run(self) -> None:
        while True:
            await (asyncio.sleep(0) if self.read() else _readable(self._socket))

    def read(self) -> bool:
        """Pass on a batch of datagrams. True if more may wait."""
        count = 0
        while count < _BATCH:
            try:
                data = self._next_datagram()
            except OSError:  # Nothing waits. Windows also raises what an earlier peer has left.
                return False
            lines = data.splitlines()
            count += len(lines) + 1
            for index, line in enumerate(lines):
                if self._allowance.debt_s:
                    more = set_option("limits.lines_per_s", 2 * self._limits.lines_per_s)
                    cause = f"over {self._limits.lines_per_s:,} lines a second come; allow more with {more}"
                    self._lose("too_fast", cause, len(lines) - index)
                    break
                self._allowance.spend(1)
                if line.strip(b" \t\0"):
                    self._hub.receive(line, self, None)
        return True

    wind_down = read

    def _next_datagram(self) -> bytes:
        if sys.platform != "linux":
            return self._socket.recv(_DATAGRAM_BYTES)
        data, notes, _, _ = self._socket.recvmsg(_DATAGRAM_BYTES, socket.CMSG_SPACE(4))
        for _, _, note in notes:
            before, (self._overflowed,) = self._overflowed, struct.unpack("I", note)
            if lost := (self._overflowed - before) % 2**32:
                self._lose("overflow", "the system dropped datagrams that were not read in time", lost)
        return data

    def _lose(self, name: str, cause: str, count: int) -> None:
        self._hub.refuse(BearingError(name, cause), self.link.name, count)
        self.link.fail(cause, name, _SHOWN_S)


@dataclass(eq=False)
class _Connection:
    """`rest` is the line that has begun, or None while a line that is too long goes by."""

    socket: socket.socket
    rest: bytes | None = b""
    is_new: bool = True


class TcpInput(_Listener):
    """Connections take turns. While the daemon is behind, or the rate is exceeded, their senders wait."""

    kind = socket.SOCK_STREAM
    can_wait = True

    def _bind(self, address: tuple[str, int]) -> None:
        self._connections: set[_Connection] = set()
        self._turn = asyncio.Lock()
        self._hub.closing.callback(self._hang_up)
        if os.name == "posix":  # So that a restart need not wait. On Windows it would share the port.
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._socket.bind(address)
        self._socket.listen(socket.SOMAXCONN)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            while True:
                await _readable(self._socket)
                try:
                    if connection := self._accept():
                        group.create_task(self._serve(connection))
                except OSError as error:  # Such as too many open files, which passes.
                    self.link.fail(f"cannot take a connection: {error.strerror}", "accepting", 2.0)
                    await asyncio.sleep(1.0)

    def wind_down(self) -> bool:
        is_new = False
        with contextlib.suppress(OSError):
            is_new = self._accept() is not None
        return sum(map(self._read, list(self._connections))) > 0 or is_new

    def _hang_up(self) -> None:
        for connection in self._connections:
            connection.socket.close()

    def _accept(self) -> _Connection | None:
        try:
            peer, _ = self._socket.accept()
        except (BlockingIOError, ConnectionError):
            return None
        if len(self._connections) >= (most := self._limits.connections):
            peer.close()
            more = set_option("limits.connections", 2 * most)
            cause = f"it has {most:,} connections; allow more with {more}"
            self._hub.refuse(BearingError("too_many_connections", cause), self.link.name)
            self.link.fail(cause, "accepting", _SHOWN_S)
            return None
        self.link.recover("accepting")
        peer.setblocking(False)
        notice_silence(peer)
        self._connections.add(connection := _Connection(peer))
        return connection

    async def _serve(self, connection: _Connection) -> None:
        while connection in self._connections:
            await _readable(connection.socket)
            async with self._turn:
                await self._hub.room()
                if debt_s := self._allowance.debt_s:
                    await asyncio.sleep(debt_s)
                self._read(connection)

    def _read(self, connection: _Connection) -> bool:
        """Pass on the lines that one read completes. True if more may wait."""
        try:
            data = connection.socket.recv(_CHUNK_BYTES)
        except BlockingIOError:
            return False
        except OSError:
            data = b""
        if connection.is_new and _HTTP.match(data):
            # Any web page can make a browser post lines to a port on its own machine.
            self._hub.refuse(BearingError("not_json", "this port takes lines, and not HTTP"), self.link.name)
            data = b""
        connection.is_new = False
        *lines, rest = re.split(rb"\r\n?|\n", data or b"\n")
        self._allowance.spend(max(len(lines), len(data) // _BYTES_A_LINE))
        for line in lines:
            if connection.rest is not None and (line := connection.rest + line).strip(b" \t\0"):
                self._hub.receive(line.lstrip(b"\0"), self, None)
            connection.rest = b""
        if connection.rest is not None:
            connection.rest += rest
            if len(connection.rest) > MAX_MESSAGE_BYTES:
                connection.rest = None
                cause = f"a line is beyond the limit of {MAX_MESSAGE_BYTES} bytes; end each with a newline"
                self._hub.refuse(BearingError("too_large", cause), self.link.name)
        if not data:
            self._connections.remove(connection)
            connection.socket.close()
        return bool(data)


@contextlib.contextmanager
def sending(url: Url, _: Config, patience_s: float) -> Iterator[Callable[[bytes], object]]:
    """Over TCP, leaving the block waits until the daemon has read all. UDP hears only of a closed port."""
    kind = socket.SOCK_DGRAM if url.scheme == "udp" else socket.SOCK_STREAM

    @contextlib.contextmanager
    def explained() -> Iterator[None]:
        try:
            yield
        except TimeoutError:
            raise RunError(f"{url} has taken nothing for {patience_s:g} s") from None
        except OSError as error:
            raise RunError(f"cannot send to {url}: {error.strerror}; is the daemon running?") from None

    def send(message: bytes) -> None:
        with explained():
            peer.sendall(message + b"\n")

    with explained():
        family, address = _resolve(url.host, url.port, kind)
    with socket.socket(family, kind) as peer:
        with explained():
            peer.settimeout(patience_s)
            peer.connect(address)
        yield send
        with explained():
            if kind == socket.SOCK_STREAM:
                peer.shutdown(socket.SHUT_WR)
                peer.settimeout(30 * patience_s)  # The system's buffers hold tens of thousands of bearings.
                peer.recv(1)
            elif number := peer.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise OSError(number, os.strerror(number))


def _resolve(host: str, port: int, kind: int) -> tuple[int, tuple[str, int]]:
    """IPv4 first, as a sensor that is told "localhost" is likelier to speak it."""
    family, *_, address = min(socket.getaddrinfo(host, port, type=kind), key=lambda found: found[0])
    return family, (str(address[0]), port)


async def _readable(source: socket.socket) -> None:
    """Unlike the loop's own reads, a wait that is cancelled here loses nothing."""
    loop, event = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(source, event.set)
    try:
        await event.wait()
    finally:
        loop.remove_reader(source)
