"""What every reader makes of a file: column names, and rows of cells."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import Any

from tracker.config import Config
from tracker.errors import BearingError
from tracker.formats.read.input_file import legacy_text

MAX_COLUMNS = 2000  # Five times the widest known log, KrakenSDR's.
MAX_TITLE_LINES = 100  # Each is tried as the header, with each delimiter.
COMMENTS = ("#", "//", "```")

Row = tuple[int, list[Any] | BearingError]


@dataclass(frozen=True)
class Request:
    """What a reader is told about the table that its caller hopes for."""

    config: Config
    header_score: Callable[[Sequence[str]], int] | None
    """How much a row looks like the header. None if the columns go by number and need no header."""


@dataclass(frozen=True)
class Table:
    """`rows()` starts again at each call. A row may have fewer cells than there are names, never more."""

    file_name: str
    names: list[str]
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    headless: bool = False
    """No header was found, and the search stopped at its limit."""
    row_word: str = "line"
    """What a message calls the number of a row: a file has lines from 1, and a data frame rows from 0."""
    day_zero: datetime | None = None
    """Of a workbook: the day from which its dates count."""

    @property
    def name(self) -> str:
        return self.file_name


@lru_cache(maxsize=4096)
def column_key(name: str) -> str:
    """What is left of a column's name without its case, spacing and punctuation."""
    plain = unicodedata.normalize("NFKC", legacy_text(name)).casefold()
    return "".join(filter(str.isalnum, plain)) or plain.strip()
