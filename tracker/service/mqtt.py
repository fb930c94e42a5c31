"""MQTT in and out, over connections that return by themselves and keep their session.

Input and output have a connection each. On a shared one, the broker's acknowledgement of an estimate would
wait behind a backlog of bearings, and output would starve just when there is most of it.
"""

import asyncio
import contextlib
import hashlib
import logging
import socket
import time
from collections import deque
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.client import topic_matches_sub
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from tracker.config.service import Mqtt
from tracker.service.credentials import login, tls_context
from tracker.service.logs import Throttle, event
from tracker.service.outputs import Backoff, Batch, QueuedOutput
from tracker.service.urls import Url, escape_name, require_plain_topic

Receive = Callable[[bytes, str, Callable[[], None] | None], None]
"""Takes a payload, the input's name, and what to call once the message is safe (None at QoS 0)."""

RECEIVE_MAXIMUM = 1024  # A track must remember at least this many bearings, to know a redelivery.
_BATCH = 200
_UNSUPPORTED_VERSION = 132
_QUIET = logging.Logger("tracker.mqtt", logging.CRITICAL)


class MqttOutput(QueuedOutput):
    def __init__(self, url: Url, throttle: Throttle) -> None:
        require_plain_topic(url)
        super().__init__(str(url), throttle)
        self.url = url
        self.topic = url.path.removesuffix("/")

    async def publish_with(self, client: aiomqtt.Client) -> None:
        async def write(batch: Batch) -> None:
            async with asyncio.TaskGroup() as group:
                for estimate, encoded in batch:
                    topic = f"{self.topic}/{escape_name(estimate.track)}"
                    group.create_task(client.publish(topic, encoded, qos=1, timeout=60.0))

        await self.forward(write, _BATCH)


class _Intake:
    """Reads one connection's messages in batches, and acknowledges them by hand, in order as MQTT demands.

    aiomqtt offers neither, so here, and only here, we reach for the paho client inside it.
    """

    def __init__(self, client: aiomqtt.Client) -> None:
        self.is_open = True
        self._paho = client._client
        self._paho.manual_ack_set(True)
        self._pending: deque[list[int]] = deque()
        self._in_batch = 0

    def expect(self, message: aiomqtt.Message) -> Callable[[], None] | None:
        """Note a message, and return the way to acknowledge it."""
        if not self._in_batch:
            asyncio.get_running_loop().call_soon(self._read_on)
        self._in_batch += 1
        if not message.qos:
            return None
        entry = [message.mid, message.qos, False]
        self._pending.append(entry)
        return partial(self._settle, entry)

    def _read_on(self) -> None:
        """At aiomqtt's one message for each turn of the loop, a burst would hide in the socket."""
        try:
            before = 0
            while self.is_open and before < self._in_batch < _BATCH:
                before = self._in_batch
                self._paho.loop_read()
        finally:
            self._in_batch = 0

    def _settle(self, entry: list[int]) -> None:
        entry[2] = True
        while self.is_open and self._pending and self._pending[0][2]:
            identifier, qos, _ = self._pending.popleft()
            self._paho.ack(identifier, qos)


class MqttLink:
    def __init__(self, broker: Url, settings: Mqtt, client_id: str, receive: Receive) -> None:
        self.filters: dict[str, str] = {}  # The name of each input, by its topic filter.
        self.outputs: list[MqttOutput] = []
        self.own_topics: list[str] = []  # Where the daemon publishes, which no filter is to bring back.
        self.tells_status = True
        self.is_connected = False
        self.is_taking = True
        self._broker = broker
        self._name = f"{broker.scheme}://{broker.authority}"
        self._settings = settings
        self._client_id = client_id
        self._receive = receive
        self._login = login(broker, settings, "mqtt", "TRACKER_MQTT")
        self._tls = tls_context(settings, "mqtt") if broker.scheme == "mqtts" else None
        self._is_version_5 = settings.version != "3.1.1"
        if self._login[1] and not self._tls and not broker.is_local:
            event(logging.WARNING, "cleartext", f"The password goes to {self._name} in clear; use mqtts://")

    async def run(self) -> None:
        backoff, last_cause = Backoff(), None
        while True:
            started = time.monotonic()
            try:
                await self._converse()
            except* (aiomqtt.MqttError, OSError) as errors:
                error = _first_error(errors)
            was_connected, self.is_connected = self.is_connected, False
            if self._is_version_5 and self._settings.version == "auto" and _refuses_version(error):
                self._is_version_5 = False
                continue
            cause = "the connection was lost" if was_connected else str(error)
            if was_connected or cause != last_cause:
                event(logging.WARNING, "disconnected", f"{self._name}: {cause}; trying again", url=self._name)
            last_cause = cause
            if was_connected and time.monotonic() - started > 1.0:
                backoff.reset()
            await backoff.wait()

    async def _converse(self) -> None:
        link, role = self, "input" if self.filters else "output"

        class Inbox(asyncio.Queue[aiomqtt.Message]):
            """Takes each message as it is read, where aiomqtt would queue it without bound."""

            def put_nowait(self, message: aiomqtt.Message) -> None:
                link._on_message(message, intake)

        client = self._new_client(Inbox)
        intake = _Intake(client)

        async def status(text: str, timeout: float | None = None) -> None:
            if self.tells_status:
                await client.publish(self._settings.status_topic, text, qos=1, retain=True, timeout=timeout)

        try:
            async with client:
                try:
                    async with asyncio.TaskGroup() as group:
                        group.create_task(anext(client.messages))  # Ends only with the connection.
                        await self._subscribe(client)
                        await status("online")
                        self.is_connected = True
                        event(
                            logging.INFO, "connected", f"Connected to {self._name} for {role}", url=self._name
                        )
                        for output in self.outputs:
                            group.create_task(output.publish_with(client))
                except asyncio.CancelledError:
                    with contextlib.suppress(aiomqtt.MqttError):
                        await status("offline", timeout=0.8)  # A clean goodbye does not fire the will.
                    raise
        finally:
            intake.is_open = False

    def _new_client(self, inbox: type[asyncio.Queue[aiomqtt.Message]]) -> aiomqtt.Client:
        is_lasting = bool(self.filters)
        properties = Properties(PacketTypes.CONNECT)
        properties.SessionExpiryInterval = self._settings.session_expiry_s if is_lasting else 0
        properties.ReceiveMaximum = RECEIVE_MAXIMUM
        session: dict[str, Any] = {"protocol": aiomqtt.ProtocolVersion.V311, "clean_session": not is_lasting}
        if self._is_version_5:
            session = {"protocol": aiomqtt.ProtocolVersion.V5, "clean_start": False, "properties": properties}
        will = aiomqtt.Will(self._settings.status_topic, "offline", qos=1, retain=True)
        return aiomqtt.Client(
            self._broker.host,
            self._broker.port,
            username=self._login[0],
            password=self._login[1],
            identifier=self._client_id,
            logger=_QUIET,
            queue_type=inbox,
            will=will if self.tells_status else None,
            keepalive=self._settings.keepalive_s,
            timeout=5.0,
            tls_context=self._tls,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **session,
        )

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        for topic in self.filters:
            (code,) = await client.subscribe(topic, qos=1)
            if getattr(code, "is_failure", False):
                raise aiomqtt.MqttError(f"the broker refused the subscription to {topic}: {code}")

    def _on_message(self, message: aiomqtt.Message, intake: _Intake) -> None:
        if not self.is_taking:
            return  # Unacknowledged, it waits at the broker for the next start.
        acknowledge = intake.expect(message)
        if name := self._input_of(message.topic.value):
            self._receive(bytes(message.payload), name, acknowledge)
        elif acknowledge:
            acknowledge()

    def _input_of(self, topic: str) -> str | None:
        """None for our own messages under a wide filter, and for subscriptions left in an old session."""
        if topic in self.filters:
            return self.filters[topic]
        if topic == self._settings.status_topic or topic.rpartition("/")[0] in self.own_topics:
            return None
        return next((name for wanted, name in self.filters.items() if _matches(wanted, topic)), None)


def open_links(
    listen: list[Url], outputs: list[MqttOutput], settings: Mqtt, identity: str, receive: Receive
) -> list[MqttLink]:
    """The same `identity` gets the same sessions at its next start."""
    links: dict[tuple[str, str], MqttLink] = {}

    def link_for(url: Url, role: str) -> MqttLink:
        broker = f"{url.scheme}://{url.username}@{url.authority}"
        if (broker, role) not in links:
            digest = hashlib.sha256(f"{identity} {broker}".encode()).hexdigest()
            client_id = (settings.client_id or f"tracker{digest[:12]}") + role
            is_first = all(other != broker for other, _ in links)
            link = links[broker, role] = MqttLink(url, settings, client_id, receive)
            link.tells_status = is_first
            link.own_topics = [out.topic for out in outputs if out.url.authority == url.authority]
        return links[broker, role]

    for url in listen:
        link_for(url, "").filters[url.path] = str(url)
    for output in outputs:
        link_for(output.url, "-out").outputs.append(output)
    return list(links.values())


def _refuses_version(error: BaseException) -> bool:
    return isinstance(error, MqttConnectError) and error.rc == _UNSUPPORTED_VERSION


@lru_cache(4096)
def _matches(wanted: str, topic: str) -> bool:
    return topic_matches_sub(wanted.split("/", 2)[-1] if wanted.startswith("$share/") else wanted, topic)


def _first_error(error: BaseException) -> BaseException:
    return _first_error(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error
