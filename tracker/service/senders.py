"""Send bearings to a daemon or a cluster, as a sensor would. These calls block."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from typing import Any

from tracker.config import Config
from tracker.errors import RunError
from tracker.messages import Bearing, encode
from tracker.service.urls import NATS_SCHEMES, Url, parse_url, require_plain_topic

log = logging.getLogger(__name__)

PATIENCE_S = 10.0


@dataclass(frozen=True)
class Sender:
    _send: Callable[[bytes], None]

    def send(self, bearing: Bearing | bytes) -> None:
        """Waits while the other side has no room. Raises `RunError` if that lasts too long."""
        self._send(bearing if isinstance(bearing, bytes) else encode(bearing))


def open_sender(url: str, config: Config | None = None) -> AbstractContextManager[Sender]:
    """Connect to where a daemon listens. Leaving the `with` block waits until all is delivered."""
    address, config = parse_url(url, ("tcp", "ipc", "mqtt", "mqtts", *NATS_SCHEMES)), config or Config()
    if address.scheme in NATS_SCHEMES:
        return _to_nats(address, config)
    if address.is_mqtt:
        require_plain_topic(address)
        return _to_mqtt(address, config)
    return _to_zeromq(address, config)


@contextmanager
def _to_zeromq(url: Url, config: Config) -> Iterator[Sender]:
    import zmq
    from zmq.utils.monitor import recv_monitor_message

    from tracker.service.zeromq import CONNECTION_EVENTS, HANDSHAKE_FAULTS, Sockets

    def read_news() -> int:
        news = recv_monitor_message(monitor)["event"]
        if news == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise RunError(f"{url} refused our key; add it to the daemon's zeromq.allowed_keys")
        if news == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:  # ZeroMQ will not try again.
            raise RunError(f"{url}: {HANDSHAKE_FAULTS[news]}")
        return news

    def check_connection() -> None:
        while monitor.poll(0):
            if read_news() == zmq.EVENT_DISCONNECTED:
                log.warning("Lost the connection to %s; bearings on their way may be lost", url)

    def send(message: bytes) -> None:
        try:
            push.send(message)
        except zmq.Again:
            raise RunError(f"{url} has taken nothing for {PATIENCE_S:g} s") from None
        finally:
            check_connection()

    sockets = Sockets(config.zeromq)
    try:
        push = sockets.open(zmq.PUSH, url)
        push.sndtimeo = int(PATIENCE_S * 1000)
        monitor = push.get_monitor_socket(CONNECTION_EVENTS)
        sockets.connect(push, url)
        deadline, cause = time.monotonic() + PATIENCE_S, f"nothing answers at {url}; is the daemon running?"
        while monitor.poll(int(max(deadline - time.monotonic(), 0) * 1000)):
            if (news := read_news()) == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                break
            if news in HANDSHAKE_FAULTS:
                cause = f"{url}: {HANDSHAKE_FAULTS[news]}"
        else:
            raise RunError(cause)
        yield Sender(send)
        check_connection()
        push.linger = int(3 * PATIENCE_S * 1000)
        started = time.monotonic()
        sockets.close()
        if time.monotonic() - started > 2.9 * PATIENCE_S:
            raise RunError(f"{url} did not take the last bearings")
    finally:
        sockets.close()


@contextmanager
def _to_mqtt(url: Url, config: Config) -> Iterator[Sender]:
    from tracker.service.mqtt_sender import MqttSender

    with closing(MqttSender(url, config.mqtt, PATIENCE_S)) as sender:
        sender.open()
        yield Sender(sender.send)
        sender.finish()


@contextmanager
def _to_nats(url: Url, config: Config) -> Iterator[Sender]:
    from tracker.service.cluster.publisher import BearingPublisher

    def call(work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, loop).result()

    # A loop on its own thread answers the server's pings while the caller pauses between bearings.
    publisher, loop = BearingPublisher(url, config.cluster, PATIENCE_S), asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, name="tracker-nats", daemon=True)
    thread.start()
    try:
        call(publisher.open())
        yield Sender(lambda message: call(publisher.send(message)))
    finally:
        call(publisher.close())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
