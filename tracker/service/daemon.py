"""The daemon: any mix of inputs and outputs around the scheduler, with an optional journal."""

import asyncio
import math
import os
import socket
import time
from asyncio.proactor_events import BaseProactorEventLoop
from collections.abc import Callable, Iterable
from pathlib import Path

import msgspec

from tracker.config.sources import ConfigLike, as_config
from tracker.errors import BearingError, InputError, RunError
from tracker.formats.read.live_poses import RecentPoses
from tracker.messages import Bearing, Estimate, Pose, check_bearing, plain_bearing
from tracker.service.journal.writer import Journal
from tracker.service.lifecycle import Service, cancel
from tracker.service.logs import inform
from tracker.service.monitoring.health import ExtendApp
from tracker.service.scheduling.track_queue import Arrival, TrackQueue, Turn
from tracker.service.transports.events import event_output
from tracker.service.transports.protocol import Hub, Input, Output
from tracker.service.transports.schemes import schemes_for, transport
from tracker.service.transports.urls import parse_url
from tracker.site.snapshot import Snapshot, changes

_LAST_READ_S = 2.0  # At a stop: enough to empty the sockets' buffers, though a sender may never pause.


class Daemon(Service):
    """Tracks the bearings from the `listen` URLs and `feed`, and sends estimates to the `publish` URLs.

    With a `journal` folder it resumes its tracks after a restart. `http` is a HOST:PORT for its health.
    `events` is a file or a URL for its events.
    """

    def __init__(
        self,
        config: ConfigLike,
        *,
        listen: Iterable[str] = (),
        publish: Iterable[str] = (),
        http: str | None = None,
        journal: Path | str | None = None,
        threads: int | None = None,
        extend_app: ExtendApp | None = None,
        events: str | None = None,
    ) -> None:
        super().__init__(config := as_config(config), http, threads, extend_app, events)
        self.addresses: list[str] = []
        self._listen = [parse_url(url, schemes_for("listen")) for url in dict.fromkeys(listen)]
        self._publish_urls = [parse_url(url, schemes_for("publish")) for url in dict.fromkeys(publish)]
        self._folder = None if journal is None else Path(journal).expanduser()
        self._journal: Journal | None = None
        self._checkpointing: asyncio.Task[None] | None = None
        own = self._folder.resolve() if self._folder else [*map(str, self._listen + self._publish_urls)]
        self._hub = Hub(
            config, self.counters.throttle, f"{socket.gethostname()} {own}", self._closing,
            self.spawn, self._receive, self.counters.refuse_message, self._room,
        )  # fmt: skip
        self._inputs: list[Input] = []
        self._poses = RecentPoses()

    async def feed(self, bearing: Bearing) -> None:
        """Give the daemon a bearing, waiting while its queue is full. A refusal is counted and logged."""
        await self.scheduler.room()
        self._raise_failure()
        self.counters.received += 1
        try:
            check_bearing(bearing)
        except BearingError as error:
            self.counters.refuse(error, bearing)
        else:
            self.admit(Arrival(plain_bearing(bearing), time.time(), time.monotonic()))

    async def drain(self) -> None:
        """Wait until the queue is empty, and the estimates that it brought are out."""
        await self.scheduler.drain()

    def use_site(self, snapshot: Snapshot, is_news: bool = True) -> None:
        if self._journal and is_news and changes(self.scheduler.site, snapshot):
            self._journal.unsaved_s = math.inf  # Only a checkpoint holds all of a solution.
        super().use_site(snapshot, is_news)

    def _is_listening(self) -> bool:
        return not any(each.delays_ready and each.link.fault for each in self._inputs)

    async def _open(self) -> None:
        if self._listen and isinstance(asyncio.get_running_loop(), BaseProactorEventLoop):
            raise RunError(
                "the default event loop on Windows cannot watch sockets; run the daemon with "
                "asyncio.Runner(loop_factory=asyncio.SelectorEventLoop)"
            )
        if self._folder is not None:
            self._journal = Journal(self._folder, self.config)
            self._closing.callback(self._journal.close)
        self._inputs = [transport(url.scheme, "listen")(url, self._hub) for url in self._listen]
        self.outputs += [transport(url.scheme, "publish")(url, self._hub) for url in self._publish_urls]
        for each in self._inputs:
            await each.open(self._closing)
            self.input_links.append(each.link)
        self.addresses = [link.name for link in self.input_links]
        for output in self.outputs:  # Last, so that a daemon which is turned away touches no file.
            await output.open(self._closing)
        self._rejoined_at = time.monotonic() + max((output.rejoin_s for output in self.outputs), default=0)

    def _event_output(self, target: str) -> Output:
        output = event_output(target, self._hub, str(self._folder) if self._folder else None)
        if any(os.path.realpath(output.name) == os.path.realpath(other.name) for other in self.outputs):
            raise InputError(f"{output.name} takes the estimates; give --events a place of its own")
        return output

    async def _begin(self) -> None:
        for output in self.outputs:
            self.spawn(output.run())
        if self._journal:
            await self._resume(self._journal)
            self.spawn(self._journal.keep_syncing())
        self._solving = self.spawn(self.site.run(lambda: self.scheduler.workload.is_busy))
        self._hub.resumed.set()
        self._readers = [self.spawn(each.run()) for each in self._inputs]
        for address in self.addresses:
            inform("listening", f"Listening on {address}", url=address)
        for output in self.outputs:
            inform("publishing", f"Publishing to {output.name}", url=output.name)

    async def _resume(self, journal: Journal) -> None:
        replayer = await asyncio.to_thread(journal.recover)
        self.counters.resume_seqs(replayer.last_seqs)
        self._poses, self.site.site = journal.poses, journal.site
        self.use_site(journal.site.snapshot, is_news=False)
        if not (replayer.tracks or journal.owed):
            return
        await asyncio.sleep(self._rejoined_at - time.monotonic())
        for _, encoded in journal.owed:
            self._publish(msgspec.json.decode(encoded, type=Estimate), encoded)
        for guarded in replayer.tracks.values():
            self.adopt(TrackQueue(guarded, is_new=False))
        tracks, finals = len(replayer.tracks), len(journal.owed)
        message = f"Resumed from {journal.folder}: tracks {tracks}, finals sent again {finals}"
        inform("resumed", message, tracks=tracks, finals=finals)

    async def _end(self) -> None:
        await cancel(*self._readers, self._solving)
        deadline = time.monotonic() + _LAST_READ_S
        while time.monotonic() < deadline and sum(each.wind_down() for each in self._inputs):
            await self.scheduler.drain()
        await self.scheduler.drain()
        await self.scheduler.finish(list(self.scheduler.queues), release=not self._journal)
        if not self._journal:
            self.sensors.reporter.close_all()
        await asyncio.gather(*(output.flush() for output in self.outputs))
        if self._journal and not self._failure:
            if self._checkpointing:
                await asyncio.wait([self._checkpointing])
            self._note_delivered(self._journal)
            await self._journal.checkpoint(self.scheduler, self.counters.last_seqs())
        accepted, refused = self.counters.accepted, self.counters.refused.total()
        message = f"Stopped: bearings used {accepted}, refused {refused}"
        inform("stopped", message, accepted=accepted, refused=dict(self.counters.refused))

    def _receive(
        self, message: bytes, source: Input, acknowledge: Callable[[], None] | None, topic: str | None = None
    ) -> None:
        """Every live message comes through here. One that is refused is acknowledged at once."""
        sender_waits = bool(acknowledge) or (source.can_wait and self.config.limits.backpressure)
        item = self.parse(message, source.link.name, at := time.time(), topic)
        if isinstance(item, Pose):
            self._keep_pose(item, acknowledge)
            return
        bearing = self._with_pose(item) if item and self._poses else item
        arrival = bearing and Arrival(bearing, at, time.monotonic(), acknowledge)
        if not (arrival and self.admit(arrival, may_shed=not sender_waits)) and acknowledge:
            acknowledge()

    def _keep_pose(self, pose: Pose, acknowledge: Callable[[], None] | None) -> None:
        self.counters.poses += 1
        self._poses.add(pose)
        try:
            if self._journal:
                self._journal.write_pose(pose, acknowledge)
            elif acknowledge:
                acknowledge()
        except RunError as error:
            self.fail(error)

    def _with_pose(self, bearing: Bearing) -> Bearing | None:
        """The journal gets the bearing with its pose filled in, so a replay depends on no other line."""
        try:
            return self._poses.complete(bearing, self.config, self.reader.notice)
        except BearingError as error:
            self.counters.refuse(error, bearing)
            return None

    async def _room(self) -> None:
        if self.config.limits.backpressure:
            await self.scheduler.room()

    def _store(self, turns: list[Turn]) -> None:
        if self._journal:
            self._journal.write(turns)
            return
        for turn in turns:
            for arrival in turn.arrivals:
                if arrival.acknowledge:
                    arrival.acknowledge()

    def _tick(self) -> None:
        super()._tick()
        journal = self._journal
        if journal and self._is_started and not self._failure:
            self._note_delivered(journal)
            journal.unsaved_s += self.scheduler.workload.take_tracking_s()
            if journal.wants_checkpoint and (self._checkpointing is None or self._checkpointing.done()):
                last_seqs = self.counters.last_seqs()
                self._checkpointing = self.spawn(journal.checkpoint(self.scheduler, last_seqs))

    def _note_delivered(self, journal: Journal) -> None:
        journal.note_delivered(max((output.owed for output in self.outputs), default=0))
