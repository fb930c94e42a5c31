"""Headless Chromium for the dashboard's tests and benchmark. It needs the `dev` extra."""

import contextlib
import json
import shutil
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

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


class Load(NamedTuple):
    """Of a page's main thread. Only `waits_ms` is on the wall clock, which other programs can stretch."""

    busy: float
    """The share of a core that it took."""
    longest_ms: float
    """The CPU time of its longest task."""
    waits_ms: list[float]
    """How long a click would have waited."""


def page_load(browser: "Browser", page: "Page", seconds: float) -> Load:
    browser.start_tracing(page=page, categories=["disabled-by-default-devtools.timeline", "__metadata"])
    waits_ms = page.evaluate(_WAITS, 1000 * seconds)
    events = json.loads(browser.stop_tracing())["traceEvents"]
    named = (one for one in events if one["name"] == "thread_name")
    threads = {(one["pid"], one["tid"]) for one in named if one["args"]["name"] == "CrRendererMain"}
    tasks = [one for one in events if one["name"] == "RunTask" and (one["pid"], one["tid"]) in threads]
    spent_ms = [task.get("tdur", 0) / 1000 for task in tasks]
    span_ms = (max(task["ts"] for task in tasks) - min(task["ts"] for task in tasks)) / 1000
    return Load(sum(spent_ms) / span_ms, max(spent_ms), waits_ms)
