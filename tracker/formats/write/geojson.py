"""Tracks and their 95% ellipses as GeoJSON (RFC 7946)."""

from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from tracker.formats.write.maps import MapFormat, Tracks, thinned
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
        points = [(fix.lon, fix.lat) for fix in fixes]
        span = {"start": fixes[0].time, "end": fixes[-1].time, "estimates": len(fixes)}
        shape = _geometry("LineString", lines(points)) if points[1:] else _geometry("Point", points)
        yield _feature(shape, kind="track", track=track, **span)
        for fix in thinned(fixes):
            shape = _geometry("Polygon", [[ring] for ring in rings((fix.lon, fix.lat), fix.ellipse)])
            yield _feature(shape, kind="ellipse", **fix.properties())


def _feature(geometry: dict[str, Any], **properties: Any) -> dict[str, Any]:
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def _geometry(kind: str, parts: list[Any]) -> dict[str, Any]:
    rounded = [np.round(part, DECIMALS).tolist() for part in parts]
    if len(parts) == 1:
        return {"type": kind, "coordinates": rounded[0]}
    return {"type": f"Multi{kind}", "coordinates": rounded}
