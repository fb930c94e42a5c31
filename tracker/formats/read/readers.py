"""The table of input formats. Content chooses among them, since a pipe has no extension."""

from tracker.formats.read.delimited import delimited_table
from tracker.formats.read.input_file import InputFile
from tracker.formats.read.json_records import json_table
from tracker.formats.read.kraken import kraken_table
from tracker.formats.read.table import Request, Table
from tracker.formats.read.workbook import workbook_table

# Each reader returns None for a file of another kind. The last one takes any text.
READERS = (workbook_table, kraken_table, json_table, delimited_table)


def open_table(file: InputFile, request: Request) -> Table:
    return next(table for reader in READERS if (table := reader(file, request)))
