"""CSV, TSV and the like, with the delimiter and the header worked out from the text."""

import csv
import itertools
import logging
import re
from collections import deque
from collections.abc import Iterator

from tracker.errors import BearingError, InputError
from tracker.formats.read.input_file import InputFile, Line, legacy_text
from tracker.formats.read.table import COMMENTS, MAX_COLUMNS, MAX_TITLE_LINES, Request, Row, Table

log = logging.getLogger(__name__)

MAX_LINES_IN_A_ROW = 50  # Enough for a long note, and each stray quote costs a search this far ahead.

_DELIMITERS = (",", ";", "\t", "|", " ")
_TABS = "\t\t"  # As a delimiter: any run of tabs.
_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d\s*")


def delimited_table(file: InputFile, request: Request) -> Table:
    """Find the delimiter and the header: the line and the split that look most like one."""
    header_score = request.header_score
    top = list(itertools.islice(file.lines(), MAX_TITLE_LINES))
    readable = [(number, line) for number, line in top if isinstance(line, str)]
    if not readable:
        raise InputError(f"{file.name}, line {top[0][0]}: {top[0][1]}" if top else f"{file.name} is empty")
    headless, doubt = False, None
    if header_score is None:
        delimiter, width = _commonest_split([line for _, line in readable])
        header_line, names = 0, [f"column {index + 1}" for index in range(width)]
    else:
        splits = ((number, each, _header(line, each)) for each in _DELIMITERS for number, line in readable)
        # Words in a title are no match for a real header, however many of them sound like columns.
        header_line, delimiter, names = max(splits, key=lambda s: header_score(s[2]) - 3 * (s[1] == " "))
        if header_score(names) <= 0:
            headless = len(top) == MAX_TITLE_LINES
            header_line, (delimiter, _) = readable[0][0], _commonest_split([line for _, line in readable])
            names = _split(readable[0][1], delimiter)
        below = [line for number, line in readable if number > header_line and not line.startswith(COMMENTS)]
        if below and header_score(names) > 0:
            delimiter, names = _aligned_header(dict(readable)[header_line], delimiter, below)
            doubt = _out_of_step(names, [_split(row, delimiter) for row in below], delimiter)
        names = [legacy_text(name).strip() for name in names]
        if _has_row_names(below, delimiter, len(names)):
            log.info(
                "%s: each row has one cell more than the header, so the first is R's row name", file.name
            )
            names.insert(0, "")

    def rows() -> Iterator[Row]:
        if doubt:  # Only now, since a workbook's other sheets are opened too.
            raise InputError(f"{file.name}, line {header_line}: {doubt}")
        return _rows(file, header_line, delimiter, names)

    return Table(file.name, names, rows, delimiter, headless)


def _header(line: str, delimiter: str) -> list[str]:
    is_comment = line[0] in "#%" and line[1:2] != delimiter.strip()
    return _split(line.lstrip("#%").lstrip(" ") if is_comment else line, delimiter)[:MAX_COLUMNS]


def _aligned_header(line: str, delimiter: str, below: list[str]) -> tuple[str, list[str]]:
    """The delimiter and the names that match the rows, where a name has a space or tabs are padding."""

    def widths(delimiter: str) -> list[int]:
        return sorted(len(_split(row, delimiter)) for row in below)

    def words(cells: list[str]) -> list[int]:
        return [len(cell.split()) for cell in cells]

    # Padding leaves no cell empty, but gives the lines different numbers of tabs.
    names = _header(line, _TABS)
    if delimiter in " \t" and len(names) > 2 and set(widths(_TABS)) == {len(names)}:
        is_padded = "\t\t" in "".join([line, *below]) and set(widths("\t")) != {len(_header(line, "\t"))}
        if is_padded:
            return _TABS, names
    if delimiter == " ":
        for other in _DELIMITERS[:-1]:
            names = _header(line, other)
            fits = 2 < len(names) == widths(other)[len(below) // 2]
            if fits and words(names) != words(_split(below[-1], other)):
                return other, names
        for gap in (r"\s+(?![\s(\[])", r"\s{2,}|\t"):  # A unit belongs to its name, or names are set apart.
            names = re.split(gap, line.lstrip("#%").strip())
            if len(names) == widths(" ")[-1] < len(_header(line, " ")):
                return " ", names
    return delimiter, _header(line, delimiter)


def _out_of_step(names: list[str], rows: list[list[str]], delimiter: str) -> str | None:
    """Rows may leave off their last cells, unless the header may as well have too many before them."""
    if (width := max(map(len, rows))) >= len(names):
        return None
    if delimiter == " ":
        advice = "put quotes round each name that has a space, and fill each empty cell"
        return f"the header has {len(names)} words over rows of {width} cells; {advice}"
    for at in range(1, width) if any(map(str.strip, names[width:])) else ():
        if not names[at].strip() and any(row[at].strip() for row in rows if at < len(row)):
            advice = "name that column, or delete its cell in the header"
            return f"column {at + 1} has no name, and the rows are shorter than the header; {advice}"
    return None


def _has_row_names(lines: list[str], delimiter: str, width: int) -> bool:
    """R's `write.table` starts each row with a name that no other has, and gives that column no header."""
    rows = [_split(line, delimiter) for line in lines]
    wider = [cells for cells in rows if len(cells) == width + 1]
    if len(wider) <= 0.9 * len(rows) or not any(cells[-1].strip() for cells in wider):
        return False
    if len({cells[0] for cells in wider}) < len(wider):
        return False
    # Under commas, a number with a decimal comma makes a row one cell wider too.
    counted = delimiter != "," and all(re.fullmatch(r"[1-9]\d{0,7}", cells[0].strip()) for cells in wider)
    return counted or all(line.startswith('"') for line in lines)


def _commonest_split(lines: list[str]) -> tuple[str, int]:
    # Commas come late, because a file with another delimiter may have decimal commas in every row.
    for delimiter in ("\t", ";", "|", ",", " "):
        widths = sorted(len(_split(line, delimiter)) for line in lines)
        if widths[len(widths) // 2] > 1:
            return delimiter, min(widths[len(widths) // 2], MAX_COLUMNS)
    return ",", 1


def _unpadded(line: str) -> str:
    return re.sub(r"\t+(?=[\t\n])", "", line)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == _TABS:
        line, delimiter = _unpadded(line), "\t"
    line = line.strip().replace("\t", " ") if delimiter == " " else line.rstrip("\n")
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            pass
    return line.split() if delimiter == " " else line.split(delimiter)


def _rows(file: InputFile, header_line: int, delimiter: str, names: list[str]) -> Iterator[Row]:
    lines: Iterator[Line] = itertools.dropwhile(lambda line: line[0] <= header_line, file.lines())
    if is_padded := delimiter == _TABS:
        lines, delimiter = (
            ((n, _unpadded(line) if isinstance(line, str) else line) for n, line in lines),
            "\t",
        )
    ahead: deque[Line] = deque()
    width = len(names)
    while (item := ahead.popleft() if ahead else next(lines, None)) is not None:
        number, line = item
        if isinstance(line, BearingError):
            yield number, line
            continue
        cells = _split(line, delimiter)
        if len(cells) == width and '"' not in line and (start := cells[0].strip()) and start != names[0]:
            yield number, cells  # The usual row, which none of the rules below would touch.
            continue
        if line.count('"') % 2:
            ahead.extend(itertools.islice(lines, MAX_LINES_IN_A_ROW - len(ahead)))
            cells = _over_several_lines(line, ahead, delimiter, width) or _with_stray_quotes(line, delimiter)
        elif (
            len(cells) < width and '"' in line and len(apart := _with_stray_quotes(line, delimiter)) == width
        ):
            cells = apart
        first = next(filter(None, map(str.strip, cells)), None)
        if first is None or (line.startswith(COMMENTS) and len(cells) != width):
            continue
        if first in names and [cell.strip() for cell in cells] == names:
            continue
        if any(cell.strip() for cell in cells[width:]):
            hint = "; quote values that hold a comma" if delimiter == "," else ""
            hint = f"; the limit is {MAX_COLUMNS:,} columns" if width == MAX_COLUMNS else hint
            yield number, BearingError("ragged", f"{len(cells)} cells under {width} columns{hint}")
        elif len(cells) < width and line[-1] != "\n":
            yield number, BearingError("cut_short", "the last line is half written")
        elif len(cells) < width and is_padded:
            yield (
                number,
                BearingError("ragged", f"only {len(cells)} of the {width} cells, among padding tabs"),
            )
        else:
            yield number, cells[:width]


def _with_stray_quotes(line: str, delimiter: str) -> list[str]:
    """A quote opens a cell only if it has text after it, and another quote closes that cell."""
    line = " ".join(line.split()) if delimiter == " " else line.rstrip("\n")
    gap = re.escape(delimiter)
    cells = re.findall(rf'(?: *"(?! *{gap})((?:[^"]|"")*+)"|([^{gap}]*)){gap}', line + delimiter)
    return [quoted.replace('""', '"') or bare for quoted, bare in cells]


def _over_several_lines(line: str, ahead: deque[Line], delimiter: str, width: int) -> list[str] | None:
    """A row whose quoted cell holds line breaks. A stray quote must not swallow the rows after it."""
    following = (text for _, text in itertools.takewhile(lambda item: isinstance(item[1], str), ahead))
    reader = csv.reader([line, *map(str, following)], delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        return None
    # Two quotes in one column, such as ditto marks, enclose as many cells as a row has.
    enclosed = [piece for cell in cells if "\n" in cell for piece in re.split(f"[{delimiter}\n]", cell)]
    if len(cells) != width or (len(enclosed) > width and any(map(_NUMBER.fullmatch, enclosed))):
        return None
    for _ in range(reader.line_num - 1):
        ahead.popleft()
    return cells
