"""Every part of the page describes the same moment, in headless Chromium."""

import csv
import re

import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from sim import scenarios
from tests.views.browsing import drawn_to, eventually, running, slide_back, until
from tests.views.scripted import ScriptedDaemon, estimate
from tracker.config import Config
from tracker.config.http import Http
from tracker.messages import Sighting
from tracker.service.monitoring.health import SensorHealth
from tracker.service.transports.sender import open_sender
from tracker.views.subject import Playback

TIMES = "document.getElementById('timeline').data.find((trace) => trace.name === 'estimate').x"


def downloaded_times(page):
    with page.expect_download() as download:
        page.get_by_text("CSV").click()
    with download.value.path().open(encoding="utf-8-sig") as file:
        return [float(row["time"]) for row in csv.DictReader(file)]


def test_a_feed_that_starts_again_earlier_replaces_the_old_run(page, tmp_path):
    scenario = scenarios.stations(length=40)
    times = sorted({one.time for one in scenario.bearings})
    options = "run --config paper --engine smc --listen tcp://127.0.0.1:0 --set http.history=20"
    with running(tmp_path, options) as (url, logged):
        page.goto(url)
        with open_sender(logged(r"Listening on (\S+)\n")[1], scenario.config) as sender:
            for bearing in scenario.bearings[:2]:
                sender.send(replace(bearing, time=bearing.time + 5000))
            drawn_to(page, times[0] + 5000)
            for bearing in scenario.bearings:
                sender.send(bearing)
        drawn_to(page, times[-1])
        for shown in ("#position-note", "#clock"):
            expect(page.locator(shown)).to_have_text(re.compile(f"^(at )?{times[-1]:.1f} s"))
        assert page.evaluate(TIMES) == downloaded_times(page) == times[-20:]


def test_a_revision_keeps_the_later_times_and_changes_the_past_that_is_shown(page):
    with ScriptedDaemon() as daemon:
        daemon.publish(map(estimate, range(11)))
        page.goto(daemon.url)
        slide_back(page, 0.5, 10)
        expect(page.locator("#position")).to_have_text("25 m E, 200 m N")
        daemon.publish([estimate(5, x=30, final=False, flags=["revised"])])
        expect(page.locator("#position")).to_have_text("30 m E, 200 m N")
        page.get_by_role("button", name="Latest").click()
        expect(page.locator("#position")).to_have_text("50 m E, 200 m N")


def test_the_sensors_follow_the_slider(page):
    def seen(time):
        return estimate(
            time, bearings=[Sighting("early" if time < 8 else "late", 0, 0, 10.0 * time, 0.3, False)]
        )

    with ScriptedDaemon() as daemon:
        daemon.counts.sensors += [SensorHealth("early", 7, 70.0, 3, 8), SensorHealth("late", 10, 100.0, 0, 3)]
        daemon.publish(map(seen, range(11)))
        page.goto(daemon.url)
        rows = page.locator("#sensors tr")
        latest = [re.compile("^early3 s ago.70.0°.*8"), re.compile("^latenow.100.0°.*3")]
        expect(rows).to_have_text(latest)
        slide_back(page, 0.5, 10)
        expect(rows).to_have_text([re.compile(r"^earlyat 5.0 s.50.0°.*0.3°\D{4}$")])
        page.get_by_role("button", name="Latest").click()
        expect(rows).to_have_text(latest)


def test_pause_stops_the_clock_and_the_playing(page):
    with ScriptedDaemon() as daemon:
        daemon.publish(map(estimate, range(0, 1001, 50)))
        page.goto(daemon.url)
        drawn_to(page, 1000)
        page.get_by_text("Pause").click()
        daemon.publish([estimate(2000), estimate(0, track="marker")])
        expect(page.locator("#track option")).to_have_count(2)  # The names come after a status.
        slide_back(page, 0.5, 1000)
        expect(page.locator("#clock")).to_have_text("500.0 s")
        page.get_by_role("button", name="Latest").click()
        expect(page.locator("#clock")).to_have_text("1,000.0 s")
        page.get_by_text("Resume").click()
        expect(page.locator("#clock")).to_have_text("2,000.0 s")

        page.locator("#play").click()
        expect(page.locator("#state")).to_have_text("Past")
        page.get_by_text("Pause").click()
        assert page.locator("#play").get_attribute("aria-pressed") == "false"


def test_heard_is_a_time_while_the_page_does_not_follow_the_daemon(page):
    heard = page.locator("#sensors td").nth(1)
    with ScriptedDaemon() as daemon:
        daemon.counts.sensors.append(SensorHealth("north", 7.0, 85.0, 0.0, 5))
        daemon.publish([estimate(7)])
        page.goto(daemon.url)
        expect(heard).to_have_text("now")
        for button, text in (("Pause", "at 7.0 s"), ("Resume", "now")):
            page.get_by_text(button).click()
            expect(heard).to_have_text(text)
    expect(page.locator("#state")).to_have_text("Disconnected")
    expect(heard).to_have_text("at 7.0 s")
    with ScriptedDaemon(port=daemon.port) as again:
        again.counts = daemon.counts
        expect(heard).to_have_text("now")


@pytest.mark.parametrize(
    ("playback", "words"),
    [
        (Playback(1.0), "“b” is first seen later, at 12.0 s."),
        (None, "The history of “b” goes back only to 21.0 s."),
    ],
)
def test_the_cards_say_why_a_time_has_no_estimate(page, playback, words):
    with ScriptedDaemon(Config(http=Http(history=10)), playback=playback) as daemon:
        daemon.publish([estimate(0, track="a"), estimate(30, track="a")])
        daemon.publish(estimate(time, track="b") for time in range(12, 31))
        page.goto(daemon.url)
        expect(page.locator("#position-note")).to_have_text("at 30.0 s")
        slide_back(page, 0 if playback else 0.5, 30)
        expect(page.locator("#state")).to_have_text("Past")
        page.locator("#track").select_option("b")
        for card in ("#figures", "#close-card", "#learned-card", "#anytime-card", "#warnings-card"):
            expect(page.locator(card).get_by_text(words)).to_be_visible()
        page.get_by_role("button", name="Latest").click()
        expect(page.locator("#position")).to_be_visible()
        expect(page.get_by_text(words)).to_have_count(0)


@pytest.mark.parametrize("width", [390, 1100])
def test_the_slider_and_its_buttons_hold_still_while_the_figures_wrap(page, width):
    def boxes():
        return [page.locator(part).bounding_box() for part in ("#back", "#on", "#slider", "#latest")]

    page.set_viewport_size({"width": width, "height": 800})
    with ScriptedDaemon() as daemon:
        daemon.publish([estimate(0), estimate(123_456, x=-1.2345e11, y=-1.2345e11, existence=0.9)])
        page.goto(daemon.url)
        expect(page.locator("#clock")).to_have_text("123,456.0 s")
        expect(page.locator("#position-note")).to_contain_text("123,456.0 s")
        before, tall = boxes(), page.locator("#figures").bounding_box()["height"]
        daemon.counts.faults["output"] = "it brings a notice"
        expect(page.locator("#notice")).to_contain_text("it brings a notice")
        page.locator("#back").click()
        expect(page.locator("#position-note")).to_have_text("at 0.0 s")
        assert page.locator("#figures").bounding_box()["height"] < tall and boxes() == before


def test_hover_values_have_units(page):
    with ScriptedDaemon() as daemon:
        daemon.publish(map(estimate, range(11)))
        page.goto(daemon.url)
        drawn_to(page, 10)
        for panel, labels in enumerate([["25 m"], ["200 m"], ["5.0 m/s"], ["090°"], ["±28 m", "±0.28 m"]]):

            def hovered(panel=panel):
                page.locator("#timeline .nsewdrag").nth(panel).hover(force=True)
                return sorted(page.locator("#timeline .hoverlayer text").all_text_contents())

            eventually(page, lambda labels=labels: hovered() == sorted(["5 s", *labels]))


def test_numbers_at_the_limit_of_rounding_are_still_drawn(page):
    """A band of no width can come out reversed, and far enough out a whole view rounds to one number."""
    one = estimate(0)
    flat = replace(
        one,
        state=replace(one.state, z=30.0, vz=0.0),
        bands=replace(one.bands, z=(30.0 + 1e-14, 30.0), vz=(1e-17, 0.0)),
        mc_interval=replace(one.mc_interval, z=(30.0, 30.0), vz=(0.0, 0.0)),
    )
    with ScriptedDaemon() as daemon:
        daemon.publish([flat, estimate(0, x=1e19, y=0.0, track="far")])
        page.goto(daemon.url)
        expect(page.locator("#height")).to_have_text("30.0 m")
        page.locator("#track").select_option("far")
        expect(page.locator("#position")).to_contain_text("10,000,000,000,000,000,000 m E")
        until(page, "document.getElementById('close').words.length")
