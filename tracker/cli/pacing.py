"""Plays a stream at the pace of its own times."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import click

from tracker.messages import Bearing

log = logging.getLogger(__name__)

LONG_WAIT_S = 5.0  # After this long without a word, a paced stream seems to have stopped.
_ALWAYS_ANNOUNCED_S = 60.0  # A shorter wait is logged only if it is twice as long as the last that was.
_MQTT_RATE = 200
_MQTT_BURST = 1000
_UDP_BURST = 100  # Under half of what Linux's usual buffer holds.


class AboveZero(click.ParamType):
    """click's own range lets NaN through."""

    name = "number"

    def __init__(self, most: float = math.inf) -> None:
        self._most = most

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = click.FLOAT.convert(value, param, ctx)
        if not 0 < number <= self._most:
            self.fail(f"{value} must be above 0" + f" and at most {self._most:g}" * (self._most < math.inf))
        return number


max_wait_option = click.option(
    "--max-wait",
    type=AboveZero(),
    default=math.inf,
    metavar="S",
    help="When paced, cut silences to S seconds.",
)


class Pace:
    """Counts from the first bearing, so a late wake-up is made good and never adds up."""

    def __init__(self, speed: float, max_wait_s: float | None = None) -> None:
        """`max_wait_s` is the command's `--max-wait`, if it has that option."""
        self.speed = speed
        self._max_wait_s = max_wait_s or math.inf
        self._advice = "raise --speed" if max_wait_s is None else "raise --speed, or add --max-wait 1"
        self._announce_above_s = LONG_WAIT_S
        self._previous: float | None = None
        self._due = 0.0

    def wait_s(self, stream_time: float, now: float) -> float:
        """How long after `now`, by any steady clock, the next bearing is due."""
        if self._previous is None:
            self._due = now
        else:
            self._due += min((stream_time - self._previous) / self.speed, self._max_wait_s)
        self._previous = stream_time
        wait_s = max(self._due - now, 0.0)
        if wait_s > self._announce_above_s:
            log.info("The next bearing is due in %s s. To hurry it, %s.", f"{wait_s:,.0f}", self._advice)
            self._announce_above_s = min(2 * wait_s, _ALWAYS_ANNOUNCED_S)
        return wait_s


def paced(
    bearings: Iterable[Bearing], pace: Pace, idle: Callable[[], None] = lambda: None
) -> Iterator[Bearing]:
    """Sleeps until each bearing is due, after calling `idle`."""
    for bearing in bearings:
        if wait_s := pace.wait_s(bearing.time, time.monotonic()):
            idle()
            # A longer sleep overflows the system's timer.
            time.sleep(min(wait_s, 1e9))
        yield bearing


def within_broker_rate(
    bearings: Iterable[Bearing], url: str | None, rate: float | None = None
) -> Iterator[Bearing]:
    """At most `rate` a second, by default only for MQTT and UDP.

    An MQTT broker acknowledges whatever it is given, and silently drops what overflows its queue for a
    slower subscriber (1,000 messages in mosquitto). So does the system with datagrams. Other transports
    make the sender wait.
    """
    is_udp = (url or "").startswith("udp")
    burst = 1 if rate is not None else _UDP_BURST if is_udp else _MQTT_BURST
    if rate is None and not (is_udp or (url or "").lower().startswith("mqtt")):
        yield from bearings
        return
    gap_s, due, announced = 1 / (rate or _MQTT_RATE), -math.inf, rate is not None
    for bearing in bearings:
        now = time.monotonic()
        due = max(due + gap_s, now - burst * gap_s)
        if due > now:
            if not announced:
                log.info("Slowing to %d bearings a second, so that none is dropped on the way", _MQTT_RATE)
                announced = True
            time.sleep(min(due - now, 1e9))
        yield bearing
