"""Fixtures and helpers for the tests that drive the page in headless Chromium."""

import contextlib
import io
import re
import subprocess
import sys
from time import monotonic, sleep

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from sim.browser import chromium, find_chromium

HTML = '<img src=x onerror="alert(1)">'
PATIENCE_S = 120
TALL = {"viewport": {"width": 1100, "height": 1500}}  # The time panels are then in reach of the mouse.
ORANGE = (0xD9, 0x62, 0x0A)

# Keeps the words of the map's newest frame, since a canvas cannot be asked for them.
_WATCH_WORDS = """
const { clearRect, fillText } = CanvasRenderingContext2D.prototype;
Object.assign(CanvasRenderingContext2D.prototype, {
  clearRect(...rest) { this.canvas.words = []; clearRect.apply(this, rest); },
  fillText(text, ...rest) { this.canvas.words?.push(text); fillText.call(this, text, ...rest); },
});
"""


@pytest.fixture(scope="package")
def browser(missing_program):
    """Not for the whole session: while Playwright runs, no other test can call `asyncio.run`."""
    expect.set_options(timeout=1000 * PATIENCE_S)
    with chromium(find_chromium() or missing_program("chromium")) as started:
        yield started


@pytest.fixture
def page(browser, request):
    """Fails the test on a console error, or on a request for another host, which is stopped in the browser.

    A test that expects such a request answers it with a route of its own, which takes precedence.
    """
    options = {"viewport": {"width": 1100, "height": 800}, "timezone_id": "Asia/Tokyo"}
    with browser.new_context(**options | getattr(request, "param", {})) as context:
        page, errors, strays = context.new_page(), [], []
        context.route(
            re.compile(r"^(?!http://127\.0\.0\.1:)"),
            lambda route: (strays.append(route.request.url), route.abort()),
        )
        page.add_init_script(_WATCH_WORDS)
        page.set_default_timeout(1000 * PATIENCE_S)
        page.on("pageerror", lambda error: errors.append(error.stack))
        page.on(
            "console",
            lambda line: line.type == "error" and errors.append(f"{line.text} {line.location['url']}"),
        )
        yield page
    # The browser itself logs each try to reach a daemon that is down or refuses, and each tile that fails.
    logged = r"(net::ERR_|status of (401|503)).*/(events|past)\?|(Failed to load|Access to fetch).*(/\d+){3}"
    assert [error for error in errors if not re.search(logged, error)] == []
    assert strays == []


@contextlib.contextmanager
def running(folder, options, http="127.0.0.1:0"):
    """Runs `tracker OPTIONS` with a dashboard. Gives its URL, and a way to await a line of its log."""
    command = [sys.executable, "-m", "tracker", *options.split(), "--http", http]
    log = folder / "log"

    def logged(pattern):
        deadline = monotonic() + 5 * PATIENCE_S  # The kernels may have to be compiled.
        while not (found := re.search(pattern, log.read_text())):
            assert process.poll() is None and monotonic() < deadline, log.read_text()
            sleep(0.05)
        return found

    with (
        log.open("w") as errors,
        subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=errors) as process,
    ):
        try:
            yield logged(r"Serving (\S+)\n")[1], logged
        finally:
            process.terminate()
    assert process.returncode == 0


def eventually(page, find):
    deadline = monotonic() + PATIENCE_S
    while not (found := find()):
        assert monotonic() < deadline
        page.wait_for_timeout(100)
    return found


def until(page, script, argument=None):
    """Playwright's own wait compiles a string in the page, which the content security policy forbids."""
    return eventually(page, lambda: page.evaluate(script, argument))


def drawn_to(page, time):
    page.locator("#timeline-card").scroll_into_view_if_needed()
    last = "document.getElementById('timeline').data?.find((t) => t.name === 'estimate').x.at(-1)"
    until(page, f"(time) => {last} === time", time)


def slide_back(page, share, latest):
    """Moves the slider to this share of its span, once that ends at the time `latest`."""
    expect(page.locator("#scrubber:not([inert]) #clock")).to_have_text(f"{latest:,.1f} s")
    page.locator("#slider").fill(str(round(share * int(page.locator("#slider").get_attribute("max")))))


def words(page):
    """All that is written on the map."""
    return page.evaluate("document.getElementById('map').words ?? []")


def on_map(page, script, argument=None):
    """Evaluates `script` with the page's `map` and the `argument`."""
    module = "const { map } = await import(document.querySelector('script[type=module]').src)"
    return page.evaluate(f"async (argument) => {{ {module}; return {script}; }}", argument)


def picture(page, canvas="#map"):
    """As the screen shows it: rows of (red, green, blue)."""
    clip = page.locator(canvas).bounding_box()
    return np.array(Image.open(io.BytesIO(page.screenshot(clip=clip))).convert("RGB"), dtype=int)


def where(pixels, colour):
    """The (across, down) centres of the pixels of this colour."""
    return np.argwhere(np.abs(pixels - colour).max(axis=2) <= 6)[:, ::-1] + 0.5
