"""Simulated sensors that send in real time, through a socket, as real ones would."""

import heapq
import math
import random
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator

from msgspec.structs import replace

from sim.crowd import STEP_S, Crowd
from tracker.formats.read.truth import TruthPoint
from tracker.messages import Bearing, Estimate
from tracker.service.transports.sender import open_sender

SOURCE = "target"  # So that the tracks are named target-1, target-2 and so on.
# The first bearings are played faster, so there are tracks to look at by the time a browser is open.
HURRIED_S = 30.0
HURRY = 8.0
LATE_SHARE = 0.02  # Enough that a revision shows every few seconds.
LATE_S = 0.15  # Often overtaken, and still inside the window.
NEAR_M = 150.0  # Several times a usual error. A track that is farther from every target follows none.
_REMEMBERED_S = 1800.0  # Of the truth: longer than the page's default history.
_POLL_S = 0.001


def demo_world(seed: int) -> Crowd:
    """Lone bearings, about 14 a second, of targets that stay long enough to draw a path."""
    return Crowd(seed, length=None, together=False, rate=0.7, clutter=0.3, life_s=150.0)


class Sensors:
    """Plays a crowd, and remembers where its targets have lately been."""

    def __init__(self, world: Crowd) -> None:
        self._world = world
        self._truths: OrderedDict[int, list[TruthPoint]] = OrderedDict()
        self._stopped = threading.Event()

    def truth(self, estimate: Estimate) -> dict[str, tuple[float, ...]]:
        """By name, x, y, vx and vy of the targets that were near the estimate at its time."""
        points, here = self._truths.get(round(estimate.time / STEP_S), ()), estimate.state.planar[:2]
        states = {point.track: _state(point, estimate.time) for point in points}
        return {name: state for name, state in states.items() if math.dist(state[:2], here) < NEAR_M}

    def play(self, url: str, has_taken: Callable[[int], bool]) -> None:
        """Blocks until `stop`. `has_taken` says whether the daemon has begun on that many bearings.

        A hurried bearing waits for the one before. Otherwise the hurry would be a backlog, and the daemon
        would rightly leave the bank for its fallback.
        """
        with open_sender(url, self._world.config) as sender:
            due, previous = time.monotonic(), 0.0
            for sent, (arrival, bearing) in enumerate(self._arrivals()):
                hurried = arrival < HURRIED_S
                due, previous = due + (arrival - previous) / (HURRY if hurried else 1.0), arrival
                while hurried and not has_taken(sent) and not self._stopped.wait(_POLL_S):
                    due = max(due, time.monotonic())
                if self._stopped.wait(due - time.monotonic()):
                    return
                sender.send(bearing)

    def stop(self) -> None:
        self._stopped.set()

    def _arrivals(self) -> Iterator[tuple[float, Bearing]]:
        """In order of arrival: a few bearings are held up on the way, and overtaken."""
        chance = random.Random(self._world.seed)
        under_way: list[tuple[float, int, Bearing]] = []
        snapshots, steps = self._world.snapshots(), 0
        for index, bearing in enumerate(bearing for bearing, _ in self._world.stream() if bearing):
            while steps <= bearing.time / STEP_S + 1:
                self._truths[steps] = next(snapshots)
                steps += 1
                if len(self._truths) > _REMEMBERED_S / STEP_S:
                    self._truths.popitem(last=False)
            delay_s = LATE_S if chance.random() < LATE_SHARE else 0.0
            heapq.heappush(under_way, (bearing.time + delay_s, index, replace(bearing, track=SOURCE)))
            while under_way and under_way[0][0] <= bearing.time:
                arrival, _, due = heapq.heappop(under_way)
                yield arrival, due


def _state(point: TruthPoint, time: float) -> tuple[float, ...]:
    x, y, vx, vy = (value or 0.0 for value in (point.x, point.y, point.vx, point.vy))
    return x + vx * (time - point.time), y + vy * (time - point.time), vx, vy
