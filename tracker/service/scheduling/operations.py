"""All that can be done to a track. A turn reports each as a record, which a journal keeps as one line."""

import msgspec

from tracker.messages import Bearing

Position = tuple[int, int]
"""A segment's number, and a byte offset within it."""


class Record(msgspec.Struct, tag_field="op", omit_defaults=True):
    """One line of a journal."""


class Refused(Record, tag="refused"):
    """A journalled bearing that its track did not use."""

    cause: str
    bearing: Bearing


class Operation(Record):
    """One thing done to one track, after `work` more proposals."""

    track: str
    work: int


class Open(Operation, tag="open"):
    """The track begins."""


class Take(Operation, tag="bearing"):
    """The track was given a bearing that came at Unix time `at`, with the load of that moment."""

    at: float
    bearing: Bearing
    budget: int
    backlog: int = 0


class Release(Operation, tag="release"):
    """Nothing contradicted a bearing that was held for being ahead."""

    budget: int


class Assign(Operation, tag="assign"):
    """A source gave the waiting bearings to its targets, perhaps in the middle of a frame."""


class End(Operation, tag="end"):
    """A source published the last estimate of each of its targets."""


class Finish(Operation, tag="finish"):
    """The track published the finals that it owed."""


class Limit(Operation, tag="limit"):
    """The track's share of memory changed its cap on each level's particles."""

    particles: int


class Save(Operation, tag="save"):
    """The track entered a checkpoint here, thinned to `particles` a level if that is given."""

    checkpoint: Position
    particles: int | None = None


class Close(Operation, tag="close"):
    """The track ends."""

    reason: str


TrackRecord = Refused | Open | Take | Release | Assign | End | Finish | Limit | Save | Close


SEQ_KEY_SEPARATOR = "\0"


def seq_key(sensor: str, track: str) -> str:
    """Names a sensor's last `seq` on one track in a checkpoint. The default track's key is the sensor."""
    return sensor if track == "default" else f"{sensor}{SEQ_KEY_SEPARATOR}{track}"
