"""Bearings into a cluster: from `tracker send`, and from subjects that name no track."""

import asyncio
import contextlib
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from nats.aio.msg import Msg
from nats.js import api
from nats.js.errors import APIError, NotFoundError

from tracker.config import Config
from tracker.config.service import Cluster
from tracker.errors import BearingError, RunError
from tracker.messages import parse_bearing
from tracker.service.cluster.connection import PASSING_ERRORS, REQUEST_S, Connection, addressed
from tracker.service.lifecycle import cancel
from tracker.service.logs import Throttle, warn
from tracker.service.monitoring.counters import Counters
from tracker.service.transports.link import Backoff
from tracker.service.transports.urls import Url, escape_name

UNSORTED = "TRACKER_UNSORTED"
_SUBJECTS_IN_USE = 10065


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


class Sorter:
    """Moves bearings from `bearings` and `bearings.<track>.<more>` to their tracks' own subjects.

    The server would acknowledge them to an MQTT sensor and drop them. They wait in a stream of their own,
    from which the workers take one at a time between them, so that their order holds.
    """

    def __init__(self, connection: Connection, settings: Cluster, counters: Counters) -> None:
        self._connection = connection
        self._settings = settings
        self._counters = counters
        self._backoff = Backoff(0.2, 2.0)

    async def create_stream(self) -> bool:
        """False if a stream of the user's own already has these subjects."""
        jetstream = self._connection.jetstream
        try:
            with contextlib.suppress(NotFoundError):
                return bool(await jetstream.stream_info(UNSORTED))
            await jetstream.add_stream(
                name=UNSORTED,
                subjects=["bearings", "bearings.*.>"],
                retention=api.RetentionPolicy.WORK_QUEUE,
                max_age=self._settings.retain_hours * 3600,
                num_replicas=self._connection.replicas,
            )
        except APIError as error:
            if error.err_code != _SUBJECTS_IN_USE:
                raise
            message = f"Only bearings.<track> is tracked, as {UNSORTED} cannot be made: {error.description}"
            warn("not_sorting", message)
            return False
        return True

    async def run(self) -> None:
        while True:
            try:
                if not await self.create_stream():
                    return
                await self._consume()
            except PASSING_ERRORS as error:
                cause = f"cannot sort the stream {UNSORTED}: {str(error) or 'no answer'}"
                self._connection.link.fail(cause, "sorting")
                await self._backoff.wait()

    async def _consume(self) -> None:
        connection, openings = self._connection, self._connection.openings
        config = api.ConsumerConfig(max_ack_pending=1, ack_wait=2 * REQUEST_S)
        await connection.jetstream.add_consumer(UNSORTED, config, durable_name="sorter")
        subscription = await connection.jetstream.pull_subscribe_bind("sorter", UNSORTED)
        try:
            while connection.openings == openings:
                try:
                    (message,) = await subscription.fetch(1, timeout=REQUEST_S)
                except TimeoutError:
                    await subscription.consumer_info()  # A consumer that is gone is as silent as an idle one.
                else:
                    await self._move(message)
                    await message.ack()
                connection.link.recover("sorting")
                self._backoff.reset()
        finally:
            with contextlib.suppress(*PASSING_ERRORS):
                await subscription.unsubscribe()

    async def _move(self, message: Msg) -> None:
        try:
            bearing = parse_bearing(message.data)
            if tokens := message.subject.split(".")[1:]:
                bearing = addressed(bearing, tokens[0])
        except BearingError as error:
            self._counters.refuse_message(error, f"subject {message.subject:.80}")
            return
        # With this identifier, the stream stores it once even if a worker dies before it acknowledges.
        stored = message.metadata
        headers = {api.Header.MSG_ID.value: f"{stored.timestamp.timestamp()}-{stored.sequence.stream}"}
        subject = f"bearings.{escape_name(bearing.track)}"
        await self._connection.jetstream.publish(subject, message.data, headers=headers)
