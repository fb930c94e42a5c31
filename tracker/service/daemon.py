"""The daemon: any mix of inputs and outputs around the scheduler, with an optional journal."""

import asyncio
import logging
import socket
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from tracker.config import Config
from tracker.errors import BearingError
from tracker.messages import Bearing, Estimate, check_bearing
from tracker.service.base import Service, cancel
from tracker.service.lane import Arrival, Lane, Turn
from tracker.service.link import Link
from tracker.service.logs import event
from tracker.service.urls import LISTEN_SCHEMES, MAP_SCHEMES, PUBLISH_SCHEMES, parse_url
from tracker.service.zeromq import Sockets, ZeromqInput, ZeromqOutput

if TYPE_CHECKING:
    from tracker.service.http import ExtendApp
    from tracker.service.journal import Journal
    from tracker.service.mqtt import MqttConnection

_REJOIN_S = 0.5  # Subscribers to a PUB try again every 0.1 to 0.2 s, and miss what is sent before.
_LAST_READ_S = 2.0


class Daemon(Service):
    def __init__(
        self,
        config: Config,
        *,
        listen: Iterable[str] = (),
        publish: Iterable[str] = (),
        http: str | None = None,
        journal: Path | str | None = None,
        threads: int | None = None,
        extend_app: "ExtendApp | None" = None,
    ) -> None:
        super().__init__(config, http, threads, extend_app)
        self.addresses: list[str] = []
        self._listen = [parse_url(url, LISTEN_SCHEMES) for url in dict.fromkeys(listen)]
        self._publish_urls = [parse_url(url, PUBLISH_SCHEMES) for url in dict.fromkeys(publish)]
        self._folder = None if journal is None else Path(journal).expanduser()
        self._journal: Journal | None = None
        self._zeromq: list[ZeromqInput] = []
        self._mqtt: list[MqttConnection] = []
        self._readers: list[asyncio.Task[None]] = []
        self._checkpointing: asyncio.Task[None] | None = None
        self._bound_at = 0.0

    async def feed(self, bearing: Bearing) -> None:
        """Give the daemon a bearing, waiting while its queue is full. A refusal is counted and logged."""
        await self.scheduler.room()
        self._raise_failure()
        self.ledger.received += 1
        try:
            check_bearing(bearing)
        except BearingError as error:
            self.ledger.refuse(error, bearing)
        else:
            self.admit(Arrival(bearing, time.time(), time.monotonic()))

    async def drain(self) -> None:
        """Wait until the queue is empty, and the estimates that it brought are out."""
        await self.scheduler.drain()

    def input_links(self) -> list[Link]:
        return [reader.link for reader in self._zeromq] + self._subscriptions()

    def _subscriptions(self) -> list[Link]:
        return [link for connection in self._mqtt for link in connection.filters.values()]

    def _is_listening(self) -> bool:
        return not any(link.fault for link in self._subscriptions())

    async def _open(self) -> None:
        if self._folder is not None:
            from tracker.service.journal import Journal

            self._journal = Journal(self._folder, self.config)
            self._closing.callback(self._journal.close)
        sockets = Sockets(self.config.zeromq)
        self._closing.callback(sockets.close)
        for url in self._listen:
            if url.is_mqtt:
                self.addresses.append(str(url))
            else:
                self._zeromq.append(ZeromqInput(sockets, url, self._receive_zeromq))
                self.addresses.append(self._zeromq[-1].name)
        for url in self._publish_urls:
            if url.scheme in MAP_SCHEMES:
                from tracker.service.maps import MapOutput

                self.outputs.append(MapOutput(url, self.ledger.throttle))
            elif not url.is_mqtt:
                self.outputs.append(ZeromqOutput(sockets, url))
        if any(url.is_mqtt for url in self._listen + self._publish_urls):
            self._open_mqtt()
        for output in self.outputs:  # Last, so that a daemon which is turned away touches no file.
            await output.open(self._closing)
        self._bound_at = time.monotonic()
        self.spawn(sockets.guard(self.ledger.throttle))

    def _open_mqtt(self) -> None:
        from tracker.service.mqtt import open_connections
        from tracker.service.mqtt_output import MqttOutput

        outputs = [MqttOutput(url, self.ledger.throttle) for url in self._publish_urls if url.is_mqtt]
        self.outputs += outputs
        own = self._folder.resolve() if self._folder else [*map(str, self._listen + self._publish_urls)]
        listen, identity = [url for url in self._listen if url.is_mqtt], f"{socket.gethostname()} {own}"
        self._mqtt = open_connections(
            listen, outputs, self.config.mqtt, identity, self._receive_mqtt, self.ledger
        )

    async def _begin(self) -> None:
        for output in self.outputs:
            self.spawn(output.run())
        if self._journal:
            await self._resume(self._journal)
            self.spawn(self._journal.keep_syncing())
        for reader in self._zeromq:
            waits = reader.can_wait and self.config.limits.backpressure
            self._readers.append(self.spawn(reader.run(self.scheduler.room if waits else None)))
            self._readers.append(self.spawn(reader.watch()))
        for connection in self._mqtt:
            self.spawn(connection.run())
        for address in self.addresses:
            event(logging.INFO, "listening", f"Listening on {address}", url=address)
        for output in self.outputs:
            event(logging.INFO, "publishing", f"Publishing to {output.name}", url=output.name)

    async def _resume(self, journal: "Journal") -> None:
        replayer = await asyncio.to_thread(journal.recover)
        self.ledger.resume_counters(replayer.counters)
        if not (replayer.keepers or journal.owed):
            return
        if any(isinstance(output, ZeromqOutput) for output in self.outputs):
            await asyncio.sleep(self._bound_at + _REJOIN_S - time.monotonic())
        for _, encoded in journal.owed:
            self._publish(msgspec.json.decode(encoded, type=Estimate), encoded)
        for keeper in replayer.keepers.values():
            self.scheduler.adopt(Lane(keeper, is_new=False))
        tracks, finals = len(replayer.keepers), len(journal.owed)
        message = f"Resumed from {journal.folder}: tracks {tracks}, finals sent again {finals}"
        event(logging.INFO, "resumed", message, tracks=tracks, finals=finals)

    async def _end(self) -> None:
        await cancel(*self._readers)
        for connection in self._mqtt:
            connection.is_taking = False
        deadline = time.monotonic() + _LAST_READ_S
        while time.monotonic() < deadline and sum(reader.read() for reader in self._zeromq):
            await self.scheduler.drain()
        await self.scheduler.drain()
        await self.scheduler.finish(list(self.scheduler.lanes), release=not self._journal)
        await asyncio.gather(*(output.flush() for output in self.outputs))
        if self._journal and not self._failure:
            if self._checkpointing:
                await asyncio.wait([self._checkpointing])
            self._note_delivered(self._journal)
            await self._journal.checkpoint(self.scheduler, self.ledger.counters())
        accepted, refused = self.ledger.accepted, self.ledger.refused.total()
        message = f"Stopped: bearings used {accepted}, refused {refused}"
        event(logging.INFO, "stopped", message, accepted=accepted, refused=dict(self.ledger.refused))

    def _receive_zeromq(self, message: bytes, reader: ZeromqInput) -> None:
        if bearing := self.parse(message, reader.name):
            may_shed = not (reader.can_wait and self.config.limits.backpressure)
            self.admit(Arrival(bearing, time.time(), time.monotonic()), may_shed)

    def _receive_mqtt(self, message: bytes, name: str, acknowledge: Callable[[], None] | None) -> None:
        """The broker limits what is unacknowledged, and that is this transport's backpressure."""
        bearing = self.parse(message, name)
        arrival = bearing and Arrival(bearing, time.time(), time.monotonic(), acknowledge)
        if not (arrival and self.admit(arrival, may_shed=not acknowledge)) and acknowledge:
            acknowledge()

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
            if journal.wants_checkpoint and (self._checkpointing is None or self._checkpointing.done()):
                self._checkpointing = self.spawn(journal.checkpoint(self.scheduler, self.ledger.counters()))

    def _note_delivered(self, journal: "Journal") -> None:
        journal.note_delivered(max((output.owed for output in self.outputs), default=0))
