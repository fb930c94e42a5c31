"""Excel and OpenDocument workbooks. Each sheet becomes CSV, and is then read as that CSV would be."""

import json
import logging
import subprocess
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from tracker.errors import InputError, set_option
from tracker.formats.read import sheets_to_csv
from tracker.formats.read.delimited import delimited_table
from tracker.formats.read.input_file import InputFile
from tracker.formats.read.kraken import kraken_table
from tracker.formats.read.sheets_to_csv import MAX_MEMORY_BYTES
from tracker.formats.read.table import Request, Table

log = logging.getLogger(__name__)

MAX_WORKBOOK_BYTES = 2**26
MAX_UNPACKED_BYTES = 2**28  # About Excel's own limit of a million rows, with six columns.
MAX_CONVERSION_S = 120  # Several times what a workbook at the other limits takes.

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def workbook_table(file: InputFile, request: Request) -> Table | None:
    """The sheet that `input.sheet` names, or else the visible one whose header looks most like the table."""
    if not file.start.startswith((_ZIP, _OLD_EXCEL)):
        return None
    folder = Path(file.resources.enter_context(tempfile.TemporaryDirectory()))
    with file.binary() as data:
        if (folder / "book").write_bytes(data.read(MAX_WORKBOOK_BYTES + 1)) > MAX_WORKBOOK_BYTES:
            raise InputError(f"{file.name} passes a workbook's limit of {MAX_WORKBOOK_BYTES // 2**20} MiB")
    if file.start.startswith(_ZIP):
        _check_unpacked_size(file.name, folder / "book")
    tables = list(_tables(file, request, folder))
    if not tables:
        raise InputError(f"{file.name} is empty")
    scores = [request.header_score(table.names) if request.header_score else 0 for _, table in tables]
    name, best = tables[scores.index(max(scores))]
    # A sheet that lacks a required field scores 10 less, and one that lacks an optional field only 1 less.
    near = (each for each, score in zip(tables, scores, strict=True) if score > max(scores) - 8)
    if rivals := [own for own, table in near if table is not best]:
        log.warning(
            "Warning: %s: only the sheet %r is read, and not %s; choose with %s",
            *(file.name, name, ", ".join(map(repr, rivals[:5])), set_option("input.sheet", rivals[0])),
        )
    elif len(tables) > 1:
        log.info("%s: reading the sheet %r", file.name, name)
    return best


def _tables(file: InputFile, request: Request, folder: Path) -> Iterator[tuple[str, Table]]:
    names, day_zero = _convert(file.name, folder, request.config.input.sheet)
    for index, name in enumerate(names):
        path = folder / f"{index}.csv"
        sheet = InputFile(
            file.name, file.resources.enter_context(path.open("rb", 0)), "utf-8", file.resources
        )
        if next(sheet.lines(), None):
            table = kraken_table(sheet, request) or delimited_table(sheet, request)
            yield name, replace(table, day_zero=datetime.fromisoformat(day_zero))


def _convert(name: str, folder: Path, sheet: str | int | None) -> tuple[list[str], str]:
    """calamine holds a sheet as one dense block, so two far cells can end its process. It gets its own."""
    command = [sys.executable, "-P", sheets_to_csv.__file__, str(folder), json.dumps(sheet)]
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=MAX_CONVERSION_S
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"{name} takes longer to read than the limit of {MAX_CONVERSION_S} s") from None
    if done.returncode:
        raise InputError(
            f"{name} is damaged, or needs more than the limit of {MAX_MEMORY_BYTES // 2**20:,} MiB "
            "to unpack; delete any cells far from the table, or save the sheet as CSV"
        )
    answer = json.loads(done.stdout)
    if isinstance(answer, str):
        raise InputError(f"{name}: {answer}")
    return answer["sheets"], answer["day_zero"]


def _check_unpacked_size(name: str, path: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{name} unpacks to more than a workbook's limit of {MAX_UNPACKED_BYTES // 2**20} MiB; "
                    "save the sheet as CSV"
                )
            # A member that is larger than it says fails its checksum.
            damaged = archive.testzip()
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError, OSError) as error:
        damaged = str(error)
    if damaged:
        raise InputError(f"{name} is a damaged workbook or zip archive ({damaged}); save the sheet as CSV")
