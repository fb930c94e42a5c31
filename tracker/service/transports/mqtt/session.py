"""One connection to an MQTT broker, on the broker's terms.

aiomqtt offers no acknowledgement by hand, reads one message at a time, and discards what CONNACK, PUBACK
and DISCONNECT say. So here, and only here, we reach for the paho client inside it.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import aiomqtt
from paho.mqtt.reasoncodes import ReasonCode

from tracker.errors import set_option

UNSUPPORTED_VERSION = 0x84
_READ_BATCH = 200  # Messages read at a time: a few milliseconds, after which the tracks get their turn.
_MOST_IN_FLIGHT = 20  # What mosquitto allows, and a 3.1.1 broker has no way to state.
_PUBLISH_OVERHEAD = 10  # The fixed header at its longest, the topic's length, an identifier, no properties.


@dataclass(frozen=True)
class Terms:
    """What a broker allows. It disconnects a client that asks for more."""

    qos: int = 1
    retain: bool = True
    in_flight: int = _MOST_IN_FLIGHT
    packet_bytes: int = 1 << 28

    @classmethod
    def from_connack(cls, properties: Any) -> Self:
        return cls(
            min(getattr(properties, "MaximumQoS", 1), 1),
            bool(getattr(properties, "RetainAvailable", True)),
            min(getattr(properties, "ReceiveMaximum", _MOST_IN_FLIGHT), _MOST_IN_FLIGHT),
            getattr(properties, "MaximumPacketSize", cls.packet_bytes),
        )

    def allows(self, topic: str, payload: bytes) -> bool:
        return len(topic.encode()) + len(payload) + _PUBLISH_OVERHEAD <= self.packet_bytes


class HungUp(aiomqtt.MqttError):
    """The other side closed the connection and sent no CONNACK."""


def hang_up_hint(uses_tls: bool) -> str:
    if not uses_tls:
        return "is it an MQTT port, and does it need mqtts://?"
    options = " ".join(set_option(f"mqtt.{key}", "FILE") for key in ("cert_file", "key_file"))
    return (
        f"is it an MQTT port, and does it need a client certificate that it trusts? Give one with {options}"
    )


class Session:
    """An aiomqtt client that keeps to the broker's terms, and reports its answers."""

    def __init__(self, on_message: Callable[[aiomqtt.Message, "Session"], None], **options: Any) -> None:
        session = self

        class Inbox(asyncio.Queue[aiomqtt.Message]):
            """Takes each message as it is read, where aiomqtt would queue it without bound."""

            def put_nowait(self, message: aiomqtt.Message) -> None:
                on_message(message, session)

        self.client = aiomqtt.Client(queue_type=Inbox, **options)
        self._uses_tls = options.get("tls_context") is not None
        self.terms = Terms()
        self.is_open = True
        self.farewell: str | None = None  # The broker's reason for ending the connection.
        self._paho = paho = self.client._client
        paho.manual_ack_set(True)
        paho.on_connect, paho.on_disconnect = self._on_connect, self._on_disconnect
        paho.on_publish = self._on_publish
        self._answers: dict[int, asyncio.Future[ReasonCode]] = {}
        self._pending: deque[list[int]] = deque()
        self._in_batch = 0

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> asyncio.Future[ReasonCode]:
        """Queue a message. The future gives the broker's answer, or success once written at QoS 0."""
        sent = self._paho.publish(topic, payload, self.terms.qos, retain and self.terms.retain)
        if sent.rc:
            raise aiomqtt.MqttCodeError(sent.rc, "could not publish")
        answer = self._answers[sent.mid] = asyncio.get_running_loop().create_future()
        return answer

    def expect(self, message: aiomqtt.Message) -> Callable[[], None] | None:
        """Note a message, and return the way to acknowledge it. MQTT demands that these go in order."""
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
            while self.is_open and before < self._in_batch < _READ_BATCH:
                before = self._in_batch
                self._paho.loop_read()
        finally:
            self._in_batch = 0

    def _settle(self, entry: list[int]) -> None:
        entry[2] = True
        while self.is_open and self._pending and self._pending[0][2]:
            identifier, qos, _ = self._pending.popleft()
            self._paho.ack(identifier, qos)

    def _on_connect(self, paho: Any, data: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        self.terms = Terms.from_connack(properties)
        paho._max_inflight_messages = self.terms.in_flight  # Its setter refuses once the socket is open.
        self.client._on_connect(paho, data, flags, reason, properties)

    def _on_disconnect(self, paho: Any, data: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        if flags.is_disconnect_packet_from_server:
            self.farewell = str(reason)
        if self.is_open and not self.client._connected.done():
            cause = f"the connection was closed unanswered; {hang_up_hint(self._uses_tls)}"
            self.client._connected.set_exception(HungUp(cause))
        self.client._on_disconnect(paho, data, flags, reason, properties)

    def _on_publish(self, _paho: Any, _data: Any, mid: int, reason: ReasonCode, _properties: Any) -> None:
        if (answer := self._answers.pop(mid, None)) and not answer.done():
            answer.set_result(reason)
