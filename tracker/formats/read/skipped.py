"""The tally of rows that could not be used."""

import logging
from collections import Counter

from tracker.config.intake import DISABLED
from tracker.errors import BearingError, InputError

log = logging.getLogger(__name__)

BELOW_THRESHOLD = "below_threshold"  # The user asked for these rows to be left out, so they are no fault.

_LINES_SHOWN = 5  # Enough to see a pattern, and few enough for one line.


class Skipped:
    """Counts rows by cause and keeps the first of each. When `strict`, the first row raises instead."""

    def __init__(self, file_name: str, *, strict: bool = False, row_word: str = "line") -> None:
        self.counts: Counter[str] = Counter()
        self._file_name = file_name
        self.strict, self.row_word = strict, row_word
        self._examples: dict[str, tuple[str, list[int]]] = {}

    def add(self, line: int, error: BearingError) -> None:
        if self.strict and error.cause not in (BELOW_THRESHOLD, DISABLED):
            raise InputError(f"{self._file_name}, {self.row_word} {line}: {error}") from None
        self.counts[error.cause] += 1
        _, lines = self._examples.setdefault(error.cause, (str(error), []))
        if len(lines) < _LINES_SHOWN:
            lines.append(line)

    def summary(self) -> str:
        """One line for each cause, under a line with the total; empty if nothing was skipped."""
        total, word = self.counts.total(), self.row_word
        if not total:
            return ""
        text = f"{self._file_name}: skipped {total:,} row{'s' * (total != 1)}"
        for cause, count in self.counts.most_common():
            message, (first, *others) = self._examples[cause]
            more = ", ..." if count > _LINES_SHOWN else ""
            also = f" (also {word}{'s' * (count > 2)} {', '.join(map(str, others))}{more})" if others else ""
            text += f"\n  {count:,} {cause}: {word} {first}: {message}{also}"
        return text

    def report(self) -> None:
        if self.counts:
            log.warning("%s", self.summary())

    def nothing_left(self, what: str) -> InputError:
        """The error for a file in which no row could be used."""
        return InputError(f"{self._file_name} holds no usable {what}\n{self.summary()}".rstrip())
