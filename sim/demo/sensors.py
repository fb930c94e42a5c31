"""Simulated sensors that send in real time, through a socket, as real ones would."""

import heapq
import random
import threading
import time
from collections import OrderedDict
from collections.abc import Iterator

from sim.scenarios import Scenario
from tracker.messages import Bearing, Estimate
from tracker.service.transports.sender import open_sender

# The first bearings are played faster, so there is a track to look at by the time a browser is open.
HURRIED_S = 40.0
HURRY = 8.0
LATE_SHARE = 0.02  # Enough that a revision shows every few seconds.
LATE_S = 0.2  # Half a mean gap: often overtaken, and still inside the window.


class Sensors:
    """Plays a scenario, and remembers the truth of its last `memory` bearings."""

    def __init__(self, scenario: Scenario, memory: int) -> None:
        self._scenario = scenario
        self._memory = memory
        self._truths: OrderedDict[tuple[str, float], tuple[float, ...]] = OrderedDict()
        self._stopped = threading.Event()

    def truth(self, estimate: Estimate) -> tuple[float, ...] | None:
        """x, y, vx and vy at the estimate's time."""
        return self._truths.get((estimate.track, estimate.time))

    def play(self, url: str) -> None:
        """Blocks until `stop`."""
        start = time.monotonic()
        with open_sender(url, self._scenario.config) as sender:
            for arrival, bearing in self._arrivals():
                due_s = min(arrival, HURRIED_S) / HURRY + max(arrival - HURRIED_S, 0.0)
                if self._stopped.wait(start + due_s - time.monotonic()):
                    return
                sender.send(bearing)

    def stop(self) -> None:
        self._stopped.set()

    def _arrivals(self) -> Iterator[tuple[float, Bearing]]:
        """In order of arrival: a few bearings are held up on the way, and overtaken."""
        chance = random.Random(self._scenario.plan.seed)
        under_way: list[tuple[float, int, Bearing]] = []
        for index, (bearing, point) in enumerate(self._scenario.stream()):
            state = (point.x, point.y, point.vx, point.vy)
            self._truths[bearing.track, bearing.time] = tuple(value for value in state if value is not None)
            if len(self._truths) > self._memory:
                self._truths.popitem(last=False)
            delay_s = LATE_S if chance.random() < LATE_SHARE else 0.0
            heapq.heappush(under_way, (bearing.time + delay_s, index, bearing))
            while under_way and under_way[0][0] <= bearing.time:
                arrival, _, due = heapq.heappop(under_way)
                yield arrival, due
