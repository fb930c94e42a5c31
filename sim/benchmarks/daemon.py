"""`tracker bench daemon`: latency, rest, memory, start, sustained load and overload, over real sockets."""

import contextlib
import itertools
import math
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import click
import msgspec
import numpy as np
import zmq

from sim.benchmarks.daemon_process import TrackerProcess
from sim.scenarios import stations
from tracker.config import shipped_configs
from tracker.messages import encode

ACCEPTED = "tracker_bearings_accepted_total"
MEMORY = "process_resident_memory_bytes"
CPU = "process_cpu_seconds_total"
_SHED = 'tracker_bearings_refused_total{cause="shed"}'
_NEVER_RESTS = "\n[filter]\nprecision = 0\n"

Message = tuple[str, float, bytes]


class _Heard(msgspec.Struct, gc=False):
    """The few fields of an estimate that are timed, which keeps the reader cheap."""

    track: str
    time: float
    engine: str


@dataclass
class _Played:
    """What became of one stream of bearings."""

    latencies_ms: np.ndarray
    unanswered: int
    bank_share: float
    seconds: float

    def __str__(self) -> str:
        median, high = np.percentile(self.latencies_ms, [50, 99])
        return f"first estimate after {median:.1f} ms (median), {high:.1f} ms (99%)"


class _Rig:
    """A daemon with a journal, a sensor's two sockets, and a subscriber."""

    def __init__(self, stack: contextlib.ExitStack, settings: str = "") -> None:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "config.toml").write_text(shipped_configs()["paper"].read_text() + settings)
        context = zmq.Context()
        stack.callback(context.destroy, 0)
        self.push, self.pub, self._sub = map(context.socket, (zmq.PUSH, zmq.PUB, zmq.SUB))
        self.pub.sndhwm = self._sub.rcvhwm = 0
        port = self.pub.bind_to_random_port("tcp://127.0.0.1")
        started = time.monotonic()
        self.daemon = TrackerProcess(
            *("run", "--config", folder / "config.toml", "--journal", folder / "journal"),
            *("--listen", "tcp://127.0.0.1:0", "--listen", f"zmq+sub://127.0.0.1:{port}"),
            *("--publish", "tcp://127.0.0.1:0"),
        )
        stack.enter_context(self.daemon).wait_until_ready()
        self.start_s = time.monotonic() - started
        self.push.connect(self.daemon.event("listening")["url"])
        self._sub.subscribe(b"")
        self._sub.connect(self.daemon.event("publishing")["url"])
        time.sleep(0.5)

    def play(self, messages: list[Message], speed: float = 1.0, socket: zmq.Socket | None = None) -> _Played:
        """Send on schedule. Latency counts from when a bearing was due, so a stall cannot hide."""
        decode, socket = msgspec.json.Decoder(_Heard).decode, socket or self.push
        due_at: dict[tuple[str, float], float] = {}
        latencies, by_bank, index = [], 0, 0
        started = heard_at = time.monotonic()
        origin = started - messages[0][1] / speed
        while index < len(messages) or (due_at and time.monotonic() - heard_at < 1.0):
            while index < len(messages) and origin + messages[index][1] / speed <= time.monotonic():
                track, moment, message = messages[index]
                due_at[track, moment] = origin + moment / speed
                socket.send(message)
                index += 1
            wait_s = origin + messages[index][1] / speed - time.monotonic() if index < len(messages) else 0.1
            if self._sub.poll(max(math.ceil(1000 * wait_s), 0)):
                with contextlib.suppress(zmq.Again):
                    for _ in range(64):
                        self._sub.recv(zmq.NOBLOCK)
                        estimate, heard_at = decode(self._sub.recv()), time.monotonic()
                        if due := due_at.pop((estimate.track, estimate.time), None):
                            latencies.append(1000 * (heard_at - due))
                            by_bank += estimate.engine == "simcmc"
        return _Played(np.array(latencies), len(due_at), by_bank / len(latencies), heard_at - started)


def _stream(tracks: int, rate: float) -> Iterator[Message]:
    """Poisson arrivals at `rate` in all. Every bearing has its own time, which is the costliest case."""
    scenario = stations(1, tracks=tracks, rate=rate / tracks, length=None, together=False)
    return ((bearing.track, bearing.time, encode(bearing)) for bearing, _ in scenario.stream())


def _next(stream: Iterator[Message], count: float) -> list[Message]:
    return list(itertools.islice(stream, int(count)))


def _latency(stack: contextlib.ExitStack) -> None:
    rig = _Rig(stack, _NEVER_RESTS)
    before = rig.daemon.metrics()[CPU]
    played = rig.play(_next(_stream(1, 100), 1000))
    cores = (rig.daemon.metrics()[CPU] - before) / played.seconds
    click.echo(f"latency   one track, 100 bearings/s, bank never resting ({cores:.0%} of a core): {played}")


def _rest(stack: contextlib.ExitStack) -> None:
    rig = _Rig(stack)
    rig.play(_next(_stream(1, 20), 20))
    time.sleep(1.0)
    before = rig.daemon.metrics()[CPU]
    time.sleep(10.0)
    click.echo(f"rest      {(rig.daemon.metrics()[CPU] - before) / 10:.1%} of a core")


def _start(stack: contextlib.ExitStack) -> None:
    seconds = []
    for _ in range(4):
        with contextlib.ExitStack() as own:
            seconds.append(_Rig(own).start_s)
    click.echo(f"start     {np.median(seconds[1:]):.2f} s to a healthy /healthz, with the kernels cached")


def _memory(stack: contextlib.ExitStack) -> None:
    rig, stream, sizes = _Rig(stack, _NEVER_RESTS), _stream(1, 1000), []
    for _ in range(10):
        rig.play(_next(stream, 9900), speed=2.0)
        rig.play(_next(stream, 100), speed=0.03)  # Slow enough for the bank to fill every level.
        sizes.append(rig.daemon.metrics()[MEMORY] / 1e6)
    click.echo(f"memory    one track, MB after each 10,000 bearings: {' '.join(f'{s:.0f}' for s in sizes)}")


def _load(stack: contextlib.ExitStack, duration: float, rate: float, tracks: int) -> None:
    stream = _stream(tracks, rate)
    parts = [_next(stream, rate * duration / 10) for _ in range(10)]
    rig, played, sizes = _Rig(stack), [], []
    before = rig.daemon.metrics()[CPU]
    for part in parts:
        played.append(rig.play(part))
        sizes.append(rig.daemon.metrics()[MEMORY] / 1e6)
    whole = _Played(
        np.concatenate([each.latencies_ms for each in played]),
        sum(each.unanswered for each in played),
        float(np.mean([each.bank_share for each in played])),
        sum(each.seconds for each in played),
    )
    metrics = rig.daemon.metrics()
    click.echo(
        f"load      {metrics[ACCEPTED] / whole.seconds:,.0f} bearings/s over {tracks} tracks for "
        f"{whole.seconds:.0f} s, journal on: {whole}\n"
        f"          shed {metrics[_SHED]:.0f}, unanswered {whole.unanswered}, {whole.bank_share:.0%} by the "
        f"bank, {(metrics[CPU] - before) / whole.seconds:.2f} cores\n"
        f"          MB after each tenth: {' '.join(f'{size:.0f}' for size in sizes)}"
    )


def _overload(stack: contextlib.ExitStack, rate: float, tracks: int) -> None:
    stream = _stream(tracks, rate)
    calm, flood, recovery, after = (_next(stream, rate * seconds) for seconds in (2, 100, 5, 5))
    rig = _Rig(stack)
    rig.play(calm, socket=rig.pub)
    seconds = rig.play(flood, speed=10.0, socket=rig.pub).seconds
    metrics, sent = rig.daemon.metrics(), len(calm) + len(flood)
    rig.play(recovery, socket=rig.pub)
    played = rig.play(after, socket=rig.pub)
    click.echo(
        f"overload  {10 * rate:,.0f} bearings/s for 10 s into a SUB (no backpressure): used "
        f"{metrics[ACCEPTED]:,.0f}, shed {metrics[_SHED]:,.0f}, uncounted "
        f"{sent - metrics[ACCEPTED] - metrics[_SHED]:,.0f}; {metrics[MEMORY] / 1e6:.0f} MB; "
        f"caught up {max(seconds - 10, 0):.1f} s later\n"
        f"          5 s after that, at {rate:,.0f} bearings/s: {played}; "
        f"{played.bank_share:.0%} by the bank, shed {rig.daemon.metrics()[_SHED] - metrics[_SHED]:.0f}"
    )


_PARTS = ("start", "latency", "rest", "memory", "load", "overload")


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(_PARTS))
@click.option(
    "--duration", type=click.FloatRange(1), default=30.0, show_default=True, help="Of load, in seconds."
)
@click.option(
    "--rate", type=click.FloatRange(10), default=2000.0, show_default=True, help="Bearings a second."
)
@click.option("--tracks", type=click.IntRange(1, 4096), default=100, show_default=True)
def daemon(parts: tuple[str, ...], duration: float, rate: float, tracks: int) -> None:
    """Measure `tracker run` from outside. With no part named, all of them run. Needs Linux."""
    for part in parts or _PARTS:
        with contextlib.ExitStack() as stack:
            if part == "load":
                _load(stack, duration, rate, tracks)
            elif part == "overload":
                _overload(stack, rate, tracks)
            else:
                {"start": _start, "latency": _latency, "rest": _rest, "memory": _memory}[part](stack)
