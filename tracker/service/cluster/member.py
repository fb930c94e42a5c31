"""What a worker offers its partitions: a connection, a lease, and an output that respects the lease."""

import asyncio
import contextlib
import time
from collections.abc import Sequence

from tracker.config import Config
from tracker.service.cluster.connection import PASSING_ERRORS, Connection
from tracker.service.cluster.pairing import Pairing
from tracker.service.cluster.poses import SharedPoses
from tracker.service.lifecycle import Service
from tracker.service.monitoring.counters import Counters
from tracker.service.monitoring.health import ExtendApp
from tracker.service.transports.broker_output import BrokerOutput, Refusal
from tracker.service.transports.link import Link
from tracker.service.transports.queued_output import Batch
from tracker.service.transports.urls import escape_name, parse_url

ESTIMATES = "estimates.*"


class Connected(Service):
    """A service whose one input is a connection to NATS."""

    def __init__(
        self,
        config: Config,
        servers: Sequence[str],
        *,
        http: str | None = None,
        threads: int | None = None,
        extend_app: ExtendApp | None = None,
        events: str | None = None,
    ) -> None:
        super().__init__(config, http, threads, extend_app, events)
        self.counters = Counters(config.limits, watches_seq=False)  # A sensor's bearings go to many workers.
        urls = [parse_url(url.strip(), ("nats", "tls")) for text in servers for url in text.split(",")]
        self.connection = Connection(urls, config.cluster, self.counters.throttle)
        self.input_links.append(self.connection.link)

    async def _connect(self) -> None:
        await self.connection.open()
        self.spawn(self.connection.keep_open())

    async def _open(self) -> None:
        self._closing.push_async_callback(self.connection.close)


class Member(Connected):
    """Holds a lease, which `Worker` renews. Without it, no bearing is read and no estimate published."""

    async def _open(self) -> None:
        await super()._open()
        self.poses = SharedPoses(self.connection, self.config, self.reader.notice)
        self.pairing = Pairing(self.connection, self.config, self.poses)
        self.output = _EstimatesOutput(self)
        self.outputs.append(self.output)
        self._renewed_at = float("-inf")  # When the last successful renewal began.
        self._renewed = asyncio.Condition()
        self._renewal_requested = asyncio.Event()

    @property
    def has_lease(self) -> bool:
        return time.monotonic() - self._renewed_at < self.config.cluster.lease_s

    def request_renewal(self) -> None:
        self._renewal_requested.set()

    async def renewal(self) -> None:
        """Wait for a renewal that begins after this call. A partition that was lost is cancelled first."""
        asked_at = time.monotonic()
        self.request_renewal()
        async with self._renewed:
            await self._renewed.wait_for(lambda: self._renewed_at > asked_at)

    async def room(self) -> None:
        """Wait until more bearings may be read. They wait in the stream meanwhile, so none is shed."""
        while self.scheduler.is_full or not self.has_lease:
            await (self.scheduler.room() if self.has_lease and not self._failure else self.renewal())

    def _is_listening(self) -> bool:
        return self.has_lease and super()._is_listening()


class _EstimatesOutput(BrokerOutput):
    """Publishes only under a lease, so that a worker which wakes from a pause says nothing stale."""

    def __init__(self, worker: Member) -> None:
        super().__init__(ESTIMATES, worker.counters.throttle)
        self.link = Link(self.name, "output")  # The connection's own state shows as the input's.
        self._worker = worker
        self._discards = 0

    async def settle(self) -> None:
        """Wait until the server has answered the finals made so far."""
        finals = self.finals
        while self.finals - self.backlog < finals:
            await asyncio.sleep(0.001 if self._worker.has_lease else 0.05)

    def discard(self) -> None:
        self.backlog -= sum(estimate.final for estimate, _ in self._queue)
        self._queue.clear()
        self._held.clear()
        self._discards += 1

    async def run(self) -> None:
        await self.publish_with(self._publish)

    async def _publish(self, batch: Batch) -> list[Refusal | None]:
        discards = self._discards
        while discards == self._discards:
            with contextlib.suppress(*PASSING_ERRORS):
                if (answers := await self._attempt(batch, discards)) is not None:
                    return answers
            await asyncio.sleep(0.05)
        return [None] * len(batch)

    async def _attempt(self, batch: Batch, discards: int) -> list[Refusal | None] | None:
        """None if the lease or the connection lapsed on the way."""
        connection, client = self._worker.connection, self._worker.connection.client
        subjects = [f"estimates.{escape_name(estimate.track)}" for estimate, _ in batch]
        for subject, (_, encoded) in zip(subjects, batch, strict=True):
            if not (self._worker.has_lease and client.is_connected and discards == self._discards):
                return None
            connection.denied.pop(subject.lower(), None)
            if len(encoded) <= client.max_payload:
                await client.publish(subject, encoded)
        await connection.confirm()
        answers: list[Refusal | None] = []
        for subject, (_, encoded) in zip(subjects, batch, strict=True):
            if len(encoded) > client.max_payload:
                cause = f"they exceed the server's max_payload of {client.max_payload:,} bytes"
                answers.append(Refusal(cause, "too_large"))
            else:
                denial = connection.denied.get(subject.lower())
                answers.append(Refusal(denial) if denial else None)
        return answers
