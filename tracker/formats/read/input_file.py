"""A file's lines as text, whatever its compression, encoding and line ends."""

import codecs
import gzip
import io
import os
import stat
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

from tracker.errors import BearingError, InputError

MAX_LINE_CHARS = 2**20  # A KrakenSDR line, the longest known, has about 2,300.
MAX_DOCUMENT_CHARS = 2**25  # One JSON document is parsed whole, in memory.
MAX_PIPED_BYTES = 2**32  # A pipe is kept on the disk, which an endless one would fill.
MAX_EXPANSION = 250  # Recordings shrink 3 to 30 times in gzip; endless repeats shrink 1,000 times.
# Rows that differ take over a byte each in gzip. A small file may hold this many lines of any kind.
MAX_LINES_PER_PACKED_BYTE, MAX_LINES_OF_ANY_GZIP = 1, 100_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"SQLite format": "an SQLite database; export the table as CSV",
    b"PAR1\x15": "a Parquet file; export it as CSV",
    b"BZh91AY": "compressed with bzip2; unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
}

Line = tuple[int, str | BearingError]


class InputFile:
    """A file that can be read again, because what a date or a comma means may depend on a later row.

    Bytes that are not valid in the encoding come through as lone surrogates; see `legacy_text`.
    """

    row_word = "line"

    def __init__(self, name: str, file: IO[bytes], encoding: str | None, resources: ExitStack) -> None:
        """`resources` closes with the file, and holds whatever a reader needs until then."""
        self.name = name
        self.resources = resources
        self._file = file
        self._gzipped = file.read(2) == b"\x1f\x8b"
        if self._gzipped:
            self._check_expansion(file.seek(0, os.SEEK_END))
        with self.binary() as data:
            self.start = start = data.read1(4096)
        for magic, kind in _NOT_TEXT.items():
            if start.startswith(magic):
                raise InputError(f"{name} is {kind}")
        marked = next((named for mark, named in _MARKS if start.startswith(mark)), None)
        self._encoding = marked or encoding or _unmarked_encoding(start)

    def lines(self) -> Iterator[Line]:
        """Numbered lines that are not blank, with their line end. An unreadable one comes as its error."""
        with self._text() as text:
            number = 0
            overlong = False
            try:
                while line := text.readline(MAX_LINE_CHARS + 1):
                    continued, overlong = overlong, len(line) > MAX_LINE_CHARS and line[-1] != "\n"
                    if continued:
                        continue
                    number += 1
                    if overlong:
                        yield (
                            number,
                            BearingError("too_large", f"over the limit of {MAX_LINE_CHARS:,} characters"),
                        )
                    elif (line := line.replace("\0", "").lstrip("\ufeff\x1a")) and not line.isspace():
                        yield number, line
            except EOFError:
                yield number + 1, BearingError("cut_short", "the gzip data ends early; the rest is missing")

    def text(self, limit: int) -> str:
        """The first `limit` characters."""
        with self._text() as text:
            try:
                return text.read(limit).lstrip("\ufeff")
            except EOFError:
                raise InputError(f"{self.name}: the gzip data ends early") from None

    def _check_expansion(self, size: int) -> None:
        """Unpacking is far quicker than reading lines, so a file that unpacks too far is refused first."""
        most_bytes = max(MAX_DOCUMENT_CHARS, MAX_EXPANSION * size)
        most_lines = max(MAX_LINES_OF_ANY_GZIP, MAX_LINES_PER_PACKED_BYTE * size)
        unpacked = lines = 0
        with self.binary() as data, suppress(EOFError):
            while block := data.read1(2**20):
                unpacked += len(block)
                lines += max(block.count(b"\n"), block.count(b"\r"))
                if unpacked > most_bytes or lines > most_lines:
                    limit = f"{most_lines:,} lines" if lines > most_lines else f"{most_bytes:,} bytes"
                    raise InputError(
                        f"{self.name} unpacks to over {limit}, the limit for a gzip file of its size; "
                        "if that is right, unpack it first"
                    )

    @contextmanager
    def _text(self) -> Iterator[io.TextIOWrapper]:
        errors = "replace" if self._encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
        with self.binary() as data, io.TextIOWrapper(data, self._encoding, errors) as text:
            yield text

    @contextmanager
    def binary(self) -> Iterator[io.BufferedReader | gzip.GzipFile]:
        """The bytes from the start, unpacked if they are gzip."""
        with open(self._file.fileno(), "rb", closefd=False) as file:
            file.seek(0)
            try:
                yield gzip.GzipFile(fileobj=file) if self._gzipped else file
            except (gzip.BadGzipFile, zlib.error, EOFError) as error:
                raise InputError(f"{self.name}: damaged gzip data: {error}") from None
            except UnicodeError as error:
                raise InputError(f"{self.name}: not {self._encoding} text: {error}") from None


@contextmanager
def open_input(path: str | os.PathLike[str], encoding: str | None = None) -> Iterator[InputFile]:
    """Open a file, or standard input for "-". A pipe is first copied to a temporary file."""
    piped = os.fspath(path) == "-"
    name = "standard input" if piped else os.fspath(path)
    with ExitStack() as stack:
        try:
            file: IO[bytes] = sys.stdin.buffer if piped else stack.enter_context(open(path, "rb", 0))
        except OSError as error:
            raise InputError(f"{name}: {error.strerror}") from None
        if piped or not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
            pipe, file = file, stack.enter_context(tempfile.TemporaryFile(buffering=0))
            _copy(name, pipe, file)
        yield InputFile(name, file, encoding, stack)


def legacy_text(text: str) -> str:
    """Read the bytes that were not valid text as Windows-1252, the commonest legacy code page."""
    return text if text.isascii() else text.translate(_LEGACY)


_LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def _copy(name: str, pipe: IO[bytes], file: IO[bytes]) -> None:
    unbroken = 0
    while block := pipe.read(2**20):
        unbroken = 0 if b"\n" in block or b"\r" in block else unbroken + len(block)
        if unbroken > MAX_DOCUMENT_CHARS:
            raise InputError(f"{name} has a line beyond the limit of {MAX_DOCUMENT_CHARS:,} bytes")
        if file.tell() > MAX_PIPED_BYTES:
            raise InputError(
                f"{name} goes on past the limit of 4 GiB; a live stream belongs to `tracker run`"
            )
        while block:
            block = block[file.write(block) :]
    file.seek(0)


def _unmarked_encoding(start: bytes) -> str:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
