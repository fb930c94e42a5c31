"""Several configs and `--set` options as one set of tables."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from tracker.errors import ConfigError

_KEY_PART = r"""\s*(?:"(?:\\.|[^"\\])*"|'[^']*'|[^.="']+)\s*"""
_ASSIGNMENT = re.compile(rf"((?>{_KEY_PART})(?:\.(?>{_KEY_PART}))*)=(.*)", re.DOTALL)


def merged(lower: Mapping[str, Any], upper: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge key by key. Any other value of `upper`, a list too, replaces that of `lower`."""
    tables = dict(lower)
    for key, value in upper.items():
        below = tables.get(key)
        tables[key] = merged(below, value) if isinstance(below, dict) and isinstance(value, dict) else value
    return tables


def readings(assignment: str) -> tuple[str, list[dict[str, Any]]]:
    """The key of `TABLE.KEY=VALUE`, and the tables that it may mean, the likeliest first."""
    match = _ASSIGNMENT.fullmatch(assignment)
    if match is None:
        raise ConfigError("expected TABLE.KEY=VALUE, as in input.columns.lat=Northing")
    keys = [part.strip() for part in re.findall(_KEY_PART, match[1])]
    keys = [tomllib.loads(f"key = {key}")["key"] if key[:1] in "\"'" else key for key in keys]
    options = list(_values(match[2].strip()))
    for key in reversed(keys):
        options = [{key: option} for option in options]
    return ".".join(keys), options


def _values(text: str) -> Iterator[Any]:
    with suppress(ValueError, RecursionError):
        # Inside braces, "7 # of 9" is no number with a comment after it, and so stays text.
        (value,) = tomllib.loads(f"table = {{ value = {text} }}")["table"].values()
        yield value
    if text.startswith("[") and text.endswith("]") and "," in text:
        yield [item.strip() for item in text[1:-1].split(",")]  # A shell has eaten the items' quotes.
    yield text
