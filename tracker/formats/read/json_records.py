"""The objects in JSON Lines, in a JSON array, or printed one after another over several lines."""

import json
import re
import sys
from collections.abc import Iterator
from typing import Any

import msgspec

from tracker.errors import BearingError, InputError
from tracker.formats.read.input_file import MAX_DOCUMENT_CHARS, InputFile
from tracker.formats.read.table import COMMENTS, MAX_COLUMNS, Request, Row, Table, column_key
from tracker.messages import MAX_NESTING, nests_beyond

Record = tuple[int, dict[str, Any] | BearingError]

_BETWEEN = re.compile(r"(?:[\s,\[\]]|(?:#|//|```).*)*+")
_TOO_DEEP = f"the record nests deeper than {MAX_NESTING} levels"
_TOO_LONG = f"a number is beyond the limit of {sys.get_int_max_str_digits():,} digits"


def json_table(file: InputFile, request: Request) -> Table | None:
    """The columns are the keys of all the records. A nested key is named `outer.inner`."""
    if not is_json(file):
        return None
    names: dict[str, str] = {}
    keys: list[str] = []
    for _, record in json_records(file):
        if isinstance(record, dict):
            before, keys = keys, list(_flat(record))
            for name in keys if keys != before else ():
                if len(names) < MAX_COLUMNS:
                    names.setdefault(column_key(name), name)
    columns = list(names.values())

    def rows() -> Iterator[Row]:
        for line, record in json_records(file):
            if isinstance(record, BearingError):
                yield line, record
            elif list(flat := _flat(record)) == columns:
                yield line, list(flat.values())
            else:
                values = {column_key(name): value for name, value in flattened(record)}
                yield line, [values.get(key) for key in names]

    return Table(file.name, list(columns), rows)


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    return dict(flattened(record)) if dict in map(type, record.values()) else record


def flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value with its key, which is `outer.inner` if it is nested."""
    for name, value in record.items():
        if isinstance(value, dict) and value:
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def is_json(file: InputFile) -> bool:
    """A log may begin with a stray message or half a line, so a few lines get their chance."""
    for number, line in file.lines():
        if number > 20:
            break
        if isinstance(line, str) and re.match(r'\s*(\[\s*)?\{\s*("|$)', line):
            return True
    return _is_document(file)


def json_records(file: InputFile) -> Iterator[Record]:
    """Each object with its line number, or the error that stands in its place."""
    if _is_document(file):
        yield from _document_records(file)
        return
    for number, line in file.lines():
        if isinstance(line, BearingError):
            yield number, line
        elif not line.lstrip().startswith(COMMENTS):
            yield number, _line_record(line)


def _is_document(file: InputFile) -> bool:
    for number, line in file.lines():
        if isinstance(line, BearingError):
            return number == 1 and file.text(100).lstrip().startswith("[")
        if not line.lstrip().startswith(COMMENTS):
            return re.match(r"\s*(\[\s*(\{|\]?$)|\{\s*$)", line) is not None
    return False


def _line_record(line: str) -> dict[str, Any] | BearingError:
    try:
        try:
            return _checked(msgspec.json.decode(line), line)
        except ValueError:
            # The standard library also takes the NaN that its own encoder writes.
            return _checked(json.loads(re.sub(r",\s*\}$", "}", line.strip().rstrip(","))), line)
    except RecursionError:
        return BearingError("too_deep", _TOO_DEEP)
    except ValueError as error:
        return BearingError("not_json", f"not JSON: {getattr(error, 'msg', None) or _TOO_LONG}")


def _document_records(file: InputFile) -> Iterator[Record]:
    text = file.text(MAX_DOCUMENT_CHARS + 1)
    if len(text) > MAX_DOCUMENT_CHARS:
        raise InputError(
            f"{file.name} is one JSON document of over {MAX_DOCUMENT_CHARS:,} characters; "
            "write it with one object on each line"
        )
    decoder = json.JSONDecoder()
    line, start, end = 1, 0, 0
    while (gap := _BETWEEN.match(text, end)) and gap.end() < len(text):
        line += text.count("\n", start, gap.end())
        start = gap.end()
        try:
            value, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            cause = _TOO_DEEP if isinstance(error, RecursionError) else _TOO_LONG
            cause = f"not JSON: {error}" if isinstance(error, json.JSONDecodeError) else cause
            raise InputError(f"{file.name}, line {line}: {cause}") from None
        yield line, _checked(value, text[start:end])


def _checked(value: Any, text: str) -> dict[str, Any] | BearingError:
    if not isinstance(value, dict):
        return BearingError("not_object", "a record must be a JSON object")
    if text.count("{") + text.count("[") > MAX_NESTING and nests_beyond(value, MAX_NESTING):
        return BearingError("too_deep", _TOO_DEEP)
    return value
