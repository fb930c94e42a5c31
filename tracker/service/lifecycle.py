"""What the daemon and the cluster worker share: intake, scheduling, outputs, HTTP, start and stop."""

import asyncio
import contextlib
import logging
import os
import signal
import time
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, Self

import numpy as np

from tracker.config import Config
from tracker.config.intake import disabled, on_common_clock
from tracker.errors import BearingError, InputError, RunError
from tracker.events.message import Event
from tracker.formats.read.live import MessageReader
from tracker.messages import Bearing, Estimate, Pose
from tracker.service.logs import event, inform
from tracker.service.monitoring.counters import Counters
from tracker.service.monitoring.health import ExtendApp, Health, Subscriber
from tracker.service.monitoring.sensors import SensorWatch
from tracker.service.scheduling.scheduler import Scheduler
from tracker.service.scheduling.site_keeper import SiteKeeper
from tracker.service.scheduling.track_queue import Arrival, TrackQueue, Turn
from tracker.service.transports.events import event_output, hub_for_events, send_event
from tracker.service.transports.link import Link
from tracker.service.transports.protocol import Output
from tracker.service.transports.urls import join_address, parse_address
from tracker.site.snapshot import Snapshot
from tracker.tracking.warmup import warm_up

_TICK_S = 0.2  # Timeouts are seconds long, so this is prompt, and a resting daemon stays almost idle.
_TICKS_A_PRUNE = 25  # Pruning walks every sensor, and nothing waits for it.
_HANG_UP = getattr(signal, "SIGHUP", 0)  # Windows has none.
_STOP_SIGNALS = [number for number in (signal.SIGINT, signal.SIGTERM, _HANG_UP) if number]


class Service:
    """Takes bearings, tracks them and publishes estimates. A subclass supplies the inputs and the storage.

    Use as `async with service: await service.wait()`, or through `run`.
    """

    scheduler: Scheduler

    def __init__(
        self,
        config: Config,
        http: str | None,
        threads: int | None,
        extend_app: ExtendApp | None,
        events: str | None = None,
    ) -> None:
        self.config = config
        self.counters = Counters(config.limits)
        self.reader = MessageReader(
            config, lambda level, text: event(level, "layout", f"Live messages: {text}")
        )
        self.input_links: list[Link] = []
        self.outputs: list[Output] = []
        self.event_outputs: list[Output] = []
        self.sensors = SensorWatch(config, self._send_event)
        self.site = SiteKeeper(config, self.counters.throttle, self.use_site)
        self._events = events
        self.http_url: str | None = None
        self._http = parse_address(http) if http else None
        self._extend_app = extend_app
        self._threads = threads or _usable_cores()
        self._subscribers: tuple[Subscriber, ...] = ()
        self._closing = contextlib.AsyncExitStack()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._stop_requested = asyncio.Event()
        self._failure: Exception | None = None
        self._is_started = False

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    async def run(self, on_started: Callable[[], None]) -> None:
        """Start, serve until a signal, and stop. A signal during the start is honoured after it."""
        with self._stopping_on_signals():
            async with self:
                on_started()
                await self._stop_requested.wait()

    async def start(self) -> None:
        """Returns once the kernels are warm and the sockets are bound."""
        self.scheduler = Scheduler(self.config, self._threads, self._deliver)
        self._closing.callback(self.scheduler.close)
        try:
            await self._open()
            if self._events:
                await self._open_events(self._events)
            if self._http:
                await self._serve_http(*self._http)
            await asyncio.to_thread(self._warm_up)
            await self._begin()
        except BaseException:
            await self._close()
            raise
        self.spawn(self._keep_time())
        self._is_started = True

    async def stop(self) -> None:
        """Track what is queued, publish the finals owed, and close. Raises `RunError` after a failure."""
        if self._is_started:
            self._is_started = False
            try:
                if not self._failure:
                    await self._end()
                    await asyncio.gather(*(output.flush() for output in self.event_outputs))
            finally:
                await self._close()
                self.counters.throttle.flush()
            self._raise_failure()

    async def wait(self, work: Coroutine[Any, Any, Any] | None = None) -> None:
        """Until SIGINT, SIGTERM, SIGHUP or `request_stop`, or until `work` ends."""
        tasks = [asyncio.create_task(job) for job in (self._stop_requested.wait(), work) if job]
        try:
            with self._stopping_on_signals():
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            await cancel(*tasks)
        self._raise_failure()
        for task in done:
            task.result()

    def request_stop(self) -> None:
        self._stop_requested.set()

    def subscribe(self, subscriber: Subscriber) -> Callable[[], None]:
        def unsubscribe() -> None:
            self._subscribers = tuple(other for other in self._subscribers if other is not subscriber)

        self._subscribers += (subscriber,)
        return unsubscribe

    def adopt(self, queue: TrackQueue) -> None:
        """Carry on with a track that was saved."""
        self.sensors.adopted(queue)
        self.scheduler.adopt(queue)

    def use_site(self, snapshot: Snapshot, is_news: bool = True) -> None:
        """Each track takes it at its next turn."""
        self.scheduler.site = snapshot
        self.sensors.reporter.take_site(snapshot, is_news)

    async def cloud(self, track: str, count: int) -> np.ndarray | None:
        def sample(turn: Turn) -> np.ndarray | None:
            held = turn.queue.guarded.track
            return None if held.time is None else held.cloud(count, track)

        return await self.scheduler.visit(self._source_of(track), sample)

    async def end_targets(self) -> None:
        """Publish the last estimate of every unlabelled target, when no more bearings will come."""
        for name in list(self.scheduler.queues):
            await self.scheduler.visit(name, lambda turn: turn.queue.end_targets(turn))

    def health(self, track: str | None = None) -> Health:
        counters = self.counters
        links = [
            *self.input_links,
            counters.pose_link,
            *(output.link for output in self.outputs + self.event_outputs),
        ]
        return Health(
            ready=self._is_started and not self._failure and self._is_listening(),
            inputs=self.inputs(),
            tracks=len(self.scheduler.queues),
            queued=self.scheduler.queued,
            accepted=counters.accepted,
            late=counters.late,
            refused=dict(counters.refused),
            sensors=counters.sensors_of(track and self._source_of(track)),
            faults={f"{link.role} {link.name}": fault for link in links if (fault := link.fault)},
            standing=self.sensors.unusual(),
        )

    def inputs(self) -> dict[str, bool]:
        """Whether each input works."""
        return {link.name: not link.fault for link in self.input_links}

    def gauges(self) -> list[tuple[str, str, float]]:
        """Further metrics: name, meaning and value."""
        return []

    def parse(
        self, message: bytes, place: str, at: float | None = None, topic: str | None = None
    ) -> Bearing | Pose | None:
        """Read a message that came from the named input at a Unix time, or count and log why not."""
        self.counters.received += 1
        try:
            return self.reader.read(message, at or time.time(), topic)
        except BearingError as error:
            self.counters.refuse(error, place=place)
            return None

    def admit(self, arrival: Arrival, may_shed: bool = False) -> bool:
        """Queue a bearing for its track. False if it is refused at the door."""
        arrival.bearing = on_common_clock(arrival.bearing, self.config)
        try:
            self.counters.admit(arrival.bearing, arrival.clock)
            if not self.config.sensor(arrival.bearing.sensor).enabled:
                raise disabled(arrival.bearing.sensor)
            self.sensors.heard(arrival.bearing, arrival.clock)
            shed = self.scheduler.submit(arrival, may_shed)
        except BearingError as error:
            self.counters.refuse(error, arrival.bearing)
            return False
        if shed:
            overload = BearingError("shed", "bearings come faster than they are tracked")
            self.counters.refuse(overload, shed.bearing)
        return shed is not arrival

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        """Run `work` in the background until the service closes. If it fails, the service does."""

        def forget(task: asyncio.Task[Any]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and isinstance(error := task.exception(), Exception):
                self.fail(error)

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(forget)
        return task

    def fail(self, error: Exception) -> None:
        self._failure = self._failure or error
        self.scheduler.close()
        self.request_stop()

    def _source_of(self, track: str) -> str:
        """The name under which a track's bearings come. That of the target `pier-3` is `pier`."""
        source, _, number = track.rpartition("-")
        queue = self.scheduler.queues.get(source)
        return source if queue and queue.guarded.track.associates and number.isdigit() else track

    async def _open(self) -> None:
        """Take hold of whatever may be refused, such as ports, before the slow part of the start."""

    def _warm_up(self) -> None:
        warm_up(self.config)

    async def _begin(self) -> None:
        """Start to take bearings."""

    async def _end(self) -> None:
        """Stop taking bearings, and settle what was taken."""

    def _tick(self) -> None:
        self.scheduler.tick()
        self.counters.throttle.tick()
        self.sensors.tick()

    def _is_listening(self) -> bool:
        return all(self.inputs().values())

    def _store(self, turns: list[Turn]) -> None:
        """Make a record of turns, before their estimates go out."""

    def _note(self, turn: Turn) -> None:
        """Learn from a turn, after its estimates have gone out."""
        self.sensors.record(turn)
        self.site.note(turn)

    def _deliver(self, turns: list[Turn]) -> None:
        try:
            self._store(turns)
            # Back to back, so that ZeroMQ's thread is woken once and packs many into each write.
            for turn in turns:
                for estimate, encoded in turn.estimates:
                    self._publish(estimate, encoded)
            now = time.monotonic()
            for turn in turns:
                self.counters.record(turn, now)
                self._note(turn)
        except Exception as error:
            self.fail(error)

    def _publish(self, estimate: Estimate, encoded: bytes) -> None:
        for output in self.outputs:
            output.send(estimate, encoded)
        for subscriber in self._subscribers:
            try:
                subscriber(estimate, encoded)
            except Exception as error:
                message = f"A subscriber failed: {error!r}"
                self.counters.throttle.warn("subscriber_failed", message, trace=error)

    def _event_output(self, target: str) -> Output:
        return event_output(
            target, hub_for_events(self.config, self.counters.throttle, self._closing, self.spawn)
        )

    async def _open_events(self, target: str) -> None:
        output = self._event_output(target)
        await output.open(self._closing)
        self.event_outputs.append(output)
        self.spawn(output.run())
        inform("events", f"Events go to {output.name}", url=output.name)

    def _send_event(self, event: Event) -> None:
        for output in self.event_outputs:
            send_event(output, event)

    async def _serve_http(self, host: str, port: int) -> None:
        from tracker.service.monitoring.http import serve_http

        runner = await serve_http(self, host, port, self._extend_app)
        self._closing.push_async_callback(runner.cleanup)
        self.http_url = f"http://{join_address(host, runner.addresses[0][1])}"
        inform("http", f"Serving {self.http_url}", url=self.http_url)

    async def _keep_time(self) -> None:
        while True:
            for _ in range(_TICKS_A_PRUNE):
                await asyncio.sleep(_TICK_S)
                self._tick()
            self.counters.prune(self.scheduler.queues)

    async def _close(self) -> None:
        await cancel(*self._tasks)
        await self._closing.aclose()

    def _raise_failure(self) -> None:
        if isinstance(self._failure, RunError | InputError):
            raise self._failure
        if self._failure:
            event(logging.ERROR, "failed", "Stopping after a fault", trace=self._failure)
            raise RunError(f"stopped after a fault: {self._failure!r}") from self._failure

    @contextlib.contextmanager
    def _stopping_on_signals(self) -> Iterator[None]:
        """The first signal asks for a clean stop; a second SIGINT or SIGTERM ends the process."""
        loop = asyncio.get_running_loop()
        before: dict[int, Any] = {}

        def on_signal(received: int, _: object) -> None:
            for number in before:
                # A closing terminal sends SIGHUP twice: once from the kernel, and once from its shell.
                signal.signal(number, signal.SIG_IGN if number == _HANG_UP else signal.SIG_DFL)
            if received == _HANG_UP:
                before[received] = signal.SIG_IGN
            loop.call_soon_threadsafe(self.request_stop)

        with contextlib.suppress(ValueError):  # Only the main thread has signals.
            for number in _STOP_SIGNALS:
                if number != _HANG_UP or signal.getsignal(number) != signal.SIG_IGN:  # As under nohup.
                    before[number] = signal.signal(number, on_signal)
        try:
            yield
        finally:
            for stopping, handler in before.items():
                signal.signal(stopping, handler)


def run_loop(main: Coroutine[Any, Any, None]) -> None:
    """As `asyncio.run`, on a loop that can watch sockets, which the default loop on Windows cannot."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(main)


async def cancel(*tasks: asyncio.Task[Any]) -> None:
    """Cancel tasks until they end: `wait_for` in Python 3.11 can swallow a cancellation."""
    while pending := [task for task in tasks if not task.done()]:
        for task in pending:
            task.cancel()
        await asyncio.wait(pending, timeout=1.0)


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
