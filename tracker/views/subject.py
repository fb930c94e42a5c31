"""What pages draw, worked out by the report's rules and shared among all the pages that watch a track."""

import asyncio
import contextlib
import functools
import logging
import math
import time
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from tracker.config import Config
from tracker.errors import InputError
from tracker.messages import Estimate, encode
from tracker.models.grid import Grid, grid_of
from tracker.service.monitoring.health import RunningService
from tracker.views import plan, series
from tracker.views.base_map import Layer
from tracker.views.history import History, decode_watched
from tracker.views.posteriors import Posteriors
from tracker.views.scene import TRAIL, Scene
from tracker.views.stream import named_event
from tracker.views.truth import Truth, nearest

log = logging.getLogger(__name__)

SHAPES = 10  # The page draws the lines of bearing of this many times.
GRACE_S = 10.0  # A page that reloads, or selects another track, is back well within this.
_REST = 30  # The pause after an outline, in multiples of its CPU time: 3% of a core at most.


class Playback:
    """What a replay and its pages know of each other."""

    def __init__(self, speed: float) -> None:
        self.speed = speed
        self.has_ended = False
        self.silent_until = -math.inf
        """On the monotonic clock: when the bearing is due that ends the latest long silence."""
        self._pages = 0
        self._left_at = -math.inf

    @property
    def is_watched(self) -> bool:
        return self._pages > 0 or time.monotonic() - self._left_at < GRACE_S

    @contextlib.contextmanager
    def watched(self) -> Iterator[None]:
        self._pages += 1
        try:
            yield
        finally:
            self._pages, self._left_at = self._pages - 1, time.monotonic()


class Outline(NamedTuple):
    """What only a track's whole history decides. `rows` holds each time's four panels, encoded."""

    rows: dict[float, bytes]
    marks: dict[str, object]


def outline_of(encoded: list[bytes], grid: Grid | None) -> Outline:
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
        "first": estimates[0].time,
        "starts": [[part[0].time for part in panel[1:]] for panel in panels],
        "legs": [leg[0].time for leg in series.legs(parts)[1:]],
        "widest": list(map(series.widest_band, columns)),
        "fallbacks": series.fallbacks(parts),
        "sensors": plan.sensors(estimates, grid)[: plan.MAX_SENSORS],
    }
    return Outline({rows[0].time: encode(rows) for rows in zip(*columns, strict=True)}, marks)


class Subject:
    """What every page's stream draws on."""

    def __init__(
        self,
        config: Config,
        source: RunningService,
        history: History,
        truth: Truth | None,
        playback: Playback | None,
        layers: Mapping[str, Layer],
    ) -> None:
        self.config = config
        self.source = source
        self.history = history
        self.truth = truth
        self.playback = playback
        self.grid = grid_of(config.input)
        self.scene = Scene(history, has_grid=self.grid is not None)
        self.posteriors = Posteriors(source, history, self.grid, keeps_all=playback is not None)
        # Each page of a track asks for the same few.
        self.shape_event = functools.lru_cache(256)(self._shape_event)
        self._layers = layers
        self._outlines: dict[str, asyncio.Task[Outline | None]] = {}
        self._turn = asyncio.Lock()
        self._rested_at = 0.0
        self._has_warned = False

    def add(self, estimate: Estimate, encoded: bytes) -> None:
        if estimate.track not in self.history.records:
            self.truth_fault(estimate)  # So that it is logged with no page open.
        if self.history.add(estimate, encoded):
            self.posteriors.forget(estimate.track, estimate.time)
        if self.playback is not None:
            self.posteriors.want(estimate.track, is_watched=False)

    @property
    def has_ended(self) -> bool:
        return self.playback is not None and self.playback.has_ended

    def charted(self, track: str | None) -> list[bytes]:
        """What a page holds of a track: the latest, or an even sample of all once a recording has ended."""
        estimates, limit = self.history.estimates(track), self.config.http.history
        if self.has_ended and len(estimates) > limit > 2 * SHAPES:
            return estimates[: -SHAPES : math.ceil(len(estimates) / (limit - SHAPES))] + estimates[-SHAPES:]
        return estimates[-limit:]

    def start_event(self) -> bytes:
        settings = {
            "history": self.config.http.history,
            "engine": self.config.filter.engine,
            "crs": self.config.input.crs,
            "has_grid": self.grid is not None,
            "layers": {name: layer._asdict() for name, layer in self._layers.items()},
            "speed": self.playback.speed if self.playback else 1.0,
            "unit_m": self.grid.unit_m if self.grid else 1.0,
            "is_replay": self.playback is not None,
            "ended": self.has_ended,
            "trail": TRAIL,
            "widest_band": series.WIDEST_BAND,
        }
        return named_event("start", settings)

    def _shape_event(self, encoded: bytes) -> bytes:
        one = decode_watched(encoded)
        shape = {"time": one.time, "ring": plan.ring(one, self.grid), "rays": plan.rays(one, self.grid)}
        return named_event("shape", shape)

    def truth_event(self, estimate: Estimate) -> bytes:
        with contextlib.suppress(InputError):  # `truth_fault` reports it.
            if self.truth and (found := nearest(self.truth, estimate)):
                name, state = found[0], list(map(float, found[1]))
                (spot,) = plan.spots(estimate, state[:2], self.grid)
                return named_event(
                    "truth", {"time": estimate.time, "name": name, "state": state, "spot": spot}
                )
        return b""

    def truth_fault(self, estimate: Estimate) -> str | None:
        """Why the truth does not fit this estimate's track. The first such cause is also logged."""
        try:
            if self.truth:
                self.truth(estimate)
        except InputError as error:
            if not self._has_warned:
                log.warning("The dashboard cannot show the truth: %s", error)
            self._has_warned = True
            return str(error)
        return None

    def outline(self, track: str) -> asyncio.Task[Outline | None]:
        """Gives the outline of the track as it is at some time after this call, if it is still known."""
        if track not in self._outlines:
            self._outlines[track] = asyncio.create_task(self._outline(track))
        return self._outlines[track]

    async def _outline(self, track: str) -> Outline | None:
        async with self._turn:
            await asyncio.sleep(self._rested_at - time.monotonic())
            del self._outlines[track]
            encoded = self.charted(track)
            return await asyncio.to_thread(self._timed_outline, encoded) if encoded else None

    def _timed_outline(self, encoded: list[bytes]) -> Outline:
        started = time.thread_time()
        outline = outline_of(encoded, self.grid)
        self._rested_at = time.monotonic() + _REST * (time.thread_time() - started)
        return outline
