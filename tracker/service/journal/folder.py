"""A journal folder's layout, and its checkpoint files. `docs/reference/journal.md` gives the formats."""

import os
import re
import sys
import zlib
from pathlib import Path
from typing import Any

import msgspec

from tracker.errors import InputError
from tracker.messages import Pose
from tracker.service.scheduling.operations import Position

BEGINNING = (1, 0)
CHECKPOINT_VERSION = 1
_MAGIC = b"anytime-tracker checkpoint"


class Checkpoint(msgspec.Struct, rename={"last_seqs": "counters"}):
    """Every track, each saved at its own `save` line between the positions `start` and `end`."""

    start: Position
    end: Position
    settings: dict[str, Any]
    owed: list[tuple[Position, bytes]]
    last_seqs: dict[str, tuple[float, int]]
    sizes: dict[str, int]
    poses: list[Pose] = msgspec.field(default_factory=list)
    site: bytes = b""  # As it stood at `end`. It states its own version.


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
    sync_path(folder)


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


def sync_path(path: Path) -> None:
    """Windows can sync no folder, and only a file that is open for writing."""
    is_windows = sys.platform == "win32"
    if is_windows and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDWR if is_windows else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
