"""The lines of a journal. Each `Step` is one thing done to one track, after `work` more proposals."""

from typing import Any

import msgspec

from tracker.messages import Bearing

JOURNAL_VERSION = 2  # Version 1 has no `crc` on its lines, and no `after` in its headers.

Position = tuple[int, int]
"""A segment's number, and a byte offset within it."""


class Record(msgspec.Struct, tag_field="op", omit_defaults=True):
    """One line of a journal."""


class Header(Record, tag="header"):
    """The first line of every segment. `after` is where the last whole line before it ends."""

    v: int
    program: str
    at: float
    settings: dict[str, Any]
    after: Position | None = None


class Refused(Record, tag="refused"):
    """A journalled bearing that its track did not use."""

    cause: str
    bearing: Bearing


class Delivered(Record, tag="delivered"):
    """Every output has taken the finals that arise from the lines before this position."""

    before: Position


class Step(Record):
    """One thing done to one track, after `work` more proposals."""

    track: str
    work: int


class Open(Step, tag="open"):
    """The track begins."""


class Take(Step, tag="bearing"):
    """The track was given a bearing that came at Unix time `at`, with the load of that moment."""

    at: float
    bearing: Bearing
    budget: int
    backlog: int = 0


class Release(Step, tag="release"):
    """Nothing contradicted a bearing that was held for being ahead."""

    budget: int


class Finish(Step, tag="finish"):
    """The track published the finals that it owed."""


class Limit(Step, tag="limit"):
    """The track's share of memory changed its cap on each level's particles."""

    particles: int


class Save(Step, tag="save"):
    """The track entered a checkpoint here, thinned to `particles` a level if that is given."""

    checkpoint: Position
    particles: int | None = None


class Close(Step, tag="close"):
    """The track ends."""

    reason: str


Line = Header | Refused | Delivered | Open | Take | Release | Finish | Limit | Save | Close
