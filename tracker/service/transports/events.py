"""Events to a file or a URL, through the outputs that carry estimates."""

import asyncio
import contextlib
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import NamedTuple, NoReturn, cast

from msgspec.structs import replace

from tracker.config import Config
from tracker.errors import RunError
from tracker.events.message import EVENT_LINES, Event
from tracker.events.reporter import Emit
from tracker.messages import Estimate, encode
from tracker.service.logs import Throttle
from tracker.service.transports.files import FileOutput, StandardOutput
from tracker.service.transports.protocol import Hub, Output
from tracker.service.transports.schemes import SCHEMES, schemes_for, transport
from tracker.service.transports.urls import parse_url

_SCHEMES = [name for name in schemes_for("publish") if SCHEMES[name].module != ".maps"]  # Those carry JSON.


class _Envelope(NamedTuple):
    """All that an output of JSON reads of an estimate: the topic's last level, and that it must arrive."""

    track: str
    final: bool = True


def hub_for_events(
    config: Config, throttle: Throttle, closing: contextlib.AsyncExitStack, spawn: Callable[..., object]
) -> Hub:
    """For a program that is no daemon. It leaves a daemon's MQTT session and status topic alone."""

    def no_input(*_: object, **__: object) -> NoReturn:
        raise AssertionError("an output receives nothing")

    config = replace(
        config, mqtt=replace(config.mqtt, client_id=None, status_topic=f"{config.mqtt.status_topic}/events")
    )
    hub = Hub(config, throttle, uuid.uuid4().hex, closing, spawn, no_input, no_input, no_input)
    hub.resumed.set()
    return hub


def event_output(target: str, hub: Hub, spared: str | None = None) -> Output:
    """For a URL, a file that is not in the folder `spared`, or "-"."""
    if "://" in target:
        url = parse_url(target, _SCHEMES)
        return cast(Output, transport(url.scheme, "publish")(url, hub))
    return (
        StandardOutput(hub.throttle)
        if target == "-"
        else FileOutput(target, hub.throttle, spared, EVENT_LINES)
    )


def send_event(output: Output, event: Event) -> None:
    """Under the event's name, where an estimate goes under its track's."""
    output.send(cast(Estimate, _Envelope(event.event)), encode(event))


@contextlib.contextmanager
def publishing_events(url: str, config: Config) -> Iterator[Emit]:
    """For a program with no event loop. Raises `RunError` at the end if any event was not delivered."""
    ready: Future[tuple[asyncio.AbstractEventLoop, Output, asyncio.Event]] = Future()
    ended: Future[None] = Future()

    async def serve() -> None:
        async with contextlib.AsyncExitStack() as closing:
            tasks: list[asyncio.Task[None]] = []
            hub = hub_for_events(
                config, Throttle(), closing, lambda work: tasks.append(asyncio.create_task(work))
            )
            output, done = event_output(url, hub), asyncio.Event()
            await output.open(closing)
            hub.spawn(output.run())
            await asyncio.sleep(output.rejoin_s)
            ready.set_result((asyncio.get_running_loop(), output, done))
            await done.wait()
            await output.flush()
            lost, cause = output.owed + output.dropped, output.link.fault or "it is too slow"
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=1.0)
            if lost:
                raise RunError(f"{output.name} has not taken {lost:,} events: {cause}")

    def run() -> None:
        try:
            with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
                ended.set_result(runner.run(serve()))
        except Exception as error:
            (ended if ready.done() else ready).set_exception(error)

    threading.Thread(target=run, name="tracker-events", daemon=True).start()
    loop, output, done = ready.result()

    def emit(event: Event) -> None:
        loop.call_soon_threadsafe(send_event, output, event)

    try:
        yield emit
    finally:
        loop.call_soon_threadsafe(done.set)
        ended.exception()
    ended.result()
