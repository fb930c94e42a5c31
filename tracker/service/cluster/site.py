"""One site for a whole cluster, and what each worker hears of the sensors.

Every worker stores the stretches that its finals complete. The owner of partition 0 pools them, solves, and
stores the solution, which every worker follows. The bucket's keys are:

- `stretches.SETTINGS`: the latest stretches, one in each revision. A new solver starts from these.
- `solved.SETTINGS`: the newest solution.
- `heard`: one worker's latest time for each sensor, since no worker hears all of a sensor's bearings.

SETTINGS is a digest of the sensors' settings, as a correction counts from what they state.
"""

import asyncio
import contextlib
import hashlib
import itertools
import uuid
from collections import deque
from collections.abc import Callable

import msgspec
from nats.aio.msg import Msg
from nats.js.errors import NotFoundError

from tracker.config import config_tables
from tracker.errors import InputError
from tracker.service.cluster.connection import PASSING_ERRORS, SITE_BUCKET, SITE_HISTORY, Bucket
from tracker.service.cluster.member import Connected
from tracker.site.site import Site

_POLL_S = 0.5
_SENT_A_POLL = 4  # Stretches. More would only push each other out of the history.
_HEARD_A_POLL = 2000  # Sensors. With the longest names, they fill half of a server's usual `max_payload`.
_HEARD = f"$KV.{SITE_BUCKET}.heard"


class _Heard(msgspec.Struct):
    v: int
    worker: str
    times: dict[str, float]


class SharedSite:
    """A watcher only follows it."""

    def __init__(self, service: Connected) -> None:
        self._service, self._connection = service, service.connection
        self._bucket = Bucket(self._connection.jetstream, SITE_BUCKET)
        tables = config_tables(service.config)
        stated = msgspec.json.encode([tables["sensors"], service.config.input.crs], order="sorted")
        digest = hashlib.sha256(stated).hexdigest()[:16]
        self._stretches, self._solved = f"stretches.{digest}", f"solved.{digest}"
        self._name, self._learns = uuid.uuid4().hex, service.site.site.learns
        self._unsent: deque[bytes] = deque(maxlen=_SENT_A_POLL)
        self._heard: dict[str, float] = {}
        self._followed, self._has_looked = b"", False

    def hear(self, sensor: str, time: float) -> None:
        self._heard[sensor] = time

    def gather(self) -> None:
        """After each turn, so that a message holds few stretches."""
        if (data := self._service.site.site.shared()) and len(data) < self._connection.client.max_payload:
            self._unsent.append(data)

    async def follow(self) -> None:
        """Take each new solution, and the others' news of sensors."""

        async def on_heard(message: Msg) -> None:
            with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
                if (heard := msgspec.json.decode(message.data, type=_Heard)).worker != self._name:
                    self._service.sensors.heard_elsewhere(heard.times)

        openings = -1
        while True:
            with contextlib.suppress(*PASSING_ERRORS):
                if (now := self._connection.openings) != openings:
                    await self._connection.client.subscribe(_HEARD, cb=on_heard)
                    openings = now
                await self.refresh()
            await asyncio.sleep(_POLL_S)

    async def refresh(self) -> None:
        """The first solution that it sees on joining is no news."""
        if not self._learns:
            return
        try:
            value, _ = await self._bucket.get(self._solved)
        except NotFoundError:
            value = b""
        is_news, self._has_looked = self._has_looked, True
        if value and value != self._followed:
            self._followed = value
            self._service.use_site(self._restored(value).snapshot, is_news)

    async def contribute(self) -> None:
        while True:
            await asyncio.sleep(_POLL_S)
            with contextlib.suppress(*PASSING_ERRORS):
                if names := list(itertools.islice(self._heard, _HEARD_A_POLL)):
                    heard = _Heard(1, self._name, {name: self._heard.pop(name) for name in names})
                    await self._store("heard", msgspec.json.encode(heard))
                for _ in range(len(self._unsent)):
                    await self._store(self._stretches, self._unsent.popleft())

    async def solve_while(self, leads: Callable[[], bool]) -> None:
        while self._learns:
            await asyncio.sleep(_POLL_S)
            if leads():
                with contextlib.suppress(*PASSING_ERRORS):
                    await self._lead(leads)

    async def _lead(self, leads: Callable[[], bool]) -> None:
        """Until another worker leads, or has stored a solution over ours."""
        value, revision = await self._bucket.get(self._solved)
        site, keeper, position = self._restored(value), self._service.site, 0
        while leads():
            pooled = position
            for _ in range(SITE_HISTORY):
                if not (found := await self._bucket.after(self._stretches, position)):
                    break
                data, position = found
                try:
                    site.pool(data)
                except InputError as error:
                    self._warn(error)
            old = site.snapshot
            if position != pooled and (solution := await keeper.solve(site)) and site.snapshot is not old:
                bare = Site(self._service.config)  # The stretches are stored already, and may be megabytes.
                bare.take(solution)
                if (stored := await self._bucket.replace(self._solved, bare.checkpoint(), revision)) is None:
                    return
                revision = stored
                await keeper.rest(self._service.scheduler.workload.is_busy)
            await asyncio.sleep(_POLL_S)

    async def _store(self, key: str, value: bytes) -> None:
        await self._connection.jetstream.publish(f"$KV.{SITE_BUCKET}.{key}", value)

    def _restored(self, value: bytes) -> Site:
        try:
            return Site.restore(value, self._service.config) if value else Site(self._service.config)
        except InputError as error:
            self._warn(error)
            return Site(self._service.config)

    def _warn(self, error: InputError) -> None:
        message = f"A record in the bucket {SITE_BUCKET} cannot be used, and is passed over: {error}"
        self._service.counters.throttle.warn("damaged_site", message)
