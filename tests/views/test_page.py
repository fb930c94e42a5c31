"""The page, in headless Chromium."""

import numpy as np
import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from sim import scenarios
from sim.browser import page_memory
from tests.views.browsing import HTML, TALL, drawn_to, eventually, on_map, running, words
from tests.views.scripted import ScriptedDaemon, estimate
from tracker.config import Config
from tracker.config.http import Http
from tracker.messages import Learned, LearnedErrors, LearnedMotion, Origin
from tracker.models.geodesy import unproject
from tracker.service.monitoring.health import SensorHealth
from tracker.service.transports.sender import open_sender
from tracker.views import page_stream, series

TRACE = "(name) => document.getElementById('timeline').data.find((trace) => trace.name === name)"


def test_follows_a_real_daemon_across_tracks_and_a_restart(page, tmp_path):
    options = "run --config paper --listen tcp://127.0.0.1:0"
    scenario = scenarios.stations(length=15)
    bearings = [replace(one, sensor=HTML) if one.sensor == "station1" else one for one in scenario.bearings]

    def send(track, part):
        with open_sender(logged(r"Listening on (\S+)\n")[1], scenario.config) as sender:
            for bearing in part:
                sender.send(replace(bearing, track=track))

    def band_shapes():
        return page.locator("#timeline .subplot.xy .js-fill").evaluate_all(
            "(all) => all.map((one) => one.getAttribute('d'))"
        )

    with running(tmp_path, options) as (url, logged):
        page.goto(url)
        expect(page.locator("#state")).to_have_text("Waiting")
        send("first", bearings[:10])
        drawn_to(page, bearings[9].time)
        before = band_shapes()
        send("first", bearings[10:20])
        drawn_to(page, bearings[19].time)
        assert sum(old != new and len(new) > 100 for old, new in zip(before, band_shapes(), strict=True)) == 2
        expect(page.locator("#close-note")).to_have_text("")

        send(HTML, bearings[:6])
        page.locator("#track").select_option(HTML)
        drawn_to(page, bearings[5].time)
        expect(page.locator("#sensors td").first).to_have_text(HTML)
        eventually(page, lambda: sum(word.startswith(HTML[:23]) for word in words(page)) == 2)
        assert page.locator("img[src=x]").count() == 0
        with page.expect_download() as download:
            page.get_by_text("CSV").click()
        assert len(download.value.path().read_text().splitlines()) == 1 + 3
    expect(page.locator("#state")).to_have_text("Disconnected")
    with running(tmp_path, options, url) as (_, logged):
        send(HTML, bearings[20:])
        drawn_to(page, bearings[-1].time)
        expect(page.locator("#state")).to_have_text("Live")


@pytest.mark.parametrize("page", [TALL], indirect=True)
def test_zoom_survives_updates_and_pause_holds_the_picture(page):
    start = 1_700_000_000
    ranges = "[document.getElementById('timeline').layout.xaxis.range, map.view.centre]"
    with ScriptedDaemon() as daemon:
        daemon.publish([estimate(start + step, x=5 * step) for step in range(20)])
        page.goto(daemon.url)
        drawn_to(page, "2023-11-14T22:13:39.000")
        whole = on_map(page, ranges)
        for chart in ("#timeline .nsewdrag", "#map"):
            box = page.locator(chart).first.bounding_box()
            page.mouse.move(box["x"] + 0.3 * box["width"], box["y"] + 0.3 * box["height"])
            page.mouse.down()
            page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 0.6 * box["height"], steps=3)
            page.mouse.up()
            expect(page.locator("#reset")).to_be_visible()
        eventually(page, lambda: on_map(page, ranges)[1] != whole[1])
        zoomed = on_map(page, ranges)
        daemon.publish([estimate(start + step, x=50 * step) for step in range(20, 25)])
        drawn_to(page, "2023-11-14T22:13:44.000")
        assert zoomed[0] != whole[0] and on_map(page, ranges) == zoomed
        low, high = page.evaluate("document.getElementById('timeline').layout.yaxis.range")
        assert -5 < low < 20 and 65 < high < 90

        page.get_by_text("Pause").click()
        daemon.publish([estimate(start + 25, x=1300), estimate(0, track="marker")])
        expect(page.locator("#track option")).to_have_count(2)
        page.get_by_text("Reset zoom").click()
        eventually(page, lambda: on_map(page, "map.view.centre[0]") == pytest.approx(612, abs=1))
        expect(page.locator("#position")).to_have_text("1,200 m E, 200 m N")
        page.get_by_text("Resume").click()
        expect(page.locator("#position")).to_have_text("1,300 m E, 200 m N")


def test_draws_silence_north_fallback_and_staleness_honestly(page, tmp_path):
    (tmp_path / "token").write_text("open")
    config = Config(http=Http(stale_s=0.5, token_file=str(tmp_path / "token")))
    courses = {0: 350, 1: 359, 2: 8, 500: 20, 501: 355}
    with ScriptedDaemon(config, truth=lambda one: (one.state.x, 230)) as daemon:
        daemon.counts.sensors.append(SensorHealth("north", 501, 85.0, 60.0, 5, 2, 1, {"too_late": 3}))
        daemon.publish(
            [
                estimate(time, course_deg=angle, engine="smc" if time == 1 else "simcmc")
                for time, angle in courses.items()
            ]
        )
        page.set_viewport_size({"width": 360, "height": 700})
        page.goto(f"{daemon.url}/?token=open")
        drawn_to(page, 501)
        assert page.url == f"{daemon.url}/"
        expect(page.locator("#state")).to_have_text("Stale")
        expect(page.locator("#spread-note")).to_contain_text("truth is 30 m away")
        expect(page.locator("#sensors td")).to_contain_text(
            ["silent 60 s", "0.3°", "5", "2", "1", "3 too late"]
        )
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        traces = page.evaluate(
            "document.getElementById('timeline').data.map(({name, x, y, yaxis}) => ({name, x, y, yaxis}))"
        )
    course = {trace["name"]: trace for trace in traces if trace["yaxis"] == "y4"}
    assert np.diff(course["estimate"]["y"]).tolist() == [9, 9, 12, -25]
    for name, pieces in (("posterior", 2), ("monte carlo", 2), ("fallback", 1)):
        times = np.array(course[name]["x"], dtype=float)
        assert np.isnan(times).sum() == pieces and np.nanmax(np.abs(np.diff(times))) < 5


def test_draws_the_reports_series_across_the_antimeridian(page):
    random, origin = np.random.default_rng(0), Origin(-70.0, 179.9)
    estimates = []
    for time in np.cumsum(random.exponential(size=200) ** 4).tolist():
        x, course = random.normal(300_000, 20), random.uniform(0, 360)
        (lat, lon), _ = unproject((origin.lat, origin.lon), x, 200.0)
        where = {"lat": lat, "lon": lon, "origin": origin}
        estimates.append(
            estimate(time, x, course_deg=course, course_band_deg=random.uniform(0, 180), **where)
        )
    with ScriptedDaemon(truth=lambda one: (one.state.x, one.state.y)) as daemon:
        daemon.publish(estimates)
        page.goto(daemon.url)
        drawn_to(page, estimates[-1].time)
        traces = page.evaluate("document.getElementById('timeline').data")
        eventually(page, lambda: "north" in words(page))
        size = on_map(page, "map.view.size")
        sensor, dot = on_map(page, "argument.map((spot) => map.view.pixel(spot))", [[179.9, -70], [lon, lat]])
    parts = series.stretches(estimates)
    course = {trace["name"]: trace for trace in traces if trace["yaxis"] == "y4"}
    assert course["estimate"]["y"] == [row.value for part in series.course(parts) for row in part]
    assert course["posterior"]["x"].count(None) == len(series.course(parts))
    assert lon < 0 and 0 < sensor[0] < 0.25 * size[0] and 0.75 * size[0] < dot[0] < size[0]


def test_shows_height_and_what_was_learned_only_where_there_is_any(page):
    def with_height(time):
        one, z = estimate(time, track="drone"), 30.0 + time
        return replace(
            one,
            state=replace(one.state, z=z, vz=1.0),
            bands=replace(one.bands, z=(z - 4, z + 4), vz=(0.5, 1.5)),
            mc_interval=replace(one.mc_interval, z=(z - 0.1, z + 0.1), vz=(0.9, 1.1)),
            learned=Learned({HTML: LearnedErrors(0.52, 3.1)}, False, 1700.0, LearnedMotion(0.1, 0.7, 0.2)),
        )

    titles = page.locator("#timeline .annotation-text")
    with ScriptedDaemon(truth=lambda one: (one.state.x, one.state.y, 33.0)) as daemon:
        daemon.publish([*map(with_height, range(3)), estimate(9, track="ship")])
        page.goto(daemon.url)
        page.locator("#timeline-card").scroll_into_view_if_needed()
        expect(page.locator("#height-figure dd")).to_have_text(["32.0 m", "±4 m · up 1.00 m/s"])
        expect(titles.nth(2)).to_have_text("Height (m)")
        traces = page.evaluate("document.getElementById('timeline').data")
        height = {trace["name"]: trace["y"] for trace in traces if trace["yaxis"] == "y3"}
        assert (height["estimate"], height["truth"]) == ([30, 31, 32], [33, 33, 33, None])
        expect(page.locator("#errors td")).to_have_text([HTML, "0.52°", "3.1°"])
        expect(page.locator("#learned-card b")).to_have_text(["10%", "70%", "20%", "1.7 km"])
        expect(page.locator("#checked")).to_contain_text("mostly a guess")
        page.locator("#track").select_option("ship")
        expect(titles.nth(2)).to_have_text("Speed (m/s)")
        expect(page.locator("#nothing-learned")).to_be_visible()
        expect(page.locator("#height-figure")).to_be_hidden()


def test_names_a_link_that_fails(page):
    with ScriptedDaemon() as daemon:
        daemon.counts.faults["output cot+tcp://127.0.0.1:1"] = HTML
        page.goto(daemon.url)
        expect(page.locator("#notice")).to_contain_text(f"The output cot+tcp://127.0.0.1:1 fails: {HTML}.")


def test_shows_totals_only_once_a_bearing_has_come_here(page):
    with ScriptedDaemon() as daemon:  # Like a cluster's watcher, it has estimates and no bearings.
        page.goto(f"{daemon.url}/?track=default")
        daemon.publish([estimate(0)])
        drawn_to(page, 0)
        expect(page.locator("#totals")).to_be_empty()
        daemon.counts.accepted = 3
        expect(page.locator("#totals")).to_contain_text("3 accepted")


def test_keeps_a_bounded_history_of_ten_thousand_estimates(page, monkeypatch):
    monkeypatch.setattr(page_stream, "FLOOD", 10_000)
    with ScriptedDaemon(Config(http=Http(history=100))) as daemon:
        page.goto(f"{daemon.url}/?track=default")
        expect(page.locator("#state")).to_have_text("Waiting")
        nodes = []
        for end in range(2500, 10_001, 2500):
            daemon.publish([estimate(time, x=time % 50) for time in range(end - 2500, end)])
            drawn_to(page, end - 1)
            nodes.append(page_memory(page)[1])
        assert page.evaluate(TRACE, "estimate")["x"] == list(range(9900, 10_000))
    assert nodes[-1] < 1.2 * nodes[1]
