import csv
import json
import math
import os

import numpy as np
import pytest
from geographiclib.geodesic import Geodesic
from shapely.geometry import Point, shape

from tests.formats.samples import estimate
from tracker.errors import InputError
from tracker.formats.read.estimates import read_estimates
from tracker.formats.write import open_writer
from tracker.messages import encode
from tracker.models.ellipse import ellipse_of, is_inside


def written(path, estimates, **options):
    with open_writer(path, **options) as writer:
        for one in estimates:
            writer.write(one)
    return path


def features(tmp_path, estimates):
    return json.loads(written(tmp_path / "map.geojson", estimates).read_text())["features"]


@pytest.mark.parametrize("name", ["out.jsonl", "out.CSV", "out.csv.gz"])
def test_estimates_come_back_as_written_with_only_the_last_finals(tmp_path, name):
    kept = [estimate(1.0, track="=1+1", flags=["a", "b"]), estimate(2.0, track='é,"\n;', lat=-3.5, lon=179.0)]
    path = written(tmp_path / name, [estimate(1.0, x=99.0, track="=1+1"), kept[1]])
    written(path, [kept[0], estimate(3.0, final=False)], append=True)
    assert read_estimates(path) == kept


@pytest.mark.parametrize("track", ["=cmd()", "+1", "-1", "@x", "\t=1", " =1"])
def test_a_spreadsheet_runs_no_name(tmp_path, track):
    with written(tmp_path / "out.csv", [estimate(x=-5.0, track=track)]).open(newline="") as file:
        (row,) = csv.DictReader(file)
    assert (row["track"], row["x"], row["utc"]) == ("'" + track, "-5.0", "2023-11-14T22:13:20.250Z")


def test_an_input_is_never_overwritten(tmp_path):
    source = tmp_path / "bearings.csv"
    source.write_text("precious")
    os.link(source, tmp_path / "link.csv")
    for path, inputs in ((source, [source]), (tmp_path / "link.csv", [None, source]), (source, [tmp_path])):
        with pytest.raises(InputError, match="is an input"):
            written(path, [], inputs=inputs)
    assert source.read_text() == "precious"


@pytest.mark.parametrize("name", ["out.xlsx", "nowhere/out.csv", "nowhere/out.geojson"])
def test_an_impossible_output_fails_at_once(tmp_path, name):
    with pytest.raises(InputError, match=name), open_writer(tmp_path / name):
        pytest.fail("opened")


def test_damaged_estimates_are_counted(tmp_path, caplog):
    good = json.loads(encode(estimate()))
    bad = [
        good | change for change in ({"v": 2}, {"cov": [[1]]}, {"time": math.nan}, {"lat": 1}, {"state": 1})
    ]
    path = tmp_path / "out.jsonl"
    path.write_text("\n".join(map(json.dumps, [good, *bad, {"time": 1}])))
    assert read_estimates(path) == [estimate()]
    assert "skipped 6 rows" in caplog.text


def test_the_ellipse_holds_95_percent_of_a_gaussian():
    cov = [[9.0, -5.0], [-5.0, 4.0]]
    points = np.random.default_rng(0).multivariate_normal([0, 0], cov, 20_000)
    share = np.mean([is_inside(cov, *point) for point in points.tolist()])
    assert share == pytest.approx(0.95, abs=4 * math.sqrt(0.95 * 0.05 / len(points)))
    ellipse = ellipse_of(cov)
    tip = ellipse.major_m * np.array([f(math.radians(ellipse.angle_deg)) for f in (math.sin, math.cos)])
    assert is_inside(cov, *tip * 0.999) and not is_inside(cov, *tip * 1.001)


def test_geojson_holds_the_track_and_true_ellipses(tmp_path):
    estimates = [estimate(2.0, lat=60.001, lon=10.0), estimate(1.0, lat=60.0, lon=10.0)]
    line, first, _ = features(tmp_path, estimates)
    assert line["geometry"] == {"type": "LineString", "coordinates": [[10, 60], [10, 60.001]]}
    (ring,) = first["geometry"]["coordinates"]
    assert ring[0] == ring[-1] and shape(first["geometry"]).exterior.is_ccw
    for lon, lat in ring:
        ray = Geodesic.WGS84.Inverse(60, 10, lat, lon)
        offset = ray["s12"] * np.array([f(math.radians(ray["azi1"])) for f in (math.sin, math.cos)])
        assert is_inside(estimates[0].cov, *offset * 0.999) and not is_inside(
            estimates[0].cov, *offset * 1.001
        )


def test_geojson_splits_at_the_antimeridian(tmp_path):
    crossing = [estimate(1.0, lat=0.0, lon=179.9999), estimate(2.0, lat=2.0, lon=-179.9999)]
    line, *ellipses = (shape(feature["geometry"]) for feature in features(tmp_path, crossing))
    assert [list(part.coords) for part in line.geoms] == [
        [(179.9999, 0), (180, 1)],
        [(-180, 1), (-179.9999, 2)],
    ]
    _, whole = features(tmp_path, [estimate(lat=0.0, lon=0.0)])
    for ellipse in ellipses:
        assert ellipse.is_valid and [part.exterior.is_ccw for part in ellipse.geoms] == [True, True]
        assert ellipse.bounds[::2] == (-180, 180)
        assert ellipse.area == pytest.approx(shape(whole["geometry"]).area, rel=2e-3)


@pytest.mark.parametrize("side", [1, -1])
def test_an_ellipse_may_hold_a_pole(tmp_path, side):
    _, feature = features(tmp_path, [estimate(lat=side * 89.99999, lon=30.0)])
    area = shape(feature["geometry"])
    assert all(part.is_valid and part.exterior.is_ccw for part in area.geoms)
    assert all(area.intersects(Point(lon, side * 89.99999)) for lon in range(-179, 180, 20))


def test_geojson_refuses_a_plane_and_leaves_the_old_file(tmp_path):
    (tmp_path / "map.geojson").write_text("old")
    with pytest.raises(InputError, match="GeoJSON needs latitude and longitude"):
        features(tmp_path, [estimate()])
    assert (tmp_path / "map.geojson").read_text() == "old"
