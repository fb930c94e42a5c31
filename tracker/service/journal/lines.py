"""Records as lines that prove themselves whole, and a reader that accepts no others.

Each line ends with a CRC-32 that runs on from the line before it, so a changed, missing or repeated line
shows. Each header says where the segment before it ended, so a shortened segment shows too. The end of the
newest segment has only the checkpoints to vouch for it, since a crash may cut it anywhere.
"""

import contextlib
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path

import msgspec

from tracker.errors import InputError
from tracker.service.journal import folder as files
from tracker.service.journal.records import JOURNAL_VERSION, Header, Line
from tracker.service.journal.version_1 import Audit
from tracker.service.logs import warn
from tracker.service.scheduling.operations import Position, Record

_ENDING = b',"crc":"%08x"}\n'
_ENDING_BYTES = len(_ENDING % 0)
_DIGITS = slice(-11, -3)
_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder(Line).decode


def encode_lines(records: Iterable[Record], crc: int) -> tuple[bytes, int]:
    """The lines that follow one whose checksum is `crc`, and the checksum of the last. A header follows 0."""
    parts: list[bytes] = []
    for record in records:
        body = _encode(record)[:-1]
        crc = zlib.crc32(body, crc)
        parts += (body, _ENDING % crc)
    return b"".join(parts), crc


class LineReader:
    """Every line from `start` on. What a crash left half written is skipped; other damage is an error.

    `end` is where the last line read ends.
    """

    def __init__(self, folder: Path, start: Position, quiet: bool = False) -> None:
        self.end = self._start = start
        self._folder, self._quiet = folder, quiet
        # Listed before any line is read, as a running daemon adds to both.
        self._listed = files.list_checkpoints(folder)
        self._checkpoints = deque(each for each in self._listed if each > start)
        self._numbers = range(start[0], max(files.list_segments(folder), default=0) + 1)
        self._audit, self._is_old = Audit(folder, start), False

    def __iter__(self) -> Iterator[tuple[Position, Line]]:
        for number in self._numbers:
            path = files.segment_path(self._folder, number)
            try:
                yield from self._read_segment(path, number, self._start[1] if number == self._start[0] else 0)
            except OSError as error:
                raise InputError(f"{path}: {error.strerror}; the journal cannot be read past it") from None
        self._check_end()

    def _read_segment(self, path: Path, number: int, offset: int) -> Iterator[tuple[Position, Line]]:
        with path.open("rb") as file:
            crc = 0 if _stated_crc(file.readline()) is not None else None
            if offset:
                file.seek(max(offset - _ENDING_BYTES, 0))
                before = file.read(_ENDING_BYTES)
                if len(before) < _ENDING_BYTES or not before.endswith(b"\n"):
                    raise self._shortened(self._start, files.checkpoint_path(self._folder, self._start).name)
                crc = None if crc is None else _stated_crc(before) or 0
            file.seek(offset)
            for line in file:
                if not line.endswith(b"\n") or b"\0" in line:
                    message = f"{_place(path, offset)} is torn, as after a crash; the file ends there"
                    self._warn("torn_line", message, path)
                    return
                try:
                    record = _parse(line, offset)
                    if crc is None:
                        self._audit.follow(record, line, (number, offset))
                    elif (crc := zlib.crc32(line[:-_ENDING_BYTES], crc)) != _stated_crc(line):
                        raise ValueError("its checksum is wrong: it was changed, or a line is missing")
                except InputError as error:
                    raise InputError(f"{path}: the journal {error}") from None
                except (ValueError, RecursionError) as error:
                    raise InputError(f"{_place(path, offset)} is damaged: {error}") from None
                self._check_place(record, (number, offset), path)
                self.end = number, offset + len(line)
                yield (number, offset), record
                offset += len(line)

    def _check_place(self, record: Line, position: Position, path: Path) -> None:
        if isinstance(record, Header):
            if record.after and position != self._start and record.after != self.end:
                raise self._shortened(record.after, path.name)
            if record.v == 1 and not self._is_old:
                self._is_old = True
                message = f"{path} is of version 1, which has no checksums: not every change to it would show"
                self._warn("old_journal", message, path)
        while self._checkpoints and self._checkpoints[0] <= position:
            if (start := self._checkpoints.popleft()) not in (position, self.end):
                raise self._shortened(start, files.checkpoint_path(self._folder, start).name)

    def _check_end(self) -> None:
        """A checkpoint is written only once the lines up to its end are on disk."""
        if self._listed:
            start = end = self._listed[-1]
            with contextlib.suppress(InputError):
                end = files.read_checkpoint(self._folder, start)[0].end
            if self.end < end:
                raise self._shortened(end, files.checkpoint_path(self._folder, start).name)

    def _shortened(self, position: Position, witness: str) -> InputError:
        path = files.segment_path(self._folder, position[0])
        lost = f"no line ends at byte {position[1]}" if position[1] else "it has no header"
        return InputError(f"{path} was cut short or changed: {lost}, though {witness} says otherwise")

    def _warn(self, name: str, message: str, path: Path) -> None:
        if not self._quiet:
            warn(name, message, file=str(path))


def _parse(line: bytes, offset: int) -> Line:
    record: Line = _decode(line)
    if isinstance(record, Header) != (offset == 0):
        raise ValueError("a segment has one header, which is its first line")
    if isinstance(record, Header):
        if not 1 <= record.v <= JOURNAL_VERSION:
            raise InputError(f"has version {record.v}, and this program reads 1 to {JOURNAL_VERSION}")
        if record.v > 1 and _stated_crc(line) is None:
            raise ValueError("its checksum is missing")
    return record


def _stated_crc(line: bytes) -> int | None:
    try:
        crc = int(line[_DIGITS], 16)
    except ValueError:
        return None
    return crc if line.endswith(_ENDING % crc) else None


def _place(path: Path, offset: int) -> str:
    lines = 1
    with path.open("rb") as file:
        while chunk := file.read(min(offset - file.tell(), 1 << 20)):
            lines += chunk.count(b"\n")
    return f"{path}, line {lines},"
