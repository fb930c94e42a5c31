"""Tracks on a map grid, checked against the exact bearings of a known place."""

import asyncio
import json
import math

import numpy as np
import pytest
from click.testing import CliRunner
from geographiclib.geodesic import Geodesic
from pyproj import Transformer

from tracker import Bearing, BearingError, Track, config_from_tables, track_bearings
from tracker.cli.main import main
from tracker.errors import ConfigError
from tracker.formats.read.truth import TruthPoint, truth_tracks
from tracker.messages import encode
from tracker.service.daemon import Daemon
from tracker.service.journal.replay import replay_journal
from tracker.views.report import report_figure

EARTH = Geodesic.WGS84
GRIDS = {
    "the edge of a UTM zone": ("EPSG:32621", 60.0, -54.1),
    "northing first": ("EPSG:2193", -41.0, 176.0),
    "feet": ("EPSG:2263", 40.8, -72.5),
    "equal area": ("EPSG:3035", 60.0, 30.0),
    "westings and southings": ("EPSG:2053", -26.0, 29.9),
    "twice the scale": (3857, 60.0, 10.0),
}


def settings(crs, **more):
    sensor = {"noise": "gaussian", "sigma_deg": 0.3} | more.pop("sensor", {})
    tables = {"motion": {"model": "still"}, "start": {"range_m": 1000}, "sensors": {"default": sensor}}
    return config_from_tables(tables | {"input": {"crs": crs} | more, "filter": {"max_particles": 4096}})


def survey(crs, lat, lon):
    """Exact true bearings from 1 km to the south-west, whose ellipse is long towards the north-east."""
    to_grid = Transformer.from_crs(4326, crs, always_xy=True).transform
    rays = [EARTH.Direct(lat, lon, azimuth, 1000) for azimuth in (210, 240, 225)]
    bearings = [
        Bearing(1.7e9 + at, (ray["azi2"] + 180) % 360, f"s{at}", *to_grid(ray["lon2"], ray["lat2"]))
        for at, ray in enumerate(rays)
    ]
    return bearings, to_grid(lon, lat)


@pytest.mark.parametrize("name", GRIDS)
def test_estimates_keep_the_grid_and_gain_their_place_on_the_globe(name):
    crs, lat, lon = GRIDS[name]
    bearings, (x, y) = survey(*GRIDS[name])
    *_, last = track_bearings(bearings, settings(crs), particles=4096)
    # Each line is known to 5.24 m, and three of them cross at -15, 0 and 15 degrees.
    major_m = 2.448 * 1000 * math.radians(0.3) / math.sqrt(2) / math.sin(math.radians(15))
    assert EARTH.Inverse(lat, lon, last.lat, last.lon)["s12"] < major_m / 5
    assert (last.ellipse.major_m, last.ellipse.angle_deg) == (
        pytest.approx(major_m, 0.2),
        pytest.approx(45, abs=2),
    )
    on_grid = Transformer.from_crs(4326, crs, always_xy=True).transform(last.lon, last.lat)
    assert (last.state.x, last.state.y) == pytest.approx(on_grid, abs=0.01)
    assert (last.bearings[0].x, last.bearings[0].y) == pytest.approx(
        (bearings[2].sensor_x, bearings[2].sensor_y)
    )
    assert last.bands.x[1] - last.bands.x[0] == pytest.approx(3.92 * math.sqrt(last.cov[0][0]), 0.2)
    for point in (TruthPoint(0, x, y), TruthPoint(0, lat=lat, lon=lon)):
        error_m, inside = truth_tracks([point])["default"].miss(last)
        assert inside and error_m < major_m


def test_bearings_from_grid_north_are_not_turned():
    bearings, _ = survey(*GRIDS["the edge of a UTM zone"])
    plain, true, grid = (
        list(track_bearings(bearings, config, particles=512))[-1]
        for config in (settings(None), settings("EPSG:32621"), settings("EPSG:32621", north="grid"))
    )
    assert (grid.state, grid.cov) == (plain.state, plain.cov) and grid.lat and plain.lat is None
    # Grid north is 2.9 degrees times the sine of the latitude east of true north.
    assert grid.bearings[0].bearing_deg - true.bearings[0].bearing_deg == pytest.approx(2.51, abs=0.02)


def test_a_sensor_in_degrees_and_the_magnetic_model_work_on_a_grid():
    config = settings("EPSG:32621", sensor={"declination_deg": "auto"})
    on_grid, on_globe = Track(config=config), Track(config=settings(None, sensor={"declination_deg": "auto"}))
    for track in (on_grid, on_globe):
        track.observe(Bearing(1.7e9, 90.0, lat=48.0, lon=-57.0))
    seen, expected = (track.estimate().bearings[0] for track in (on_grid, on_globe))
    assert (seen.x, seen.bearing_deg) == pytest.approx(
        (500_000, expected.bearing_deg)
    ) and seen.bearing_deg < 80


def test_the_cloud_is_in_the_grids_unit():
    bearings, place = survey(*GRIDS["feet"])
    track = Track(config=settings("EPSG:2263"))
    for bearing in bearings:
        track.observe(bearing)
        track.work(math.inf)
    cloud = track.cloud(1000)
    assert cloud.mean(axis=0) == pytest.approx(place, abs=30)
    assert np.var(cloud[:, 0]) == pytest.approx(track.estimate().cov[0][0], 0.3)


def test_swapped_axes_and_unusable_systems_are_refused():
    with pytest.raises(BearingError, match="far outside EPSG:32621"):
        Track(config=settings("EPSG:32621")).observe(Bearing(0, 0, sensor_x=5_270_965, sensor_y=369_657))
    for crs, message in (("UTM21", "is unknown"), ("EPSG:4326", "--set input.columns.lat=")):
        with pytest.raises(ConfigError, match=message):
            settings(crs)


@pytest.mark.parametrize("command", ["replay", "smooth"])
def test_utm_reaches_the_map(tmp_path, command):
    crs, lat, lon = GRIDS["the edge of a UTM zone"]
    options = ["--set", f"input.crs={crs}", "--set", "motion.model=still", "--set", "start.range_m=1000"]
    arguments = [command, "-", *options, "--particles", "4096", "--out", str(tmp_path / "map.geojson")]
    result = CliRunner().invoke(main, arguments, input=b"\n".join(map(encode, survey(crs, lat, lon)[0])))
    assert result.exit_code == 0, result.stderr
    last = json.loads((tmp_path / "map.geojson").read_text())["features"][-1]["properties"]
    assert EARTH.Inverse(lat, lon, last["lat"], last["lon"])["s12"] < last["major_m"] / 2


def test_the_daemon_its_journal_and_the_report_follow_the_grid(tmp_path):
    (bearings, place), finals = survey(*GRIDS["the edge of a UTM zone"]), []

    async def run():
        async with Daemon(settings("EPSG:32621"), journal=tmp_path, threads=1) as daemon:
            daemon.subscribe(lambda estimate, _: estimate.final and finals.append(estimate))
            for bearing in bearings:
                await daemon.feed(bearing)

    asyncio.run(run())
    assert finals[-1].lat == pytest.approx(60, abs=1e-3)
    assert list(map(encode, replay_journal(tmp_path))) == list(map(encode, finals))
    truth = truth_tracks([TruthPoint(0, *place)])["default"]
    plan = report_figure({"default": finals}, "default", truth).axes[0]
    assert place[0] - 5000 < plan.dataLim.x0 < place[0] < plan.dataLim.x1 < place[0] + 5000
