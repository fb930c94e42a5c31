"""A journal folder's layout, and how to read it. `docs/operations.md` describes the formats."""

import logging
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from tracker.errors import InputError
from tracker.service.logs import event
from tracker.service.records import JOURNAL_VERSION, Header, Line, Position

CHECKPOINT_VERSION = 1
_MAGIC = b"anytime-tracker checkpoint"
_decode_line = msgspec.json.Decoder(Line).decode


class Checkpoint(msgspec.Struct):
    """Every track, each saved at its own `save` line between the positions `start` and `end`."""

    start: Position
    end: Position
    settings: dict[str, Any]
    owed: list[tuple[Position, bytes]]
    counters: dict[str, tuple[float, int]]
    sizes: dict[str, int]


def segment_path(folder: Path, number: int) -> Path:
    return folder / f"journal-{number:08d}.jsonl"


def checkpoint_path(folder: Path, start: Position) -> Path:
    return folder / f"checkpoint-{start[0]:08d}-{start[1]:012d}.bin"


def list_segments(folder: Path) -> list[int]:
    matches = (re.fullmatch(r"journal-(\d{8,})\.jsonl", name) for name in os.listdir(folder))
    return sorted(int(match[1]) for match in matches if match)


def list_checkpoints(folder: Path) -> list[Position]:
    matches = (re.fullmatch(r"checkpoint-(\d{8,})-(\d{12,})\.bin", name) for name in os.listdir(folder))
    return sorted((int(match[1]), int(match[2])) for match in matches if match)


def read_lines(folder: Path, start: Position, quiet: bool = False) -> Iterator[tuple[Position, Line]]:
    """Every line from `start` on. What a crash left half written is skipped; other damage is an error."""
    for number in range(start[0], max(list_segments(folder), default=0) + 1):
        path = segment_path(folder, number)
        offset = start[1] if number == start[0] else 0
        try:
            with path.open("rb") as file:
                file.seek(offset)
                for line in file:
                    if not line.endswith(b"\n") or b"\0" in line:
                        if not quiet:
                            message = f"{_place(path, offset)} is torn, as after a crash; the file ends there"
                            event(logging.WARNING, "torn_line", message, file=str(path))
                        break
                    yield (number, offset), _parse(line, path, offset)
                    offset += len(line)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; the journal cannot be read past it") from None


def write_checkpoint(folder: Path, checkpoint: Checkpoint, states: list[bytes]) -> None:
    """The file appears whole or not at all."""
    head = msgspec.msgpack.encode(checkpoint)
    checksum = 0
    for part in (head, *states):
        checksum = zlib.crc32(part, checksum)
    temporary = folder / "checkpoint.tmp"
    try:
        with temporary.open("wb") as file:
            file.write(b"%s %d %d %d\n" % (_MAGIC, CHECKPOINT_VERSION, len(head), checksum))
            file.writelines((head, *states))
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(checkpoint_path(folder, checkpoint.start))
    finally:
        temporary.unlink(missing_ok=True)
    sync_folder(folder)


def read_checkpoint(folder: Path, start: Position) -> tuple[Checkpoint, dict[str, bytes]]:
    try:
        first, _, body = checkpoint_path(folder, start).read_bytes().partition(b"\n")
    except OSError as error:
        raise InputError(error.strerror) from None
    match = re.fullmatch(_MAGIC + rb" (\d{1,9}) (\d{1,19}) (\d{1,10})", first)
    if match and int(match[1]) != CHECKPOINT_VERSION:
        raise InputError(f"it has version {int(match[1])}, and this program reads {CHECKPOINT_VERSION}")
    if not match or zlib.crc32(body) != int(match[3]):
        raise InputError("its checksum is wrong")
    offset = int(match[2])
    try:
        checkpoint = msgspec.msgpack.decode(body[:offset], type=Checkpoint)
    except msgspec.DecodeError as error:
        raise InputError(str(error)) from None
    states = {}
    for name, size in checkpoint.sizes.items():
        states[name] = body[offset : offset + size]
        offset += size
    return checkpoint, states


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _parse(line: bytes, path: Path, offset: int) -> Line:
    try:
        record = _decode_line(line)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{_place(path, offset)} is damaged: {error}") from None
    if isinstance(record, Header) and record.v != JOURNAL_VERSION:
        raise InputError(
            f"{path}: the journal has version {record.v}, and this program reads {JOURNAL_VERSION}"
        )
    if offset == 0 and not isinstance(record, Header):
        raise InputError(f"{path}: the first line is not a journal's header")
    return record


def _place(path: Path, offset: int) -> str:
    lines = 1
    with path.open("rb") as file:
        while chunk := file.read(min(offset - file.tell(), 1 << 20)):
            lines += chunk.count(b"\n")
    return f"{path}, line {lines},"
