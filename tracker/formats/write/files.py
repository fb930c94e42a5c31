"""Opening an output so that no input, and no result of an earlier run, is destroyed."""

import glob
import gzip
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, cast

from tracker.errors import InputError
from tracker.formats.write.protocol import PathLike

log = logging.getLogger(__name__)

GZIP_LEVEL = 6  # The gzip program's own default. Python's 9 is much slower for little gain.
_BUFFER_BYTES = 1 << 16  # The default would make a system call for every two or three estimates.
_DRAFT = "unfinished-"


def is_gzip(path: PathLike) -> bool:
    return os.fspath(path).lower().endswith(".gz")


def has_content(path: PathLike) -> bool:
    return os.path.isfile(path) and os.path.getsize(path) > 0


def check_output(path: PathLike | None, inputs: Iterable[PathLike | None]) -> None:
    """Raise `InputError` if writing `path` would damage an input: a file, a folder, or "-"."""
    if path is None or not os.path.isfile(path):
        return
    for source in filter(None, inputs):
        try:
            status = os.fstat(sys.stdin.fileno()) if os.fspath(source) == "-" else os.stat(source)
        except OSError:
            continue
        if any(os.path.samestat(status, os.stat(own)) for own in (path, Path(path).resolve().parent)):
            raise InputError(f"{path} is an input, and writing would destroy it; choose another name")


@contextmanager
def open_output(path: PathLike | None) -> Iterator[IO[bytes]]:
    """Standard output for None or "-". A name that ends in .gz is compressed.

    A new file grows in place, so that another program can follow it. A file that holds something is
    replaced only when the block ends without an error.
    """
    if path is None or os.fspath(path) == "-":
        try:
            yield sys.stdout.buffer
        finally:
            sys.stdout.buffer.flush()
        return
    with (replacing if has_content(path) else _creating)(path) as file, packed(path, file) as stream:
        yield stream


@contextmanager
def packed(path: PathLike, file: IO[bytes]) -> Iterator[IO[bytes]]:
    """`file`, behind gzip if the name asks for it."""
    if not is_gzip(path):
        yield file
        return
    with gzip.GzipFile("", "wb", GZIP_LEVEL, file, mtime=0) as stream:
        yield cast(IO[bytes], stream)


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A draft beside `path`, which takes its place in one step when the block ends without an error."""
    target = Path(path).resolve()
    with writing_errors(path):
        open(target, "ab").close()  # A rename would get past the file's own write protection.
        # The draft keeps the extension, and its name stays within the usual 255 bytes.
        folder = target.parent if os.access(target.parent, os.W_OK) else None
        descriptor, draft = tempfile.mkstemp(f".{target.name[-50:]}", _DRAFT, folder)
    try:
        with open(descriptor, "wb", _BUFFER_BYTES) as file:
            shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(descriptor)
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt) and has_content(draft):
            log.warning("%s is unchanged; what this run wrote is in %s", path, draft)
        else:
            os.unlink(draft)
        raise
    try:
        os.replace(draft, target)
    except OSError:  # The folder is closed to us, or the file is mounted on its own in a container.
        shutil.copyfile(draft, target)
        os.unlink(draft)


def remove_drafts(path: PathLike) -> None:
    """Remove what `replacing` left when it was killed."""
    target = Path(path).resolve()
    for draft in target.parent.glob(f"{_DRAFT}{'?' * 8}.{glob.escape(target.name)}"):
        draft.unlink(missing_ok=True)


@contextmanager
def writing_errors(path: PathLike) -> Iterator[None]:
    """An output that cannot be opened is the user's to mend."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None


@contextmanager
def _creating(path: PathLike) -> Iterator[IO[bytes]]:
    is_new = not os.path.lexists(path)
    with writing_errors(path):
        file = open(path, "wb", _BUFFER_BYTES)  # noqa: SIM115
    try:
        with file:
            yield file
    except BaseException:
        if is_new and not has_content(path):
            with suppress(OSError):
                os.unlink(path)
        raise
