"""A member of a cluster, and a watcher that only shows the cluster's estimates."""

import asyncio
import contextlib
import logging
import random
import socket
import time
import uuid
from collections.abc import Sequence
from typing import TYPE_CHECKING

import msgspec
from nats.aio.msg import Msg
from nats.js.errors import APIError

from tracker.config import Config
from tracker.errors import RunError
from tracker.messages import Estimate
from tracker.service.base import Service
from tracker.service.cluster.connection import PASSING_ERRORS, ROSTER_BUCKET, Bucket, Connection
from tracker.service.cluster.partition import Partition
from tracker.service.cluster.roster import ROSTER_VERSION, Roster, Silences
from tracker.service.lane import Turn
from tracker.service.ledger import Ledger
from tracker.service.logs import event
from tracker.service.outputs import Backoff, Batch, QueuedOutput
from tracker.service.urls import NATS_SCHEMES, escape_name, parse_url

if TYPE_CHECKING:
    from tracker.service.http import ExtendApp

_BEATS_A_LEASE = 6
_LEAVING_S = 30.0
_LASTING_REFUSALS = (10052, 10065, 10074)  # A bad setting, subjects in use, replicas on a lone server.


class _Connected(Service):
    def __init__(
        self,
        config: Config,
        servers: Sequence[str],
        *,
        http: str | None = None,
        threads: int | None = None,
        extend_app: "ExtendApp | None" = None,
    ) -> None:
        super().__init__(config, http, threads, extend_app)
        self.ledger = Ledger(config.limits, watches_seq=False)  # A sensor's bearings go to many workers.
        urls = [parse_url(url.strip(), NATS_SCHEMES) for text in servers for url in text.split(",")]
        self.connection = Connection(urls, config.cluster, self.ledger.throttle)

    def inputs(self) -> dict[str, bool]:
        return {self.connection.name: self.connection.client.is_connected}

    async def _open(self) -> None:
        self._closing.push_async_callback(self.connection.close)


class Watcher(_Connected):
    """Passes every worker's estimates to its subscribers, and tracks nothing."""

    def _warm_up(self) -> None:
        pass

    async def _begin(self) -> None:
        self.spawn(self._watch())

    async def _watch(self) -> None:
        decode = msgspec.json.Decoder(Estimate).decode

        async def on_message(message: Msg) -> None:
            with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
                estimate = decode(message.data)
                self.ledger.estimates[estimate.engine, estimate.final] += 1
                self._publish(estimate, msgspec.json.encode(estimate))

        await self.connection.open()
        await self.connection.client.subscribe("estimates.*", cb=on_message, pending_msgs_limit=10_000)


class _EstimatesOutput(QueuedOutput):
    """Publishes only under a lease, so that a worker which wakes from a pause says nothing stale."""

    def __init__(self, worker: "Worker") -> None:
        super().__init__("estimates.*", worker.ledger.throttle)
        self._worker = worker
        self._finals = self._discards = 0

    def send(self, estimate: Estimate, encoded: bytes) -> None:
        self._finals += estimate.final
        super().send(estimate, encoded)

    async def settle(self) -> None:
        """Wait until the finals made so far have gone to the connection."""
        finals = self._finals
        while self._finals - self.backlog < finals:
            await asyncio.sleep(0.001 if self._worker.has_lease else 0.05)

    def discard(self) -> None:
        self.backlog -= sum(estimate.final for estimate, _ in self._queue)
        self._queue.clear()
        self._discards += 1

    async def run(self) -> None:
        await self.forward(self._write, 256)

    async def _write(self, batch: Batch) -> None:
        client, discards = self._worker.connection.client, self._discards
        for estimate, encoded in batch:
            while discards == self._discards:
                if self._worker.has_lease and client.is_connected:
                    with contextlib.suppress(*PASSING_ERRORS):
                        await client.publish(f"estimates.{escape_name(estimate.track)}", encoded)
                        break
                await asyncio.sleep(0.05)


class Worker(_Connected):
    """Tracks an even share of the partitions, with the daemon's own scheduler, limits and metrics."""

    async def _open(self) -> None:
        await super()._open()
        self.name = f"{socket.gethostname()}-{uuid.uuid4().hex[:8]}"
        self.partitions: dict[int, Partition] = {}
        self.output = _EstimatesOutput(self)
        self.outputs.append(self.output)
        self._roster = Bucket(self.connection.jetstream, ROSTER_BUCKET)
        self._silences = Silences(self.config.cluster.lease_s)
        self._renewed_at = float("-inf")  # When the last successful renewal began.
        self._renewed = asyncio.Condition()
        self._hurried = asyncio.Event()
        self._is_leaving = False
        self._beat = self._workers = 0

    @property
    def has_lease(self) -> bool:
        return time.monotonic() - self._renewed_at < self.config.cluster.lease_s

    def hurry(self) -> None:
        self._hurried.set()

    async def renewal(self) -> None:
        """Wait for a renewal that begins after this call. A partition that was lost is cancelled first."""
        asked_at = time.monotonic()
        self.hurry()
        async with self._renewed:
            await self._renewed.wait_for(lambda: self._renewed_at > asked_at)

    async def room(self) -> None:
        """Wait until more bearings may be read. They wait in the stream meanwhile, so none is shed."""
        while self.scheduler.is_full or not self.has_lease:
            await (self.scheduler.room() if self.has_lease and not self._failure else self.renewal())

    def gauges(self) -> list[tuple[str, str, float]]:
        return [
            ("partitions", "Partitions that this worker owns", len(self.partitions)),
            ("workers", "Workers in the cluster", self._workers),
        ]

    def _is_listening(self) -> bool:
        return self.has_lease and super()._is_listening()

    async def _begin(self) -> None:
        self.spawn(self.output.run())
        self._membership = self.spawn(self._take_part())

    async def _end(self) -> None:
        self._is_leaving = True
        self.hurry()
        deadline = time.monotonic() + _LEAVING_S
        while (self.partitions or self.has_lease) and time.monotonic() < deadline:
            if self._membership.done() or self._failure:
                break
            await asyncio.wait([self._membership], timeout=0.1)
        if self.partitions:
            message = "Stopping without a handover; other workers will resume from the last checkpoints"
            event(logging.WARNING, "no_handover", message)

    def _store(self, turns: list[Turn]) -> None:
        for turn in turns:
            if turn.closed:
                for partition in self.partitions.values():
                    partition.note_closed(turn.lane.name)

    async def _take_part(self) -> None:
        await self.connection.open()
        await self._create_stores()
        while self.partitions or not self._is_leaving or self._beat:
            self._hurried.clear()
            try:
                is_renewed = await self._renew()
            except PASSING_ERRORS as error:
                message = f"Cannot renew the lease: {str(error) or 'no answer'}; trying again"
                self.ledger.throttle.warn("jetstream_error", message)
                await asyncio.sleep(0.2)
                continue
            await asyncio.sleep(random.uniform(0.01, 0.05))
            if is_renewed:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self.config.cluster.lease_s / _BEATS_A_LEASE):
                        await self._hurried.wait()

    async def _create_stores(self) -> None:
        backoff = Backoff(0.2, 2.0)
        while True:
            try:
                return await self.connection.create_stores()
            except PASSING_ERRORS as error:
                if isinstance(error, APIError) and error.err_code in _LASTING_REFUSALS:
                    raise RunError(f"JetStream refuses the cluster's stream: {error.description}") from None
                message = f"JetStream is not ready ({str(error) or 'no answer'}); is it enabled? Trying again"
                self.ledger.throttle.warn("jetstream_error", message)
            await backoff.wait()

    async def _renew(self) -> bool:
        """One beat: read the roster, amend it, write it back if nobody else has, and act on it."""
        began_at = time.monotonic()
        value, revision = await self._roster.get("roster")
        roster = (
            msgspec.json.decode(value, type=Roster) if value else Roster.empty(self.config.cluster.partitions)
        )
        if roster.v != ROSTER_VERSION or len(roster.owners) != self.config.cluster.partitions:
            raise RunError(f"the bucket {ROSTER_BUCKET} is of another version or number of partitions")
        before = len(self.partitions)
        lapsed = self._amend(roster)
        released = [number for number, partition in self.partitions.items() if partition.is_handed_over]
        if await self._roster.replace("roster", msgspec.json.encode(roster), revision) is None:
            return False
        for worker in lapsed:
            event(logging.WARNING, "worker_lapsed", f"Worker {worker} has lost its lease", worker=worker)
        self._beat, self._workers = roster.beats.get(self.name, 0), len(roster.beats)
        self._follow(roster, released)
        if len(self.partitions) != before:
            message = f"Worker {self.name} owns {len(self.partitions)} of {len(roster.owners)} partitions"
            event(logging.INFO, "partitions", message, partitions=len(self.partitions), workers=self._workers)
        if not self._beat:
            self.hurry()
        async with self._renewed:
            self._renewed_at = began_at
            self._renewed.notify_all()
        return True

    def _amend(self, roster: Roster) -> list[str]:
        if self.partitions and self.name not in roster.beats and not self._is_leaving:
            event(
                logging.WARNING, "lease_lost", "This worker lost its lease; it drops its tracks and rejoins"
            )
            self.output.discard()
        lapsed = [worker for worker in self._silences.lapsed(roster, time.monotonic()) if worker != self.name]
        for worker in lapsed:
            roster.strike_off(worker)
        for number, partition in list(self.partitions.items()):
            if roster.owners[number] != self.name:
                self.partitions.pop(number).abandon()
                continue
            roster.floors[number] = partition.floor
            if partition.is_handed_over:
                roster.owners[number] = None
        roster.beats[self.name] = roster.beats.get(self.name, self._beat) + 1
        if self._is_leaving and all(partition.is_handed_over for partition in self.partitions.values()):
            roster.strike_off(self.name)
        elif not self._is_leaving:
            roster.claim(self.name)
        return lapsed

    def _follow(self, roster: Roster, released: list[int]) -> None:
        for number in released:
            self.partitions.pop(number).abandon()
        for number in roster.owned_by(self.name):
            if number not in self.partitions:
                self.partitions[number] = Partition(self, number, roster.floors[number])
            self.partitions[number].stored_floor = roster.floors[number]
        staying = [partition for partition in self.partitions.values() if not partition.leaving.is_set()]
        for partition in staying[0 if self._is_leaving else roster.share_of(self.name) :]:
            partition.leaving.set()
