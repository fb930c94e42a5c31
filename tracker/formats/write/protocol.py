"""What every output format provides."""

import os
from contextlib import AbstractContextManager
from typing import Protocol

from tracker.messages import Estimate

PathLike = str | os.PathLike[str]


class Writer(Protocol):
    """Takes estimates one at a time."""

    def write(self, estimate: Estimate) -> None: ...

    def flush(self) -> None:
        """When appending, what was written survives a kill or a power failure once this returns."""


class OutputFormat(Protocol):
    """One kind of file. `LineFormat` and `MapFormat` do the file handling for most."""

    def open(self, path: PathLike | None, *, append: bool) -> AbstractContextManager[Writer]:
        """With `append`, mend what a kill left and go on. Without it, replace the file on success."""
