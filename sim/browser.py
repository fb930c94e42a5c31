"""Headless Chromium for the dashboard's tests and benchmark. It needs the `dev` extra."""

import contextlib
import shutil
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from playwright.sync_api import Browser, Page

_OFFLINE_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


def find_chromium() -> str | None:
    return shutil.which("chromium") or shutil.which("chromium-browser")


@contextlib.contextmanager
def chromium(path: str) -> Iterator["Browser"]:
    from playwright.sync_api import sync_playwright

    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=path, args=_OFFLINE_FLAGS) as browser,
    ):
        yield browser


def page_memory(page: "Page") -> tuple[float, int]:
    """Megabytes of the JavaScript heap, and DOM nodes, after collecting garbage."""
    session = page.context.new_cdp_session(page)
    for _ in range(2):
        session.send("HeapProfiler.collectGarbage")
    used = (
        session.send("Runtime.getHeapUsage")["usedSize"] / 1e6,
        session.send("Memory.getDOMCounters")["nodes"],
    )
    session.detach()
    return used
