"""The table of input formats. Content chooses among them, since a pipe has no extension."""

import os
from contextlib import AbstractContextManager, nullcontext

from tracker.formats.read.delimited import delimited_table
from tracker.formats.read.input_file import InputFile, open_input
from tracker.formats.read.json_records import json_table
from tracker.formats.read.kraken import kraken_table
from tracker.formats.read.table import Request, Table
from tracker.formats.read.workbook import workbook_table

# Each reader returns None for a file of another kind. The last one takes any text.
READERS = (workbook_table, kraken_table, json_table, delimited_table)

Source = str | os.PathLike[str] | Table
"""A file's path, or a table that is already in memory."""


def open_source(source: Source, encoding: str | None = None) -> AbstractContextManager[InputFile | Table]:
    return nullcontext(source) if isinstance(source, Table) else open_input(source, encoding)


def open_table(file: InputFile | Table, request: Request) -> Table:
    if isinstance(file, Table):
        return file
    return next(table for reader in READERS if (table := reader(file, request)))
