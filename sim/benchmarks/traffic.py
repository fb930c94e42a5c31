"""Bearings for a daemon, from a sender that is cheap enough to share the daemon's cores.

It wakes once a millisecond, sends what is due, and keeps what has come. Estimates are parsed afterwards.
"""

import bisect
import contextlib
import itertools
import math
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec
import numpy as np
import zmq

from sim.benchmarks.installation import Installation
from sim.scenarios import stations
from tracker.errors import RunError
from tracker.messages import encode

TRACKS = 100
_STREAM_RATE = 2000.0  # Bearings in a second of their own time. Other rates play it faster or slower.
_TICK_S = 0.001  # It counts towards each latency, once on the way in and once on the way out.
_JOIN_S = 0.3  # ZeroMQ does not say when a subscription has arrived.
_PAUSE_S = 0.03  # Parsing waits for such a pause, so that it delays no estimate.
_SILENCE_S = 30.0  # A daemon that publishes nothing for so long is not going to.
_NO_WAIT = int(zmq.NOBLOCK)


class Heard(msgspec.Struct, gc=False):
    """The few fields of an estimate that the benchmarks read."""

    track: str
    time: float
    final: bool
    particles: int


read_heard = msgspec.json.Decoder(Heard).decode


class Stream:
    """Poisson arrivals over many tracks, made once and kept. Each bearing has its own time."""

    def __init__(self, tracks: int = TRACKS) -> None:
        scenario = stations(1, tracks=tracks, rate=_STREAM_RATE / tracks, length=None, together=False)
        self._source = scenario.stream()
        self.keys: list[tuple[str, float]] = []
        self.messages: list[bytes] = []

    def extend_to(self, count: int) -> None:
        for bearing, _ in itertools.islice(self._source, max(count - len(self.keys), 0)):
            self.keys.append((bearing.track, bearing.time))
            self.messages.append(encode(bearing))


class Feed:
    """A running daemon with a journal, and its place in a stream. Only tracks of one `prefix` are heard."""

    def __init__(
        self,
        stack: contextlib.ExitStack,
        installation: Installation,
        stream: Stream,
        *options: object,
        prefix: str = "",
    ) -> None:
        journal = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        ports = ("--listen", "tcp://127.0.0.1:0", "--publish", "tcp://127.0.0.1:0")
        self.daemon = stack.enter_context(installation.serve("--journal", journal, *ports, *options))
        context = zmq.Context()
        stack.callback(context.destroy, 0)
        self._push, self._sub = context.socket(zmq.PUSH), context.socket(zmq.SUB)
        self._push.sndhwm = self._sub.rcvhwm = 0
        self._push.connect(self.daemon.event("listening")["url"])
        self._sub.subscribe(prefix)
        self._sub.connect(self.daemon.event("publishing")["url"])
        self._stream, self._prefix, self._sent = stream, prefix, 0
        self._heard: list[tuple[float, list[bytes]]] = []
        self._settled = 0  # The bearings that an earlier `settle` waited for.
        time.sleep(_JOIN_S)

    def play(self, count: int, rate: float) -> np.ndarray:
        """Send the next bearings at a mean rate, which may be infinite. Returns when each was due."""
        first, self._sent = self._sent, self._sent + count
        self._stream.extend_to(self._sent)
        messages = self._stream.messages[first : self._sent]
        times = np.array([moment for _, moment in self._stream.keys[first : self._sent]])
        due = ((times - times[0]) * (_STREAM_RATE / rate) + time.monotonic()).tolist()
        sent = 0
        while sent < count:
            ready = bisect.bisect_right(due, time.monotonic(), sent)
            for message in messages[sent:ready]:
                self._push.send(message)
            sent = ready
            self._listen()
        return np.array(due)

    def settle(self, within_s: float = math.inf) -> float:
        """Wait until each track that is heard has the final of its last bearing. Returns when that came."""
        last, self._settled = dict(self._stream.keys[self._settled : self._sent]), self._sent
        owed = {key for key in last.items() if key[0].startswith(self._prefix)}
        checked, heard_at = 0, time.monotonic()
        deadline = heard_at + within_s
        while owed and time.monotonic() < deadline:
            if self._listen():
                heard_at = self._heard[-1][0]
            if time.monotonic() - heard_at < _PAUSE_S:
                continue
            owed -= {(each.track, each.time) for _, each in _estimates(self._heard[checked:]) if each.final}
            checked = len(self._heard)
            if owed and time.monotonic() - heard_at > _SILENCE_S:
                raise RunError(f"the daemon still owes {len(owed)} finals:\n{self.daemon.log}")
        return heard_at

    def take_estimates(self) -> list[tuple[float, Heard]]:
        """Those since the last call, each with when it came."""
        heard, self._heard = self._heard, []
        return list(_estimates(heard))

    def _listen(self) -> bool:
        time.sleep(_TICK_S)
        frames, receive = [], self._sub.recv
        with contextlib.suppress(zmq.Again):
            while True:
                receive(_NO_WAIT)  # The topic.
                frames.append(receive())
        if frames:
            self._heard.append((time.monotonic(), frames))
        return bool(frames)


def latencies_s(
    keys: Sequence[tuple[str, float]], due: np.ndarray, heard: list[tuple[float, Heard]]
) -> np.ndarray:
    """From when each bearing was due to its first estimate, so a stall cannot hide. Infinite if none came."""
    first = {(estimate.track, estimate.time): at for at, estimate in reversed(heard)}
    return np.array([first.get(key, math.inf) for key in keys]) - due


def mean_particles(estimates: Sequence[Heard]) -> float:
    """Of the finals."""
    return float(np.mean([each.particles for each in estimates if each.final] or [0]))


def _estimates(heard: list[tuple[float, list[bytes]]]) -> Iterator[tuple[float, Heard]]:
    return ((at, read_heard(frame)) for at, frames in heard for frame in frames)
