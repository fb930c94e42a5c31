"""Tiles whose colours meet at a known place, from a server on loopback or in an MBTiles file."""

import contextlib
import io
import sqlite3
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
from PIL import Image
from pyproj import Transformer

# By whether a pixel lies south, and whether it lies east, of the place.
QUARTERS = np.array([[(255, 0, 255), (0, 255, 0)], [(0, 255, 255), (255, 255, 0)]], dtype=np.uint8)
_MERCATOR = Transformer.from_crs("EPSG:4326", "EPSG:3857", always_xy=True)
_EQUATOR_M = 2 * _MERCATOR.transform(180, 0)[0]


def world_pixel(lon, lat, zoom):
    """From the world's north-west corner. PROJ works it out, so it owes nothing to the page's own sums."""
    east, north = _MERCATOR.transform(lon, lat)
    return np.array([0.5 + east / _EQUATOR_M, 0.5 - north / _EQUATOR_M]) * 256 * 2**zoom


def on_pixel_corner(lon, lat):
    """The nearest place where a tile's colours can meet exactly, at zoom 15 and beyond."""
    pixel_m = _EQUATOR_M / (256 * 2**15)
    corner = (round(metres / pixel_m) * pixel_m for metres in _MERCATOR.transform(lon, lat))
    return _MERCATOR.transform(*corner, direction="INVERSE")


def tile(place, zoom, column, row):
    (x, y), world, centres = world_pixel(*place, zoom), 256 * 2**zoom, np.arange(256) + 0.5
    is_east, is_south = (256 * column + centres - x) % world < world / 2, 256 * row + centres > y
    file = io.BytesIO()
    Image.fromarray(QUARTERS[is_south[:, None] * 1, is_east[None, :] * 1]).save(file, "PNG")
    return file.getvalue()


def write_mbtiles(path, place, zooms, attribution='<a href="https://maps.example">© Test &amp; Co</a>'):
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        database.execute("CREATE TABLE metadata (name, value)")
        database.execute("INSERT INTO metadata VALUES ('attribution', ?)", (attribution,))
        database.execute("CREATE TABLE tiles (zoom_level, tile_column, tile_row, tile_data)")
        for zoom in zooms:
            for column, row in (
                (world_pixel(*place, zoom) // 256 - 2 + list(np.ndindex(5, 5))).astype(int).tolist()
            ):
                values = (zoom, column % 2**zoom, 2**zoom - 1 - row, tile(place, zoom, column, row))
                database.execute("INSERT INTO tiles VALUES (?, ?, ?, ?)", values)
    return str(path)


def change(file, statement):
    with contextlib.closing(sqlite3.connect(file)) as database, database:
        database.execute(statement)


@contextlib.contextmanager
def tile_server(place, max_zoom=19, status=404, cors=False):
    """Gives its URL template, and the list of the (zoom, column, row) that it is asked for.

    A tile that it lacks gets `status` and no picture. With `cors`, any page may read its answers.
    """
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            zoom, column, row = map(int, self.path.removesuffix(".png").split("/")[1:])
            asked.append((zoom, column, row))
            exists = zoom <= max_zoom and min(column, row) >= 0 and max(column, row) < 2**zoom
            with contextlib.suppress(ConnectionError):
                self.send_response(200 if exists else status)
                if cors:
                    self.send_header("Access-Control-Allow-Origin", "*")
                self.end_headers()
                self.wfile.write(tile(place, zoom, column, row) if exists else b"")

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/{{z}}/{{x}}/{{y}}.png", asked
        finally:
            server.shutdown()
