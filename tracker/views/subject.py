"""What pages draw, worked out by the report's rules and shared among all the pages that watch a track."""

import asyncio
import functools
import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from tracker.config import Config
from tracker.errors import InputError
from tracker.messages import Estimate, encode
from tracker.service.monitoring.health import RunningService
from tracker.views import plan, series
from tracker.views.history import History
from tracker.views.stream import named_event

log = logging.getLogger(__name__)

CLOUD_POINTS = 400  # Enough to show a cloud's shape, and few enough for SVG to draw at each frame.
CLOUD_S = 0.2  # Sampling takes a turn from the track's own work, so it is done at every other frame.
_REST = 30  # Outlines rest this many times as long as they took, which holds them to 3% of a core.

Truth = Callable[[Estimate], Sequence[float] | None]
"""Gives (x, y) or (x, y, vx, vy) in the frame of the estimate's `state`, or None where it is unknown."""

decode_estimate = msgspec.json.Decoder(Estimate).decode
decode_watched = functools.lru_cache(4096)(decode_estimate)  # Holds the default history of two tracks.


class Outline(NamedTuple):
    """What only a track's whole history decides. `rows` holds each time's four panels, encoded."""

    rows: dict[float, bytes]
    marks: dict[str, object]


def outline_of(encoded: list[bytes]) -> Outline:
    estimates = list(map(decode_watched, encoded))
    parts = series.stretches(estimates)
    panels = [
        series.position(parts, "x"),
        series.position(parts, "y"),
        series.speed(parts),
        series.course(parts),
    ]
    columns = [[row for part in panel for row in part] for panel in panels]
    marks: dict[str, object] = {
        "starts": [[part[0].time for part in panel[1:]] for panel in panels],
        "legs": [leg[0].time for leg in series.legs(parts)[1:]],
        "widest": list(map(series.widest_band, columns)),
        "fallbacks": series.fallbacks(parts),
        "sensors": plan.sensors(estimates)[: plan.MAX_SENSORS],
    }
    return Outline({rows[0].time: encode(rows) for rows in zip(*columns, strict=True)}, marks)


@functools.lru_cache(256)  # Each page of a track asks for the same few.
def shape_event(encoded: bytes) -> bytes:
    one = decode_watched(encoded)
    shape = {"time": one.time, "ring": plan.ring(one), "rays": plan.rays(one), "unit": plan.unit_m(one)}
    return named_event("shape", shape)


@dataclass
class Subject:
    """What every page's stream draws on."""

    config: Config
    source: RunningService
    history: History
    truth: Truth | None
    _clouds: dict[str, tuple[float, bytes]] = field(default_factory=dict)
    _outlines: dict[str, asyncio.Task[Outline | None]] = field(default_factory=dict)
    _turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    _rested_at: float = 0.0

    def truth_event(self, estimate: Estimate) -> bytes:
        try:
            state = self.truth(estimate) if self.truth else None
        except InputError as error:
            log.warning("The dashboard cannot show the truth: %s", error)
            self.truth = state = None
        if state is None or not all(map(math.isfinite, state)):
            return b""
        (spot,) = plan.spots(estimate, state[:2])
        return named_event("truth", {"time": estimate.time, "state": list(map(float, state)), "spot": spot})

    async def cloud_event(self, track: str) -> bytes:
        now = time.monotonic()
        self._clouds = {name: kept for name, kept in self._clouds.items() if now - kept[0] < CLOUD_S}
        if track in self._clouds:
            return self._clouds[track][1]
        self._clouds[track] = now, b""
        points = await self.source.cloud(track, CLOUD_POINTS)
        if points is None or (encoded := self.history.newest(track)) is None:
            return b""
        newest = decode_watched(encoded)
        event = named_event("cloud", {"time": newest.time, "points": plan.spots(newest, points.round(4))})
        self._clouds[track] = now, event
        return event

    def outline(self, track: str) -> asyncio.Task[Outline | None]:
        """Gives the outline of the track as it is at some time after this call, if it is still known."""
        if track not in self._outlines:
            self._outlines[track] = asyncio.create_task(self._outline(track))
        return self._outlines[track]

    async def _outline(self, track: str) -> Outline | None:
        async with self._turn:
            await asyncio.sleep(self._rested_at - time.monotonic())
            del self._outlines[track]
            encoded = self.history.estimates(track)
            return await asyncio.to_thread(self._timed_outline, encoded) if encoded else None

    def _timed_outline(self, encoded: list[bytes]) -> Outline:
        started = time.thread_time()
        outline = outline_of(encoded)
        self._rested_at = time.monotonic() + _REST * (time.thread_time() - started)
        return outline
