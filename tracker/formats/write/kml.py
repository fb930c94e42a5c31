"""Tracks, their last fixes and their 95% ellipses as KML 2.2, for Google Earth and GIS."""

from collections.abc import Iterator, Sequence
from typing import IO

from tracker.formats.write.maps import Fix, MapFormat, Tracks, is_located, path_points, thinned
from tracker.formats.write.places import utc_text
from tracker.formats.write.shapes import DECIMALS, lines, rings
from tracker.formats.write.xml_text import DECLARATION, element
from tracker.messages import ESTIMATE_VERSION

# Colours are alpha, blue, green, red. Hundreds of ellipses overlap, so only the last is filled.
_HEAD = f"""{DECLARATION}<kml xmlns="http://www.opengis.net/kml/2.2"><Document>
<Style id="track"><LineStyle><color>ff007fff</color><width>3</width></LineStyle></Style>
<Style id="ellipse"><LineStyle><color>66ffffff</color></LineStyle>
<PolyStyle><fill>0</fill></PolyStyle></Style>
<Style id="last"><LineStyle><color>ff007fff</color></LineStyle>
<PolyStyle><color>40007fff</color></PolyStyle></Style>
<ExtendedData><Data name="v"><value>{ESTIMATE_VERSION}</value></Data></ExtendedData>
"""


def _draw(tracks: Tracks, file: IO[bytes]) -> None:
    file.write(_HEAD.encode())
    for name, fixes in tracks.items():
        folder = _located_folder if is_located(fixes) else _folder
        file.writelines(f"{line}\n".encode() for line in folder(name, fixes))
    file.write(b"</Document></kml>\n")


KML = MapFormat("KML", _draw)


def _folder(name: str, fixes: list[Fix]) -> Iterator[str]:
    points, last, mode = path_points(fixes), fixes[-1], _altitude_mode(fixes)
    yield f"<Folder>{element('name', name)}"
    yield _placemark(
        name, "<styleUrl>#last</styleUrl>" + _data(last), [f"<Point>{mode}{_path(points[-1:])}</Point>"]
    )
    if points[1:]:
        parts = [
            f"<LineString><tessellate>1</tessellate>{mode}{_path(part)}</LineString>"
            for part in lines(points)
        ]
        yield _placemark("path", "<styleUrl>#track</styleUrl>", parts)
    yield "<Folder><name>95% ellipses</name>"
    for fix in thinned(fixes):
        utc = utc_text(fix.time)
        stamp = f"<TimeStamp><when>{utc}</when></TimeStamp>" if utc else ""
        style = f"<styleUrl>#{'last' if fix is last else 'ellipse'}</styleUrl>"
        yield _placemark(utc or f"{fix.time} s", stamp + style + _data(fix), _outline(fix))
    yield "</Folder></Folder>"


def _located_folder(name: str, fixes: list[Fix]) -> Iterator[str]:
    """A placemark for each fix, with its ellipse. Its name holds the group's text."""
    yield f"<Folder>{element('name', name)}"
    for fix in fixes:
        stamp = f"<TimeStamp><when>{utc}</when></TimeStamp>" if (utc := utc_text(fix.time)) else ""
        parts = [f"<Point>{_path([(fix.lon, fix.lat)])}</Point>", *_outline(fix)]
        yield _placemark(fix.label, f"{stamp}<styleUrl>#ellipse</styleUrl>{_data(fix)}", parts)
    yield "</Folder>"


def _altitude_mode(fixes: list[Fix]) -> str:
    """Heights above sensors that were given none would lie underground if they counted from the sea."""
    if not (raised := [fix for fix in fixes if fix.height]):
        return ""
    return element(
        "altitudeMode", "absolute" if any(fix.sensor_has_z for fix in raised) else "relativeToGround"
    )


def _outline(fix: Fix) -> list[str]:
    return [
        f"<Polygon><outerBoundaryIs><LinearRing>{_path(ring)}</LinearRing></outerBoundaryIs></Polygon>"
        for ring in rings((fix.lon, fix.lat), fix.ellipse)
    ]


def _placemark(name: str, details: str, parts: list[str]) -> str:
    shape = parts[0] if len(parts) == 1 else f"<MultiGeometry>{''.join(parts)}</MultiGeometry>"
    return f"<Placemark>{element('name', name)}{details}{shape}</Placemark>"


def _data(fix: Fix) -> str:
    # A viewer shows these as HTML, so the track's name, which is the user's text, is not among them.
    values = ((key, value) for key, value in fix.properties().items() if key != "track" and value is not None)
    listed = "".join(f'<Data name="{key}">{element("value", value)}</Data>' for key, value in values)
    return f"<ExtendedData>{listed}</ExtendedData>"


def _path(points: Sequence[tuple[float, ...]]) -> str:
    spelled = (
        ",".join([f"{lon:.{DECIMALS}f}", f"{lat:.{DECIMALS}f}", *(f"{z:.3f}" for z in rest)])
        for lon, lat, *rest in points
    )
    return element("coordinates", " ".join(spelled))
