"""Tokens and refusals, in headless Chromium."""

from playwright.sync_api import expect

from tests.views.scripted import ScriptedDaemon, estimate
from tests.views.test_dashboard import get
from tracker.config import Config
from tracker.config.http import TOKEN_VARIABLE, Http


def test_a_pasted_token_opens_the_page_and_a_changed_one_is_named(page, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, "a+b/c=")
    with ScriptedDaemon() as daemon:
        daemon.publish([estimate(1)])
        assert page.goto(f"{daemon.url}/?token=a+b/c=").ok
        expect(page.locator("#position")).to_have_text("5 m E, 200 m N")
    monkeypatch.setenv(TOKEN_VARIABLE, "two words")
    with ScriptedDaemon(port=daemon.port) as daemon:
        expect(page.locator("#notice")).to_contain_text("The token is wrong, or has changed. Add ?token=")
        expect(page.locator("#state")).to_have_text("Refused")
        assert page.goto(f"{daemon.url}/?token=two+words").ok
        expect(page.locator("#state")).to_have_text("Waiting")


def test_a_page_too_many_is_told_the_limit_and_gets_in_later(page):
    with ScriptedDaemon(Config(http=Http(streams=1))) as daemon:
        with get(daemon, "/events"):
            page.goto(f"{daemon.url}/?track=default")
            expect(page.locator("#notice")).to_contain_text("--set http.streams=2")
        for time in range(2):  # The daemon finds that a reader has gone when it next writes.
            daemon.publish([estimate(time)])
        expect(page.locator("#position")).to_have_text("5 m E, 200 m N")
