"""The map under geographic tracks: tiles that the browser fetches from a URL, or an MBTiles file."""

import asyncio
import contextlib
import logging
import sqlite3
import zlib
from html.parser import HTMLParser
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from aiohttp import web

from tracker.config.http import Http
from tracker.errors import ConfigError

log = logging.getLogger(__name__)

_USUAL_MAX_ZOOM = 19  # Where a server stops sooner, the page enlarges the tiles that it does have.
_SIGNATURES = {b"\x89PNG": "image/png", b"\xff\xd8\xff": "image/jpeg", b"RIFF": "image/webp"}


class Layer(NamedTuple):
    """What the page needs to draw one set of tiles."""

    url: str
    attribution: str
    min_zoom: int = 0
    max_zoom: int = _USUAL_MAX_ZOOM
    link: str | None = None
    """Where the attribution leads."""


OPEN_STREET_MAP = Layer(
    "https://tile.openstreetmap.org/{z}/{x}/{y}.png",
    "© OpenStreetMap contributors",
    link="https://www.openstreetmap.org/copyright",
)


class BaseMap:
    """`layers` has the config's own tiles, if any, and those that the page's button turns on."""

    def __init__(self, settings: Http) -> None:
        self.layers = {"open": OPEN_STREET_MAP}
        self.image_sources = [_source_of(OPEN_STREET_MAP.url)]
        self._file: _TileFile | None = None
        if not settings.tiles:
            return
        if "://" in settings.tiles:
            url = settings.tiles.replace("{s}", "a").replace("{r}", "")
            host = urlsplit(url).hostname or ""
            is_open = host.endswith(".openstreetmap.org")
            layer = OPEN_STREET_MAP._replace(url=url) if is_open else Layer(url, f"Tiles from {host}")
            self.image_sources.append(_source_of(url))
        else:
            self._file = _TileFile(settings.tiles)
            layer = self._file.layer
        self.layers["own"] = layer._replace(attribution=settings.attribution or layer.attribution)

    def attach(self, app: web.Application) -> None:
        if self._file is not None:
            app.router.add_get("/tiles/{z:[0-9]{1,2}}/{x:[0-9]{1,9}}/{y:[0-9]{1,9}}", self._file.answer)


def _source_of(url: str) -> str:
    """As a content security policy names it. That can spell no IPv6 address, and no `_` in a name."""
    parts = urlsplit(url)
    return f"{parts.scheme}:" if set(parts.netloc) & set("[_") else f"{parts.scheme}://{parts.netloc}"


class _TileFile:
    """An MBTiles file: an SQLite database of pictures, whose rows count from the south."""

    def __init__(self, name: str) -> None:
        self._path = Path(name).expanduser().resolve()
        self._has_warned = False
        place = f"http.tiles: {name}"
        if not self._path.is_file():
            raise ConfigError(f"{place}: no such file; give an MBTiles file, or a URL with {{z}}/{{x}}/{{y}}")
        try:
            sample = self._query("SELECT tile_data FROM tiles LIMIT 1")
            # Asked one at a time, each is a single look in the index.
            zooms = [self._query(f"SELECT {end}(zoom_level) FROM tiles") for end in ("MIN", "MAX")]
        except sqlite3.Error as error:
            raise ConfigError(f"{place}: cannot be read as MBTiles: {error}") from None
        if sample is None:
            raise ConfigError(f"{place}: it holds no tiles")
        if _content_type(sample) is None:
            raise ConfigError(f"{place}: its tiles are not PNG, JPEG or WebP; vector tiles cannot be drawn")
        credit = None
        with contextlib.suppress(sqlite3.Error):
            credit = self._query("SELECT CAST(value AS TEXT) FROM metadata WHERE name = 'attribution'")
        low, high = (zoom if isinstance(zoom, int) else 0 for zoom in zooms)
        # An open page keeps its tiles by their URL, and outlasts a restart with another file.
        stat = self._path.stat()
        version = zlib.crc32(ascii((self._path, stat.st_size, stat.st_mtime_ns)).encode())
        self.layer = Layer(
            f"tiles/{{z}}/{{x}}/{{y}}?v={version}", _without_tags(str(credit or "")), low, high
        )

    async def answer(self, request: web.Request) -> web.Response:
        zoom, column, row = (int(request.match_info[name]) for name in "zxy")
        query = "SELECT tile_data FROM tiles WHERE zoom_level = ? AND tile_column = ? AND tile_row = ?"
        try:
            tile = await asyncio.to_thread(self._query, query, zoom, column, 2 ** min(zoom, 62) - 1 - row)
        except sqlite3.Error as error:
            if not self._has_warned:
                log.warning("The dashboard cannot read its tiles from %s: %s", self._path, error)
            self._has_warned = True
            raise web.HTTPInternalServerError(text=f"The tile file cannot be read: {error}\n") from None
        if tile is None:
            return web.Response(status=204)  # The edge of a map is no error.
        body = tile if isinstance(tile, bytes) else b""
        return web.Response(body=body, content_type=_content_type(tile) or "application/octet-stream")

    def _query(self, query: str, *values: int) -> object:
        """The first cell of the answer. A connection for each lets threads read side by side."""
        with contextlib.closing(sqlite3.connect(f"{self._path.as_uri()}?mode=ro", uri=True)) as database:
            row = database.execute(query, values).fetchone()
        return None if row is None else row[0]


def _content_type(tile: object) -> str | None:
    kinds = (
        kind for start, kind in _SIGNATURES.items() if isinstance(tile, bytes) and tile.startswith(start)
    )
    return next(kinds, None)


def _without_tags(markup: str) -> str:
    """Files commonly give their attribution as HTML links. The page shows only the words."""
    words: list[str] = []

    class Reader(HTMLParser):
        """Keeps the text between the tags."""

        def handle_data(self, data: str) -> None:
            words.append(data)

    reader = Reader()
    reader.feed(markup)
    reader.close()
    return " ".join("".join(words).split())
