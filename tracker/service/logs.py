"""The daemon's log: one line an event, as text or JSON, that no flood of bad input can swamp."""

import json
import logging
import time
from datetime import UTC, datetime
from functools import partial
from typing import Any

log = logging.getLogger("tracker.service")

_BURST, _PERIOD_S = 5, 10.0  # Enough lines to show what is wrong, and few enough to read as they come.


def event(level: int, name: str, message: str, *, trace: BaseException | None = None, **fields: Any) -> None:
    """Log a sentence for people, with a fixed `event` name and fields for programs."""
    log.log(level, "%s", message, exc_info=trace, extra={"fields": {"event": name, **fields}})


inform, warn = partial(event, logging.INFO), partial(event, logging.WARNING)


class Throttle:
    """Passes a few warnings of each kind in each period, and then says how many it held back."""

    def __init__(self) -> None:
        self._counts: dict[tuple[str, str | None], int] = {}
        self._since = time.monotonic()

    def warn(self, name: str, message: str, *, trace: BaseException | None = None, **fields: Any) -> None:
        kind = (name, fields.get("cause"))
        count = self._counts[kind] = self._counts.get(kind, 0) + 1
        if count <= _BURST:
            warn(name, message, trace=trace, **fields)

    def tick(self) -> None:
        if time.monotonic() - self._since >= _PERIOD_S:
            self.flush()

    def flush(self) -> None:
        for (name, cause), count in self._counts.items():
            if count > _BURST:
                kind = f"{name} ({cause})" if cause else name
                message = f"{count - _BURST} more not shown: {kind}"
                warn("not_shown", message, kind=name, cause=cause, count=count - _BURST)
        self._counts.clear()
        self._since = time.monotonic()


class LineFormatter(logging.Formatter):
    """Text for a terminal, or one JSON object a line for a collector."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"
        if not self._as_json:
            return f"{moment} {record.levelname:<7} {super().format(record)}"
        line = {"time": moment, "level": record.levelname.lower(), "message": record.getMessage()}
        if record.exc_info:
            line["trace"] = self.formatException(record.exc_info)
        return json.dumps({**line, "event": record.name, **getattr(record, "fields", {})}, default=str)
