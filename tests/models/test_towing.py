"""`astern_m`: the place that it gives, and that every job uses it."""

import asyncio
import math
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace
from pyproj import Transformer

from tests.service.rig import Heard
from tracker import Bearing, BearingError, Targets, Track, config_from_tables, locate, smooth, track_bearings
from tracker.config.tracking import Sensor
from tracker.messages import encode
from tracker.models.geodesy import project, unproject
from tracker.models.grid import grid_of
from tracker.models.towing import MOST_POINTS, MOST_SENSORS, Towing
from tracker.service.daemon import Daemon
from tracker.service.journal.replay import replay_journal

CASE = Path(__file__).parents[1] / "cases" / "towed_astern.csv"
TOWED, HOME, TARGET = Sensor(astern_m=250.0), (40.8, -73.5), (-900.0, 1500.0)
CONFIG = {"sensors": {"array": {"astern_m": 250}}}


def along(metres):
    """East to (1000, 0), and then north."""
    return min(metres, 1000.0), max(metres - 1000.0, 0.0)


def voyage(count=40):
    """Exact bearings from 250 m astern, each with the ship's place."""
    for at in range(count):
        x, y = along(50.0 * at - 250)
        degrees = math.degrees(math.atan2(TARGET[0] - x, TARGET[1] - y)) % 360
        yield Bearing(10.0 * at, degrees, "array", *along(50.0 * at))


def follow(bearings, settings=TOWED, grid=None, towing=None):
    towing, moved = towing or Towing(), []
    for bearing in bearings:
        moved.append(towing.moved(bearing, settings, grid))
        towing.remember(bearing, settings, grid)
    return moved


@pytest.mark.parametrize("crs", [None, "globe", 32618, 2263, 3857], ids=str)
def test_the_sensor_follows_the_ship_round_a_corner_in_every_frame(crs):
    """The grids are in metres, in feet, and far from true scale."""
    bearings, grid = list(voyage()), None
    if crs:
        places = [unproject(HOME, each.sensor_x, each.sensor_y)[0] for each in bearings]
        rows = [(None, None, *place) for place in places]
    if isinstance(crs, int):
        grid, transformer = (
            grid_of(config_from_tables({"input": {"crs": crs}}).input),
            Transformer.from_crs(4326, crs, always_xy=True),
        )
        rows = [transformer.transform(lon, lat) for lat, lon in places]
    if crs:
        bearings = [Bearing(each.time, 0.0, "array", *row) for each, row in zip(bearings, rows, strict=True)]
    for at, each in list(enumerate(follow(bearings, grid=grid)))[1:]:
        place = each.sensor_x, each.sensor_y
        if each.lat is not None:
            place = project(HOME, (each.lat, each.lon))[:2]
        elif crs:
            place = project(HOME, transformer.transform(*place, direction="INVERSE")[::-1])[:2]
        assert place == pytest.approx(along(50.0 * at - 250), abs=0.25)  # A grid's scale is within 0.1%.


def test_with_no_path_it_trails_behind_its_heading_and_that_is_said_once(caplog):
    first = Bearing(0.0, 10.0, "said once", 0.0, 0.0)
    (unknown,), (headed,) = follow([first]), follow([replace(first, heading_deg=90.0)])
    assert unknown == first and (headed.sensor_x, headed.sensor_y) == pytest.approx((-250, 0))
    assert caplog.text.count("until sensor 'said once' has reported 250 m of path") == 1


def test_a_late_bearing_gets_the_place_of_its_own_time_and_leaves_the_path():
    bearings, towing = list(voyage()), Towing()
    follow(bearings[:22] + bearings[23:], towing=towing)
    before = encode(towing)
    (late,) = follow([bearings[22]], towing=towing)
    assert (late.sensor_x, late.sensor_y) == pytest.approx((850, 0)) and encode(towing) == before


def test_a_jittering_gps_neither_lengthens_the_path_nor_fills_the_memory():
    jitter, towing = np.random.default_rng(0).normal(0, 0.5, (5000, 2)).tolist(), Towing()
    bearings = [Bearing(at, 0.0, "array", 0.5 * at + x, y) for at, (x, y) in enumerate(jitter)]
    assert follow(bearings, towing=towing)[-1].sensor_x == pytest.approx(2500 - 250, abs=4)
    assert len(towing.paths["array"].points) == MOST_POINTS
    follow([Bearing(0.0, 0.0, str(name), 0.0, 0.0) for name in range(300)], towing=towing)
    assert len(towing.paths) == MOST_SENSORS


@pytest.mark.parametrize("job", [track_bearings, smooth])
def test_the_towed_array_is_tracked(job):
    last = list(job(CASE, CONFIG, settings=["sensors.array.astern_m=700"]))[-1]
    assert math.dist((last.state.x, last.state.y), (-4640, 4000)) < 500


def test_a_fix_has_the_first_course_for_its_first_bearing_too():
    (fix,) = locate(list(voyage()), CONFIG)
    assert math.dist((fix.mode.x, fix.mode.y), TARGET) < 1
    assert (fix.bearings[0].x, fix.bearings[0].y) == pytest.approx((-250, 0))


def finals(source, bearings):
    found = []
    for bearing in bearings:
        found += source.observe(bearing)
        source.work(512)
    return found


@pytest.mark.parametrize("kind", [Track, Targets])
def test_it_is_as_if_the_sensor_gave_its_own_place_across_a_checkpoint_and_a_refusal(kind):
    bearings = list(voyage())
    plain = finals(kind("a"), follow(bearings))
    found = finals(source := kind("a", CONFIG), bearings[:22])
    with pytest.raises(BearingError):
        source.observe(Bearing(215.0, 0.0, "array", lat=1.0, lon=1.0))
    found += finals(kind.restore(source.checkpoint(), CONFIG), bearings[22:])
    assert found and list(map(encode, found)) == list(map(encode, plain))


def test_a_daemon_keeps_the_path_across_a_restart_and_its_journal_replays_exactly(tmp_path):
    config, bearings = config_from_tables(CONFIG | {"filter": {"max_particles": 1024}}), list(voyage())

    async def run(part):
        daemon = Daemon(config, journal=tmp_path)
        heard = Heard(daemon)
        async with daemon:
            for bearing in part:
                await daemon.feed(bearing)
        return heard.finals

    found = asyncio.run(run(bearings[:22])) + asyncio.run(run(bearings[22:]))
    (after,) = next(each for each in found if each.time == 220).bearings
    assert (after.x, after.y) == pytest.approx((850, 0))
    assert list(map(encode, replay_journal(tmp_path))) == list(map(encode, found))
