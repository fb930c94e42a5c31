"""A program that `workbook.py` runs: writes the sheets of FOLDER/book as FOLDER/0.csv, 1.csv and so on.

It prints JSON: the sheets' names and the day from which dates count, or the cause of a refusal as text.
"""

import csv
import json
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.parsers import expat

MAX_MEMORY_BYTES = 2**30
MAX_CELLS = 10_000_000  # calamine takes 32 bytes for each, empty or not.
MAX_TEXT_BYTES = 2**28  # Many cells may share one long text.
MAX_SHEETS = 100
_TABLE = "urn:oasis:names:tc:opendocument:xmlns:table:1.0 "
_SETS_1904 = {
    "xl/workbook.xml": rb"""date1904\s*=\s*["'](1|true)""",
    "content.xml": rb"null-date[^>]*1904-01-01",
}
_XLS_DATE_MODE = re.compile(rb"\x09\x08\x10\0\0\x06\x05\0.{0,65536}?\x22\0\x02\0([\0\x01])\0", re.DOTALL)

Merge = tuple[tuple[int, int], tuple[int, int]]  # The row and column of its first cell, and of its last.


def convert(folder: Path, wanted: str | int | None) -> dict[str, Any] | str:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        with (folder / "book").open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        if wanted is None:
            names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        else:
            names = [sheet.name for sheet in sheets if sheet.name.casefold() == str(wanted).casefold()]
            if not names and isinstance(wanted, int):
                names = [sheet.name for sheet in sheets[wanted - 1 : wanted]]
            if not names:
                known = [sheet.name for sheet in sheets[:30]]
                return f"no sheet {wanted!r} among {known}; choose one with --set input.sheet=NAME"
        if len(names) > MAX_SHEETS:
            return f"its sheets pass the limit of {MAX_SHEETS}; choose one with --set input.sheet=NAME"
        cells, size, open_merges = 0, 0, _open_document_merges(folder / "book")
        for index, name in enumerate(names):
            sheet = book.get_sheet_by_name(name)
            last_row, last_column = sheet.end or (0, 0)
            if (cells := cells + (last_row + 1) * (last_column + 1)) > MAX_CELLS:
                return f"its sheets span more than the limit of {MAX_CELLS:,} cells; save the sheet as CSV"
            with (folder / f"{index}.csv").open("w", encoding="utf-8", errors="replace", newline="") as file:
                writer = csv.writer(file, lineterminator="\n")
                for row in _rows(sheet, open_merges.get(name, [])):
                    if (size := size + writer.writerow(row)) > MAX_TEXT_BYTES:
                        return f"it holds more text than the limit of {MAX_TEXT_BYTES // 2**20} MiB"
    except (CalamineError, expat.ExpatError) as error:
        return f"not a workbook that can be read ({error}); unpack it, or save the sheet as CSV"
    return {"sheets": names, "day_zero": "1904-01-01" if _counts_from_1904(folder / "book") else "1899-12-30"}


def _counts_from_1904(path: Path) -> bool:
    """calamine applies this setting to cells that are formatted as dates, and does not report it."""
    if not zipfile.is_zipfile(path):
        found = _XLS_DATE_MODE.search(path.read_bytes())
        return bool(found and found[1] == b"\1")
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.bin" in archive.namelist():  # The lowest bit of record 153, the book's properties.
            found = re.search(rb"\x99\x01.(.)", archive.read("xl/workbook.bin"), re.DOTALL)
            return bool(found and found[1][0] & 1)
        parts = _SETS_1904.keys() & set(archive.namelist())
        return any(re.search(_SETS_1904[part], archive.read(part)) for part in parts)


def _rows(sheet: Any, merges: list[Merge]) -> Iterator[list[str]]:
    """One line for each of the sheet's rows, so that messages give its own row numbers."""
    if sheet.end is None:
        return
    rows = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or merges:
        # A value merged down a column, such as a date or an animal, belongs to each of those rows.
        for row in rows[top + 1 : bottom + 1]:
            row[left : left + 1] = rows[top][left : left + 1]
    for row in rows:
        texts = [_text(cell) for cell in row]
        yield texts if any(texts) else []


def _open_document_merges(path: Path) -> dict[str, list[Merge]]:
    """By sheet, the cells that span several rows. calamine gives these only for Excel's formats."""
    merges: dict[str, list[Merge]] = {}
    sheet, row, next_row, column = "", 0, 0, 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal sheet, row, next_row, column
        tag = tag.removeprefix(_TABLE)
        if tag == "table":
            sheet, next_row = attributes.get(f"{_TABLE}name", ""), 0
        elif tag == "table-row":
            row, column = next_row, 0
            next_row += int(attributes.get(f"{_TABLE}number-rows-repeated", 1))
        elif tag in ("table-cell", "covered-table-cell"):
            if (rows := int(attributes.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
                merges.setdefault(sheet, []).append(((row, column), (row + rows - 1, column)))
            column += int(attributes.get(f"{_TABLE}number-columns-repeated", 1))

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if "content.xml" in archive.namelist():
                parser = expat.ParserCreate(namespace_separator=" ")
                parser.StartElementHandler = start
                parser.ParseFile(archive.open("content.xml"))
    return merges


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    return " ".join(str(cell).splitlines())


if __name__ == "__main__":
    with suppress(ImportError, ValueError, OSError):  # Windows has no such limit, and macOS refuses it.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (MAX_MEMORY_BYTES, MAX_MEMORY_BYTES))
    print(json.dumps(convert(Path(sys.argv[1]), json.loads(sys.argv[2]))))
