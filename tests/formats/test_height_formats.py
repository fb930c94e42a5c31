"""Elevations in, and heights out, in every format that has a place for them."""

import json
import math
from xml.etree import ElementTree

import pytest
from msgspec.structs import replace

from tests.formats.samples import estimate
from tracker import BearingError, config_from_tables
from tracker.formats.cot import encode_cot
from tracker.formats.read.estimates import read_estimates
from tracker.formats.read.recording import read_recording
from tracker.formats.read.truth import read_truth
from tracker.formats.write import open_writer
from tracker.messages import Sighting, parse_bearing


def raised(time, z, sensor_z=None, **changes):
    flat = estimate(time, **changes)
    return replace(
        flat,
        state=replace(flat.state, z=z, vz=-1.5),
        cov_xyz=[[90.0, 70.0, 2.0], [70.0, 95.0, 3.0], [2.0, 3.0, 16.0]],
        bands=replace(flat.bands, z=(z - 8, z + 8), vz=(-2.0, -1.0)),
        mc_var=replace(flat.mc_var, z=0.5, vz=0.6),
        mc_interval=replace(flat.mc_interval, z=(z - 1, z + 1), vz=(-1.6, -1.4)),
        bearings=[] if sensor_z is None else [Sighting("a", 0, 0, 0, 0, False, sensor_z, 5.0, 0.0)],
    )


def written(path, *estimates, append=False):
    with open_writer(path, append=append) as writer:
        for each in estimates:
            writer.write(each)
    return path


def read(tmp_path, text, **settings):
    (tmp_path / "in.csv").write_text(text)
    return read_recording(tmp_path / "in.csv", config_from_tables({"input": settings}))


def test_only_the_exact_names_are_taken_unless_mapped(tmp_path):
    [exact] = read(tmp_path, "time,bearing_deg,elevation_deg,sensor_z\n0,10,-5,30\n")
    assert (exact.elevation_deg, exact.sensor_z) == (-5, 30)
    text = "time,azimuth,Elevation,z,Altitude\n0,1,0.5,7,30\n"
    [unmapped] = read(tmp_path, text)
    assert (unmapped.elevation_deg, unmapped.sensor_z) == (None, None)
    columns = {"elevation_deg": "Elevation", "sensor_z": "Altitude"}
    [mapped] = read(tmp_path, text, columns=columns, angle_unit="radians", direction="counterclockwise")
    assert (mapped.elevation_deg, mapped.sensor_z) == (pytest.approx(math.degrees(0.5)), 30)


def test_a_pose_gives_its_height_and_a_bad_elevation_is_counted(tmp_path):
    rows = "0,,,0,0,10\n1,45,3,,,\n2,45,,,,\n3,45,91,,,\n4,,,4,0,50\n"
    recording = read(tmp_path, "time,bearing_deg,elevation_deg,sensor_x,sensor_y,sensor_z\n" + rows)
    assert [(each.elevation_deg, each.sensor_z) for each in recording] == [(3, 20), (None, 30)]
    assert dict(recording.skipped.counts) == {"out_of_range": 1}
    with pytest.raises(BearingError, match="elevation_deg is -91, outside -90 to 90"):
        parse_bearing('{"time": 0, "bearing_deg": 0, "elevation_deg": -91}')


def test_truth_has_heights_where_its_rows_do(tmp_path):
    (tmp_path / "truth.csv").write_text("time,x,y,z\n0,0,0,\n1,0,0,10\n2,0,0,\n3,0,0,30\n")
    [truth] = read_truth(tmp_path / "truth.csv").values()
    assert truth.height_at([0.5, 1, 2.5, 4]) == pytest.approx([math.nan, 10, 25, math.nan], nan_ok=True)


@pytest.mark.parametrize("name", ["out.jsonl", "out.csv"])
def test_heights_come_back_as_written_beside_planar_estimates(tmp_path, name):
    estimates = [estimate(1.0), raised(2.0, 0.0), raised(3.0, 120.5)]
    assert read_estimates(written(tmp_path / name, *estimates)) == estimates


@pytest.mark.parametrize("source", ["site", 'a "b",\nc'])
def test_a_csv_that_is_cut_in_its_last_cells_resumes_whole(tmp_path, source):
    first, second, third = (
        raised(time, 5.0, track=f"{source}-1", source=source, existence=0.75, status="confirmed")
        for time in (1.0, 2.0, 3.0)
    )
    data = written(path := tmp_path / "out.csv", first, second).read_bytes()
    for cut in range(40):
        path.write_bytes(data[: len(data) - cut])
        assert read_estimates(written(path, third, append=True)) == [first, *[second] * (cut <= 2), third]


def flight(sensor_z=3.0):
    """Its first fix has no height yet, and it crosses the antimeridian."""
    later = (
        raised(time, z, sensor_z, lat=10.0, lon=lon)
        for time, z, lon in [(2.0, 100.0, 179.9), (3.0, 200.0, -179.9)]
    )
    return [estimate(1.0, lat=10.0, lon=179.8), *later]


def test_geojson_has_heights_in_its_line_and_its_properties(tmp_path):
    line, flat, _, last = json.loads(written(tmp_path / "out.geojson", *flight()).read_text())["features"]
    assert [[point[2] for point in part] for part in line["geometry"]["coordinates"]] == [
        [100, 100, 150],
        [150, 200],
    ]
    assert "z" not in flat["properties"]
    assert [last["properties"][key] for key in ("z", "z_low", "z_high", "vz")] == [200, 192, 208, -1.5]


@pytest.mark.parametrize(("sensor_z", "mode"), [(3.0, "absolute"), (0.0, "relativeToGround")])
def test_kml_lifts_the_path_and_the_last_fix(tmp_path, sensor_z, mode):
    document = ElementTree.parse(written(tmp_path / "out.kml", *flight(sensor_z)))
    for shape in (document.find(".//{*}Point"), document.findall(".//{*}LineString")[-1]):
        assert shape.findtext("{*}altitudeMode") == mode
        assert shape.findtext("{*}coordinates").endswith("-179.90000000,10.00000000,200.000")


def test_gpx_has_an_elevation_before_the_time(tmp_path):
    points = ElementTree.parse(written(tmp_path / "out.gpx", *flight())).findall(".//{*}trkpt")
    assert [point.findtext("{*}ele") for point in points] == [None, "100.000", "200.000"]
    assert points[-1][0].tag.endswith("}ele")


def test_cursor_on_target_has_the_height_and_its_deviation():
    flat, _, last = (ElementTree.fromstring(encode_cot(each)).find("point").attrib for each in flight())
    assert (flat["hae"], flat["le"], last["hae"], last["le"]) == ("9999999", "9999999", "200.00", "4.00")
