"""Send bearings to a daemon or a cluster, as a sensor would. These calls block."""

import asyncio
import queue
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

from tracker.config import Config
from tracker.errors import RunError
from tracker.messages import Bearing, encode
from tracker.service.credentials import login, tls_context
from tracker.service.urls import NATS_SCHEMES, Url, parse_url, require_plain_topic

PATIENCE_S = 10.0
_MQTT_WINDOW = 20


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

    from tracker.service.zeromq import Sockets

    def send(message: bytes) -> None:
        try:
            push.send(message)
        except zmq.Again:
            raise RunError(f"{url} has taken nothing for {PATIENCE_S:g} s") from None

    sockets = Sockets(config.zeromq)
    try:
        push = sockets.open(zmq.PUSH, url)
        push.sndtimeo = int(PATIENCE_S * 1000)
        with push.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH
        ) as monitor:
            sockets.connect(push, url)
            if not monitor.poll(int(PATIENCE_S * 1000)):
                raise RunError(
                    f"nothing answers at {url}; is the daemon running, with the same CURVE settings?"
                )
            if recv_monitor_message(monitor)["event"] != zmq.EVENT_HANDSHAKE_SUCCEEDED:
                raise RunError(f"{url} refused our key; add it to the daemon's zeromq.allowed_keys")
            push.disable_monitor()
        yield Sender(send)
        push.linger = int(3 * PATIENCE_S * 1000)
        started = time.monotonic()
        sockets.close()
        if time.monotonic() - started > 2.9 * PATIENCE_S:
            raise RunError(f"{url} did not take the last bearings")
    finally:
        sockets.close()


@contextmanager
def _to_mqtt(url: Url, config: Config) -> Iterator[Sender]:
    from paho.mqtt import client as paho
    from paho.mqtt.enums import CallbackAPIVersion

    answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
    window = threading.Semaphore(_MQTT_WINDOW)
    refusals: list[str] = []

    def on_publish(_client: Any, _data: Any, _mid: int, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            refusals.append(str(reason))
        window.release()

    def wait_for_room() -> None:
        if not window.acquire(timeout=PATIENCE_S):
            raise RunError(f"{url} has acknowledged nothing for {PATIENCE_S:g} s")
        if refusals:
            raise RunError(f"{url} refused a bearing: {refusals[0]}")

    def send(message: bytes) -> None:
        wait_for_room()
        client.publish(url.path, message, qos=1)

    protocol = paho.MQTTv5 if config.mqtt.version == "5" else paho.MQTTv311
    client = paho.Client(CallbackAPIVersion.VERSION2, protocol=protocol)
    client.on_connect = lambda _client, _data, _flags, reason, _properties: answers.put(reason)
    client.on_publish = on_publish
    client.reconnect_delay_set(1, 2)
    client.username_pw_set(*login(url, config.mqtt, "mqtt", "TRACKER_MQTT"))
    if url.scheme == "mqtts":
        client.tls_set_context(tls_context(config.mqtt, "mqtt"))
    try:
        client.connect(url.host, url.port)
    except OSError as error:
        raise RunError(f"cannot connect to {url}: {error.strerror or error}") from None
    client.loop_start()
    try:
        try:
            answer = answers.get(timeout=PATIENCE_S)
        except queue.Empty:
            raise RunError(f"no MQTT broker answers at {url}") from None
        if answer.is_failure:
            raise RunError(f"{url} refused the connection: {answer}")
        yield Sender(send)
        for _ in range(_MQTT_WINDOW):
            wait_for_room()
    finally:
        client.disconnect()
        client.loop_stop()


@contextmanager
def _to_nats(url: Url, config: Config) -> Iterator[Sender]:
    from tracker.service.cluster.connection import BearingPublisher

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
