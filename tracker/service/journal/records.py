"""The lines of a journal: the records of the tracks' turns, and three of its own."""

from typing import Any

from tracker.messages import Pose
from tracker.service.scheduling.operations import Position, Record, TrackRecord

JOURNAL_VERSION = 2  # Version 1 has no `crc` on its lines, and no `after` in its headers.


class Header(Record, tag="header"):
    """The first line of every segment. `after` is where the last whole line before it ends."""

    v: int
    program: str
    at: float
    settings: dict[str, Any]
    after: Position | None = None


class Delivered(Record, tag="delivered"):
    """Every output has taken the finals that arise from the lines before this position."""

    before: Position


class Posed(Record, tag="pose"):
    """A sensor sent its pose. A restart needs it; a replay does not, as each bearing is journalled whole."""

    pose: Pose


Line = Header | Delivered | Posed | TrackRecord
