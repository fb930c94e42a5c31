"""Headless Chromium for the dashboard's tests and benchmark. It needs the `dev` extra."""

import contextlib
import shutil
import time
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
# Stands for a click every 20 ms. All those that fall due during one long task count, each with its own wait.
_WAITS = """async (duration) => {
  const [waits, start] = [[], performance.now()];
  for (let due = start; due < start + duration; due += 20) {
    if (due > performance.now()) await new Promise((wake) => setTimeout(wake, due - performance.now()));
    waits.push(Math.max(0, performance.now() - due));
  }
  return waits;
}"""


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


class PageMeter:
    """How busy a page's main thread is, and how long a task that is queued on it has to wait."""

    def __init__(self, page: "Page") -> None:
        self._page = page
        self._session = page.context.new_cdp_session(page)
        self._session.send("Performance.enable", {"timeDomain": "threadTicks"})

    def watch(self, seconds: float) -> tuple[float, list[float]]:
        """The share of a core that the thread took, and the waits in milliseconds."""
        before, started = self._busy_s(), time.monotonic()
        waits = self._page.evaluate(_WAITS, 1000 * seconds)
        return (self._busy_s() - before) / (time.monotonic() - started), waits

    def _busy_s(self) -> float:
        metrics = self._session.send("Performance.getMetrics")["metrics"]
        return float(next(one["value"] for one in metrics if one["name"] == "TaskDuration"))
