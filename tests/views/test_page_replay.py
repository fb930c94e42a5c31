"""Going back through a recording, in headless Chromium."""

import re

import pytest
from playwright.sync_api import expect

from tests.views.browsing import TALL, drawn_to, eventually, running, slide_back, words
from tests.views.scripted import ScriptedDaemon, estimate
from tracker.config import Config
from tracker.config.http import Http
from tracker.views.subject import Playback


def recording():
    """Target a lasts throughout, and b from 30 s to 60 s."""
    for time in range(101):
        yield estimate(time, track="a")
        if 30 <= time <= 60:
            yield estimate(time, y=300, track="b", status="ended" if time == 60 else "confirmed")


@pytest.mark.parametrize("page", [TALL], indirect=True)
def test_scrubs_steps_and_plays_through_all_of_a_recording(page):
    playback = Playback(1.0)
    position, slider = page.locator("#position"), page.locator("#slider")

    def names():
        return sorted(word for word in words(page) if word[0] in "ab")

    with ScriptedDaemon(Config(http=Http(history=30)), playback=playback) as daemon:
        daemon.publish(recording())
        page.goto(daemon.url)
        expect(page.locator("#state")).to_have_text("Replaying")
        playback.has_ended = True
        expect(page.locator("#state")).to_have_text("Ended")
        eventually(page, lambda: page.evaluate("document.getElementById('timeline').data?.[1].x[1] === 0"))
        page.locator("#back").click()
        expect(position).to_have_text("495 m E, 200 m N")

        shown = {10: ["a"], 31: ["a", "b · new"], 45: ["a", "b"], 61: ["a", "b · ended"], 80: ["a"]}
        for time, expected in shown.items():
            slider.fill(str(20 * time))
            expect(position).to_have_text(f"{5 * time} m E, 200 m N")
            eventually(page, lambda expected=expected: names() == expected)
        expect(page.locator("#state")).to_have_text("Past")
        slider.press("ArrowRight")
        expect(page.locator("#clock")).to_have_text("81.0 s")

        panel = page.locator("#timeline .nsewdrag").first.bounding_box()
        page.mouse.click(panel["x"] + 0.405 * panel["width"], panel["y"] + 20)
        expect(position).to_have_text("200 m E, 200 m N")
        assert abs(page.locator("#cursor").bounding_box()["x"] - panel["x"] - 0.405 * panel["width"]) < 2
        page.locator("#targets button").last.click()
        expect(position).to_have_text("200 m E, 300 m N")
        slider.fill("0")
        expect(position).to_be_hidden()

        page.locator("#speed").select_option("100")
        page.locator("#play").click()
        expect(page.locator("#state")).to_have_text("Ended")
        expect(page.locator("#position-note")).to_have_text("ended at 60.0 s")


def test_the_past_holds_still_while_a_live_track_goes_on(page):
    with ScriptedDaemon() as daemon:
        daemon.publish(map(estimate, range(11)))
        page.goto(daemon.url)
        slide_back(page, 0.5, 10)
        expect(page.locator("#position")).to_have_text("25 m E, 200 m N")
        daemon.publish([estimate(11)])
        drawn_to(page, 11)
        expect(page.locator("#position")).to_have_text("25 m E, 200 m N")
        page.get_by_role("button", name="Latest").click()
        expect(page.locator("#position")).to_have_text("55 m E, 200 m N")


def test_a_replay_stays_up_with_its_output_written(page, tmp_path):
    rows = [
        f"{time},{name},{x},0,{angle}"
        for time in range(5)
        for name, x, angle in (("a", 0, 45), ("b", 200, 315))
    ]
    (tmp_path / "in.csv").write_text("\n".join(["time,sensor,sensor_x,sensor_y,bearing_deg", *rows]))
    (tmp_path / "truth.csv").write_text("time,x,y\n0,100,100\n")
    options = "replay in.csv --truth truth.csv --out out.jsonl --speed 100 --stay"
    with running(tmp_path, options) as (url, logged):
        logged("The dashboard stays")
        assert len((tmp_path / "out.jsonl").read_text().splitlines()) == 5
        page.goto(url)
        expect(page.locator("#state")).to_have_text("Ended")
        slide_back(page, 0.5, 4)
        expect(page.locator("#position-note")).to_have_text("at 2.0 s")
        expect(page.locator("#spread-note")).to_contain_text("truth is")


def test_a_long_silence_says_when_it_ends_and_a_useless_truth_says_why(page, tmp_path):
    (tmp_path / "in.csv").write_text("time,sensor_x,sensor_y,bearing_deg\n0,0,0,45\n37000,200,0,315\n")
    (tmp_path / "truth.csv").write_text("time,x,y\n90000,100,100\n90001,100,100\n")
    cause = "the times of truth.csv, 90000.0 to 90001.0 s, cover none of the recording, 0.0 to 37000.0 s"
    with running(tmp_path, "replay in.csv --truth truth.csv") as (url, logged):
        logged(r"next bearing is due in 3\d,\d+ s.*--max-wait")
        logged(f"cannot show the truth: {cause}")
        page.goto(url)
        expect(page.locator("#notice")).to_contain_text(re.compile("next bearing is due in 10 h.*--max-wait"))
        expect(page.locator("#notice")).to_contain_text(f"The truth is not shown: {cause}")
        expect(page.locator("#state")).to_have_text("Waiting")
