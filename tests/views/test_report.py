import math
from xml.etree import ElementTree

import numpy as np
import pytest
from click.testing import CliRunner
from geographiclib.geodesic import Geodesic
from msgspec.structs import replace

from tests.views.scripted import estimate
from tracker.cli.main import main
from tracker.formats.read.truth import TruthTrack
from tracker.messages import Ellipse, Origin, encode
from tracker.views.report import report_figure


def run(tmp_path, estimates, out, *options):
    (tmp_path / "in.jsonl").write_bytes(b"".join(encode(one) + b"\n" for one in estimates))
    return CliRunner().invoke(
        main, ["report", str(tmp_path / "in.jsonl"), "--out", str(tmp_path / out), *options]
    )


@pytest.mark.parametrize(("out", "magic"), [("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_a_single_estimate_makes_a_file_of_the_kind_named(tmp_path, out, magic):
    result = run(tmp_path, [estimate(1.7e9, x=0)], out)
    assert result.exit_code == 0, result.output
    assert (tmp_path / out).read_bytes().startswith(magic)


def test_names_stay_text_and_the_svg_is_well_formed(tmp_path):
    name = "$\\bad{$ <b>\x07"
    result = run(tmp_path, [estimate(time, track=name, sensor=name) for time in range(3)], "a.svg")
    assert result.exit_code == 0, result.output
    assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")


def test_states_error_and_coverage():
    estimates = [estimate(time, y=miss_m) for time, miss_m in enumerate([10, 10, 10, 50])]
    truth = TruthTrack(np.array([0.0, 3.0]), np.array([[0.0, 0.0], [15.0, 0.0]]), False)
    summary = report_figure({"a": estimates}, "a", truth).texts[1].get_text()
    assert "RMSE 26 m, median error 10 m, 75.0% inside" in summary


def test_a_still_target_is_given_no_course():
    moving = estimate(0)
    still = replace(moving, speed=0.0, bands=replace(moving.bands, speed=(0.0, 0.0)))
    assert "Course" not in [axes.get_ylabel() for axes in report_figure({"a": [still]}, "a", None).axes]


def test_no_band_crosses_a_silence():
    estimates = [estimate(time) for time in (0, 1, 2, 500, 501, 502)]
    [east] = [
        axes
        for axes in report_figure({"a": estimates}, "a", None).axes[1:]
        if axes.get_ylabel() == "East (m)"
    ]
    spans = [np.ptp(path.vertices[:, 0]) for band in east.collections for path in band.get_paths()]
    assert len(spans) == 4 and max(spans) < 5


def test_the_ellipse_points_along_its_bearing_across_the_antimeridian():
    at = {"lat": 60.0, "lon": 180.0, "origin": Origin(60.0, 180.0), "ellipse": Ellipse(1000.0, 10.0, 30.0)}
    [patch] = report_figure({"a": [estimate(0, x=0, y=0, **at)]}, "a", None).axes[0].patches
    lon, lat = patch.get_xy().T
    tip = Geodesic.WGS84.Inverse(60, 180, lat.max(), lon[lat.argmax()])
    assert np.ptp(lon) < 0.1
    assert math.isclose(tip["s12"], 1000, abs_tol=1) and math.isclose(tip["azi1"], 30, abs_tol=0.1)


@pytest.mark.parametrize(
    ("out", "options", "cause"),
    [
        ("a.bmp", [], ".png, .svg or .pdf"),
        ("nowhere/a.png", [], "there is no folder"),
        ("a.png", ["--track", "b"], "no track named 'b'; it has 'default'"),
        ("a.png", ["--truth", "later.csv"], "cover none of the estimates"),
        ("a.png", ["--truth", "globe.csv"], "the truth is in lat and lon"),
    ],
)
def test_says_what_is_wrong(tmp_path, monkeypatch, out, options, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "later.csv").write_text("time,x,y\n100,0,0\n101,0,0\n")
    (tmp_path / "globe.csv").write_text("time,lat,lon\n0,1,1\n5,1,1\n")
    result = run(tmp_path, [estimate(1)], out, *options)
    assert result.exit_code == 2 and cause in result.output
    assert not (tmp_path / out).exists()
