"""Cursor-on-Target events, which put a target on a TAK map."""

import math
from urllib.parse import quote
from xml.etree.ElementTree import Element, SubElement, tostring

from tracker.formats.write.places import lat_lon, utc_text
from tracker.messages import Estimate

_UNKNOWN = "9999999"
_SIGMAS_IN_ELLIPSE = math.sqrt(-2 * math.log(0.05))  # `ce` is one sigma, and the ellipse holds 95%.
_UNIX_EPOCH = "1970-01-01T00:00:00.000Z"


def encode_cot(estimate: Estimate, stale_s: float = 120.0, now: float | None = None) -> bytes:
    """One XML event on one line. Raises `InputError` for a track on a plane.

    A map drops stale events, so a live sender passes `now` (Unix seconds): the event then stays for
    `stale_s` from now, even if the bearings are old or count from another origin. An ended target's
    event is stale at once.
    """
    lat, lon = lat_lon(estimate, "Cursor-on-Target")
    sent = estimate.time if now is None else now
    start = estimate.time if sent - stale_s <= estimate.time <= sent else sent
    times = {"time": sent, "start": start, "stale": sent if estimate.status == "ended" else sent + stale_s}
    event = Element(
        "event",
        {"version": "2.0", "uid": f"anytime-tracker.{quote(estimate.track, safe='')}", "type": "a-u-G"}
        | {name: utc_text(time) or _UNIX_EPOCH for name, time in times.items()},
        how="m-f",
    )
    error = f"{estimate.ellipse.major_m / _SIGMAS_IN_ELLIPSE:.2f}"
    hae = _UNKNOWN if estimate.state.z is None else f"{estimate.state.z:.2f}"
    le = _UNKNOWN if estimate.cov_xyz is None else f"{math.sqrt(estimate.cov_xyz[2][2]):.2f}"
    SubElement(event, "point", lat=f"{lat:.7f}", lon=f"{lon:.7f}", hae=hae, ce=error, le=le)
    detail = SubElement(event, "detail")
    callsign = "".join(letter if letter.isprintable() else "_" for letter in estimate.track)
    SubElement(detail, "contact", callsign=callsign)
    SubElement(
        detail, "track", course=f"{round(estimate.course_deg, 1) % 360:.1f}", speed=f"{estimate.speed:.2f}"
    )
    return b'<?xml version="1.0" encoding="UTF-8"?>' + tostring(event, "unicode").encode() + b"\n"
