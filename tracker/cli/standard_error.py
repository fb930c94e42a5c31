"""A standard error that never makes its writer wait: a full pipe or a paused terminal only loses lines."""

import atexit
import contextlib
import io
import logging
import os
import sys
import threading
from collections import deque
from typing import Any

from tracker.service.logs import warn
from tracker.service.transports.files import write_all

_WAITING_BYTES = 1 << 20  # Some thousands of lines: hours of a log whose warnings are throttled.
_PATIENCE_S = 1.0  # At the exit, for a reader that takes nothing.


class _Unblocked(io.RawIOBase):
    """Queues what it is given, for a thread to write."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._waiting: deque[bytes] = deque()
        self._waiting_bytes = self._lost = 0
        self._changed = threading.Condition()
        threading.Thread(target=self._serve, name="tracker-log", daemon=True).start()

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def write(self, data: Any) -> int:
        with self._changed:
            if self._waiting_bytes < _WAITING_BYTES:
                self._waiting.append(bytes(data))
                self._waiting_bytes += len(data)
                self._changed.notify_all()
            else:
                self._lost += bytes(data).count(b"\n")
        return len(data)

    def drain(self) -> None:
        """Wait for the queue, for as long as it keeps shrinking."""
        with self._changed:
            while self._waiting and self._changed.wait(_PATIENCE_S):
                pass

    def _serve(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting)
            with contextlib.suppress(OSError):  # Closed, or hung up: there is nowhere left to say so.
                write_all(self._descriptor, self._waiting[0])
            if self._lost and len(self._waiting) == 1:
                lost, self._lost = self._lost, 0
                message = f"{lost} lines of this log were lost, as nothing read standard error"
                warn("log_lost", message, count=lost)
            with self._changed:
                self._waiting_bytes -= len(self._waiting.popleft())
                self._changed.notify_all()


def unblock_standard_error() -> None:
    """From now until the exit, for the log, warnings and the last error message alike."""
    old = sys.stderr
    if old is not sys.__stderr__ or old is None:
        return  # It is closed, or whoever replaced it has their own plans.
    raw = _Unblocked(old.fileno())
    sys.stderr = io.TextIOWrapper(raw, old.encoding, old.errors, line_buffering=True)
    for handler in logging.getLogger().handlers:
        if isinstance(handler, logging.StreamHandler) and handler.stream is old:
            handler.setStream(sys.stderr)
    atexit.register(raw.drain)
