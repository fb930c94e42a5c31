import json
from xml.etree import ElementTree

import numpy as np
import pytest

from tests.formats.samples import estimate
from tracker.errors import InputError
from tracker.formats.write import open_writer

NAME = '<b>&"]]>\x01é'
ESTIMATES = [
    estimate(1_700_000_060.0, track=NAME, lat=60.001, lon=10.0, flags=["outlier"]),
    estimate(1_700_000_000.0, track=NAME, lat=60.0, lon=10.0),
    estimate(5.0, track="edge", lat=0.0, lon=180.0),
]


def written(path, estimates=ESTIMATES):
    with open_writer(path) as writer:
        for one in estimates:
            writer.write(one)
    return path


def points(element):
    return [[float(part) for part in point.split(",")] for point in element.text.split()]


def test_kml_holds_the_shapes_of_the_geojson(tmp_path):
    line, *ellipses = json.loads(written(tmp_path / "map.geojson").read_text())["features"][2:]
    root = ElementTree.parse(written(tmp_path / "map.kml")).getroot()
    edge, first = root.findall("{*}Document/{*}Folder")
    assert root.tag == "{http://www.opengis.net/kml/2.2}kml"
    assert first.findtext("{*}name") == NAME.replace("\x01", "\ufffd")
    assert points(first.find(".//{*}Point/{*}coordinates")) == [[10, 60.001]]
    assert points(first.find(".//{*}LineString/{*}coordinates")) == line["geometry"]["coordinates"]
    for mark, feature in zip(first.findall("{*}Folder/{*}Placemark"), ellipses, strict=True):
        ring = points(mark.find(".//{*}coordinates"))
        np.testing.assert_allclose(ring, feature["geometry"]["coordinates"][0], atol=1e-8, rtol=0)
        assert mark.findtext("{*}TimeStamp/{*}when") == feature["properties"]["utc"]
    assert len(edge.findall(".//{*}MultiGeometry/{*}Polygon")) == 2 and edge.find(".//{*}when") is None


def test_gpx_holds_each_track_and_a_waypoint_at_its_end(tmp_path):
    root = ElementTree.parse(written(tmp_path / "map.gpx")).getroot()
    assert [child.tag.partition("GPX/1/1}")[2] for child in root] == ["wpt", "wpt", "trk", "trk"]
    ends = {each.findtext("{*}name"): float(each.get("lon")) for each in root.findall("{*}wpt")}
    assert ends == {NAME.replace("\x01", "\ufffd"): 10, "edge": -180}
    assert [(float(each.get("lat")), each.findtext("{*}time")) for each in root.findall(".//{*}trkpt")] == [
        (0, None),
        (60, "2023-11-14T22:13:20.000Z"),
        (60.001, "2023-11-14T22:14:20.000Z"),
    ]


@pytest.mark.parametrize("name", ["map.kml", "map.gpx", "map.geojson"])
def test_a_plane_is_refused_with_the_setting_that_places_it(tmp_path, name):
    with pytest.raises(InputError, match=r"--set input\.crs="):
        written(tmp_path / name, [estimate()])
    assert not (tmp_path / name).exists()
