"""Send bearings to a daemon or a cluster, as a sensor would. These calls block."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from tracker.config import Config
from tracker.formats.read.live import encode_converted
from tracker.messages import Bearing, encode
from tracker.service.transports.schemes import schemes_for, transport
from tracker.service.transports.urls import parse_url

PATIENCE_S = 10.0  # Outlasts a broker's restart or a cluster's election.


@dataclass(frozen=True)
class Sender:
    """An open connection to where a daemon or a cluster listens."""

    _send: Callable[[bytes], object]
    _encode: Callable[[Bearing], bytes] = encode

    def send(self, bearing: Bearing | bytes) -> None:
        """Waits while the other side has no room. Raises `RunError` if that lasts too long."""
        self._send(bearing if isinstance(bearing, bytes) else self._encode(bearing))


@contextmanager
def open_sender(url: str, config: Config | None = None, *, converted: bool = False) -> Iterator[Sender]:
    """Connect to where a daemon listens. Leaving the `with` block waits until all is delivered.

    With `converted`, or a config whose `[input]` converts, each `Bearing` is marked, so that a daemon with
    the same config does not convert it again.
    """
    address, config = parse_url(url, schemes_for("send")), config or Config()
    with transport(address.scheme, "send")(address, config, PATIENCE_S) as send:
        yield Sender(send, encode_converted if converted or config.input.changes_bearings else encode)
