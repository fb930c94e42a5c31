"""A file of lines that a daemon adds to, and that a kill may tear at any byte."""

import gzip
import mmap
import os
import stat
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO

from tracker.errors import InputError
from tracker.formats.write.files import GZIP_LEVEL, has_content, is_gzip, packed, replacing, writing_errors
from tracker.formats.write.protocol import PathLike

Mend = Callable[[bytes], bytes]
"""Given a file's last bytes, which start at a line, returns them cut or completed to a whole record."""

_GZIP_START = b"\x1f\x8b\x08"
_GZIP_WINDOW = 16 + zlib.MAX_WBITS
_BLOCK_BYTES = 2**16  # Unpacks to 64 MiB at worst.
_TAIL_BYTES = 2**12  # More than the lines of one CSV row: only its names, of 256 characters, hold breaks.


class AppendedFile:
    """Each `flush` adds whole lines, as a gzip member of their own if the name ends in .gz."""

    def __init__(self, path: PathLike) -> None:
        self._gzipped = is_gzip(path)
        self._pending: list[bytes] = []
        with writing_errors(path):
            self._file = open(path, "ab", buffering=0)  # noqa: SIM115
        self._regular = stat.S_ISREG(os.fstat(self._file.fileno()).st_mode)

    def write(self, data: bytes) -> None:
        self._pending.append(data)

    def flush(self) -> None:
        """If this fails, the lines are dropped and the file is as it was, so they can be written again."""
        data, self._pending = b"".join(self._pending), []
        if not data:
            return
        rest = memoryview(gzip.compress(data, GZIP_LEVEL, mtime=0) if self._gzipped else data)
        size = os.fstat(self._file.fileno()).st_size
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
            if self._regular:
                os.fsync(self._file.fileno())
        except OSError:
            with suppress(OSError):
                self._file.truncate(size)
            raise

    def close(self) -> None:
        if not self._file.closed:  # A daemon leaves its pipe open, and the collector may close that first.
            with self._file:
                self.flush()


def first_bytes(path: PathLike) -> bytes:
    """The start of a file, unpacked. It is empty for a file that is absent, or is a pipe."""
    if not has_content(path):
        return b""
    with writing_errors(path), open(path, "rb") as file:
        start = file.read(_BLOCK_BYTES).rstrip(b"\0")
    try:
        return zlib.decompressobj(_GZIP_WINDOW).decompress(start, _BLOCK_BYTES) if is_gzip(path) else start
    except zlib.error as error:
        raise InputError(f"{path} is not sound gzip data ({error}); choose another name") from None


def repair(path: PathLike, mend: Mend) -> None:
    """Make a file end with a whole record. A kill during the repair loses nothing either."""
    if not has_content(path):
        return None
    with writing_errors(path), open(path, "r+b") as file:
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            if is_gzip(path):
                return _repair_gzip(path, data, mend)
            start = _tail_start(data)
            tail = data[start:]
        # A power failure can leave zeros where the last blocks should be.
        mended = mend(tail.rstrip(b"\0"))
        if mended != tail:
            kept = min(len(mended), len(tail.rstrip(b"\0")))
            file.truncate(file.seek(start + kept))
            file.write(mended[kept:])
    return None


def _tail_start(data: bytes | mmap.mmap) -> int:
    return data.rfind(b"\n", 0, max(data.rfind(b"\n", 0) - _TAIL_BYTES, 0)) + 1


def _repair_gzip(path: PathLike, data: mmap.mmap, mend: Mend) -> None:
    """Version 0.1 kept one member open for a whole run, so a torn member may hold flushed lines."""
    start, end = len(data), 0
    while not end and (start := data.rfind(_GZIP_START, 0, start)) >= 0:
        end = _member_end(data, start)
    if end == len(data):
        return
    with replacing(path) as file:
        for block in _blocks(data, 0, end):
            file.write(block)
        with packed(path, file) as stream:
            try:
                _salvage(data, end, stream, mend)
            except zlib.error as error:
                raise InputError(f"{path} is not sound gzip data ({error}); choose another name") from None


def _member_end(data: mmap.mmap, start: int) -> int:
    """Where the gzip member that starts here ends, or 0 unless it is whole and ends a line."""
    unpacker, last = zlib.decompressobj(_GZIP_WINDOW), b"\n"
    with suppress(zlib.error):
        for block in _blocks(data, start, len(data)):
            last = unpacker.decompress(block)[-1:] or last
            start += len(block)
            if unpacker.eof:
                return start - len(unpacker.unused_data) if last == b"\n" else 0
    return 0


def _salvage(data: mmap.mmap, start: int, stream: IO[bytes], mend: Mend) -> None:
    unpacker, tail, end = zlib.decompressobj(_GZIP_WINDOW), b"", len(data)
    while end > start and not data[end - 1]:
        end -= 1
    for block in _blocks(data, start, end):
        tail += unpacker.decompress(block)
        cut = _tail_start(tail)
        stream.write(tail[:cut])
        tail = tail[cut:]
    if unpacker.unused_data:
        raise zlib.error("other data follows a member that ends within a line")
    stream.write(mend(tail))


def _blocks(data: mmap.mmap, start: int, end: int) -> Iterator[bytes]:
    return (data[at : min(at + _BLOCK_BYTES, end)] for at in range(start, end, _BLOCK_BYTES))
