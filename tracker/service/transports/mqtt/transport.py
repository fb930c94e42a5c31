"""MQTT's three roles in the table of transports."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator

from tracker.config import Config
from tracker.service.transports.link import Link
from tracker.service.transports.mqtt.connection import MqttConnection
from tracker.service.transports.mqtt.output import MqttOutput
from tracker.service.transports.mqtt.sender import MqttSender
from tracker.service.transports.protocol import Hub, Input
from tracker.service.transports.urls import Url, require_plain_topic


class _Brokers:
    """A daemon's connections: for each broker, one for its inputs and one for its outputs."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._made: dict[tuple[str, str], MqttConnection] = {}
        self._own_topics: dict[str, list[str]] = {}

    def connection(self, url: Url, role: str) -> MqttConnection:
        """The same daemon gets the same client identifier, and so the same session, at its next start."""
        hub, broker = self._hub, f"{url.scheme}://{url.username}@{url.authority}"
        if (broker, role) not in self._made:
            digest = hashlib.sha256(f"{hub.identity} {broker}".encode()).hexdigest()
            client_id = (hub.config.mqtt.client_id or f"tracker{digest[:12]}") + role
            own_topics = self._own_topics.setdefault(url.authority, [])
            made = self._made[broker, role] = MqttConnection(url, client_id, own_topics, hub)
            made.first = self._made.get((broker, ""), made)
            hub.spawn(made.run())
        return self._made[broker, role]


class MqttInput(Input):
    """One subscription. The broker limits what is unacknowledged, and that is its backpressure."""

    delays_ready = True

    def __init__(self, url: Url, hub: Hub) -> None:
        self.link = Link(str(url), "input", is_up=False)
        self._connection = hub.shared(_Brokers).connection(url, "")
        self._connection.filters[url.path] = self

    def wind_down(self) -> bool:
        self._connection.is_taking = False
        return False


def open_output(url: Url, hub: Hub) -> MqttOutput:
    output, connection = MqttOutput(url, hub.throttle), hub.shared(_Brokers).connection(url, "-out")
    connection.outputs.append(output)
    connection.own_topics.append(output.topic)
    return output


@contextlib.contextmanager
def sending(url: Url, config: Config, patience_s: float) -> Iterator[Callable[[bytes], object]]:
    require_plain_topic(url)
    with contextlib.closing(MqttSender(url, config.mqtt, patience_s)) as sender:
        sender.open()
        yield sender.send
        sender.finish()
