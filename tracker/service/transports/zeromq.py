"""ZeroMQ: PULL and SUB in, PUB out, PUSH to send, and CURVE on all four."""

import asyncio
import contextlib
import os
import socket as sockets
import stat
import struct
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import zmq
import zmq.asyncio
import zmq.backend
from zmq.utils import z85
from zmq.utils.monitor import parse_monitor_message

from tracker.config import Config
from tracker.config.service import Zeromq
from tracker.errors import ConfigError, RunError, set_option
from tracker.messages import Estimate
from tracker.service.logs import Throttle, warn
from tracker.service.transports.credentials import read_secret
from tracker.service.transports.link import Backoff, Link
from tracker.service.transports.protocol import Hub, Input, Output
from tracker.service.transports.urls import Url

SECRET_KEY_VARIABLE = "TRACKER_ZMQ_SECRET_KEY"
_SET_SECRET = set_option("zeromq.secret_key_file", "FILE")
_SET_ALLOWED = set_option("zeromq.allowed_keys", ["KEY"])
MAX_FRAME_BYTES = 1 << 20  # Beyond this ZeroMQ drops the connection. Below it, a refusal can be counted.
_UNEXPLAINED = "the handshake failed; is this the right kind of ZeroMQ socket, with the same CURVE settings?"
_HANDSHAKE_FAULTS: dict[int, str] = {
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "the other side refused our key; add it to its allowed keys",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: "the handshake failed; do both sides have the same CURVE settings?",
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: _UNEXPLAINED,
    zmq.EVENT_DISCONNECTED: _UNEXPLAINED,  # Before a handshake, it is often all that ZeroMQ says.
}
_CONNECTION_EVENTS = sum(_HANDSHAKE_FAULTS) | zmq.EVENT_HANDSHAKE_SUCCEEDED
_BATCH = 256  # Messages read at a time: about a millisecond, after which the tracks get their turn.
_EVENTS, _LAST, _MORE = int(zmq.EVENTS), int(zmq.NOBLOCK), int(zmq.NOBLOCK | zmq.SNDMORE)
_send = zmq.backend.Socket.send  # `zmq.Socket.send` wraps it in Python, which doubles its cost.


class Sockets:
    """A ZeroMQ context, with the keys that its sockets use."""

    def __init__(self, settings: Zeromq) -> None:
        secret = read_secret(SECRET_KEY_VARIABLE, "zeromq.secret_key_file", settings.secret_key_file)
        self._secret = None if secret is None else _checked_key(secret, "the ZeroMQ secret key")
        keys = (_checked_key(key, "zeromq.allowed_keys") for key in settings.allowed_keys)
        self._allowed = set(map(z85.decode, keys))
        self._server_key = settings.server_key and _checked_key(settings.server_key, "zeromq.server_key")
        if self._allowed and not self._secret:
            remedy = f"give {_SET_SECRET}, or set {SECRET_KEY_VARIABLE}"
            raise ConfigError(f"zeromq.allowed_keys needs zeromq.secret_key_file; {remedy}")
        self.context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._sockets: list[zmq.Socket[bytes]] = []
        self._bound: list[tuple[str, zmq.Socket[bytes]]] = []  # Each address, with its monitor.
        self._gate: zmq.Socket[bytes] | None = None

    def open(self, kind: int, url: Url) -> zmq.Socket[bytes]:
        socket = self.context.socket(kind)
        self._sockets.append(socket)
        socket.linger = 0
        socket.maxmsgsize = MAX_FRAME_BYTES
        socket.ipv6 = ":" in url.host
        # ZeroMQ's own heartbeats would cut off a healthy peer that backpressure has paused.
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 15, 5
        return socket

    def bind(self, socket: zmq.Socket[bytes], url: Url) -> Url:
        """Returns the address as bound, which differs for port 0."""
        if self._secret:
            if not self._allowed:
                raise ConfigError(f"no peer could connect with CURVE; list their keys with {_SET_ALLOWED}")
            if self._gate is None:
                self._gate = self.open(zmq.REP, url)
                self._gate.bind("inproc://zeromq.zap.01")
            socket.curve_secretkey, socket.curve_server, socket.zap_domain = self._secret, True, b"tracker"
        elif not url.is_local:
            message = f"{url} is open to the network without authentication; set CURVE keys with "
            message += f"{_SET_SECRET} {_SET_ALLOWED}"
            warn("unauthenticated", message, url=str(url))
        # A peer that sees the mismatch first hangs up, and our side then learns no detail.
        failures = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
        monitor = socket.get_monitor_socket(failures)
        try:
            if url.scheme == "ipc":
                _require_free_path(url)
                socket.bind(str(url))
            else:
                host = url.host if url.host == "*" or ":" in url.host else _resolve(url.host)
                socket.bind(f"tcp://{replace(url, host=host).authority}")
                url = replace(url, port=int(socket.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2]))
        except zmq.ZMQError as error:
            raise RunError(f"cannot bind {url}: {zmq.strerror(error.errno or 0)}") from None
        self._bound.append((str(url), monitor))
        return url

    def connect(self, socket: zmq.Socket[bytes], url: Url) -> None:
        if self._server_key:
            secret = self._secret or zmq.curve_keypair()[1]
            socket.curve_secretkey, socket.curve_publickey = secret, zmq.curve_public(secret)
            socket.curve_serverkey = self._server_key
        try:
            socket.connect(_endpoint(url))
        except zmq.ZMQError as error:
            raise RunError(f"cannot connect to {url}: {zmq.strerror(error.errno or 0)}") from None

    async def guard(self, throttle: Throttle) -> None:
        """Admit peers to the bound sockets, and say why one is turned away."""

        async def report(name: str, monitor: zmq.asyncio.Socket) -> None:
            while news := await monitor.recv_multipart():
                cause = _HANDSHAKE_FAULTS[parse_monitor_message(news)["event"]]
                throttle.warn("handshake_failed", f"A peer of {name}: {cause}", url=name)

        async with asyncio.TaskGroup() as group:
            for name, monitor in self._bound:
                group.create_task(report(name, zmq.asyncio.Socket.from_socket(monitor)))
            await self._check_keys(throttle)

    async def _check_keys(self, throttle: Throttle) -> None:
        """Answer ZeroMQ's authentication protocol (RFC 27). Without an answerer, CURVE admits any key."""
        if self._gate is None:
            return
        gate = zmq.asyncio.Socket.from_socket(self._gate)
        while True:
            version, request, _, address, _, mechanism, *keys = await gate.recv_multipart()
            is_allowed = mechanism == b"CURVE" and keys[0] in self._allowed
            if not is_allowed:
                peer = address.decode(errors="replace")
                message = f"Refused {peer}: its key is not in zeromq.allowed_keys; add it with {_SET_ALLOWED}"
                throttle.warn("key_refused", message, peer=peer)
            await gate.send_multipart([version, request, b"200" if is_allowed else b"400", b"", b"", b""])

    def close(self) -> None:
        for socket in self._sockets:
            if not socket.closed:
                socket.monitor(None, 0)  # An event for a closed monitor would block ZeroMQ's thread.
        self.context.destroy()


class ZeromqInput(Input):
    """A bound PULL, which can make its senders wait, or a SUB, which cannot."""

    def __init__(self, url: Url, hub: Hub) -> None:
        self.can_wait = url.scheme != "zmq+sub"
        self._hub, pool = hub, hub.shared(_daemon_sockets)
        self._readable = asyncio.Event()
        self._socket = socket = pool.open(zmq.PULL if self.can_wait else zmq.SUB, url)
        if self.can_wait:
            url = pool.bind(socket, url)
        else:
            socket.rcvhwm = 10_000
            socket.subscribe(url.path)
            self._monitor = socket.get_monitor_socket(_CONNECTION_EVENTS | zmq.EVENT_CONNECT_RETRIED)
            pool.connect(socket, url)
        self._url = url
        self.link = Link(str(url), "input", is_up=self.can_wait)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._watch())
            await self._keep_reading()

    async def _keep_reading(self) -> None:
        loop, descriptor = asyncio.get_running_loop(), self._socket.fileno()
        loop.add_reader(descriptor, self._notice)
        try:
            while True:
                self._readable.clear()
                await (asyncio.sleep(0) if self.read() else self._readable.wait())
                if self.can_wait:
                    await self._hub.room()
        finally:
            loop.remove_reader(descriptor)

    def _notice(self) -> None:
        # Asking clears the descriptor, which would otherwise wake the loop for as long as `room` waits.
        if self._socket.get(_EVENTS):
            self._readable.set()

    def read(self) -> bool:
        """Pass on a batch of messages. True if more may wait: the descriptor signals only news."""
        recv, receive = self._socket.recv, self._hub.receive
        try:
            for _ in range(_BATCH):  # Asking first whether one waits would cost twice as much as reading it.
                frame = recv(_LAST, copy=False)
                if not frame.more:  # Frames before the last are topics.
                    receive(frame.bytes, self, None)
        except zmq.Again:
            return False
        return True

    wind_down = read

    async def _watch(self) -> None:
        """Keep a SUB connected. After a failed handshake or a huge frame, ZeroMQ itself would give up."""
        if self.can_wait:
            return
        monitor, backoff = zmq.asyncio.Socket.from_socket(self._monitor), Backoff(most_s=2.0)
        while True:
            news = parse_monitor_message(await monitor.recv_multipart())["event"]
            if news == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.link.recover()
            elif news == zmq.EVENT_CONNECT_RETRIED:
                self.link.fail("nothing answers")
            else:
                if not self.link.fault:
                    backoff.reset()
                self.link.fail(_HANDSHAKE_FAULTS[news] if self.link.fault else "the connection was lost")
                while self.read():
                    await asyncio.sleep(0)
                with contextlib.suppress(zmq.ZMQError):
                    self._socket.disconnect(_endpoint(self._url))
                await backoff.wait()
                while await monitor.poll(0):  # What is left concerns the old connection.
                    await monitor.recv_multipart()
                self._socket.connect(_endpoint(self._url))
                self._readable.set()


class ZeromqOutput(Output):
    """A bound PUB. ZeroMQ drops what a slow subscriber has no room for, and tells nobody."""

    rejoin_s = 0.5  # Subscribers try again every 0.1 to 0.2 s, and miss what is sent before.

    def __init__(self, url: Url, hub: Hub) -> None:
        pool = hub.shared(_daemon_sockets)
        self._socket = pool.open(zmq.PUB, url)
        self._socket.sndhwm = 10_000
        self._socket.linger = 1000
        super().__init__(str(pool.bind(self._socket, url)))

    def send(self, estimate: Estimate, encoded: bytes) -> None:
        _send(self._socket, estimate.track.encode(), _MORE)
        _send(self._socket, encoded, _LAST)


@contextlib.contextmanager
def sending(url: Url, config: Config, patience_s: float) -> Iterator[Callable[[bytes], object]]:
    """A PUSH, connected to a daemon's PULL."""

    def read_news() -> int:
        news = parse_monitor_message(monitor.recv_multipart())["event"]
        if news == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise RunError(f"{url} refused our key; add it to the daemon's {_SET_ALLOWED}")
        if news == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:  # ZeroMQ will not try again.
            raise RunError(f"{url}: {_HANDSHAKE_FAULTS[news]}")
        return news

    def check_connection() -> None:
        while monitor.poll(0):
            if read_news() == zmq.EVENT_DISCONNECTED:
                warn("lost", f"Lost the connection to {url}; bearings on their way may be lost")

    def send(message: bytes) -> None:
        try:
            push.send(message)
        except zmq.Again:
            raise RunError(f"{url} has taken nothing for {patience_s:g} s") from None
        finally:
            check_connection()

    sockets = Sockets(config.zeromq)
    try:
        push = sockets.open(zmq.PUSH, url)
        push.sndtimeo = int(patience_s * 1000)
        monitor = push.get_monitor_socket(_CONNECTION_EVENTS)
        sockets.connect(push, url)
        deadline, cause = time.monotonic() + patience_s, f"nothing answers at {url}; is the daemon running?"
        while monitor.poll(int(max(deadline - time.monotonic(), 0) * 1000)):
            if (news := read_news()) == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                break
            if news in _HANDSHAKE_FAULTS:
                cause = f"{url}: {_HANDSHAKE_FAULTS[news]}"
        else:
            raise RunError(cause)
        yield send
        check_connection()
        push.linger = int(3 * patience_s * 1000)
        started = time.monotonic()
        sockets.close()
        if time.monotonic() - started > 2.9 * patience_s:
            raise RunError(f"{url} did not take the last bearings")
    finally:
        sockets.close()


def _daemon_sockets(hub: Hub) -> Sockets:
    sockets = hub.closing.enter_context(contextlib.closing(Sockets(hub.config.zeromq)))
    hub.spawn(sockets.guard(hub.throttle))
    return sockets


def _endpoint(url: Url) -> str:
    return str(url) if url.scheme == "ipc" else f"tcp://{url.authority}"


def _resolve(host: str) -> str:
    """ZeroMQ binds to addresses and interfaces, but not to host names."""
    try:
        return sockets.gethostbyname(host)
    except OSError:
        return host


def _require_free_path(url: Url) -> None:
    """ZeroMQ would delete whatever is at the path: a user's file, or another daemon's socket."""
    if not os.path.exists(url.path):
        return
    if not stat.S_ISSOCK(os.stat(url.path).st_mode):
        raise RunError(f"cannot bind {url}: a file that is not a socket is in the way")
    with sockets.socket(sockets.AF_UNIX) as probe:
        if probe.connect_ex(url.path) == 0:
            raise RunError(f"cannot bind {url}: Address already in use")


def _checked_key(text: str, place: str) -> bytes:
    key = text.strip().encode()
    try:
        if len(key) == 40 and z85.decode(key):
            return key
    except (KeyError, ValueError, struct.error):
        pass
    raise ConfigError(f"{place}: a CURVE key is 40 characters of Z85")
