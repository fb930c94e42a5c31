"""Formats that hold one estimate in each line."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import IO, Any

from tracker.errors import InputError
from tracker.formats.write.appending import AppendedFile, Mend, first_bytes, repair
from tracker.formats.write.files import open_output
from tracker.formats.write.protocol import PathLike, Writer
from tracker.messages import Estimate

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LineFormat:
    """An output format, given by how it spells one estimate."""

    line: Callable[[Any], bytes]
    mend: Mend
    objection: Callable[[bytes], str | None]
    """Given an existing file's first bytes, says why estimates cannot be added to it."""
    header: bytes = b""
    earlier: tuple["LineFormat", ...] = ()
    """The forms that earlier releases wrote. A file in one of them is continued in it."""
    holds: str = "estimates"

    @contextmanager
    def open(self, path: PathLike | None, *, append: bool) -> Iterator[Writer]:
        if not append or path is None or os.fspath(path) == "-":
            with open_output(path) as file:
                writer = _LineWriter(self.line, file, self.header)
                yield writer
                file.write(writer.header)
            return
        start = first_bytes(path)
        form = next((each for each in (self, *self.earlier) if not each.objection(start)), self)
        if objection := form.objection(start):
            raise InputError(
                f"{path} {objection}, so {self.holds} cannot be added to it; choose another name"
            )
        if form is not self:
            log.warning("%s keeps an earlier release's columns, which leave out height and status", path)
        repair(path, form.mend)
        with closing(AppendedFile(path)) as appended:
            if not first_bytes(path):
                appended.write(form.header)
                appended.flush()
            yield _LineWriter(form.line, appended, b"")


@dataclass
class _LineWriter:
    """The header waits for the first estimate, so that a run that fails at once leaves no file."""

    line: Callable[[Estimate], bytes]
    file: IO[bytes] | AppendedFile
    header: bytes

    def write(self, estimate: Estimate) -> None:
        self.file.write(self.header + self.line(estimate))
        self.header = b""

    def flush(self) -> None:
        self.file.flush()
