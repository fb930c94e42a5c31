"""MQTT in and out, over connections that return by themselves and keep their session.

Input and output have a connection each. On a shared one, the broker's acknowledgement of an estimate would
wait behind a backlog of bearings, and output would starve just when there is most of it.
"""

import asyncio
import contextlib
import logging
import socket
import time
from functools import lru_cache
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.client import topic_matches_sub
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from tracker.errors import BearingError, ConfigError, set_option
from tracker.service.logs import warn
from tracker.service.transports.credentials import login, tls_context
from tracker.service.transports.link import Backoff, Link
from tracker.service.transports.mqtt.output import MqttOutput
from tracker.service.transports.mqtt.session import UNSUPPORTED_VERSION, HungUp, Session, Terms
from tracker.service.transports.protocol import Hub, Input
from tracker.service.transports.urls import Url

RECEIVE_MAXIMUM = 1024  # A track must remember at least this many bearings, to know a redelivery.
_NO_RETAIN, _NO_QOS = 0x9A, 0x9B  # MQTT 5's reason codes for a will that asks too much.
_WILLS = (Terms(), Terms(retain=False), Terms(qos=0), Terms(qos=0, retain=False))  # The best first.
_QUIET = logging.Logger("tracker.mqtt", logging.CRITICAL)


class MqttConnection:
    """The inputs or the outputs of one broker. It connects again for as long as it runs."""

    def __init__(self, broker: Url, client_id: str, own_topics: list[str], hub: Hub) -> None:
        self.filters: dict[str, Input] = {}  # Each input, by its topic filter.
        self.outputs: list[MqttOutput] = []
        self.own_topics = own_topics  # Where the daemon publishes, which no filter is to bring back.
        self.first = self  # The broker's first connection, which has the will and tells the status.
        self.is_taking = True
        self._broker = broker
        self._name = f"{broker.scheme}://{broker.authority}"
        self._settings = settings = hub.config.mqtt
        self._client_id = client_id
        self._hub = hub
        self._is_version_5 = settings.version != "3.1.1"
        self._accepted_will = _WILLS[0]
        self._session: Session | None = None  # Set once the broker has let us in.
        if self._credentials()["password"] and broker.scheme == "mqtt" and not broker.is_local:
            warn("cleartext", f"The password goes to {self._name} in clear; use mqtts://")

    async def run(self) -> None:
        await self._hub.resumed.wait()
        backoff = Backoff()
        while True:
            started, self._session = time.monotonic(), None
            if (error := await self._negotiate()) is None:
                continue
            cause = str(error) or "no answer"
            if session := self._session:
                cause = "the connection was lost"
                if session.farewell:
                    cause = f"the broker ended the connection: {session.farewell}"
                if time.monotonic() - started > 1.0 or any(output.has_suspect for output in self.outputs):
                    backoff.reset()
            for link in self._links:
                link.fail(cause)
            await backoff.wait()

    @property
    def _links(self) -> list[Link]:
        return [each.link for each in self.filters.values()] + [each.link for each in self.outputs]

    async def _negotiate(self) -> BaseException | None:
        """Converse with the best will that the broker takes. Returns what ended that; None to start over."""
        for will in _WILLS if self.first is self else _WILLS[:1]:
            error = None
            try:
                await self._converse(will)
            except* (aiomqtt.MqttError, OSError, ConfigError) as errors:
                error = _first_error(errors)
            code = error.rc if isinstance(error, MqttConnectError) else None
            if code == UNSUPPORTED_VERSION and self._is_version_5 and self._settings.version == "auto":
                self._is_version_5 = False
                return None
            if not (code in (_NO_RETAIN, _NO_QOS) if self._is_version_5 else isinstance(error, HungUp)):
                break
        return error

    async def _converse(self, will: Terms) -> None:
        session = self._new_session(will)
        try:
            async with session.client:
                if not self._is_version_5:
                    # A 3.1.1 broker states no terms, and hangs up on a will that exceeds them. So does a
                    # proxy whose broker is starting: a lesser will is believed only the second time.
                    if self.first is self:
                        before, self._accepted_will = self._accepted_will, will
                        if will not in (before, _WILLS[0]):
                            return
                    session.terms = self.first._accepted_will
                self._session = session
                try:
                    await self._serve(session)
                except asyncio.CancelledError:
                    with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                        await self._tell(session, b"offline", 0.8)  # A clean goodbye does not fire the will.
                    raise
        finally:
            session.is_open = False

    async def _serve(self, session: Session) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(anext(session.client.messages))  # Ends only with the connection.
            for topic in self.filters:
                if not await self._subscribe(session, topic):
                    group.create_task(self._keep_subscribing(session, topic))
            await self._tell(session, b"online", 5.0)
            if not session.terms.qos:
                self._warn("qos_0", "offers only QoS 0, so a lost connection loses messages unseen")
            for link in self._links:
                link.recover()
            for output in self.outputs:
                group.create_task(output.publish_on(session))

    async def _tell(self, session: Session, status: bytes, timeout_s: float) -> None:
        if self.first is self:
            topic = self._settings.status_topic
            async with asyncio.timeout(timeout_s):
                reason = await session.publish(topic, status, retain=True)
            if reason.is_failure:
                remedy = f"allow it, or add {set_option('mqtt.status_topic', 'TOPIC')}"
                self._warn("status_refused", f"refuses the status on {topic} ({reason}); {remedy}")

    def _warn(self, name: str, text: str) -> None:
        self._hub.throttle.warn(name, f"{self._name} {text}", url=self._name)

    def _credentials(self) -> dict[str, Any]:
        """Read for each attempt, so that a new password or certificate needs no restart."""
        username, password = login(self._broker, self._settings, "mqtt", "TRACKER_MQTT")
        tls = tls_context(self._settings, "mqtt") if self._broker.scheme == "mqtts" else None
        return {"username": username, "password": password, "tls_context": tls}

    def _new_session(self, will: Terms) -> Session:
        # A message that waited at the broker would be stamped with a time long after its own.
        is_stamping = self._hub.config.input.arrival_time
        is_lasting = bool(self.filters) and not is_stamping
        properties = Properties(PacketTypes.CONNECT)
        properties.SessionExpiryInterval = self._settings.session_expiry_s if is_lasting else 0
        properties.ReceiveMaximum = RECEIVE_MAXIMUM
        options: dict[str, Any] = {"protocol": aiomqtt.ProtocolVersion.V311, "clean_session": not is_lasting}
        if self._is_version_5:
            options = {"protocol": aiomqtt.ProtocolVersion.V5, "properties": properties}
            options["clean_start"] = is_stamping
        if self.first is self:
            options["will"] = aiomqtt.Will(self._settings.status_topic, "offline", will.qos, will.retain)
        return Session(
            self._on_message,
            hostname=self._broker.host,
            port=self._broker.port,
            identifier=self._client_id,
            logger=_QUIET,
            keepalive=self._settings.keepalive_s,
            timeout=5.0,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **self._credentials(),
            **options,
        )

    async def _subscribe(self, session: Session, topic: str) -> bool:
        (granted,) = await session.client.subscribe(topic, qos=1)
        if getattr(granted, "is_failure", False):
            self.filters[topic].link.fail(f"the broker refuses the subscription: {granted}", "subscribing")
            return False
        if granted == 0 and session.terms.qos:
            self._warn("qos_0", f"grants only QoS 0 on {topic}, so a lost connection loses bearings unseen")
        self.filters[topic].link.recover("subscribing")
        return True

    async def _keep_subscribing(self, session: Session, topic: str) -> None:
        backoff = Backoff(1.0)
        await backoff.wait()
        while not await self._subscribe(session, topic):
            await backoff.wait()

    def _on_message(self, message: aiomqtt.Message, session: Session) -> None:
        if not self.is_taking:
            return  # Unacknowledged, it waits at the broker for the next start.
        acknowledge = session.expect(message)
        source = self._input_of(message.topic.value)
        if source and not message.retain:
            self._hub.receive(bytes(message.payload), source, acknowledge, message.topic.value)
            return
        if source:  # The flag marks only the copy that a subscription brings, never a live or queued one.
            cause = f"the broker kept this message on {message.topic.value:.80} from an earlier time"
            self._hub.refuse(BearingError("retained", cause), source.link.name)
        if acknowledge:
            acknowledge()

    def _input_of(self, topic: str) -> Input | None:
        """None for our own messages under a wide filter, and for subscriptions left in an old session."""
        if topic in self.filters:
            return self.filters[topic]
        if topic == self._settings.status_topic or topic.rpartition("/")[0] in self.own_topics:
            return None
        return next((each for wanted, each in self.filters.items() if _matches(wanted, topic)), None)


@lru_cache(4096)
def _matches(wanted: str, topic: str) -> bool:
    return topic_matches_sub(wanted.split("/", 2)[-1] if wanted.startswith("$share/") else wanted, topic)


def _first_error(error: BaseException) -> BaseException:
    return _first_error(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error
