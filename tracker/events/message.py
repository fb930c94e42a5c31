"""An event, and a file of them."""

from typing import Any

import msgspec

from tracker.formats.write.json_lines import mend_json_lines
from tracker.formats.write.lines import LineFormat
from tracker.messages import encode

EVENT_VERSION = 1


class Event(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """`time` is the stream's. Each correction has the sign of the setting that would state it."""

    v: int
    event: str
    time: float
    message: str
    sensor: str | None = None
    sensors: list[str] | None = None  # If the geometry cannot say which of these is wrong.
    track: str | None = None
    bias_deg: float | None = None
    bias_elevation_deg: float | None = None
    clock_offset_s: float | None = None
    shift_x: float | None = None
    shift_y: float | None = None


def new_event(name: str, time: float, message: str, **fields: Any) -> Event:
    return Event(EVENT_VERSION, name, float(time), message, **fields)


def _objection(start: bytes) -> str | None:
    ours = b'{"v":%d,"event":' % EVENT_VERSION
    return None if ours.startswith(start[: len(ours)]) else "does not hold events"


EVENT_LINES = LineFormat(lambda event: encode(event) + b"\n", mend_json_lines, _objection, holds="events")
