"""The table of transports. A URL's scheme chooses among them, and only the chosen ones are imported."""

from importlib import import_module
from typing import Any, Literal, NamedTuple

Role = Literal["listen", "publish", "send"]


class Scheme(NamedTuple):
    """A module, and the name in it that fills each role which the transport has.

    `listen(url, hub)` gives an `Input`, and `publish(url, hub)` an `Output`. `send(url, config, patience_s)`
    is a context manager that gives a function, which sends one message as a sensor would.
    """

    module: str
    about: str  # For the command's help.
    listen: str = ""
    publish: str = ""
    send: str = ""
    port: int | None = None  # The default, if there is one.
    path: Literal["", "PREFIX", "TOPIC"] = ""  # What may follow the port.


_ZEROMQ = Scheme(".zeromq", "ZeroMQ PULL and PUB, both bound", "ZeromqInput", "ZeromqOutput", "sending")
_MQTT = Scheme(".mqtt.transport", "MQTT", "MqttInput", "open_output", "sending", port=1883, path="TOPIC")
_NATS = Scheme("..cluster.publisher", "a cluster's NATS server", send="sending", port=4222)

SCHEMES = {
    "tcp": _ZEROMQ,
    "ipc": _ZEROMQ,
    "zmq+sub": Scheme(".zeromq", "ZeroMQ SUB", listen="ZeromqInput", path="PREFIX"),
    "mqtt": _MQTT,
    "mqtts": _MQTT._replace(about="MQTT over TLS", port=8883),
    "udp": Scheme(".lines", "JSON lines in datagrams, bound", listen="UdpInput", send="sending"),
    "lines+tcp": Scheme(".lines", "JSON lines over TCP, bound", listen="TcpInput", send="sending"),
    "kraken": Scheme(".kraken", "Polls a KrakenSDR", listen="KrakenInput", port=8081),
    "nmea+udp": Scheme(".maps", "NMEA TLL, for chart plotters", publish="MapOutput"),
    "nmea+tcp": Scheme(".maps", "NMEA TLL, for chart plotters", publish="MapOutput"),
    "cot+udp": Scheme(".maps", "Cursor-on-Target, for TAK", publish="MapOutput"),
    "cot+tcp": Scheme(".maps", "Cursor-on-Target, for TAK", publish="MapOutput"),
    "nats": _NATS,
    "tls": _NATS,
}


def schemes_for(role: Role) -> list[str]:
    return [name for name, scheme in SCHEMES.items() if getattr(scheme, role)]


def transport(name: str, role: Role) -> Any:
    """What fills this role for the scheme of this name."""
    return getattr(import_module(SCHEMES[name].module, __package__), getattr(SCHEMES[name], role))
