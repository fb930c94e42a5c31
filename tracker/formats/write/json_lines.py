"""Estimates as JSON Lines, with every field."""

import codecs

import msgspec

from tracker.formats.write.lines import LineFormat
from tracker.messages import encode


def mend_json_lines(tail: bytes) -> bytes:
    """Drop a last line that is half written, or end one that lacks only its line break."""
    last = tail[tail.rfind(b"\n") + 1 :]
    try:
        msgspec.json.decode(last, type=msgspec.Raw)
    except (ValueError, RecursionError):
        return tail.removesuffix(last)
    return tail + b"\n"


def _objection(start: bytes) -> str | None:
    first = start.removeprefix(codecs.BOM_UTF8).lstrip().partition(b"\n")[0]
    is_ours = b'{"v":'.startswith(first[:5]) or (first.startswith(b"{") and b'"state"' in first)
    return None if is_ours else "does not hold estimates as JSON Lines"


JSON_LINES = LineFormat(lambda estimate: encode(estimate) + b"\n", mend_json_lines, _objection)
