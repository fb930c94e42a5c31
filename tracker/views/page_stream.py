"""The stream behind the page: one track's history and estimates, with named events for the rest."""

import asyncio
import math
import time

from msgspec import Raw

from tracker.views.history import decode_watched
from tracker.views.stream import Feed, Stream, estimate_events, named_event
from tracker.views.subject import SHAPES, Outline, Subject

STATUS_S = 0.9  # Just under a second, so that a count of seconds on the page skips none.
# More than FLOOD estimates in one tick are more than a page can draw.
FLOOD, FLOOD_SAMPLE, FLOOD_S = 50, 5, 2.0
_DECODED_AT_ONCE = 100  # A few milliseconds' work, after which waiting bearings get their turn.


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
        self._scene: int | None = None
        self._is_whole = False
        self._rows: dict[float, bytes | None] = {}  # The page's times, each with the rows last sent for it.
        self._outlining: asyncio.Task[Outline | None] | None = None
        self._is_outlined = True

    async def next_events(self) -> bytes:
        subject, history = self._subject, self._subject.history
        count = self.catch_up()
        estimates = self.feed.last(count)
        if count > FLOOD:
            estimates = estimates[:: -(len(estimates) // FLOOD_SAMPLE)][::-1]
            self._flood_ends = time.monotonic() + FLOOD_S
        events = []
        if not self._started or time.monotonic() > self._flood_ends or self._is_whole != subject.has_ended:
            self._started, self._flood_ends, self._rows = True, math.inf, {}
            self._is_whole, self._cloud = subject.has_ended, b""
            self._outlining = None  # It may be of a shorter history than the one that is sent now.
            estimates = subject.charted(self._track)
            events.append(subject.start_event())
        self._scene, targets = subject.scene.events_since(self._scene)
        events += [
            targets,
            *map(subject.shape_event, estimates[-SHAPES:]),  # First, so that the newest never lacks one.
            estimate_events(estimates),
            await self._follow(estimates),
            self._new_cloud(),
            self._outline(),
        ]
        if time.monotonic() - self._status_at >= STATUS_S:
            self._status_at = time.monotonic()
            events.append(self._status())
            if self._revision != history.revision:
                self._revision = history.revision
                events.append(named_event("tracks", history.names()))
        return b"".join(filter(None, events))

    async def _follow(self, estimates: list[bytes]) -> bytes:
        """Note the times that the page is given, and return the truth at each."""
        events = []
        for count, estimate in enumerate(map(decode_watched, estimates), 1):
            if estimate.time < next(iter(self._rows), -math.inf):
                self._started = False  # The track has started again before all that the page holds.
            self._rows[estimate.time], self._is_outlined = None, False
            events.append(self._subject.truth_event(estimate))
            if count % _DECODED_AT_ONCE == 0:
                await asyncio.sleep(0)
        return b"".join(events)

    def _outline(self) -> bytes:
        """The outline if one is ready, with only the rows that changed. Asks for the next if it is due."""
        event = b""
        if self._outlining and self._outlining.done():
            if outline := self._outlining.result():
                held, first = self._rows, next(iter(outline.rows))
                news = {time: rows for time, rows in outline.rows.items() if held.get(time, rows) != rows}
                self._rows = {time: rows for time, rows in held.items() if time >= first} | news
                event = named_event("outline", outline.marks | {"rows": list(map(Raw, news.values()))})
            self._outlining = None
        if not (self._outlining or self._is_outlined or self._track is None):
            self._outlining, self._is_outlined = self._subject.outline(self._track), True
        return event

    def _new_cloud(self) -> bytes:
        if self._track is None:
            return b""
        self._subject.posteriors.want(self._track)
        sent, self._cloud = self._cloud, self._subject.posteriors.newest(self._track)
        return b"" if self._cloud == sent else self._cloud

    def _status(self) -> bytes:
        subject = self._subject
        # An unlabelled target's sensors are those of its source, which outlasts it.
        record = subject.history.find(self._track)
        newest = decode_watched(record.entries[-1][1]) if record else None
        due_s = subject.playback.silent_until - time.monotonic() if subject.playback else 0
        status = {
            "age_s": subject.history.age_s(self._track),
            "stale_s": subject.config.http.stale_s,
            "span": subject.history.span(self._track),
            "health": subject.source.health((newest.source if newest else None) or self._track),
            "due_s": due_s if due_s > 0 else None,
            "truth_fault": subject.truth_fault(newest) if newest else None,
        }
        return named_event("status", status)
