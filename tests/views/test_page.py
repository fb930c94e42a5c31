"""The page, in headless Chromium."""

import contextlib
import re
import socket
import subprocess
import sys
import urllib.request
from time import monotonic, sleep

import numpy as np
import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from sim import scenarios
from sim.browser import chromium, find_chromium, page_memory
from tests.views.scripted import ScriptedDaemon, estimate
from tracker.config import Config
from tracker.config.http import TOKEN_VARIABLE, Http
from tracker.messages import Origin
from tracker.models.geodesy import unproject
from tracker.service.monitoring.health import SensorHealth
from tracker.service.transports.sender import open_sender
from tracker.views import page_stream, series

HTML = '<img src=x onerror="alert(1)">'
PATIENCE_S = 120
TRACE = "(name) => document.getElementById('timeline').data.find((trace) => trace.name === name)"


@pytest.fixture(scope="module")
def browser(missing_program):
    expect.set_options(timeout=1000 * PATIENCE_S)
    with chromium(find_chromium() or missing_program("chromium")) as started:
        yield started


@pytest.fixture
def page(browser, monkeypatch):
    """Fails the test on a console error or a request that leaves loopback."""
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)
    with browser.new_context(viewport={"width": 1300, "height": 1150}, timezone_id="Asia/Tokyo") as context:
        page, errors, requests = context.new_page(), [], []
        page.set_default_timeout(1000 * PATIENCE_S)
        page.on("pageerror", lambda error: errors.append(error.stack))
        page.on(
            "console",
            lambda line: line.type == "error" and errors.append(f"{line.text} {line.location['url']}"),
        )
        page.on("request", lambda request: requests.append(request.url))
        yield page
    # The browser itself logs each try to reach a daemon that is down; no script can prevent that.
    assert [error for error in errors if not re.search(r"net::ERR_\w+ \S+/events\?", error)] == []
    assert [url for url in requests if not url.startswith("http://127.0.0.1:")] == []


def until(page, script):
    """Playwright's own wait compiles a string in the page, which the content security policy forbids."""
    deadline = monotonic() + PATIENCE_S
    while not page.evaluate(script):
        assert monotonic() < deadline, script
        page.wait_for_timeout(100)


def drawn_to(page, time):
    until(
        page,
        f"document.getElementById('timeline').data?.find((t) => t.name === 'estimate').x.at(-1) === {time!r}",
    )


@contextlib.contextmanager
def real_daemon(listen, http):
    command = [
        sys.executable,
        "-m",
        "tracker",
        "run",
        "--config",
        "paper",
        "--listen",
        listen,
        "--http",
        http,
    ]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            deadline = monotonic() + 5 * PATIENCE_S
            while not answers(f"http://{http}/healthz"):
                assert process.poll() is None and monotonic() < deadline
                sleep(0.1)
            yield
        finally:
            process.terminate()
    assert process.returncode == 0


def answers(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=10):
            return True
    except OSError:
        return False


def test_follows_a_real_daemon_across_tracks_and_a_restart(page):
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        listen, http = f"tcp://127.0.0.1:{one.getsockname()[1]}", f"127.0.0.1:{other.getsockname()[1]}"
    scenario = scenarios.stations(length=15)
    bearings = [replace(one, sensor=HTML) if one.sensor == "station1" else one for one in scenario.bearings]

    def send(track, part):
        with open_sender(listen, scenario.config) as sender:
            for bearing in part:
                sender.send(replace(bearing, track=track))

    def band_shapes():
        return page.locator("#timeline .subplot.xy .js-fill").evaluate_all(
            "(all) => all.map((one) => one.getAttribute('d'))"
        )

    with real_daemon(listen, http):
        page.goto(f"http://{http}/")
        expect(page.locator("#state")).to_have_text("Waiting")
        send("first", bearings[:10])
        drawn_to(page, bearings[9].time)
        before = band_shapes()
        send("first", bearings[10:20])
        drawn_to(page, bearings[19].time)
        assert sum(old != new and len(new) > 100 for old, new in zip(before, band_shapes(), strict=True)) == 2
        until(page, "document.querySelectorAll('#close .point').length > 400")

        send(HTML, bearings[:6])
        page.locator("#track").select_option(HTML)
        drawn_to(page, bearings[5].time)
        expect(page.locator("#sensors td").first).to_have_text(HTML)
        expect(page.locator("#plan .textpoint").filter(has_text="<img src=x onerror=")).to_have_count(1)
        assert page.locator("img[src=x]").count() == 0
        with page.expect_download() as download:
            page.get_by_text("CSV").click()
        assert len(download.value.path().read_text().splitlines()) == 1 + 3
    expect(page.locator("#state")).to_have_text("Disconnected")
    with real_daemon(listen, http):
        send(HTML, bearings[20:])
        drawn_to(page, bearings[-1].time)
        expect(page.locator("#state")).to_have_text("Live")


def test_zoom_survives_updates_and_pause_holds_the_picture(page):
    start = 1_700_000_000
    ranges = "['timeline', 'plan'].map((id) => document.getElementById(id).layout.xaxis.range)"
    with ScriptedDaemon() as daemon:
        daemon.publish([estimate(start + step, x=5 * step) for step in range(20)])
        page.goto(daemon.url)
        drawn_to(page, "2023-11-14T22:13:39.000")
        whole = page.evaluate(ranges)
        for chart in ("#timeline", "#plan"):
            box = page.locator(f"{chart} .nsewdrag").first.bounding_box()
            page.mouse.move(box["x"] + 0.3 * box["width"], box["y"] + 0.3 * box["height"])
            page.mouse.down()
            page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 0.6 * box["height"], steps=3)
            page.mouse.up()
            expect(page.locator("#reset")).to_be_visible()
        until(page, f"document.getElementById('plan').layout.xaxis.range[0] !== {whole[1][0]!r}")
        zoomed = page.evaluate(ranges)
        daemon.publish([estimate(start + step, x=50 * step) for step in range(20, 25)])
        drawn_to(page, "2023-11-14T22:13:44.000")
        assert zoomed[0] != whole[0] and page.evaluate(ranges) == [zoomed[0], pytest.approx(zoomed[1], abs=2)]
        low, high = page.evaluate("document.getElementById('timeline').layout.yaxis.range")
        assert -5 < low < 20 and 65 < high < 90

        page.get_by_text("Pause").click()
        daemon.publish([estimate(start + 25, x=1300), estimate(0, track="marker")])
        expect(page.locator("#track option")).to_have_count(2)
        page.get_by_text("Reset zoom").click()
        until(page, "document.getElementById('plan').layout.xaxis.range[1] > 1200")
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
    assert course["estimate"]["y"] == [350, 359, 368, 380, 355]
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
        *_, path, _, truth, _, sensor, dot = page.evaluate("document.getElementById('plan').data")
    parts = series.stretches(estimates)
    course = {trace["name"]: trace for trace in traces if trace["yaxis"] == "y4"}
    assert course["estimate"]["y"] == [row.value for part in series.course(parts) for row in part]
    assert course["posterior"]["x"].count(None) == len(series.course(parts))
    assert path["x"].count(None) == len(series.legs(parts)) > len(parts) == truth["x"].count(None) > 1
    assert (sensor["x"][0], sensor["y"][0]) == pytest.approx((179.9, -70), abs=1e-9)
    for trace, index in ((dot, 0), (truth, -2)):
        assert (trace["x"][index], trace["y"][index]) == pytest.approx((lon + 360, lat), abs=1e-9)


def test_names_a_link_that_fails(page):
    with ScriptedDaemon() as daemon:
        daemon.counts.faults["output cot+tcp://127.0.0.1:1"] = HTML
        page.goto(daemon.url)
        expect(page.locator("#notice")).to_contain_text(f"The output cot+tcp://127.0.0.1:1 fails: {HTML}.")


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
