"""Connecting to NATS, the subjects, and what a cluster keeps in JetStream."""

import asyncio
import contextlib
import logging
import os
import re
import ssl
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import unquote

import nats.errors
from msgspec.structs import replace
from nats.aio.client import Client
from nats.js import JetStreamContext, api
from nats.js.errors import APIError, NotFoundError

from tracker.config.service import Cluster
from tracker.errors import BearingError, ConfigError, RunError, set_option
from tracker.messages import MAX_NAME_LENGTH, Bearing
from tracker.service.logs import Throttle
from tracker.service.transports.credentials import login, tls_context
from tracker.service.transports.link import Link
from tracker.service.transports.urls import Url, escape_name

BEARINGS = "TRACKER_BEARINGS"
UNSORTED = "TRACKER_UNSORTED"
SORTED_AT = "Tracker-Stored"  # A header of a moved bearing: when it was first stored.
ROSTER_BUCKET = "TRACKER_ROSTER"
TRACKS_BUCKET = "TRACKER_TRACKS"
POSES_BUCKET = "TRACKER_POSES"
SITE_BUCKET = "TRACKER_SITE"
SITE_HISTORY = 64  # The most revisions that a bucket can keep of a key.
OLDEST_SERVER = (2, 10)  # Older ones drop the subject transform that partitions the stream.
REQUEST_S = 2.0  # A third of the default lease, so that a lost request can be made again in time.
_WATCH_S = 0.2  # How soon a change in the client's state shows in the link.
_DENIAL_SHOWN_S = 5.0  # A denied request is made again within this time, for as long as it is denied.
_DENIALS_KEPT = 10_000  # More than the tracks that one batch can name.
_TLS_ERRORS = (ssl.SSLError, nats.errors.SecureConnWantedError)
_DENIED = re.compile(r'permissions violation for \w+ to "(.*)"', re.IGNORECASE)
_NO_MESSAGE = 10037  # This and the next are JetStream's error codes.
_WRONG_REVISION = (10071, 10164)
PASSING_ERRORS = (nats.errors.Error, TimeoutError, OSError)
"""What an election or a lost server causes. Trying again is the cure."""


class Stamp(NamedTuple):
    """When a server first stored a message, in whole microseconds; and where, unless the sorter took it."""

    at: float = 0.0
    position: int = 0

    @property
    def is_sorted(self) -> bool:
        return not self.position


def is_too_old(version: str) -> bool:
    """Whether a server's version, as it states it, is before `OLDEST_SERVER`."""
    found = re.search(r"(\d+)\.(\d+)", version)
    return found is not None and (int(found[1]), int(found[2])) < OLDEST_SERVER


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """The way that nats-py starts TLS makes asyncio warn at every close, though nothing is wrong."""
    return "eof_received() has no effect" not in str(record.msg)


class Connection:
    """A NATS client that keeps trying, through whichever servers the cluster has."""

    def __init__(self, urls: Sequence[Url], settings: Cluster, throttle: Throttle) -> None:
        self.client = Client()
        self.jetstream = self.client.jetstream(timeout=REQUEST_S)
        self.roster, self.tracks = (Bucket(self.jetstream, name) for name in (ROSTER_BUCKET, TRACKS_BUCKET))
        self.name = ",".join(map(str, urls))
        self.link = Link(self.name, "input", is_up=False)
        self.denied: dict[str, str] = {}  # The server's latest refusals, by subject in lower case.
        self.openings = 0  # Subscriptions outlast a reconnection, but not a new opening.
        self._settings = settings
        self._throttle = throttle
        self._first_url = urls[0]
        self._refusal: asyncio.Future[None] | None = None
        self._uses_tls = bool(settings.ca_file or settings.cert_file) or any(u.scheme == "tls" for u in urls)
        self._login = username, password = login(urls[0], settings, "cluster", "TRACKER_NATS")
        self._options: dict[str, Any] = {
            "servers": [f"nats://{url.authority}" for url in urls],
            "user": username if password else None,
            "password": self._password if username and password else None,
            "token": os.environ.get("TRACKER_NATS_TOKEN"),
            "tls": tls_context(settings, "cluster") if self._uses_tls else None,
        }
        if self._uses_tls:
            logging.getLogger("asyncio").addFilter(_is_worth_logging)
        if settings.credentials_file:
            path = self._options["user_credentials"] = os.path.expanduser(settings.credentials_file)
            if not os.access(path, os.R_OK):
                option = set_option("cluster.credentials_file", "FILE")
                raise ConfigError(f"cannot read the credentials in {path}; name another file with {option}")

    @property
    def replicas(self) -> int:
        if self._settings.replicas != "auto":
            return self._settings.replicas
        return 3 if self.client._server_info.get("cluster") else 1

    async def open(self) -> None:
        """Wait for a server. A refused password or certificate is an error, as waiting would not mend it."""
        self._refusal = asyncio.get_running_loop().create_future()
        connecting = asyncio.create_task(self._connect())
        try:
            done, _ = await asyncio.wait([connecting, self._refusal], return_when=asyncio.FIRST_COMPLETED)
            for future in done:
                future.result()
        except PASSING_ERRORS as error:
            raise RunError(f"cannot connect to {self.name}: {error}") from None
        finally:
            self._refusal = None
            connecting.cancel()

    async def keep_open(self) -> None:
        """nats-py closes for good at most `-ERR` replies, as when a password is changed."""
        while True:
            await asyncio.sleep(_WATCH_S)
            if self.client.is_closed:
                self.link.fail(f"the server ended the connection ({self.client.last_error})")
                await asyncio.sleep(1.0)  # nats-py says that it is closed before it has finished closing.
                with contextlib.suppress(*PASSING_ERRORS):
                    await self._connect()

    async def confirm(self) -> None:
        """Wait until the server has dealt with all that was sent, so that `denied` is up to date."""
        for _ in range(2):  # nats-py writes the first ping ahead of what it has buffered.
            await self.client.flush(int(REQUEST_S))

    async def close(self) -> None:
        if self.client.is_connected or self.client.is_reconnecting:
            with contextlib.suppress(*PASSING_ERRORS):
                async with asyncio.timeout(REQUEST_S):
                    await self.client.close()

    async def create_stores(self) -> None:
        """Create the stream and the buckets, unless another worker has."""
        self._check_server_version()
        settings, jetstream = self._settings, self.jetstream
        replicas = self.replicas
        destination = f"bearings.{{{{partition({settings.partitions},1)}}}}.{{{{wildcard(1)}}}}"
        try:
            stream = await jetstream.stream_info(BEARINGS)
        except NotFoundError:
            stream = await jetstream.add_stream(
                name=BEARINGS,
                subjects=["bearings.*"],
                subject_transform=api.SubjectTransform("bearings.*", destination),
                max_age=settings.retain_hours * 3600,
                num_replicas=replicas,
            )
        transform = stream.config.subject_transform
        if transform is None or transform.dest != destination:
            raise ConfigError(
                f"cluster.partitions is {settings.partitions}, but the stream {BEARINGS} was made with "
                f"{transform and transform.dest}; every worker needs the stream's number: "
                + set_option("cluster.partitions", "N")
            )
        for bucket, history in ((ROSTER_BUCKET, 1), (TRACKS_BUCKET, 1), (SITE_BUCKET, SITE_HISTORY)):
            try:
                await jetstream.key_value(bucket)
            except NotFoundError:
                await jetstream.create_key_value(bucket=bucket, history=history, replicas=replicas)

    def _check_server_version(self) -> None:
        stated = str(self.client._server_info.get("version"))
        if is_too_old(stated):
            needed = ".".join(map(str, OLDEST_SERVER))
            raise RunError(f"{self.name} is nats-server {stated}; a worker needs {needed} or later")

    async def _connect(self) -> None:
        await self.client.connect(
            name="anytime-tracker",
            error_cb=self._on_error,
            disconnected_cb=self._on_disconnect,
            reconnected_cb=self._on_connect,
            max_reconnect_attempts=-1,
            reconnect_time_wait=1,
            ping_interval=2,
            **self._options,
        )
        self.openings += 1
        await self._on_connect()

    def _password(self) -> str:
        """Read for each attempt, so that a new password needs no restart."""
        with contextlib.suppress(ConfigError):  # The file may be in the middle of its replacement.
            self._login = login(self._first_url, self._settings, "cluster", "TRACKER_NATS")
        return self._login[1] or ""

    async def _on_connect(self) -> None:
        url = self.client.connected_url
        self.link.recover(peer=url and f"{url.hostname}:{url.port}")

    async def _on_disconnect(self) -> None:
        if self.client.is_reconnecting:
            self.link.fail("the connection was lost")

    async def _on_error(self, error: Exception) -> None:
        cause = str(error) or "timed out"
        is_refusal = isinstance(error, _TLS_ERRORS) or "authorization" in cause.lower()
        if is_refusal and self._refusal and not self._refusal.done():
            self._refusal.set_exception(error)
        elif match := _DENIED.search(cause):
            if len(self.denied) >= _DENIALS_KEPT:
                del self.denied[next(iter(self.denied))]
            self.denied[match[1].lower()] = cause
            if not match[1].startswith("estimates."):  # Those who use these subjects look at `denied`.
                self.link.fail(cause, "permission", _DENIAL_SHOWN_S)
        elif self.client.is_connected:
            self._throttle.warn("nats_error", f"{self.name}: {cause}")
        else:
            self.link.fail(cause)


class Bucket:
    """A key-value bucket, read through its leader. A replica's direct answer may be out of date."""

    def __init__(self, jetstream: JetStreamContext, name: str) -> None:
        self._jetstream = jetstream
        self._stream = f"KV_{name}"
        self._prefix = f"$KV.{name}."

    async def keys(self, pattern: str) -> list[str]:
        info = await self._jetstream.stream_info(self._stream, subjects_filter=self._prefix + pattern)
        return [subject.removeprefix(self._prefix) for subject in info.state.subjects or ()]

    async def get(self, key: str) -> tuple[bytes, int]:
        """The value and its revision; empty and 0 if there is none."""
        try:
            message = await self._jetstream.get_last_msg(self._stream, self._prefix + key)
        except NotFoundError as error:
            if error.err_code != _NO_MESSAGE:
                raise
            return b"", 0
        return message.data or b"", message.seq or 0

    async def after(self, key: str, revision: int) -> tuple[bytes, int] | None:
        """The oldest value that is kept of those after this revision, and its own."""
        try:
            message = await self._jetstream.get_msg(self._stream, revision + 1, self._prefix + key, next=True)
        except NotFoundError:
            return None
        return message.data or b"", message.seq or 0

    async def replace(self, key: str, value: bytes, revision: int) -> int | None:
        """Write only if the key is still at `revision`. Returns the new one, or None."""
        headers = {api.Header.EXPECTED_LAST_SUBJECT_SEQUENCE.value: str(revision)}
        try:
            return (await self._jetstream.publish(self._prefix + key, value, headers=headers)).seq
        except APIError as error:
            if error.err_code not in _WRONG_REVISION:
                raise
            return None

    async def remove(self, key: str, revision: int) -> None:
        """Remove the key, unless it has been written since `revision`."""
        await self._jetstream.purge_stream(self._stream, seq=revision + 1, subject=self._prefix + key)


def addressed(bearing: Bearing, token: str) -> Bearing:
    """The subject names the track, as it alone chose the partition. Any other name would split a track."""
    if escape_name(bearing.track) == token:
        return bearing
    name = unquote(token)
    if bearing.track == "default" and escape_name(name) == token and len(name) <= MAX_NAME_LENGTH:
        return replace(bearing, track=name)
    wanted = escape_name(name.replace("//", ".") if bearing.track == "default" else bearing.track)
    raise BearingError(
        "wrong_subject", f"it came on bearings.{token:.80}, but belongs on bearings.{wanted:.80}"
    )
