"""Checks for journals of version 1, whose lines have no checksum.

Such a journal still says some things twice. A checkpoint holds each track's count of bearings and the
fingerprints of the latest, and several kinds of line name a place that an earlier line must have reached.
"""

import operator
from collections import deque
from pathlib import Path

import msgspec

from tracker.errors import InputError
from tracker.service.journal.folder import BEGINNING, read_checkpoint
from tracker.service.journal.records import Delivered, Line
from tracker.service.scheduling.guarded_track import REMEMBERED_BEARINGS, fingerprint, saved_intake
from tracker.service.scheduling.operations import Close, Open, Operation, Position, Save, Take


class Audit:
    """Follows lines, and raises `ValueError` at one that the rest of the journal contradicts."""

    def __init__(self, folder: Path, start: Position) -> None:
        self._folder = folder
        self._knows_every_track = start == BEGINNING
        self._counts: dict[str, int] = {}
        self._prints: dict[str, deque[tuple[bytes, ...]]] = {}
        self._checkpoint: Position | None = None
        self._saved: dict[str, tuple[int, list[bytes]]] = {}

    def follow(self, line: Line, text: bytes, position: Position) -> None:
        if isinstance(line, Delivered) and line.before > position:
            raise ValueError("it names a later place than its own, so lines before it are missing")
        if not isinstance(line, Operation):
            return
        name = line.track
        if isinstance(line, Open):
            self._counts[name], self._prints[name] = 0, deque(maxlen=REMEMBERED_BEARINGS)
        elif name not in self._counts and self._knows_every_track:
            raise ValueError(f"no line before it opens track {name!r}")
        elif isinstance(line, Save):
            self._compare(name, line.checkpoint)
        elif name in self._counts and isinstance(line, Take):
            self._counts[name] += 1
            # A Python caller may have given whole numbers, which a restart then read as floats.
            as_given = msgspec.json.decode(text)["bearing"]
            self._prints[name].append((fingerprint(line.bearing), fingerprint(as_given)))
        elif name in self._counts and isinstance(line, Close):
            del self._counts[name], self._prints[name]

    def _compare(self, name: str, checkpoint: Position) -> None:
        if checkpoint != self._checkpoint:
            self._checkpoint = checkpoint
            try:
                states = read_checkpoint(self._folder, checkpoint)[1]
                self._saved = {track: saved_intake(state) for track, state in states.items()}
            except InputError:
                self._saved = {}  # Most checkpoints are deleted once there are newer ones.
        if name in self._saved:
            count, prints = self._saved[name]
            agrees = all(map(operator.contains, self._prints.get(name, ()), prints))
            if not agrees or self._counts.get(name, count) != count:
                raise ValueError(f"the bearings of track {name!r} before it are not those in its checkpoint")
            self._counts[name], self._prints[name] = count, deque(zip(prints), REMEMBERED_BEARINGS)
