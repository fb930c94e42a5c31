"""The stream behind the page: one track's history and estimates, with named events for the rest."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import msgspec

from tracker.config import Config
from tracker.errors import InputError
from tracker.messages import Estimate
from tracker.service.source import Source
from tracker.views.history import History
from tracker.views.stream import Feed, Stream, estimate_events, named_event

log = logging.getLogger(__name__)

CLOUD_POINTS = 400
CLOUD_S = 0.2
STATUS_S = 0.9
# More than FLOOD estimates in one tick are more than a page can draw.
FLOOD, FLOOD_SAMPLE, FLOOD_S = 50, 5, 2.0
_DECODED_AT_ONCE = 100

Truth = Callable[[Estimate], Sequence[float] | None]
"""Gives (x, y) or (x, y, vx, vy) in the frame of the estimate's `state`, or None where it is unknown."""

decode_estimate = msgspec.json.Decoder(Estimate).decode


@dataclass
class Subject:
    """What every page's stream draws on."""

    config: Config
    source: Source
    history: History
    truth: Truth | None
    _clouds: dict[str, tuple[float, bytes]] = field(default_factory=dict)

    def truth_event(self, estimate: Estimate) -> bytes:
        try:
            state = self.truth(estimate) if self.truth else None
        except InputError as error:
            log.warning("The dashboard cannot show the truth: %s", error)
            self.truth = state = None
        if state is None or not all(map(math.isfinite, state)):
            return b""
        return named_event("truth", {"time": estimate.time, "state": list(map(float, state))})

    async def cloud_event(self, track: str) -> bytes:
        """Pages that watch the same track share one sample."""
        now = time.monotonic()
        self._clouds = {name: kept for name, kept in self._clouds.items() if now - kept[0] < CLOUD_S}
        if track in self._clouds:
            return self._clouds[track][1]
        self._clouds[track] = now, b""
        points = await self.source.cloud(track, CLOUD_POINTS)
        if points is None:
            return b""
        event = named_event(
            "cloud", {"time": self.history.newest_time(track), "points": points.round(4).tolist()}
        )
        self._clouds[track] = now, event
        return event


class PageStream(Stream):
    """Sends `start` and the history first. A flood is thinned, and the history sent again once it ends."""

    def __init__(self, feed: Feed, track: str | None, subject: Subject) -> None:
        super().__init__(feed)
        self._track = track
        self._subject = subject
        self._started = False
        self._flood_ends = math.inf
        self._revision = -1
        self._status_at = -math.inf
        self._cloud = b""
        self._cloud_until = 0.0

    async def next_events(self) -> bytes:
        config, history = self._subject.config, self._subject.history
        count = self.catch_up()
        estimates = self.feed.last(count)
        if count > FLOOD:
            estimates = estimates[:: -(len(estimates) // FLOOD_SAMPLE)][::-1]
            self._flood_ends = time.monotonic() + FLOOD_S
        events = []
        if not self._started or time.monotonic() > self._flood_ends:
            self._started, self._flood_ends = True, math.inf
            estimates = history.estimates(self._track)
            events.append(
                named_event("start", {"history": config.http.history, "engine": config.filter.engine})
            )
        events += [
            estimate_events(estimates),
            await self._truths(estimates),
            await self._new_cloud(estimates),
        ]
        if time.monotonic() - self._status_at >= STATUS_S:
            self._status_at = time.monotonic()
            events.append(self._status())
            if self._revision != history.revision:
                self._revision = history.revision
                events.append(named_event("tracks", history.names()))
        return b"".join(filter(None, events))

    async def _truths(self, estimates: list[bytes]) -> bytes:
        if self._subject.truth is None:
            return b""
        events = []
        for count, estimate in enumerate(map(decode_estimate, estimates), 1):
            events.append(self._subject.truth_event(estimate))
            if count % _DECODED_AT_ONCE == 0:
                await asyncio.sleep(0)
        return b"".join(events)

    async def _new_cloud(self, estimates: list[bytes]) -> bytes:
        now = time.monotonic()
        if estimates:
            # A shared sample may predate these estimates, so look again once it has expired.
            self._cloud_until = now + STATUS_S
        if self._track is None or now > self._cloud_until:
            return b""
        cloud = await self._subject.cloud_event(self._track)
        sent, self._cloud = self._cloud, cloud
        return b"" if cloud == sent else cloud

    def _status(self) -> bytes:
        subject = self._subject
        status = {
            "age_s": subject.history.age_s(self._track),
            "stale_s": subject.config.http.stale_s,
            "health": subject.source.health(self._track),
        }
        return named_event("status", status)
