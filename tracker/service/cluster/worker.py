"""A member of a cluster, and a watcher that only shows the cluster's estimates."""

import asyncio
import contextlib
import random
import socket
import time
import uuid
from collections.abc import Awaitable, Callable

import msgspec
from nats.aio.msg import Msg
from nats.js.errors import APIError, NotFoundError

from tracker.errors import RunError
from tracker.messages import Estimate
from tracker.service.cluster.connection import PASSING_ERRORS, ROSTER_BUCKET
from tracker.service.cluster.member import ESTIMATES, Connected, Member
from tracker.service.cluster.partition import Partition
from tracker.service.cluster.roster import ROSTER_VERSION, Roster, Silences
from tracker.service.cluster.site import SharedSite
from tracker.service.cluster.sorter import Sorter
from tracker.service.logs import inform, warn
from tracker.service.scheduling.track_queue import Arrival, Turn
from tracker.service.transports.link import Backoff

_BEATS_A_LEASE = 6  # So that a lease outlasts a few renewals that are lost or collide.
_LEAVING_S = 30.0  # For a handover: well inside the 90 s that systemd allows a stop.
_LASTING_REFUSALS = (10052, 10065, 10074)  # A bad setting, subjects in use, replicas on a lone server.


class Watcher(Connected):
    """Passes every worker's estimates to its subscribers, and tracks nothing."""

    def _warm_up(self) -> None:
        """It runs no kernel."""

    async def _begin(self) -> None:
        self.spawn(self._watch())

    async def _watch(self) -> None:
        decode = msgspec.json.Decoder(Estimate).decode

        async def on_message(message: Msg) -> None:
            with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError):
                estimate = decode(message.data)
                self.counters.estimates[estimate.engine, estimate.final] += 1
                self._publish(estimate, msgspec.json.encode(estimate))

        await self._connect()
        self.spawn(SharedSite(self).follow())
        while True:
            with contextlib.suppress(*PASSING_ERRORS):
                await self._subscribe(on_message)
            await asyncio.sleep(1.0)

    async def _subscribe(self, on_message: Callable[[Msg], Awaitable[None]]) -> None:
        """Returns when the subscription is void: the server denies it, or the client was opened anew."""
        connection, openings = self.connection, self.connection.openings
        connection.denied.clear()
        subscription = await connection.client.subscribe(ESTIMATES, cb=on_message, pending_msgs_limit=10_000)
        try:
            await connection.confirm()
            while connection.openings == openings:
                if denial := connection.denied.get(ESTIMATES):
                    return connection.link.fail(denial, "subscribing")
                connection.link.recover("subscribing")
                await asyncio.sleep(0.2)
        finally:
            await subscription.unsubscribe()


class Worker(Member):
    """Tracks an even share of the partitions, with the daemon's own scheduler, limits and metrics."""

    async def _open(self) -> None:
        await super()._open()
        self.name = f"{socket.gethostname()}-{uuid.uuid4().hex[:8]}"
        self.partitions: dict[int, Partition] = {}
        self._sorter = Sorter(self)
        self._shared_site = SharedSite(self)
        self._silences = Silences(self.config.cluster.lease_s)
        self._is_leaving = False
        self._beat = self._workers = 0

    def gauges(self) -> list[tuple[str, str, float]]:
        return [
            ("partitions", "Partitions that this worker owns", len(self.partitions)),
            ("workers", "Workers in the cluster", self._workers),
        ]

    async def _begin(self) -> None:
        self.spawn(self.output.run())
        self._membership = self.spawn(self._take_part())

    async def _end(self) -> None:
        self._is_leaving = True
        self.request_renewal()
        deadline = time.monotonic() + _LEAVING_S
        while (self.partitions or self.has_lease) and time.monotonic() < deadline:
            if self._membership.done() or self._failure:
                break
            await asyncio.wait([self._membership], timeout=0.1)
        if self.partitions:
            message = "Stopping without a handover; other workers will resume from the last checkpoints"
            warn("no_handover", message)

    def admit(self, arrival: Arrival, may_shed: bool = False) -> bool:
        if is_queued := super().admit(arrival, may_shed):
            self._shared_site.hear(arrival.bearing.sensor, arrival.bearing.time)
        return is_queued

    def _note(self, turn: Turn) -> None:
        super()._note(turn)
        self._shared_site.gather()

    def _store(self, turns: list[Turn]) -> None:
        for turn in turns:
            if turn.closed:
                for partition in self.partitions.values():
                    partition.note_closed(turn.queue.name)

    async def _take_part(self) -> None:
        await self._connect()
        await self._create_stores()
        with contextlib.suppress(*PASSING_ERRORS):
            await self._shared_site.refresh()  # So that its first tracks start with the corrections.
        self.spawn(self._shared_site.follow())
        self.spawn(self._shared_site.contribute())
        self.spawn(self._shared_site.solve_while(lambda: 0 in self.partitions and self.has_lease))
        self.spawn(self.poses.watch())
        self.spawn(self._sorter.run())
        while self.partitions or not self._is_leaving or self._beat:
            self._renewal_requested.clear()
            try:
                is_renewed = await self._renew()
            except PASSING_ERRORS as error:
                self.connection.link.fail(f"cannot renew the lease: {str(error) or 'no answer'}", "JetStream")
                await asyncio.sleep(0.2)
                if isinstance(error, NotFoundError):  # The server has lost its store.
                    await self._create_stores()
                continue
            self.connection.link.recover("JetStream")
            await asyncio.sleep(random.uniform(0.01, 0.05))
            if is_renewed:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self.config.cluster.lease_s / _BEATS_A_LEASE):
                        await self._renewal_requested.wait()

    async def _create_stores(self) -> None:
        backoff = Backoff(0.2, 2.0)
        while True:
            try:
                await self.connection.create_stores()
                with contextlib.suppress(*PASSING_ERRORS):  # The sorter tries again, and says why.
                    await self._sorter.create_stream()
                return
            except PASSING_ERRORS as error:
                if isinstance(error, APIError) and error.err_code in _LASTING_REFUSALS:
                    raise RunError(f"JetStream refuses the cluster's stream: {error.description}") from None
                cause = f"JetStream is not ready ({str(error) or 'no answer'}); is it enabled?"
                self.connection.link.fail(cause, "JetStream")
            await backoff.wait()

    async def _renew(self) -> bool:
        """One beat: read the roster, amend it, write it back if nobody else has, and act on it."""
        began_at = time.monotonic()
        value, revision = await self.connection.roster.get("roster")
        count = self.config.cluster.partitions
        roster = msgspec.json.decode(value, type=Roster) if value else Roster.empty(count)
        if roster.v != ROSTER_VERSION or len(roster.owners) != count:
            raise RunError(f"the bucket {ROSTER_BUCKET} is of another version or number of partitions")
        before = len(self.partitions)
        lapsed = self._amend(roster)
        released = [number for number, partition in self.partitions.items() if partition.is_handed_over]
        if await self.connection.roster.replace("roster", msgspec.json.encode(roster), revision) is None:
            return False
        for worker in lapsed:
            warn("worker_lapsed", f"Worker {worker} has lost its lease", worker=worker)
        self._beat, self._workers = roster.beats.get(self.name, 0), len(roster.beats)
        self._follow(roster, released)
        if len(self.partitions) != before:
            message = f"Worker {self.name} owns {len(self.partitions)} of {len(roster.owners)} partitions"
            inform("partitions", message, partitions=len(self.partitions), workers=self._workers)
        if not self._beat:
            self.request_renewal()
        async with self._renewed:
            self._renewed_at = began_at
            self._renewed.notify_all()
        return True

    def _amend(self, roster: Roster) -> list[str]:
        if self.name not in roster.beats:
            self.pairing.forget_positions()
        if self.partitions and self.name not in roster.beats and not self._is_leaving:
            warn("lease_lost", "This worker lost its lease; it drops its tracks and rejoins")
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
        self.pairing.floors = dict(enumerate(roster.floors))
        for number in released:
            self.partitions.pop(number).abandon()
        for number in roster.owned_by(self.name):
            if number not in self.partitions:
                self.partitions[number] = Partition(self, number, roster.floors[number])
            self.partitions[number].stored_floor = roster.floors[number]
        staying = [partition for partition in self.partitions.values() if not partition.leaving.is_set()]
        for partition in staying[0 if self._is_leaving else roster.share_of(self.name) :]:
            partition.leaving.set()
