"""Print a benchmark's figures as Markdown, which reads well in a terminal and pastes into the docs."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import click


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    click.echo(f"\n{title}\n")
    for line in lines:
        click.echo("| " + " | ".join(map(str.ljust, line, widths)) + " |")


def figure(value: float) -> str:
    """Three significant digits, or all those before the point."""
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def print_setup(versions: dict[str, str]) -> None:
    """The hardware and the libraries, without which a timing means nothing."""
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    libraries = ", ".join(f"{name} {version}" for name, version in versions.items())
    processor = named[1] if named else platform.machine()
    click.echo(f"{usable_cores()} cores of {processor}; Python {platform.python_version()}; {libraries}")
