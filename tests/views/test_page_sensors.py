"""Faulty and silent sensors on the page, in headless Chromium."""

import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from tests.cli.test_events import arguments
from tests.network import network
from tests.views.browsing import HTML, eventually, picture, running, slide_back, where, words
from tests.views.scripted import ScriptedDaemon, estimate
from tracker.messages import Sighting
from tracker.service.monitoring.standing import Standing

RED = (0xB8, 0x32, 0x2A)


def status_of(page, name):
    return page.locator("#sensors tr").filter(has=page.get_by_title(name, exact=True)).locator("td").nth(2)


def test_faults_are_marked_and_residuals_share_one_scale(page):
    sightings = [Sighting("good", 0.0, 0.0, 10.0, 0.5, False), Sighting(HTML, 150.0, 0.0, 350.0, 5.0, False)]
    with ScriptedDaemon() as daemon:
        daemon.publish([estimate(time, bearings=sightings) for time in range(10)])
        page.goto(daemon.url)
        expect(page.locator("#residual-scale")).to_have_text(", to ±20°")
        heights = page.locator("#sensors svg circle:last-child").evaluate_all(
            "(all) => all.map((one) => 13 - one.cy.baseVal.value)"
        )
        assert max(heights) == pytest.approx(10 * min(heights), rel=1e-3)
        assert not len(where(picture(page), RED))

        found = {"bias_deg": -12.04, "clock_offset_s": 0.5}
        standing = [Standing(HTML, "corrected", corrections=found), Standing("gone", "silent")]
        daemon.counts = replace(daemon.counts, standing=standing)
        expect(status_of(page, HTML)).to_have_text("corrected \u221212.0°, clock +0.50 s")
        expect(status_of(page, "gone")).to_have_text("silent")
        expect(status_of(page, "good")).to_have_text("\u2013")
        eventually(
            page, lambda: any(word.endswith("· corrected \u221212.0°, clock +0.50 s") for word in words(page))
        )
        expect(page.locator("#fault-key")).to_be_visible()
        assert len(where(picture(page), RED)) > 20 and page.locator("#sensors img").count() == 0


def test_a_replay_shows_the_turned_sensor_and_the_silent_one(page, tmp_path):
    stream = [b for b in network(200, turned={"ne": 12}) if b.sensor != "sw" or b.time < 170]
    options = " ".join(map(str, arguments(tmp_path, stream)))
    with running(tmp_path, f"replay {options} --speed 20 --stay") as (url, logged):
        logged("The recording has ended")
        page.goto(url)
        expect(status_of(page, "ne")).to_contain_text("corrected +1")
        expect(status_of(page, "sw")).to_have_text("silent")
        eventually(
            page,
            lambda: "sw · silent" in words(page) and any("ne · corrected +1" in each for each in words(page)),
        )
        slide_back(page, 0.02, 199.8)
        expect(status_of(page, "ne")).to_have_text("\u2013")
