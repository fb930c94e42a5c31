"""Bearings to an MQTT broker, from a thread that may block."""

import logging
import queue
import threading
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from tracker.config.service import Mqtt
from tracker.errors import RunError
from tracker.service.transports.credentials import login, tls_context
from tracker.service.transports.mqtt.session import UNSUPPORTED_VERSION, Terms, hang_up_hint
from tracker.service.transports.urls import Url

log = logging.getLogger(__name__)

_NO_SUBSCRIBER = 0x10


class MqttSender:
    """Speaks MQTT 5 where it can, as only that version tells of a refusal. paho reconnects by itself."""

    def __init__(self, url: Url, settings: Mqtt, patience_s: float) -> None:
        self._url = url
        self._settings = settings
        self._patience_s = patience_s
        self._client: paho.Client | None = None
        self._terms = Terms()
        self._change = threading.Condition()
        self._unanswered = self._unheard = 0
        self._refusal: str | None = None
        self._trouble = ""  # The latest reason for a lost connection.

    def open(self) -> None:
        version = self._settings.version
        answer = self._connect(paho.MQTTv311 if version == "3.1.1" else paho.MQTTv5)
        if version == "auto" and (answer is None or answer == UNSUPPORTED_VERSION):
            self.close()
            answer = self._connect(paho.MQTTv311)
        if answer is None:
            raise RunError(f"{self._url} hung up; {hang_up_hint(self._url.scheme == 'mqtts')}")
        if answer.is_failure:
            raise RunError(f"{self._url} refused the connection: {answer}")
        if not self._terms.qos:
            log.warning("%s offers only QoS 0, so it confirms no bearing", self._url)

    def send(self, message: bytes) -> None:
        assert self._client
        if not self._terms.allows(self._url.path, message):
            limit = f"its packet limit of {self._terms.packet_bytes:,} bytes"
            raise RunError(f"{self._url} cannot take a bearing of {len(message):,} bytes: it exceeds {limit}")
        self._wait_for_answers(self._terms.in_flight - 1)
        with self._change:
            self._unanswered += 1
        self._client.publish(self._url.path, message, self._terms.qos)

    def finish(self) -> None:
        """Wait for every answer. Raises `RunError` unless each bearing went to a subscriber."""
        self._wait_for_answers(0)
        if self._unheard:
            lost = f"the broker discarded {self._unheard:,} of the bearings"
            raise RunError(f"nothing subscribed to {self._url}, so {lost}; does a daemon listen there?")

    def close(self) -> None:
        if self._client:
            self._client.disconnect()
            self._client.loop_stop()

    def _wait_for_answers(self, most_left: int) -> None:
        with self._change:
            while self._unanswered > most_left and not self._refusal:
                if not self._change.wait(self._patience_s):
                    silence = f"has acknowledged nothing for {self._patience_s:g} s"
                    raise RunError(f"{self._url} {silence}{self._trouble}")
        if self._refusal:
            raise RunError(f"{self._url} refused a bearing: {self._refusal}")

    def _connect(self, protocol: paho.MQTTProtocolVersion) -> ReasonCode | None:
        """The broker's answer, or None if it hangs up."""
        answers: queue.SimpleQueue[ReasonCode | None] = queue.SimpleQueue()

        def on_connect(_client: Any, _data: Any, _flags: Any, reason: ReasonCode, properties: Any) -> None:
            self._terms = Terms.from_connack(properties)
            self._trouble = f"; it refuses the connection: {reason}" if reason.is_failure else ""
            answers.put(reason)

        def on_disconnect(*_: Any) -> None:
            self._trouble = self._trouble or "; the connection was lost"
            answers.put(None)

        url = self._url
        client = self._client = paho.Client(CallbackAPIVersion.VERSION2, protocol=protocol)
        client.on_connect, client.on_disconnect = on_connect, on_disconnect
        client.on_publish = self._on_answer
        client.reconnect_delay_set(1, 2)
        client.username_pw_set(*login(url, self._settings, "mqtt", "TRACKER_MQTT"))
        if url.scheme == "mqtts":
            client.tls_set_context(tls_context(self._settings, "mqtt"))
        try:
            client.connect(url.host, url.port)
        except OSError as error:
            raise RunError(f"cannot connect to {url}: {error.strerror or error}") from None
        client.loop_start()
        try:
            return answers.get(timeout=self._patience_s)
        except queue.Empty:
            raise RunError(f"no MQTT broker answers at {url}") from None

    def _on_answer(self, _client: Any, _data: Any, _mid: int, reason: ReasonCode, _properties: Any) -> None:
        with self._change:
            self._unanswered -= 1
            if reason.is_failure:
                self._refusal = str(reason)
            elif reason == _NO_SUBSCRIBER:
                if not self._unheard:
                    log.warning("Nothing subscribes to %s, so the broker discards the bearings", self._url)
                self._unheard += 1
            self._change.notify()
