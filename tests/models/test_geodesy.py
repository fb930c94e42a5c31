import numpy as np
import pytest
from geographiclib.geodesic import Geodesic

from tests.models.plain import tracked
from tracker import Bearing, BearingError, Track, config_from_tables

EARTH = Geodesic.WGS84


def seen_from(time, name, sensor, target):
    return Bearing(time, EARTH.Inverse(*sensor, *target)["azi1"], name, lat=sensor[0], lon=sensor[1])


def away(place, azimuth, metres):
    line = EARTH.Direct(*place, azimuth, metres)
    return line["lat2"], line["lon2"]


def miss_m(estimate, target):
    return EARTH.Inverse(estimate.lat, estimate.lon, *target)["s12"]


@pytest.mark.parametrize("target", [(75, 20), (-10, 179.99), (89.5, 0), (0.3, -0.2)])
def test_exact_bearings_from_300_km_cross_at_the_target(target):
    """A flat map would miss by kilometres: north turns by 10 degrees between these sensors at 75 north."""
    bearings = [seen_from(0, str(azimuth), away(target, azimuth, 3e5), target) for azimuth in (80, 200, 310)]
    tables = {"motion": {"model": "still"}, "sensors": {"default": {"noise": "gaussian", "sigma_deg": 0.002}}}
    [estimate] = tracked(bearings, tables)
    assert miss_m(estimate, target) < 1 and -180 <= estimate.lon <= 180
    assert estimate.ellipse.major_m == pytest.approx(2.45 * 3e5 * np.radians(0.002) / 1.5**0.5, rel=0.15)
    assert np.hypot(estimate.state.x, estimate.state.y) == pytest.approx(3e5, abs=1)


@pytest.mark.parametrize("start", [(75, 170), (10, 178)])
def test_a_track_of_500_km_over_the_antimeridian_keeps_place_and_true_course(start):
    path, bearings, points = EARTH.Line(*start, 80), [], []
    for time in range(0, 2001, 20):
        point = path.Position(250 * time)
        points.append(point)
        middle = path.Position(1e5 * round(time / 400))
        for side in (20, 130, 260):
            sensor = away((middle["lat2"], middle["lon2"]), side, 6e4)
            bearings.append(seen_from(time, str(side), sensor, (point["lat2"], point["lon2"])))
    tables = {
        "motion": {"model": "constant_velocity", "q": 0.05, "speed": 200},
        "sensors": {"default": {"noise": "gaussian", "sigma_deg": 0.02}},
    }
    for estimate, point in list(zip(tracked(bearings, tables), points, strict=True))[5:]:
        assert miss_m(estimate, (point["lat2"], point["lon2"])) < 10
        assert estimate.course_deg == pytest.approx(point["azi2"], abs=0.1)
        assert estimate.speed == pytest.approx(250, abs=0.5)


def test_automatic_declination_follows_the_world_magnetic_model():
    """The model's published test value at 80 N, 0 E at the start of 2025 is 1.28 degrees."""
    config = config_from_tables({"sensors": {"default": {"declination_deg": "auto"}}})
    track = Track(config=config)
    track.observe(Bearing(1_735_700_000, 10, lat=80, lon=0))
    assert track.estimate().bearings[0].bearing_deg == pytest.approx(11.28, abs=0.05)
    with pytest.raises(BearingError, match="2010 to 2029"):
        Track(config=config).observe(Bearing(5, 10, lat=80, lon=0))


def test_a_station_without_a_fix_is_refused_unless_the_config_places_it():
    bearing = Bearing(0, 10, "van", lat=0, lon=0)
    with pytest.raises(BearingError, match=r"no GPS fix.*--set sensors\.van\.lat="):
        Track().observe(bearing)
    [estimate] = tracked([bearing], {"sensors": {"van": {"lat": 50, "lon": 8}}}, particles=64)
    assert (estimate.origin.lat, estimate.origin.lon) == (50, 8)


def test_a_young_track_leaves_a_stray_first_sensor_and_an_older_one_refuses_it():
    track, stray = Track(), {"lat": -35.5, "lon": -122.0}
    track.observe(Bearing(0, 288, **stray))
    for time in (1, 2, 3):
        track.observe(Bearing(time, 285, lat=41.8, lon=-130.8))
    assert track.estimate().origin.lat == 41.8 and abs(track.estimate().lat - 41.8) < 1
    with pytest.raises(BearingError, match="km from the last sensor"):
        track.observe(Bearing(4, 288, **stray))
    with pytest.raises(BearingError, match="placed by sensor_x and sensor_y"):
        track.observe(Bearing(4, 288, "a", 0, 0))
