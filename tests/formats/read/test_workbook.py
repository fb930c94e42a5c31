import gzip
import struct
from datetime import UTC, datetime, time

import pytest

from tests.formats.read.workbooks import cell, ods, sheet, xlsx, zipped
from tracker.errors import InputError
from tracker.formats.read import workbook

CSV = "time,track,x,y,bearing\n2024-03-01 00:00:00,7,1.234,2,10.5\n2024-03-01 09:30:07,7,3,4,20\n"
HEADER = ["time", "track", "x", "y", "bearing"]
ROWS = [[datetime(2024, 3, 1), 7, 1.234, 2, 10.5], [datetime(2024, 3, 1, 9, 30, 7), "7", 3, 4, "20,0"]]
APART = [[datetime(2024, 3, 1), time(0), *ROWS[0][1:]], [None, time(9, 30, 7), *ROWS[1][1:]]]
FAR_CELL = '<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>'


def ods_rows(text):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = ("".join(map(cell.format, line.split(","))) for line in text.splitlines())
    return "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)


def ods_with_a_merged_track():
    """Below two empty rows and right of two empty columns, each pair written as one that repeats."""
    margin = '<table:table-cell table:number-columns-repeated="2"/>'
    rows = ods_rows(CSV).replace("<table:table-row>", f"<table:table-row>{margin}")
    seven = '<table:table-cell office:value-type="string"><text:p>7</text:p></table:table-cell>'
    rows = rows.replace(seven, seven.replace(" ", ' table:number-rows-spanned="2" '), 1)
    blank = f'<table:table-row table:number-rows-repeated="2">{margin}</table:table-row>'
    return ods(blank + rows.replace(seven, "<table:covered-table-cell/>"))


BOOKS = {
    "plain": xlsx(one=sheet([HEADER, *ROWS])),
    "gzipped": gzip.compress(xlsx(one=sheet([HEADER, *ROWS]))),
    "titles, a margin and other sheets": xlsx(
        notes=sheet([["Time of the\nsurvey", "March"], ["Windy"]]),
        empty=sheet([]),
        data=sheet([[None, "Survey"], [], *([None, *row] for row in [HEADER, *ROWS])]),
    ),
    "a merged date beside the time": xlsx(one=sheet([["date", *HEADER], *APART], merged="A2:A3")),
    "OpenDocument": ods(ods_rows(CSV)),
    "OpenDocument with a merged track": ods_with_a_merged_track(),
}


@pytest.mark.parametrize("name", BOOKS)
def test_a_workbook_is_read_as_its_csv(read, caplog, name):
    assert list(read(BOOKS[name], strict=True)) == list(read(CSV))
    assert "Warning" not in caplog.text


def test_a_second_sheet_of_bearings_is_not_dropped_in_silence(read, caplog):
    book = xlsx(May=sheet([HEADER, ROWS[0]]), June=sheet([[], HEADER, ROWS[1], [*ROWS[0][:4], "x"]]))
    assert [b.bearing_deg for b in read(book)] == [10.5] and "--set input.sheet=June" in caplog.text
    recording = read(book, sheet=2)
    assert [b.bearing_deg for b in recording] == [20] and "line 4" in recording.skipped.summary()
    with pytest.raises(InputError, match=r"no sheet 'July' among \['May', 'June'\]"):
        read(book, sheet="July")


def test_a_workbook_that_unpacks_too_far_is_refused_unopened(read, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 2**20)
    monkeypatch.delattr(workbook, "_convert")
    book = xlsx(one=sheet([HEADER], " " * 2**21))
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read(book)
    size = struct.pack("<I", len(sheet([HEADER], " " * 2**21)))
    with pytest.raises(InputError, match="damaged"):
        read(book.replace(size, struct.pack("<I", 100)))


@pytest.mark.parametrize(
    ("book", "message"),
    [
        (xlsx(one=sheet([HEADER, *ROWS], FAR_CELL)), "limit"),
        (xlsx(one=sheet([HEADER, *ROWS], FAR_CELL.replace("XFD", "CA"))), "limit of 1,024 MiB"),
        (zipped({"a.csv": CSV}), "unpack it"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "save the sheet as CSV"),
        (xlsx(one=sheet([])), "is empty"),
    ],
    ids=["the farthest cell", "a far cell", "a zip", "a damaged xls", "empty"],
)
def test_a_workbook_that_cannot_be_read_says_why(read, book, message):
    with pytest.raises(InputError, match=message):
        read(book)


FROM_1904 = '<workbookPr date1904="1"/>'


@pytest.mark.parametrize("properties", ["", FROM_1904])
@pytest.mark.parametrize("day", [None, "2024-03-01"])
def test_time_cells_run_on_past_24_hours(read, properties, day):
    seconds = [86_399, 86_400, 86_401, 2 * 86_400 + 0.5, 70 * 86_400]
    rows = "".join(
        f'<row r="{n}">{cell(f"A{n}", day)}<c r="B{n}" s="2"><v>{second / 86_400}</v></c>'
        f"{cell(f'C{n}', n)}</row>"
        for n, second in enumerate(seconds, 2)
    )
    book = xlsx(properties, one=sheet([["date", "time", "bearing"]], rows))
    start = datetime(2024, 3, 1, tzinfo=UTC).timestamp() if day else 0
    assert [bearing.time - start for bearing in read(book, strict=True)] == seconds


def test_open_documents_durations_run_on_past_24_hours(read):
    rows = "".join(
        f'<table:table-row><table:table-cell office:value-type="time" office:time-value="{span}"/>'
        '<table:table-cell office:value-type="float" office:value="45"/></table:table-row>'
        for span in ("PT23H59M59S", "PT24H00M00S", "PT100H00M01.5S", "-PT01H00M00S")
    )
    recording = read(ods(ods_rows("time,bearing") + rows), strict=True)
    assert [bearing.time for bearing in recording] == [-3600, 86_399, 86_400, 360_001.5]


@pytest.mark.parametrize("text", ["Date,bearing\n43890.5,45", "Date,Time,bearing\n43890,0.5,45"])
def test_a_date_without_its_format_counts_from_the_books_own_first_day(read, text):
    header, row = (line.split(",") for line in text.splitlines())
    cells = sheet([header, list(map(float, row))])
    null_date = '<table:null-date table:date-value="1904-01-01"/>'
    null_date = f"<table:calculation-settings>{null_date}</table:calculation-settings>"
    books = xlsx(FROM_1904, one=cells), ods(ods_rows(text), null_date), xlsx(one=cells), ods(ods_rows(text))
    days = [f"{datetime.fromtimestamp(next(iter(read(book))).time, UTC):%F %R}" for book in books]
    assert days == ["2024-03-01 12:00"] * 2 + ["2020-02-29 12:00"] * 2


@pytest.mark.parametrize("eastings", [("561.280", "561.474"), (561.28, 561.474)], ids=["text", "numbers"])
def test_thousands_points_in_a_sheet(read, eastings):
    rows = [[0, x, "5.361.632", 180] for x in eastings]
    found = read(xlsx(one=sheet([["time", "x", "y", "bearing"], *rows])))
    assert [(each.sensor_x, each.sensor_y) for each in found] == [(561_280, 5_361_632), (561_474, 5_361_632)]
