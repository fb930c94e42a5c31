"""Tracks on a map grid, checked against the exact bearings of a known place."""

import asyncio
import itertools
import json
import math

import numpy as np
import pytest
from click.testing import CliRunner
from geographiclib.geodesic import Geodesic
from msgspec.structs import replace
from pyproj import Transformer

from tracker import Bearing, BearingError, Track, config_from_tables, locate, track_bearings
from tracker.cli.main import main
from tracker.errors import ConfigError
from tracker.formats.read.truth import TruthPoint, truth_tracks
from tracker.messages import encode
from tracker.service.daemon import Daemon
from tracker.service.journal.replay import replay_journal
from tracker.tracking.smoothing.smoother import smooth_bearings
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


def flight(crs, lat, lon, count=6):
    """Three sensors' bearings and elevations of a target 100 m up, in degrees and on the grid."""
    to_grid, degrees, grid = Transformer.from_crs(4326, crs, always_xy=True).transform, [], []
    for time, azimuth in itertools.product(range(count), (100, 220, 340)):
        ray = EARTH.Direct(lat, lon, azimuth, 1000)
        seen = Bearing(time, (ray["azi2"] + 180) % 360, str(azimuth), elevation_deg=5.706, sensor_z=0.0)
        degrees.append(replace(seen, lat=ray["lat2"], lon=ray["lon2"]))
        x, y = to_grid(ray["lon2"], ray["lat2"])
        grid.append(replace(seen, sensor_x=x, sensor_y=y))
    return degrees, grid, to_grid(lon, lat)


@pytest.mark.parametrize("job", [track_bearings, smooth_bearings, "associated"])
def test_a_height_is_on_the_ground_whatever_the_grids_scale(job):
    _, bearings, (x, y) = flight(*GRIDS["twice the scale"], count=12)
    config = settings(3857, sensor={"max_range_m": 1200})
    if job == "associated":
        area = {"x": [x - 500, x + 500], "y": [y - 500, y + 500]}
        association = config_from_tables({"association": {"enabled": True, "area": area}}).association
        job, config = track_bearings, replace(config, association=association)
    *_, last = job(bearings, config, particles=2048)
    assert (last.state.x, last.state.y, last.state.z) == pytest.approx((x, y, 100), abs=3)
    assert last.origin is None and not any(seen.outlier for seen in last.bearings)


@pytest.mark.parametrize("crs", [3857, 3413], ids=["twice the scale", "a turned grid"])
def test_stated_and_learned_lengths_are_those_of_a_track_in_degrees(crs):
    degrees, grid, _ = flight(crs, 60.0, 10.0)
    for tables in ({}, {"motion": {"speed": 3.0}, "start": {"range_m": 800}}):
        for count in (1, len(grid)):
            ours, plain = (
                list(track_bearings(bearings[:count], config_from_tables(tables | more), particles=2048))[-1]
                for bearings, more in ((grid, {"input": {"crs": crs}}), (degrees, {}))
            )
            found, expected = (
                (each.ellipse.major_m, each.bands.speed[1], each.state.z, each.learned.scale_m or 0)
                for each in (ours, plain)
            )
            assert found == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("name", ["twice the scale", "equal area"])
def test_a_prior_a_fix_and_a_cloud_are_on_the_grid(name):
    bearings, (x, y) = survey(*GRIDS[name])
    prior = {"mean": {"x": x, "y": y}, "std": {"x": 2, "y": 2}}
    config = replace(settings(GRIDS[name][0]), prior=config_from_tables({"prior": prior}).prior)
    track = Track(config=config)
    track.observe(bearings[0])
    track.work(4096)
    (fix,), cloud = locate(bearings[:1], config), track.cloud(2000)
    for each in (track.estimate(), fix):
        assert (each.state.x, each.state.y) == pytest.approx((x, y), abs=0.5)
        assert each.ellipse.major_m == pytest.approx(2.448 * 2, rel=0.1)
    assert (fix.mode.x, fix.mode.y, *cloud.mean(axis=0)) == pytest.approx((x, y, x, y), abs=1)
    assert np.cov(cloud.T).trace() == pytest.approx(np.trace(np.array(track.estimate().cov)[:2, :2]), 0.15)


@pytest.mark.parametrize("name", ["twice the scale", "feet"])
def test_a_score_is_in_metres_on_the_ground(name):
    crs, lat, lon = GRIDS[name]
    *_, last = track_bearings(survey(crs, lat, lon)[0], settings(crs), particles=512)
    away = EARTH.Direct(last.lat, last.lon, 70, 100)
    place = Transformer.from_crs(4326, crs, always_xy=True).transform(away["lon2"], away["lat2"])
    for point in (TruthPoint(0, *place), TruthPoint(0, lat=away["lat2"], lon=away["lon2"])):
        truth = truth_tracks([point])["default"]
        assert truth.miss(last)[0] == pytest.approx(100, abs=0.2)
        assert truth.beside(last) == pytest.approx(place, abs=0.5)


def test_a_track_that_was_stored_on_the_grids_plane_carries_on_there():
    bearings, place = survey(*GRIDS["twice the scale"])
    track = Track(config=settings(None))
    track.observe(bearings[0])
    track = Track.restore(track.checkpoint(), settings(3857))
    for bearing in bearings[1:]:
        track.observe(bearing)
        track.work(4096)
    assert track.estimate().state.planar[:2] == pytest.approx(place, abs=30)
