"""Tracks and their last fixes as GPX 1.1, for hand-held receivers and phone maps."""

from typing import IO

from tracker.formats.write.maps import Fix, MapFormat, Tracks, is_located
from tracker.formats.write.places import utc_text
from tracker.formats.write.shapes import DECIMALS
from tracker.formats.write.xml_text import DECLARATION, element
from tracker.messages import ESTIMATE_VERSION

_HEAD = f"""{DECLARATION}<gpx version="1.1" creator="anytime-tracker"
 xmlns="http://www.topografix.com/GPX/1/1" xmlns:tracker="urn:anytime-tracker:estimate:{ESTIMATE_VERSION}">
"""
_EXTENSIONS = (
    "time",
    "speed",
    "course_deg",
    "major_m",
    "minor_m",
    "angle_deg",
    "flags",
    "mode_lat",
    "mode_lon",
    "z_low",
    "z_high",
    "vz",
)


def _draw(tracks: Tracks, file: IO[bytes]) -> None:
    file.write(_HEAD.encode())
    for fixes in tracks.values():
        file.writelines(map(_waypoint, fixes if is_located(fixes) else fixes[-1:]))
    for name, fixes in tracks.items():
        if is_located(fixes):
            continue
        file.write(f"<trk>{element('name', name)}<trkseg>\n".encode())
        file.writelines(_point("trkpt", fix) for fix in fixes)
        file.write(b"</trkseg></trk>\n")
    file.write(b"</gpx>\n")


GPX = MapFormat("GPX", _draw)


def _waypoint(fix: Fix) -> bytes:
    note = (
        f"95% ellipse: semi-axes {fix.ellipse.major_m:,.1f} m and {fix.ellipse.minor_m:,.1f} m. {fix.flags}"
    )
    return _point("wpt", fix, element("name", fix.label) + element("desc", note.strip()))


def _point(tag: str, fix: Fix, details: str = "") -> bytes:
    lon = -180.0 if round(fix.lon, DECIMALS) == 180 else fix.lon  # GPX's longitudes stop short of 180.
    values = fix.properties()
    extensions = "".join(element(f"tracker:{key}", values[key]) for key in _EXTENSIONS if key in values)
    height = element("ele", f"{fix.height.z:.3f}") if fix.height else ""
    inside = f"{height}{element('time', utc_text(fix.time))}{details}<extensions>{extensions}</extensions>"
    return f'<{tag} lat="{fix.lat:.{DECIMALS}f}" lon="{lon:.{DECIMALS}f}">{inside}</{tag}>\n'.encode()
