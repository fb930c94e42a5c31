"""Addresses that users give, and names made safe for topics and subjects."""

import ipaddress
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from urllib.parse import quote, unquote

from tracker.errors import InputError
from tracker.service.transports.schemes import SCHEMES

_HOST_AND_PORT = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<host>[^:\s\[\]]*))(?::(?P<port>[0-9]{1,5}|\*))?")
_RESERVED = re.compile(r"[%/+#.*>\s\x00-\x1f\x7f-\x9f\ufdd0-\ufdef\ufffe-\U0010ffff]")


@dataclass(frozen=True)
class Url:
    """A parsed URL. Neither `str` nor `repr` shows the credentials."""

    scheme: str
    host: str
    port: int
    path: str
    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)

    @property
    def authority(self) -> str:
        return join_address(self.host, self.port)

    @property
    def is_local(self) -> bool:
        return self.scheme == "ipc" or is_loopback(self.host)

    def __str__(self) -> str:
        if self.scheme == "ipc":
            return f"ipc://{self.path}"
        return f"{self.scheme}://{self.authority}" + (f"/{self.path}" if self.path else "")


def parse_url(text: str, schemes: Collection[str]) -> Url:
    """Split by hand, as `urlsplit` would take MQTT's wildcard `#` for a fragment."""
    scheme, separator, rest = text.partition("://")
    shown = re.sub(r"(^|://)(?!.*://).*@", r"\1", text)
    if not separator or scheme not in schemes:
        raise InputError(f"{shown}: the URL must start with {', '.join(f'{name}://' for name in schemes)}")
    if scheme == "ipc":
        if not rest:
            raise InputError(f"{shown}: the socket's path is missing")
        return Url(scheme, "", 0, rest)
    authority, _, path = rest.partition("/")
    user, _, address = authority.rpartition("@")
    host, port = _split_address(address, SCHEMES[scheme].port, shown)
    if SCHEMES[scheme].path == "TOPIC":
        _check_filter(path, shown)
    elif path and not SCHEMES[scheme].path:
        raise InputError(f"{shown}: nothing may follow the port")
    username, colon, password = user.partition(":")
    return Url(scheme, host, port, path, unquote(username) or None, unquote(password) if colon else None)


def parse_address(text: str) -> tuple[str, int]:
    """Read HOST:PORT. A port alone means loopback."""
    address = text.removeprefix("http://").removesuffix("/")
    return _split_address(f":{address}" if address.isdigit() else address, None, text)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def require_plain_topic(url: Url) -> None:
    if "#" in url.path or "+" in url.path:
        raise InputError(f"{url}: a topic to publish on cannot hold the wildcards + and #")


def escape_name(name: str) -> str:
    """Percent-encode whatever MQTT or NATS would read as structure, so that a name stays one level."""
    return _RESERVED.sub(lambda match: "%2E" if match[0] == "." else quote(match[0], safe=""), name)


def _split_address(address: str, default_port: int | None, shown: str) -> tuple[str, int]:
    match = _HOST_AND_PORT.fullmatch(address)
    port = default_port
    if match and match["port"]:
        port = 0 if match["port"] == "*" else int(match["port"])
    if not match or port is None or port > 65_535:
        raise InputError(f"{shown}: expected HOST:PORT, such as 127.0.0.1:5555")
    try:
        (match["host"] or "").encode("idna")
    except UnicodeError:  # A resolver would raise it at each attempt to connect.
        raise InputError(f"{shown}: this is not a host name") from None
    return match["ipv6"] or match["host"] or "127.0.0.1", port


def _check_filter(topic: str, shown: str) -> None:
    if not topic:
        raise InputError(f"{shown}: the topic is missing, as in mqtt://127.0.0.1:1883/bearings")
    levels = topic.split("/")
    if "#" in levels[:-1] or any(len(level) > 1 and ("#" in level or "+" in level) for level in levels):
        raise InputError(f"{shown}: a wildcard must fill a whole level, and # must be the last")
