"""Tracks and their last fixes as GPX 1.1, for hand-held receivers and phone maps."""

from typing import IO

from tracker.formats.write.maps import Fix, MapFormat, Tracks
from tracker.formats.write.places import utc_text
from tracker.formats.write.shapes import DECIMALS
from tracker.formats.write.xml_text import DECLARATION, element
from tracker.messages import ESTIMATE_VERSION

_HEAD = f"""{DECLARATION}<gpx version="1.1" creator="anytime-tracker"
 xmlns="http://www.topografix.com/GPX/1/1" xmlns:tracker="urn:anytime-tracker:estimate:{ESTIMATE_VERSION}">
"""
_EXTENSIONS = ("time", "speed", "course_deg", "major_m", "minor_m", "angle_deg", "flags")


def _draw(tracks: Tracks, file: IO[bytes]) -> None:
    file.write(_HEAD.encode())
    for name, (*_, last) in tracks.items():
        ellipse = last.ellipse
        note = f"95% ellipse: semi-axes {ellipse.major_m:,.1f} m and {ellipse.minor_m:,.1f} m. {last.flags}"
        file.write(_point("wpt", last, element("name", name) + element("desc", note.strip())))
    for name, fixes in tracks.items():
        file.write(f"<trk>{element('name', name)}<trkseg>\n".encode())
        file.writelines(_point("trkpt", fix) for fix in fixes)
        file.write(b"</trkseg></trk>\n")
    file.write(b"</gpx>\n")


GPX = MapFormat("GPX", _draw)


def _point(tag: str, fix: Fix, details: str = "") -> bytes:
    lon = -180.0 if round(fix.lon, DECIMALS) == 180 else fix.lon  # GPX's longitudes stop short of 180.
    values = fix.properties()
    extensions = "".join(element(f"tracker:{key}", values[key]) for key in _EXTENSIONS)
    inside = f"{element('time', utc_text(fix.time))}{details}<extensions>{extensions}</extensions>"
    return f'<{tag} lat="{fix.lat:.{DECIMALS}f}" lon="{lon:.{DECIMALS}f}">{inside}</{tag}>\n'.encode()
