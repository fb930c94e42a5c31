"""Estimates to a file or to standard output, from a thread, so that a slow reader never delays tracking."""

import asyncio
import contextlib
import os
import queue
import select
import stat
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import cast

from msgspec import Raw

from tracker.errors import InputError, RunError
from tracker.formats.write import Writer
from tracker.formats.write.files import check_output
from tracker.formats.write.lines import LineFormat
from tracker.formats.write.writers import output_format
from tracker.messages import Estimate
from tracker.service.logs import Throttle
from tracker.service.transports.link import Backoff
from tracker.service.transports.queued_output import Batch, QueuedOutput

_BATCH = 1000  # Estimates that share one sync of the disk.
_WATCH_S = 0.5  # A map is drawn at most once a second.
_STALL_S = 5.0  # Longer than a busy disk takes over one sync.


class _ThreadedOutput(QueuedOutput):
    """Its thread is a daemon thread, unlike an executor's, as a pipe that nobody reads blocks for ever."""

    def __init__(self, name: str, throttle: Throttle) -> None:
        super().__init__(name, throttle)
        self.is_connected = True
        self._failing = f"cannot write estimates to {name}: "
        self._jobs = queue.SimpleQueue[tuple[Callable[[], object], Future[object]] | None]()

    async def open(self, closing: contextlib.AsyncExitStack) -> None:
        threading.Thread(target=self._serve, name="tracker-out", daemon=True).start()
        closing.callback(self._jobs.put, None)

    async def run(self) -> None:
        async def write(batch: Batch) -> None:
            cause = f"it has taken nothing for {_STALL_S:g} s"
            alarm = asyncio.get_running_loop().call_later(_STALL_S, self.link.fail, cause, "writing")
            try:
                await self._call(partial(self._write, batch))
            finally:
                alarm.cancel()
            self.link.recover("writing")

        await self.forward(write, _BATCH)

    def _write(self, batch: Batch) -> None:
        """The journal counts a batch as delivered once this returns."""
        raise NotImplementedError

    async def _call(self, job: Callable[[], object]) -> None:
        future: Future[object] = Future()
        self._jobs.put((job, future))
        try:
            await asyncio.wrap_future(future)
        except OSError as error:
            cause = "its reader has closed it" if isinstance(error, BrokenPipeError) else error.strerror
            raise RunError(f"{self._failing}{cause}") from None

    def _serve(self) -> None:
        for job, future in iter(self._jobs.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(job())
                except Exception as error:
                    future.set_exception(error)


class FileOutput(_ThreadedOutput):
    """Adds to a file in the format that its extension names. It refuses a file in the folder `spared`.

    A file that stops taking estimates, as on a full disk, is tried again. A pipe or a device ends the run.
    With `lines`, the file holds each message's JSON in that format, whatever its name.
    """

    def __init__(
        self, path: str, throttle: Throttle, spared: str | None = None, lines: LineFormat | None = None
    ) -> None:
        super().__init__(path, throttle)
        self._spared, self._lines = spared, lines
        check_output(path, [spared])
        self._opened = contextlib.ExitStack()
        self._writer: Writer | None = None
        self._is_file = os.path.isfile(path) or not os.path.exists(path)
        # A map takes its own place at each drawing, so only a file of lines can be known again.
        self._may_rotate = isinstance(lines or output_format(path), LineFormat) and self._is_file
        self._status: os.stat_result | None = None
        self._error: Exception | None = None

    async def open(self, closing: contextlib.AsyncExitStack) -> None:
        await super().open(closing)
        # Opening or closing a named pipe waits for its reader, which neither a start nor a stop may do.
        if not (os.path.exists(self.name) and stat.S_ISFIFO(os.stat(self.name).st_mode)):
            closing.callback(self._raise_if_unwritten)
            closing.push_async_callback(self._call, self._opened.close)
            await self._call(partial(self._write, []))

    async def run(self) -> None:
        if not self._is_file:
            return await super().run()
        async with asyncio.TaskGroup() as group:
            group.create_task(self._watch_drawing())
            backoff = Backoff(most_s=1.0)  # A stop waits only a few seconds for the next attempt.
            while True:
                try:
                    await super().run()
                except (RunError, InputError) as error:
                    self._error = error
                    self.link.fail(str(error).removeprefix(self._failing), "writing")
                await backoff.wait()

    async def _watch_drawing(self) -> None:
        while not self._may_rotate:
            await asyncio.sleep(_WATCH_S)
            if fault := getattr(self._writer, "fault", None):
                self.link.fail(fault, "drawing")
            else:
                self.link.recover("drawing")

    def _raise_if_unwritten(self) -> None:
        if self._error and self.backlog and self.link.fault:
            raise RunError(str(self._error))

    def _write(self, batch: Batch) -> None:
        if self._status and not _is_still(self.name, self._status):
            # Moved or deleted, as by logrotate. What went on into the old file might never be seen.
            self._writer = self._status = None
            self._opened.close()
        if self._writer is None:
            check_output(self.name, [self._spared])
            kind = self._lines or output_format(self.name)
            self._writer = self._opened.enter_context(kind.open(self.name, append=True))
            self._status = os.stat(self.name) if self._may_rotate else None
        for estimate, encoded in batch:
            self._writer.write(cast(Estimate, Raw(encoded)) if self._lines else estimate)
        self._writer.flush()


class StandardOutput(_ThreadedOutput):
    """JSON Lines, past Python's buffer, whose lock would hang the exit if the reader had stalled."""

    def __init__(self, throttle: Throttle) -> None:
        super().__init__("standard output", throttle)
        if sys.stdout is None:
            raise RunError("standard output is closed; send the estimates elsewhere with --out or --publish")
        self._descriptor = sys.stdout.fileno()
        self._is_file = stat.S_ISREG(os.fstat(self._descriptor).st_mode)

    def _write(self, batch: Batch) -> None:
        write_all(self._descriptor, b"".join(encoded + b"\n" for _, encoded in batch))
        if self._is_file and any(estimate.final for estimate, _ in batch):
            os.fsync(self._descriptor)


def write_all(descriptor: int, data: bytes) -> None:
    """Waits for room, even where the process that shares the descriptor has made it non-blocking."""
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:
            select.select([], [descriptor], [])


def _is_still(path: str, status: os.stat_result) -> bool:
    try:
        return os.path.samestat(os.stat(path), status)
    except FileNotFoundError:
        return False
