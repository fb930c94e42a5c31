"""Bearings into a cluster, from `tracker send`."""

import asyncio
import contextlib
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from tracker.config import Config
from tracker.config.service import Cluster
from tracker.errors import RunError
from tracker.messages import parse_bearing
from tracker.service.cluster.connection import PASSING_ERRORS, Connection
from tracker.service.lifecycle import cancel
from tracker.service.logs import Throttle
from tracker.service.transports.urls import Url, escape_name


class BearingPublisher:
    """Publishes each bearing on its track's subject, and waits until JetStream has stored it."""

    def __init__(self, url: Url, settings: Cluster, patience_s: float) -> None:
        self._connection = Connection([url], settings, Throttle())
        self._patience_s = patience_s
        self._keeping: asyncio.Task[None] | None = None

    async def open(self) -> None:
        try:
            async with asyncio.timeout(self._patience_s):
                await self._connection.open()
        except TimeoutError:
            raise RunError(f"no NATS server answers at {self._connection.name}") from None
        self._keeping = asyncio.create_task(self._connection.keep_open())

    async def send(self, message: bytes) -> None:
        subject = f"bearings.{escape_name(parse_bearing(message).track)}"
        connection, deadline = self._connection, time.monotonic() + self._patience_s
        while True:
            try:
                await connection.jetstream.publish(subject, message)
                return
            except PASSING_ERRORS as error:
                denial = connection.denied.pop(subject.lower(), None)
                if denial or time.monotonic() > deadline:
                    cause = denial or connection.link.fault or f"{error}; has a worker been started?"
                    raise RunError(f"{connection.name} stores no bearings: {cause}") from None
                await asyncio.sleep(0.2)

    async def close(self) -> None:
        if self._keeping:
            await cancel(self._keeping)
        await self._connection.close()


@contextlib.contextmanager
def sending(url: Url, config: Config, patience_s: float) -> Iterator[Callable[[bytes], object]]:
    """The cluster's `send` in the table of transports."""

    def call(work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, loop).result()

    # A loop on its own thread answers the server's pings while the caller pauses between bearings.
    publisher, loop = BearingPublisher(url, config.cluster, patience_s), asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, name="tracker-nats", daemon=True)
    thread.start()
    try:
        call(publisher.open())
        yield lambda message: call(publisher.send(message))
    finally:
        call(publisher.close())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
