"""A stand-in for a KrakenSDR's web server, with pages spelled as krakenrf/krakensdr_doa writes them."""

import math
import threading
from collections import deque
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from geographiclib.geodesic import Geodesic

START_MS = 1_750_000_000_000
FOX = (45.0108, -29.9924)


def drive(count, hertz=145_500_000, station="CAR"):
    """A car that goes east at 40 m/s past the transmitter, with one record a second."""
    for second in range(count):
        lon = -30 + second * 0.0005
        true_deg = Geodesic.WGS84.Inverse(45, lon, *FOX)["azi1"]
        record = {"ms": START_MS + 1000 * second, "hertz": hertz, "station": station, "lat": 45.0, "lon": lon}
        yield record | {"heading": 90.0, "raw": round(90 - true_deg) % 360, "confidence": 5.0, "power": -40.0}


def log_line(record, is_raw=True):
    gaps = (math.remainder(angle - record["raw"], 360) for angle in range(360))
    spectrum = ", ".join(f"{10 * math.exp(-(gap**2) / 400):.2f}" for gap in gaps)
    head = "{ms}, {angle}, {confidence}, {power}, {hertz}, UCA, 436, {station}, {lat}, {lon}"
    head += ", {heading}" * 2
    head = head.format(**record, angle=record["raw"] if is_raw else 360 - record["raw"])
    return f"{head}, GPS, R, R, R, R, {spectrum} \n"


def xml(record):
    scaled = {
        "mhz": record["hertz"] / 1e6,
        "pwr": record["power"] + 100,
        "conf": int(record["confidence"] * 100),
    }
    return (
        "<DATA><STATION_ID>{station}</STATION_ID><TIME>{ms}</TIME><GPS_TIME>0</GPS_TIME><FREQUENCY>{mhz}"
        "</FREQUENCY><LOCATION><LATITUDE>{lat}</LATITUDE><LONGITUDE>{lon}</LONGITUDE><HEADING>{heading}"
        "</HEADING><SPEED>0.0</SPEED></LOCATION><DOA>{raw}</DOA><PWR>{pwr}</PWR><CONF>{conf}</CONF></DATA>"
    ).format(**record, **scaled)


class KrakenServer:
    """Answers each request with the next of `pages`, and repeats the last.

    A page is text, an HTTP status, or text with the length that the server wrongly states for it.
    """

    def __init__(self, pages=("",), port=0):
        self.pages, self.repeats, self.port = deque(pages), 0, port

    def __enter__(self):
        owner = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                page = owner._next() if self.path == "/DOA_value.html" else 404
                text, length = page if isinstance(page, tuple) else ("" if isinstance(page, int) else page, 0)
                self.send_response(page if isinstance(page, int) else 200)
                self.send_header("Content-Length", str(length or len(text.encode())))
                self.send_header("Location", "/moved")
                self.end_headers()
                self.wfile.write(text.encode())

            def log_message(self, *_):
                pass

        # With one thread, a stop would wait for a client that the stopping test has itself paused.
        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        self._server.handle_error = lambda *_: None  # A client may hang up on a page that is too large.
        self.port = self._server.server_port
        self.url = f"kraken://127.0.0.1:{self.port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def show(self, *pages):
        self.pages.extend(pages)
        self.repeats = 0

    @property
    def is_read(self):
        """The client has dealt with the last page, since it has asked again."""
        return len(self.pages) == 1 and self.repeats > 2

    def _next(self):
        if len(self.pages) > 1:
            self.repeats = 0
            return self.pages.popleft()
        self.repeats += 1
        return self.pages[0]
