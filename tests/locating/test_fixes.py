"""Groups, flags and frames, through `locate` in Python."""

import math

import numpy as np
import pytest
from geographiclib.geodesic import Geodesic
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from pyproj import Transformer

from sim.benchmarks.locate import Survey, recorded
from tracker import Bearing, BearingError, InputError, config_from_tables
from tracker.locating import locate
from tracker.messages import encode
from tracker.models.ellipse import is_inside

HOUR = 3600.0
ROUND = [
    Bearing(0.0, 34.0, "a", 0, 0),
    Bearing(60.0, 309.0, "a", 260, -20),
    Bearing(120.0, 130.0, "a", -60, 240),
]


def later(hours, **changes):
    return [replace(each, time=each.time + hours * HOUR, **changes) for each in ROUND]


def test_a_gap_parts_a_track_and_each_track_has_its_own_fixes():
    bearings = ROUND + later(5) + later(12) + later(1, track="other")
    found = [(fix.track, fix.group["occasion"], len(fix.bearings)) for fix in locate(bearings)]
    assert found == [("other", "1", 3), ("default", "1", 6), ("default", "2", 3)]
    assert len(locate(bearings, gap_s=HOUR)) == 4


def test_named_groups_are_parted_only_at_a_stated_gap():
    bearings = ROUND + later(24) + later(1, sensor="b")
    assert [fix.group for fix in locate(bearings, by="sensor")] == [{"sensor": "b"}, {"sensor": "a"}]
    assert len(locate(bearings, by="sensor", gap_s=6 * HOUR)) == 3


def test_a_fix_depends_on_neither_the_order_nor_the_other_groups():
    (alone,) = locate(ROUND)
    assert encode(alone) in map(encode, locate(later(1, track="other") + ROUND[::-1]))


@pytest.mark.parametrize(
    ("rows", "flags"),
    [
        ([(0, 0, 45)], {"one_bearing", "range_unobservable"}),
        ([(0, 0, 45), (0, 0, 50)], {"no_crossing", "range_unobservable"}),
        ([(0, 0, 0), (100, 0, 0)], {"no_crossing", "range_unobservable"}),
        ([(0, 0, 340), (100, 0, 20)], {"no_crossing", "range_unobservable"}),
        ([(0, 0, 1), (100, 0, 359)], {"range_unobservable"}),
        ([(0, 0, 45), (100, 0, 315)], set()),
    ],
)
def test_a_group_that_cannot_give_a_range_is_flagged_and_wide(rows, flags):
    (fix,) = locate([Bearing(0.0, degrees, "a", x, y) for x, y, degrees in rows])
    assert set(fix.flags) == flags
    assert (fix.ellipse.major_m > 1000) == bool(flags)


def test_bearings_in_the_wrong_convention_are_flagged():
    turns = np.linspace(0, 360, 8, endpoint=False).tolist()
    places = [(-100 * math.sin(math.radians(at)), -100 * math.cos(math.radians(at))) for at in turns]
    right, wrong = (
        locate([Bearing(0.0, sign * at + zero, "a", *place) for at, place in zip(turns, places, strict=True)])
        for sign, zero in ((1, 0), (-1, 90))
    )
    assert not right[0].flags and "poor_fit" in wrong[0].flags


@pytest.mark.parametrize("factor", [1e-3, 1e4])
def test_the_unit_and_the_origin_do_not_matter(factor):
    moved = [
        replace(each, sensor_x=5e5 + each.sensor_x * factor, sensor_y=each.sensor_y * factor)
        for each in ROUND
    ]
    (plain,), (fix,) = locate(ROUND), locate(moved)
    assert (fix.state.x - 5e5) / factor == pytest.approx(plain.state.x, abs=4 * (2 * plain.mc_var.x) ** 0.5)
    assert fix.mode.y / factor == pytest.approx(plain.mode.y, abs=0.01 * plain.ellipse.minor_m)


@pytest.mark.parametrize(
    ("lat", "lon", "range_m", "crs"),
    [(45, 179.999, 500, None), (70, 20, 400e3, None), (60, -54.1, 500, 32621), (40.8, -72.5, 500, 2263)],
    ids=["antimeridian", "far", "UTM", "feet"],
)
def test_exact_bearings_meet_on_the_globe_and_on_a_grid(lat, lon, range_m, crs):
    to_grid, bearings = crs and Transformer.from_crs(4326, crs, always_xy=True).transform, []
    for azimuth in (80, 200, 290):
        ray = Geodesic.WGS84.Direct(lat, lon, azimuth, range_m)
        place = (*to_grid(ray["lon2"], ray["lat2"]),) if crs else (None, None, ray["lat2"], ray["lon2"])
        bearings.append(Bearing(0.0, ray["azi2"] + 180, str(azimuth), *place))
    sensors = {"default": {"noise": "gaussian", "sigma_deg": 0.1}}
    (fix,) = locate(bearings, config_from_tables({"sensors": sensors, "input": {"crs": crs} if crs else {}}))
    across_m = range_m * math.radians(0.1)
    assert across_m < fix.ellipse.minor_m < fix.ellipse.major_m < 3 * across_m
    for point in (fix, fix.mode):
        assert Geodesic.WGS84.Inverse(lat, lon, point.lat, point.lon)["s12"] < 0.2 * across_m
    if crs:
        assert (fix.mode.x, fix.mode.y) == pytest.approx(to_grid(lon, lat), abs=across_m)


@pytest.mark.parametrize(
    "survey",
    [Survey("hand-held", 3, 20, 0.7), Survey("biased masts", 3, 2, 0.7, 20, 4), Survey("far", 3, 3, 10)],
    ids=lambda survey: survey.name,
)
def test_ellipses_hold_the_truth_with_no_config(survey):
    bearings, truths = survey.draw(150, seed=1)
    inside = [truths[fix.track].miss(fix)[1] for fix in locate(bearings)]
    assert np.mean(inside) > 0.95 - 3 * math.sqrt(0.95 * 0.05 / 150)


def test_a_precise_instrument_shows_itself():
    bearings, truths = Survey("theodolite", 30, 0.02, 0.7).draw(1, seed=0)
    (fix,) = locate(bearings)
    x, y = truths["0"].positions[0]
    assert fix.ellipse.major_m < 0.5 and is_inside(fix.cov, x - fix.state.x, y - fix.state.y)


PLACES = st.sampled_from([0.0, 1e-6, 1.0, 100.0, -100.0, 1e7]) | st.floats(-1e3, 1e3)
ANGLES = st.sampled_from([0.0, 45.0, 90.0, 180.0, 270.0]) | st.floats(0, 360)


@given(
    st.lists(
        st.tuples(ANGLES, PLACES, PLACES, st.sampled_from([None, None, 0.001, 90.0])), min_size=1, max_size=12
    )
)
def test_any_geometry_gives_a_finite_fix(rows):
    (fix,) = locate([Bearing(0.0, angle, "a", x, y, sigma_deg=sigma) for angle, x, y, sigma in rows])
    assert b"null" not in encode(fix) and fix.ellipse.major_m >= fix.ellipse.minor_m >= 0


def test_bad_arguments_are_explained():
    with pytest.raises(BearingError, match="mixes x and y with lat and lon"):
        locate([*ROUND, Bearing(200.0, 10.0, lat=1.0, lon=1.0)])
    for arguments, message in (
        ({"by": "Date"}, "no field"),
        ({"gap_s": 0}, "above 0"),
        ({"particles": 1}, "outside"),
    ):
        with pytest.raises(InputError, match=message):
            locate(ROUND, **arguments)


def test_the_collars(recordings):
    errors, inside = np.array([truth.miss(fix) for fix, truth in recorded(recordings / "collars")]).T
    assert len(errors) >= 23 and math.sqrt(np.mean(errors**2)) <= 125 and inside.mean() >= 0.8
