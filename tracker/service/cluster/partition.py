"""One partition, while this worker owns it: load its tracks, read its bearings, save its tracks.

Each checkpoint holds the stream position of its track's last bearing. A new owner reads the stream from
the partition's floor and skips what each track already holds, so every bearing is applied exactly once.

A checkpoint is written only over a revision that we wrote, or that we read before a renewal of our lease
succeeded. Whatever a later owner writes has another revision, so a paused worker cannot overwrite it.
"""

import asyncio
import contextlib
import hashlib
import math
import time
import uuid
from collections.abc import Awaitable
from dataclasses import dataclass

import msgspec
from nats.aio.msg import Msg
from nats.js import api

from tracker.errors import BearingError, InputError
from tracker.messages import Bearing, Pose
from tracker.service.cluster.connection import (
    BEARINGS,
    PASSING_ERRORS,
    REQUEST_S,
    SORTED_AT,
    Stamp,
    addressed,
)
from tracker.service.cluster.member import Member
from tracker.service.lifecycle import cancel
from tracker.service.scheduling.guarded_track import GuardedTrack
from tracker.service.scheduling.track_queue import Arrival, TrackQueue, Turn

_BATCH = 128  # Bearings in one pull: few round trips, and little beyond a full queue.
_FEW_BEARINGS = 16  # See `_Unsaved.is_due`.
_PULL_S = 2.0  # An idle pull ends this soon, so a consumer that has gone is noticed within a lease.
_RETRY_S = 0.25  # Short beside an election, which is the usual cause of a failure.
_FAULT_SHOWN_S = _PULL_S + REQUEST_S + 1.0  # By then a lasting fault has shown again.
_HEADER_BYTES = 1024  # Room in a message for its headers and the stream position.


class Saved(msgspec.Struct):
    """A track in the bucket. The guarded's state carries the version."""

    position: int
    state: bytes


@dataclass(slots=True)
class _Unsaved:
    """The stream positions of a track's bearings that no checkpoint holds yet."""

    first: int
    last: int
    since: float
    count: int = 0

    def is_due(self, age_s: float) -> bool:
        """A few bearings are cheaper to track again than a checkpoint is to write, so they wait longer."""
        return time.monotonic() - self.since >= age_s * (1 if self.count >= _FEW_BEARINGS else 4)


class Partition:
    """A share of the stream, with its tracks. It runs in the background from when it is made."""

    def __init__(self, worker: Member, number: int, floor: int) -> None:
        self.number = number
        self.names: set[str] = set()
        self.stored_floor = floor
        self.is_handed_over = False
        self.leaving = asyncio.Event()
        self._worker = worker
        self._client = worker.connection.client
        self._bucket = worker.connection.tracks
        self._position = floor
        self._is_reading = True
        self._loaded: dict[str, int] = {}
        self._revisions: dict[str, int] = {}
        self._unsaved: dict[str, _Unsaved] = {}
        self._ended: dict[str, int] = {}
        self._task = worker.spawn(self._run())

    @property
    def floor(self) -> int:
        return min((unsaved.first - 1 for unsaved in self._unsaved.values()), default=self._position)

    def abandon(self) -> None:
        """Forget everything at once, saving nothing."""
        self._task.cancel()
        self._is_reading = False
        for name in self.names:
            self._worker.scheduler.drop(name)
            self._worker.sensors.reporter.forget(name)

    def note_closed(self, name: str) -> None:
        if name in self.names and name not in self._worker.scheduler.queues:
            self.names.remove(name)
            self._unsaved.pop(name, None)
            if _key(self.number, name) in self._revisions:
                self._ended[name] = self._position

    async def _run(self) -> None:
        scheduler = self._worker.scheduler
        while not await self._attempt(self._load()):
            pass
        reading = self._worker.spawn(self._read())
        try:
            while not self.leaving.is_set():
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(min(1.0, self._worker.config.cluster.checkpoint_s)):
                        await self.leaving.wait()
                await self._attempt(self._save(self._worker.config.cluster.checkpoint_s))
        finally:
            self._is_reading = False
            await cancel(reading)
        queues = [scheduler.queues[name] for name in self.names if name in scheduler.queues]
        await scheduler.until(lambda: not any(queue.waiting for queue in queues))
        await scheduler.finish(list(self.names), release=False)
        while self._unsaved:
            await self._attempt(self._save(0.0))
        self.is_handed_over = True
        self._worker.request_renewal()

    async def _attempt(self, work: Awaitable[None]) -> bool:
        try:
            await work
        except PASSING_ERRORS as error:
            self._note_fault(error)
            await asyncio.sleep(_RETRY_S)
            return False
        return True

    def _note_fault(self, error: Exception) -> None:
        message = f"Partition {self.number}: {str(error) or 'no answer'}; trying again"
        self._worker.counters.throttle.warn("jetstream_error", message, partition=self.number)
        self._worker.connection.link.fail("JetStream fails a partition", "every partition", _FAULT_SHOWN_S)

    async def _load(self) -> None:
        queues = []
        for key in await self._bucket.keys(f"{self.number}.*"):
            value, self._revisions[key] = await self._bucket.get(key)
            try:
                saved = msgspec.msgpack.decode(value, type=Saved)
                guarded = GuardedTrack.restore(saved.state, self._worker.config)
                queues.append(TrackQueue(guarded, False, saved.position))
            except (InputError, msgspec.DecodeError) as error:
                message = f"The checkpoint {key} cannot be used, so its track starts again: {error}"
                self._worker.counters.throttle.warn("damaged_checkpoint", message, key=key)
        await self._worker.poses.refresh()
        await self._worker.renewal()
        for queue in queues:
            self.names.add(queue.name)
            self._loaded[queue.name] = queue.position
            self._worker.adopt(queue)

    async def _save(self, age_s: float) -> None:
        for name in [name for name, unsaved in self._unsaved.items() if unsaved.is_due(age_s)]:
            await self._save_track(name)
        for name, position in list(self._ended.items()):
            if position <= self.stored_floor:  # Or a new owner would apply its last bearings again.
                if name not in self.names:
                    key = _key(self.number, name)
                    await self._bucket.remove(key, self._revisions[key])
                    del self._revisions[key]
                del self._ended[name]

    async def _save_track(self, name: str) -> None:
        started, key = time.monotonic(), _key(self.number, name)
        found = await self._worker.scheduler.visit(name, self._snapshot)
        if found is None:
            await asyncio.sleep(0)
            return
        position, value = found
        await self._worker.output.settle()  # Finals from before a checkpoint are never made again.
        revision = await self._bucket.replace(key, value, self._revisions.get(key, 0))
        if revision is None:
            _, revision = await self._bucket.get(key)
            await self._worker.renewal()
        elif unsaved := self._unsaved.get(name):
            unsaved.first, unsaved.since, unsaved.count = max(unsaved.first, position + 1), started, 0
            if unsaved.last <= position:
                del self._unsaved[name]
        self._revisions[key] = revision

    def _snapshot(self, turn: Turn) -> tuple[int, bytes]:
        queue, particles = turn.queue, self._worker.config.cluster.checkpoint_particles
        while len(state := queue.guarded.save(particles)) > self._client.max_payload - _HEADER_BYTES:
            if particles <= 16:
                raise ValueError("the track's checkpoint exceeds the server's max_payload")
            particles //= 2
        return queue.position, msgspec.msgpack.encode(Saved(queue.position, state))

    async def _read(self) -> None:
        while True:
            await self._attempt(self._consume())

    async def _consume(self) -> None:
        """Pull through a consumer of our own. After any doubt, make another from the position reached."""
        name, delivered, awaited = f"tracker-{self.number}-{uuid.uuid4().hex[:12]}", 0, 0
        answered, is_sound, active_at = asyncio.Event(), True, 0.0

        async def on_message(message: Msg) -> None:
            nonlocal delivered, awaited, is_sound, active_at
            if not message.reply:
                # 408 ends a request that has run its time, and says how much of the batch was never sent.
                headers = message.headers or {}
                unsent = int(headers.get("Nats-Pending-Messages", awaited - delivered))
                is_sound &= headers.get("Status") == "408" and delivered + unsent == awaited
                answered.set()
                return
            tokens = message.reply.split(".")
            position, count, stored_ns = map(int, tokens[5:8] if len(tokens) == 9 else tokens[7:10])
            is_sound &= count == delivered + 1 and self._is_reading
            if is_sound:
                active_at = math.inf  # A bearing may wait long for its poses.
                try:
                    await self._admit(message, position, stored_ns // 1000 / 1e6)
                    delivered = count
                except PASSING_ERRORS as error:
                    self._note_fault(error)
                    is_sound = False
                finally:
                    active_at = time.monotonic()
            if delivered >= awaited or not is_sound:
                answered.set()

        jetstream = self._worker.connection.jetstream
        await jetstream.add_consumer(
            BEARINGS,
            name=name,
            filter_subject=f"bearings.{self.number}.*",
            deliver_policy=api.DeliverPolicy.BY_START_SEQUENCE,
            opt_start_seq=self._position + 1,
            ack_policy=api.AckPolicy.NONE,
            inactive_threshold=30.0,
            mem_storage=True,
            num_replicas=1,
        )
        inbox = self._client.new_inbox()
        subscription = await self._client.subscribe(inbox, cb=on_message)
        request = msgspec.json.encode({"batch": _BATCH, "expires": int(_PULL_S * 1e9)})
        try:
            while is_sound:
                await self._worker.room()
                answered.clear()
                awaited = delivered + _BATCH
                await self._client.publish(f"$JS.API.CONSUMER.MSG.NEXT.{BEARINGS}.{name}", request, inbox)
                while not answered.is_set():
                    waited_from = time.monotonic()
                    try:
                        async with asyncio.timeout(_PULL_S + REQUEST_S):
                            await answered.wait()
                    except TimeoutError:
                        if active_at < waited_from:
                            raise
            await asyncio.sleep(_RETRY_S)
        finally:
            is_sound = False
            with contextlib.suppress(*PASSING_ERRORS):
                await subscription.unsubscribe()
                await self._client.publish(f"$JS.API.CONSUMER.DELETE.{BEARINGS}.{name}", b"", inbox)

    async def _admit(self, message: Msg, position: int, at: float) -> None:
        """Only a pose, or a bearing that needs one, waits for the server. If that fails, it is read again."""
        worker, place, refusal = self._worker, f"partition {self.number}", None
        route = message.subject.removeprefix("bearings.")
        item: Bearing | Pose | None = None
        try:
            item = worker.reader.read(message.data, at)
            if isinstance(item, Pose):
                await worker.poses.store(item, Stamp(at, position), route)
            else:
                item = addressed(item, route.partition(".")[2])
                if position <= self._loaded.get(item.track, 0):
                    item = None  # The checkpoint holds it.
                else:
                    item = await worker.pairing.complete(item, _stamp(message, at, position), route, position)
        except BearingError as error:
            refusal = error
        if not self._is_reading or position <= self._position:  # The partition moved on during the wait.
            return
        self._position = position
        if refusal:
            worker.counters.refuse_message(refusal, place)
        elif item:
            worker.counters.received += 1
            if isinstance(item, Pose):
                worker.counters.poses += 1
            else:
                self._queue(item, position, at)

    def _queue(self, bearing: Bearing, position: int, at: float) -> None:
        now = time.monotonic()
        if self._worker.admit(Arrival(bearing, at, now, position=position)):
            self.names.add(bearing.track)
            unsaved = self._unsaved.setdefault(bearing.track, _Unsaved(position, position, now))
            unsaved.last, unsaved.count = position, unsaved.count + 1


def _stamp(message: Msg, at: float, position: int) -> Stamp:
    if message.headers:
        with contextlib.suppress(KeyError, ValueError):
            return Stamp(float(message.headers[SORTED_AT]))
    return Stamp(at, position)


def _key(partition: int, name: str) -> str:
    return f"{partition}.{hashlib.sha256(name.encode()).hexdigest()[:32]}"
