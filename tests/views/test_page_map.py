"""The map, in headless Chromium: its tiles, its targets and its gestures."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect
from pyproj import Transformer

from tests.views.browsing import HTML, ORANGE, eventually, on_map, picture, until, where, words
from tests.views.scripted import ScriptedDaemon, estimate, placed
from tests.views.tile_sets import (
    QUARTERS,
    change,
    on_pixel_corner,
    tile,
    tile_server,
    world_pixel,
    write_mbtiles,
)
from tracker.config import Config
from tracker.config.http import Http
from tracker.config.input import Input
from tracker.messages import Ellipse, Sighting

VEILED = 0.75 * QUARTERS + 0.25 * 255
CAPE_TOWN, FIJI, BERING = (18.4241, -33.9249), (179.9995, -16.8), (-179.9993, 65.3)
PHONE = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}


def tiled(url, attribution=None, crs=None, port=0):
    return ScriptedDaemon(
        Config(input=Input(crs=crs), http=Http(tiles=url, attribution=attribution)), port=port
    )


def corner_and_dot(page):
    """Where the tiles' four colours meet, and the middle of the selected target's dot."""

    def find():
        pixels = picture(page)
        quarters = [where(pixels, colour) for colour in VEILED.reshape(4, 3)]
        is_whole = sum(map(len, quarters)) > 0.9 * pixels[..., 0].size and min(map(len, quarters))
        return is_whole and len(dot := where(pixels, ORANGE)) and (quarters[0], quarters[3], dot)

    north_west, south_east, dot = eventually(page, find)
    return (north_west.max(axis=0) + south_east.min(axis=0)) / 2, dot.mean(axis=0)


@pytest.mark.parametrize(("place", "source"), [(CAPE_TOWN, "server"), (FIJI, "file"), (BERING, "server")])
def test_a_known_point_lands_on_its_pixel_of_the_tiles(page, tmp_path, place, source):
    """The sensor stands 500 m to the side, which for two of the places is across the antimeridian."""
    east_m, crosses = -500 if place == FIJI else 500, place == BERING
    place = on_pixel_corner(*place)
    with tile_server(place) as (url, asked):
        tiles = url if source == "server" else write_mbtiles(tmp_path / "map.mbtiles", place, [15, 16])
        with tiled(tiles) as daemon:
            daemon.publish([placed(0, *place, east_m=east_m)])
            page.goto(daemon.url)
            eventually(page, lambda: "north" in words(page))
            corner, dot = corner_and_dot(page)
            assert np.abs(dot - corner).max() <= 1
            page.locator("#map").press("ArrowUp")
            eventually(page, lambda: corner_and_dot(page)[1][1] > dot[1] + 50)
            assert np.array(corner_and_dot(page)) == pytest.approx(np.add([corner, dot], (0, 60)), abs=1)
            credit = "Tiles from 127.0.0.1" if source == "server" else "© Test & Co"
            expect(page.locator("#credit")).to_have_text(credit)
    if crosses:
        assert {0, 2 ** asked[-1][0] - 1} <= {column for _, column, _ in asked}
        assert max(float(word.split("°")[0]) for word in words(page) if "°" in word) == 180


def test_a_track_on_a_grid_lies_on_the_tiles_too(page):
    x, y = Transformer.from_crs("EPSG:4326", "EPSG:32734", always_xy=True).transform(*CAPE_TOWN)
    seen = Sighting("north", x - 300, y - 400, 36.87, 0.0, False)
    with tile_server(CAPE_TOWN) as (url, _), tiled(url, crs="EPSG:32734") as daemon:
        daemon.publish([estimate(0, x, y, lon=CAPE_TOWN[0], lat=CAPE_TOWN[1], bearings=[seen])])
        page.goto(daemon.url)
        eventually(page, lambda: "north" in words(page))
        corner, dot = corner_and_dot(page)
        expect(page.locator("#grid-position")).to_have_text(f"x {x:,.0f} m, y {y:,.0f} m in EPSG:32734")
    assert np.abs(dot - corner).max() <= 1


def test_missing_tiles_give_way_to_coarser_ones_and_then_to_the_plain_view(page):
    with tile_server(CAPE_TOWN, max_zoom=15) as (url, asked), tiled(url, HTML) as daemon:
        daemon.publish([placed(0, *CAPE_TOWN)])
        page.goto(daemon.url)
        corner_and_dot(page)
        assert min(asked)[0] == 15 < max(asked)[0]
        expect(page.locator("#credit")).to_have_text(HTML)
    with (
        tile_server(CAPE_TOWN, max_zoom=-1, cors=True) as (url, _),
        tiled(url) as daemon,
    ):
        daemon.publish([placed(0, *CAPE_TOWN)])
        page.goto(daemon.url)
        expect(page.locator("#credit")).to_have_text("No map tiles here")
        pixels = picture(page)
    assert len(where(pixels, ORANGE)) > 50 and len(where(pixels, (0xE3, 0xE7, 0xEE))) > 2000


@pytest.mark.parametrize(
    ("status", "cors", "note"),
    [
        (403, True, "The tile server refuses this page (HTTP 403)"),
        (200, True, "Map tiles here are damaged"),
        (403, False, "The tile server gives no picture here, and does not tell this page why"),
    ],
)
def test_says_why_a_servers_tiles_are_not_drawn(page, status, cors, note):
    with tile_server(CAPE_TOWN, -1, status, cors) as (url, _), tiled(url) as daemon:
        daemon.publish([placed(0, *CAPE_TOWN)])
        page.goto(daemon.url)
        expect(page.locator("#credit")).to_have_text(note)


@pytest.mark.parametrize(
    ("zoom", "statement", "note"),
    [
        (16, "UPDATE tiles SET tile_data = 'not a picture'", "Map tiles here are damaged"),
        (16, "DROP TABLE tiles", "The tile file cannot be read: no such table"),
        (21, "", "Zoom in to see the map"),
        (5, "", "Zoom out to see the map"),
    ],
)
def test_says_why_a_files_tiles_are_not_drawn(page, tmp_path, zoom, statement, note):
    with tiled(file := write_mbtiles(tmp_path / "map.mbtiles", CAPE_TOWN, [zoom])) as daemon:
        change(file, statement)
        daemon.publish([placed(0, *CAPE_TOWN)])
        page.goto(daemon.url)
        expect(page.locator("#credit")).to_contain_text(note)


def test_an_open_page_takes_the_tiles_of_another_file(page, tmp_path):
    port, path = 0, tmp_path / "map.mbtiles"
    for lon, side in ((CAPE_TOWN[0], 0), (CAPE_TOWN[0] - 0.002, 1)):
        path.unlink(missing_ok=True)
        with tiled(write_mbtiles(path, (lon, CAPE_TOWN[1]), [16]), port=port) as daemon:
            daemon.publish([placed(0, *CAPE_TOWN)])
            if not port:
                page.goto(daemon.url)
            eventually(page, lambda side=side: (np.diff(corner_and_dot(page), axis=0)[0, 0] > 50) == side)
            port = daemon.port


def test_openstreetmap_is_asked_only_after_its_button(page):
    asked = []

    def answer(route):
        asked.append(route.request)
        numbers = map(int, re.findall(r"\d+", route.request.url))
        route.fulfill(body=tile(CAPE_TOWN, *numbers), content_type="image/png")

    with ScriptedDaemon() as daemon:
        daemon.publish([placed(0, *CAPE_TOWN, track="secret")])
        page.goto(f"{daemon.url}/?track=secret")
        expect(page.locator("#reveals")).to_contain_text("your IP address")
        page.locator("#timeline .main-svg").first.wait_for()
        # Until here, the fixture would have stopped and reported any request to another host.
        page.route("https://tile.openstreetmap.org/**", answer)
        page.get_by_role("button", name="OpenStreetMap").click()
        corner, dot = corner_and_dot(page)
        assert np.abs(dot - corner).max() <= 1
        expect(page.get_by_role("link", name="© OpenStreetMap contributors")).to_be_visible()
        assert {request.headers["referer"] for request in asked} == {f"{daemon.url}/"}
        page.get_by_role("button", name="OpenStreetMap").click()
        expect(page.locator("#credit")).to_be_hidden()
        page.get_by_role("button", name="OpenStreetMap").click()
        expect(page.locator("#credit")).to_be_visible()
        corner_and_dot(page)
        page.unroute_all(behavior="wait")
        page.reload()
        page.locator("#timeline .main-svg").first.wait_for()
        expect(page.get_by_role("button", name="OpenStreetMap")).to_have_attribute("aria-pressed", "false")


def test_other_targets_keep_their_places_and_ellipses_across_the_antimeridian(page):
    other = (-179.995, -16.803)
    ellipse = Ellipse(120.0, 30.0, 45.0)
    with ScriptedDaemon() as daemon:
        daemon.publish([placed(0, *FIJI, track="a"), placed(0, *other, track="b", ellipse=ellipse)])
        page.goto(daemon.url)
        eventually(page, lambda: "north" in words(page))
        pixels, scale = picture(page), on_map(page, "map.view.scale")
    offset = (world_pixel(*other, 0) - world_pixel(*FIJI, 0) + (256, 0)) * 360 / 256 / scale
    expected = where(pixels, ORANGE).mean(axis=0) + offset
    # The ellipse is tinted: 100 m to the north-east and south-west lie in it, and to the other sides do not.
    step = 100 / np.sqrt(2) / (scale * 111_320 * np.cos(np.radians(other[1])))
    tinted = [
        np.median(pixels[y - 2 : y + 3, x - 2 : x + 3].min(axis=2)) < 245
        for x, y in (expected + step * np.array([(1, -1), (-1, 1), (1, 1), (-1, -1)])).astype(int)
    ]
    assert tinted == [True, True, False, False]
    assert pixels[int(expected[1]), int(expected[0])].min() < 120


def test_shows_births_and_ends_and_a_click_selects(page):
    def target(name, time, y, **changes):
        return estimate(time, y=y, track=name, source="", existence=0.9, **{"status": "confirmed"} | changes)

    with ScriptedDaemon() as daemon:
        daemon.publish(target(name, time, y) for time in range(20) for name, y in (("a-2", 200), (HTML, 400)))
        daemon.publish([target("a-10", 19, 300), placed(19, *FIJI, track="far")])
        page.goto(f"{daemon.url}/?track=a-2")
        rows = page.locator("#targets button")
        expect(rows.locator("b")).to_have_text([HTML, "a-2", "a-10", "far"])
        expect(page.locator("#elsewhere")).to_contain_text("Not on this map: 1 in latitude and longitude")
        expect(page.locator("#position-note")).to_have_text("at 19.0 s · 90% sure it exists")
        eventually(page, lambda: any(word.startswith(HTML[:23]) for word in words(page)))
        assert page.locator("img[src=x]").count() == 0

        x, y = on_map(page, "map.view.pixel([95, 400])")
        page.locator("#map").click(position={"x": x + 5, "y": y + 5})
        expect(page.locator("#position")).to_have_text("95 m E, 400 m N")
        expect(page.locator("#track")).to_have_value(HTML)
        rows.filter(has_text="a-10").click()
        expect(page.locator("#position")).to_have_text("95 m E, 300 m N")

        daemon.publish([target("a-2", 20, 200, status="ended")])
        expect(rows.last).to_have_text("a-20.0 s to 20.0 s")
        expect(page.locator("#targets-note")).to_have_text("3 tracked · 1 ended")


def test_leaves_a_target_that_ends_unless_the_user_chose_it(page):
    with ScriptedDaemon() as daemon:
        daemon.publish(estimate(0, track=name) for name in "abc")
        page.goto(daemon.url)
        expect(page.locator("#track")).to_have_value("a")
        daemon.publish([estimate(1, track="a", status="ended")])
        expect(page.locator("#track")).to_have_value("b")
        page.locator("#track").select_option("a")
        expect(page.locator("#state")).to_have_text("Ended")
        expect(page.locator("#position-note")).to_have_text("ended at 1.0 s")


def test_draws_two_lobes_and_says_that_the_mean_is_in_neither(page):
    with ScriptedDaemon() as daemon:
        daemon.offsets += np.where(np.arange(len(daemon.offsets)) % 2, 100, -100)[:, None] * (1, 0)
        daemon.publish([estimate(0, ellipse=Ellipse(246.0, 24.0, 90.0), flags=["outlier", HTML])])
        page.goto(daemon.url)
        raised = ["The estimate is not a likely place", "Outlier discounted", HTML]
        expect(page.locator("#flags a")).to_have_text(raised)
        expect(page.locator("#warnings li").nth(1)).to_contain_text("now · 1 of 1A bearing missed")
        pixels = picture(page)
        spots = on_map(page, "[-100, -50, 50, 100].map((x) => map.view.pixel([x, 200]))")
    reds = [np.median(pixels[int(y) - 2 : int(y) + 3, int(x) - 2 : int(x) + 3, 0]) for x, y in spots]
    assert [red < 170 for red in reds] == [True, False, False, True] and reds[1] == reds[2] == 255


def test_copies_the_position_and_links_to_a_map(page):
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    with ScriptedDaemon() as daemon:
        daemon.publish([placed(0, *CAPE_TOWN), estimate(3, track="flat")])
        page.goto(daemon.url)
        expect(page.locator("#geo")).to_have_attribute("href", "geo:-33.9249000,18.4241000;u=25")
        page.locator("#copy").click()
        until(page, "navigator.clipboard.readText().then((text) => text === '-33.9249000, 18.4241000')")
        page.locator("#track").select_option("flat")
        expect(page.locator("#position")).to_have_text("15 m E, 200 m N")
        expect(page.locator("#geo")).to_be_hidden()
        # As on a phone that reaches the daemon by plain HTTP.
        page.evaluate("() => { navigator.clipboard.writeText = undefined; }")
        page.locator("#copy").click()
        until(page, "navigator.clipboard.readText().then((text) => text === '15.000, 200.000')")


@pytest.mark.parametrize("page", [PHONE], indirect=True)
def test_on_a_phone_a_tap_selects_and_two_fingers_zoom(page):
    with ScriptedDaemon() as daemon:
        daemon.publish([estimate(0, track="a"), estimate(0, -90, 100, track="b" * 200)])
        page.goto(daemon.url)
        eventually(page, lambda: "north" in words(page))
        x, y = on_map(page, "map.view.pixel([-90, 100])")
        page.locator("#map").tap(position={"x": x, "y": y})
        expect(page.locator("#position")).to_have_text("90 m W, 100 m N")
        eventually(page, lambda: "north" in words(page))
        scale, touch = on_map(page, "map.view.scale"), page.context.new_cdp_session(page)
        for kind, reach in [("touchStart", 30), *(("touchMove", reach) for reach in (50, 70, 90))]:
            fingers = [{"x": 170, "y": 350 + side * reach, "id": side + 1} for side in (-1, 1)]
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
        touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        eventually(page, lambda: on_map(page, "map.view.scale") == pytest.approx(scale / 3))
        assert page.evaluate("document.documentElement.scrollWidth") == 390
