"""Tracks and their 95% ellipses as GeoJSON (RFC 7946)."""

from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from tracker.formats.write.maps import Fix, MapFormat, Tracks, is_located, path_points, thinned
from tracker.formats.write.shapes import DECIMALS, lines, rings
from tracker.messages import ESTIMATE_VERSION, encode


def _draw(tracks: Tracks, file: IO[bytes]) -> None:
    file.write(b'{"type":"FeatureCollection","v":%d,"features":[' % ESTIMATE_VERSION)
    for index, feature in enumerate(_features(tracks)):
        file.write((b",\n" if index else b"\n") + encode(feature))
    file.write(b"\n]}\n")


GEOJSON = MapFormat("GeoJSON", _draw)


def _features(tracks: Tracks) -> Iterator[dict[str, Any]]:
    for track, fixes in tracks.items():
        if is_located(fixes):
            yield from (feature for fix in fixes for feature in _located(fix))
            continue
        points = path_points(fixes)
        span = {"start": fixes[0].time, "end": fixes[-1].time, "estimates": len(fixes)}
        shape = _geometry("LineString", lines(points)) if points[1:] else _geometry("Point", points)
        yield _feature(shape, kind="track", track=track, **span)
        for fix in thinned(fixes):
            yield _feature(_outline(fix), kind="ellipse", **fix.properties())


def _located(fix: Fix) -> Iterator[dict[str, Any]]:
    """The group comes both whole and in a property for each column, which a GIS can filter on."""
    columns = {f"group_{name}": text for name, text in (fix.group or {}).items()}
    properties = fix.properties() | {"group": fix.group, "mode": fix.mode} | columns
    yield _feature(_outline(fix), kind="ellipse", **properties)
    yield _feature(_geometry("Point", [(fix.lon, fix.lat)]), kind="fix", **properties)


def _outline(fix: Fix) -> dict[str, Any]:
    return _geometry("Polygon", [[ring] for ring in rings((fix.lon, fix.lat), fix.ellipse)])


def _feature(geometry: dict[str, Any], **properties: Any) -> dict[str, Any]:
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def _geometry(kind: str, parts: list[Any]) -> dict[str, Any]:
    rounded = [np.round(part, DECIMALS).tolist() for part in parts]
    if len(parts) == 1:
        return {"type": kind, "coordinates": rounded[0]}
    return {"type": f"Multi{kind}", "coordinates": rounded}
