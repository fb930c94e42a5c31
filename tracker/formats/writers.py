"""Where estimates go: standard output, or a file whose extension chooses the format."""

import csv
import gzip
import io
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, cast

from tracker.errors import InputError
from tracker.formats.spreadsheet import COLUMNS, csv_row
from tracker.messages import Estimate, encode

PathLike = str | os.PathLike[str]

_FORMATS = dict.fromkeys(("", ".jsonl", ".ndjson", ".json"), "jsonl") | {".csv": "csv", ".geojson": "geojson"}


@dataclass(frozen=True)
class Writer:
    write: Callable[[Estimate], object]
    flush: Callable[[], None]


def output_format(path: PathLike | None) -> str:
    """One of jsonl, csv and geojson, or an `InputError`."""
    name = "" if path is None else Path(path).name.lower().removesuffix(".gz")
    try:
        return _FORMATS[Path(name).suffix]
    except KeyError:
        raise InputError(f"{path}: the name must end in .jsonl, .csv or .geojson, and may add .gz") from None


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
def open_output(path: PathLike | None, *, append: bool = False) -> Iterator[IO[bytes]]:
    """Standard output for None or "-". A name that ends in .gz is compressed."""
    if path is None or os.fspath(path) == "-":
        try:
            yield sys.stdout.buffer
        finally:
            sys.stdout.buffer.flush()
        return
    try:
        file = open(path, "ab" if append else "wb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None
    with file:
        if os.fspath(path).lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
                yield cast(IO[bytes], packed)
        else:
            yield file


@contextmanager
def open_writer(
    path: PathLike | None, inputs: Iterable[PathLike | None] = (), *, append: bool = False
) -> Iterator[Writer]:
    """Takes estimates one at a time. Refuses to overwrite any of `inputs`."""
    kind = output_format(path)
    check_output(path, inputs)
    continued = append and path is not None and os.path.isfile(path) and os.path.getsize(path) > 0
    if kind == "geojson":
        if continued:
            raise InputError(f"{path} exists, and GeoJSON cannot be added to; choose another name")
        yield from _geojson_writer(cast(PathLike, path))
        return
    with open_output(path, append=append) as file:
        if kind == "jsonl":
            yield Writer(lambda estimate: file.write(encode(estimate) + b"\n"), file.flush)
        else:
            if not continued:
                file.write(csv_line(COLUMNS))
            yield Writer(lambda estimate: file.write(csv_line(csv_row(estimate))), file.flush)


def csv_line(cells: Sequence[Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerow(cells)
    return text.getvalue().encode(errors="replace")


def _geojson_writer(path: PathLike) -> Iterator[Writer]:
    from tracker.formats.geojson import GeoJsonTracks

    folder = Path(path).parent
    if not os.access(path if os.path.exists(path) else folder, os.W_OK) or os.path.isdir(path):
        raise InputError(f"{path}: cannot write there")
    tracks = GeoJsonTracks()
    finished = False
    try:
        yield Writer(tracks.add, lambda: None)
        finished = True
    finally:
        # An interrupted run keeps what it had, and one that failed at once leaves an older file alone.
        if finished or tracks:
            with open_output(path) as file:
                tracks.write_to(file)
