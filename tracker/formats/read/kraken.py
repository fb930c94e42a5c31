"""KrakenSDR logs, as tables with the usual column names."""

import itertools
import re
from collections.abc import Iterator

from tracker.errors import BearingError
from tracker.formats.read.input_file import InputFile
from tracker.formats.read.json_records import is_json, json_records
from tracker.formats.read.kraken_records import (
    NAMES,
    KrakenReader,
    KrakenRecord,
    parse_json_record,
    parse_log_line,
)
from tracker.formats.read.table import Request, Row, Table

# A spreadsheet may have changed the separator and added quotes. A time that it rounded to 1.75E+12 is lost.
_TIME = r"\d{13}(?:\.0+)?|\d\.\d{12,}E\+12"
_LOG_LINE = re.compile(
    rf'\s*"?(?:{_TIME})"?([,;\t])(?:(?:(?!\1).)*+\1){{4}}[ "]*(?:UCA|ULA|Custom)[ "]*\1', re.IGNORECASE
)
_PREVIEWED = 500  # Some minutes of a log.

Records = Iterator[tuple[int, KrakenRecord | BearingError]]


def kraken_table(file: InputFile, request: Request) -> Table | None:
    """None if the file is something else."""
    top = [line for _, line in itertools.islice(file.lines(), 20) if isinstance(line, str)]
    if any('"radioBearing"' in line for line in top) and is_json(file):
        records = _json_records
    elif request.config.input.format == "kraken" or any(_LOG_LINE.match(line) for line in top):
        records = _log_records
    else:
        return None
    first = [
        record
        for _, record in itertools.islice(records(file), _PREVIEWED)
        if isinstance(record, KrakenRecord)
    ]
    warned: set[str] = set()

    def rows() -> Iterator[Row]:
        reader = KrakenReader(request.config, file.name, warned)
        reader.preview(first)
        for line, record in records(file):
            try:
                yield line, list(reader.read(record).values()) if isinstance(record, KrakenRecord) else record
            except BearingError as error:
                yield line, error

    return Table(file.name, list(NAMES), rows)


def _log_records(file: InputFile) -> Records:
    for number, line in file.lines():
        if isinstance(line, BearingError):
            yield number, line
        elif not re.match(r"#(?![A-Z/0]+[!?]?[,;\t])|```|[\s,;]*$", line):  # #N/A is a lost time, no comment.
            try:
                yield number, parse_log_line(_as_logged(line))
            except BearingError as error:
                yield number, error


def _as_logged(line: str) -> str:
    separator = found[1] if (found := _LOG_LINE.match(line)) else ","
    line = line.replace('"', "")
    return line if separator == "," else line.replace(",", ".").replace(separator, ",")


def _json_records(file: InputFile) -> Records:
    for line, record in json_records(file):
        yield line, parse_json_record(record) if isinstance(record, dict) else record
