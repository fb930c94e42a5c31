"""The dashboard's routes: the page, its event streams, its past, its tiles and the CSV download."""

import asyncio
import contextlib
import math
import re
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from weakref import WeakValueDictionary

from aiohttp import web

from tracker.config import Config
from tracker.errors import RunError, set_option
from tracker.formats.write.spreadsheet import COLUMNS, csv_line, csv_row
from tracker.messages import Estimate
from tracker.service.monitoring.health import RunningService
from tracker.views.base_map import BaseMap
from tracker.views.guard import Guard
from tracker.views.history import History, decode_estimate
from tracker.views.page_stream import PageStream
from tracker.views.past import past_events
from tracker.views.stream import Feed, Stream
from tracker.views.subject import Playback, Subject
from tracker.views.truth import Truth

# Windows takes these from its registry, where `.js` is often plain text, and a browser then refuses it.
_CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


def dashboard(
    config: Config, address: str | None, truth: Truth | None = None, playback: Playback | None = None
) -> Callable[[web.Application, RunningService], None]:
    """The `extend_app` of a daemon that serves HTTP at `address`, which is HOST:PORT.

    A replay gives its `playback`, and the page can then go back through all of the recording.
    """
    base_map = BaseMap(config.http)
    guard = None if address is None else Guard(config.http, address, base_map.image_sources)

    def extend(app: web.Application, source: RunningService) -> None:
        assert guard is not None, "a daemon without an HTTP address has no app to extend"
        guard.attach(app)
        base_map.attach(app)
        history = History(config.http.history, config.http.tracks, keeps_all=playback is not None)
        _Routes(Subject(config, source, history, truth, playback, base_map.layers)).attach(app)

    return extend


class _Routes:
    """The handlers, and the streams that they have opened."""

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._streams: set[Stream] = set()
        # By track, and under None for every track. A feed lasts as long as a stream holds it.
        self._feeds: WeakValueDictionary[str | None, Feed] = WeakValueDictionary()
        self._files = {path.name: path for path in (Path(__file__).parent / "static").iterdir()}
        self._files["plotly.min.js"] = _plotly_script()

    def attach(self, app: web.Application) -> None:
        app.router.add_get("/", self._file)
        app.router.add_get("/static/{name}", self._file)
        app.router.add_get("/events", self._events, allow_head=False)
        app.router.add_get("/past", self._past)
        app.router.add_get("/history.csv", self._download)
        app.on_shutdown.append(self._close_streams)
        self._subject.source.subscribe(self._show)

    def _show(self, estimate: Estimate, encoded: bytes) -> None:
        self._subject.add(estimate, encoded)
        if self._streams:
            for feed in (self._feeds.get(estimate.track), self._feeds.get(None)):
                if feed is not None:
                    feed.add(encoded)

    async def _close_streams(self, app: web.Application) -> None:
        self._subject.posteriors.close()
        for stream in self._streams:
            stream.close()

    async def _file(self, request: web.Request) -> web.StreamResponse:
        path = self._files.get(request.match_info.get("name", "index.html"))
        if path is None or path.suffix not in _CONTENT_TYPES:
            raise web.HTTPNotFound
        return web.FileResponse(
            path, headers={"Content-Type": f"{_CONTENT_TYPES[path.suffix]}; charset=utf-8"}
        )

    async def _events(self, request: web.Request) -> web.StreamResponse:
        limit = self._subject.config.http.streams
        if len(self._streams) >= limit:
            raise web.HTTPServiceUnavailable(
                text=f"{limit} streams are open; allow more with {set_option('http.streams', 2 * limit)}\n"
            )
        track = request.query.get("track")
        is_page = "page" in request.query
        # A page that has not chosen its track yet wants only the list of them.
        feed = Feed() if is_page and track is None else self._feeds.setdefault(track, Feed())
        stream = PageStream(feed, track, self._subject) if is_page else Stream(feed)
        self._streams.add(stream)
        playback = self._subject.playback if is_page else None
        try:
            with playback.watched() if playback else contextlib.nullcontext():
                return await stream.serve(request)
        finally:
            self._streams.discard(stream)

    async def _past(self, request: web.Request) -> web.Response:
        try:
            time, slack_s = float(request.query.get("time", "")), float(request.query.get("slack", 0))
        except ValueError:
            time = slack_s = math.nan
        if not math.isfinite(time + slack_s):
            raise web.HTTPBadRequest(text="time and slack must be numbers of seconds.\n")
        events = past_events(self._subject, request.query.get("track"), time, slack_s)
        return web.Response(body=events, content_type="text/plain", charset="utf-8")

    async def _download(self, request: web.Request) -> web.Response:
        history, track = self._subject.history, request.query.get("track")
        estimates = [
            one for name in (history.names() if track is None else [track]) for one in history.estimates(name)
        ]
        if track is not None and not estimates:
            raise web.HTTPNotFound(text=f"There is no track named {track!r}.\n")
        name = re.sub(r"[^A-Za-z0-9_-]+", "_", "tracks" if track is None else f"track-{track}")[:80]
        return web.Response(
            body=await asyncio.to_thread(_csv, estimates),
            content_type="text/csv",
            charset="utf-8",
            headers={"Content-Disposition": f'attachment; filename="{name}.csv"'},
        )


def _csv(estimates: list[bytes]) -> bytes:
    return csv_line(COLUMNS) + b"".join(csv_line(csv_row(decode_estimate(one))) for one in estimates)


def _plotly_script() -> Path:
    """Found without importing Plotly, which is slow to load."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise RunError("the dashboard needs the plotly package; install it with: pip install plotly")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"
