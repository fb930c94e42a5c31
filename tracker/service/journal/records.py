"""The lines of a journal: the records of the tracks' turns, and four of its own."""

from typing import Any

from tracker.messages import Pose
from tracker.service.scheduling.operations import Position, Record, TrackRecord
from tracker.site.snapshot import Snapshot

JOURNAL_VERSION = 3  # Version 2 has no `site` lines. Version 1 also has no `crc`, and no `after` in headers.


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


class Sited(Record, tag="site"):
    """This snapshot corrects the bearings from here to the next such line, or to the segment's end."""

    snapshot: Snapshot


Line = Header | Delivered | Posed | Sited | TrackRecord
