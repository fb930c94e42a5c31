"""Writes the journal: lines before their estimates go out, acknowledgements once lines are on disk."""

import asyncio
import contextlib
import logging
import math
import os
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import filelock
import msgspec

from tracker.config import Config
from tracker.config.service import Journal as JournalSettings
from tracker.errors import InputError, RunError, set_option
from tracker.formats.read.live_poses import RecentPoses
from tracker.messages import Pose
from tracker.service.journal import folder as files
from tracker.service.journal.lines import encode_lines
from tracker.service.journal.records import JOURNAL_VERSION, Delivered, Header, Posed, Sited
from tracker.service.journal.replay import Replayer, journalled_settings, program_version
from tracker.service.logs import event, warn
from tracker.service.scheduling.operations import Position, Record
from tracker.service.scheduling.scheduler import Scheduler
from tracker.service.scheduling.track_queue import MIN_PARTICLES, Turn
from tracker.service.transports.queued_output import MAX_BACKLOG
from tracker.site.site import Site, sealed
from tracker.site.snapshot import EMPTY_SITE, Snapshot

_SYNC_S = 1.0  # The most that a power failure loses of bearings that nobody waits to have acknowledged.
_SEGMENT_S = 86_400.0  # So that a quiet journal also has old segments to let go of.
_POSE_S = 1e-5  # About what a recovery spends on reading a pose.
# Without O_BINARY, Windows would add a carriage return to each line, and so move every position.
_NEW_SEGMENT = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND | getattr(os, "O_BINARY", 0)
_SPARE_CHECKPOINTS = 2  # The newest, and one to fall back on if it is damaged.


class Journal:
    """A daemon's journal folder. `owed` holds the finals that may not have reached every output yet."""

    def __init__(self, folder: Path, config: Config) -> None:
        """Take the folder for this process alone. The lock ends with the process, however that ends."""
        self.folder = folder
        self.owed: deque[tuple[Position, bytes]] = deque(maxlen=MAX_BACKLOG)
        self.poses = RecentPoses()  # The daemon adds to them, and each checkpoint holds the newest.
        self.site = Site(config)  # The same.
        self._snapshot: Snapshot | None = EMPTY_SITE  # That which every reader has at this point, if any.
        self.unsaved_s = 0.0  # The processor time that a recovery would have to spend again.
        self._config = config
        self._explained_mb = config.journal.checkpoint_mb  # A larger checkpoint gets a warning.
        self._settings = journalled_settings(config)
        self._descriptor = -1
        self._failure: RunError | None = None
        self._number = self._offset = self._crc = 0
        self._opened_at = self._synced_at = time.monotonic()
        self._is_dirty = self._needs_anchor = False
        self._waiting: list[Callable[[], None]] = []
        self._sync_wanted = asyncio.Event()
        self._disk = ThreadPoolExecutor(1, "tracker-journal")
        self._lock = filelock.FileLock(folder / "lock", mode=0o600, thread_local=False)
        try:
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            self._lock.acquire(blocking=False)
        except filelock.Timeout:
            raise RunError(f"another daemon is using the journal {folder}; stop it first") from None
        except OSError as error:
            cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot keep a journal in {folder}: {cause}") from None

    @property
    def position(self) -> Position:
        return self._number, self._offset

    def recover(self) -> Replayer:
        """Read what earlier runs left, and start a new segment, so that none of it is ever written again."""
        try:
            replayer = Replayer.recover(self.folder)
        except InputError as error:
            advice = f"Nothing was changed. To start afresh, move {self.folder} away"
            raise InputError(f"{error}. {advice}") from None
        prune(self.folder, self._config.journal)
        self._number = max(files.list_segments(self.folder), default=0)
        self.owed, self.poses = replayer.owed, replayer.poses
        finals = replayer.apply(self._start_segment(replayer.reached))
        self.owed.extend(((self._number, 0), msgspec.json.encode(final)) for final in finals)
        self.site = replayer.site or self.site
        return replayer

    def write(self, turns: list[Turn]) -> None:
        position, records = self.position, list[Record]()
        for turn in turns:
            if turn.site is not None and turn.site is not self._snapshot:
                if turn.site != self._snapshot:
                    records.append(Sited(turn.site))
                self._snapshot = turn.site
            records += turn.records
            for estimate, encoded in turn.estimates:
                if estimate.final:
                    self.owed.append((position, encoded))
            for arrival in turn.arrivals:
                if arrival.acknowledge:
                    self._waiting.append(arrival.acknowledge)
        if records:
            self._append(records)
        if self._waiting:
            self._sync_wanted.set()

    def write_pose(self, pose: Pose, acknowledge: Callable[[], None] | None) -> None:
        self._append([Posed(pose)])
        self.unsaved_s += _POSE_S
        if acknowledge:
            self._waiting.append(acknowledge)
            self._sync_wanted.set()

    def note_delivered(self, backlog: int) -> None:
        """Every final but the newest `backlog` has reached every output."""
        if len(self.owed) > backlog:
            while len(self.owed) > backlog:
                self.owed.popleft()
            self._append([Delivered(self.owed[0][0] if self.owed else self.position)])
        if self._is_dirty and time.monotonic() - self._synced_at >= _SYNC_S:
            self._sync_wanted.set()

    async def keep_syncing(self) -> None:
        """One sync covers all that came during the one before, so a slow disk costs delay, not throughput."""
        while True:
            await self._sync_wanted.wait()
            self._sync_wanted.clear()
            await self.sync()

    async def sync(self) -> None:
        waiting, self._waiting = self._waiting, []
        self._is_dirty, self._synced_at = False, time.monotonic()
        try:
            await asyncio.shield(asyncio.wrap_future(self._disk.submit(os.fsync, self._descriptor)))
        except OSError as error:
            raise self._write_error(error) from None
        for acknowledge in waiting:
            acknowledge()

    @property
    def wants_checkpoint(self) -> bool:
        is_due = self.unsaved_s >= self._config.journal.checkpoint_s
        return is_due or self._needs_anchor or self._is_segment_full

    async def checkpoint(self, scheduler: Scheduler, last_seqs: dict[str, tuple[float, int]]) -> None:
        """Save the tracks one at a time, each in a turn of its own, while the others go on."""
        if self._is_segment_full:
            await self.sync()  # So that the loop waits only for the lines that come meanwhile.
            self._start_segment(self.position)
        start = (self._number, 0) if self._needs_anchor else self.position
        self._needs_anchor, self.unsaved_s = False, 0.0
        if self._snapshot != EMPTY_SITE:
            self._snapshot = None  # A reader that starts here has none.
        names, states = list(scheduler.queues), {}
        share_bytes = self._config.journal.checkpoint_mb * 1e6 / max(len(names), 1)
        for name in names:
            if state := await scheduler.visit(name, lambda turn: turn.queue.save(turn, start, share_bytes)):
                states[name] = state
            await scheduler.give_way()
        if scheduler.is_closed:
            return
        sizes = {name: len(state) for name, state in states.items()}
        self._check_size(sum(sizes.values()) / 1e6, len(sizes))
        checkpoint = files.Checkpoint(start, self.position, self._settings, list(self.owed), last_seqs, sizes)
        checkpoint.poses = self.poses.newest()
        if self.site.learns:
            checkpoint.site = await asyncio.to_thread(sealed, self.site.state())
        await self.sync()
        try:
            await asyncio.to_thread(self._store, checkpoint, list(states.values()))
        except OSError as error:
            message = f"Cannot write a checkpoint in {self.folder}: {error.strerror}. The earlier ones stand"
            event(logging.ERROR, "checkpoint_failed", message)

    def _check_size(self, size_mb: float, tracks: int) -> None:
        """Thinning stops where it would spoil a track, since the live track goes on from what is saved."""
        if size_mb > self._explained_mb:
            limit_mb, self._explained_mb = self._config.journal.checkpoint_mb, 2 * size_mb
            message = (
                f"The checkpoint has {size_mb:.3g} MB, over its limit of {limit_mb:g}. Its {tracks} tracks "
                f"keep only {MIN_PARTICLES} particles, and fewer would spoil them. Give them room with "
                f"{set_option('journal.checkpoint_mb', math.ceil(4 * size_mb))}, or make them smaller with a "
                f"lower {set_option('filter.window', 'TIMES')}"
            )
            warn("checkpoint_over_limit", message, size_mb=size_mb, limit_mb=limit_mb, tracks=tracks)

    def close(self) -> None:
        self._disk.shutdown()
        if self._descriptor >= 0:
            os.close(self._descriptor)
        self._lock.release()

    @property
    def _is_segment_full(self) -> bool:
        is_old = time.monotonic() - self._opened_at > _SEGMENT_S
        return is_old or self._offset >= self._config.journal.segment_mb * 1e6

    def _start_segment(self, after: Position) -> Header:
        """The header vouches for the lines up to `after`, so they must reach the disk before it can."""
        path, old = files.segment_path(self.folder, self._number + 1), self._descriptor
        try:
            if after[1]:
                # On the disk's thread, so that no earlier sync still uses the descriptor that is closed here.
                self._disk.submit(files.sync_path, files.segment_path(self.folder, after[0])).result()
            self._descriptor = os.open(path, _NEW_SEGMENT, 0o666)
            if old >= 0:
                os.close(old)
            files.sync_path(self.folder)
        except OSError as error:
            raise self._write_error(error) from None
        self._number, self._offset, self._crc, self._opened_at = self._number + 1, 0, 0, time.monotonic()
        self._needs_anchor, self._snapshot = self._number > 1, EMPTY_SITE
        header = Header(JOURNAL_VERSION, program_version(), time.time(), self._settings, after)
        try:
            self._append([header])
        except RunError:
            with contextlib.suppress(OSError):  # Windows cannot delete a file that is open.
                path.unlink()  # Or each restart on a full disk would leave another empty segment.
            raise
        return header

    def _append(self, records: list[Record]) -> None:
        if self._failure:
            raise self._failure  # Another line after a torn one would turn it into damage.
        data, self._crc = encode_lines(records, self._crc)
        try:
            while data:
                written = os.write(self._descriptor, data)
                self._offset += written
                data = data[written:]
        except OSError as error:
            self._failure = self._write_error(error)
            raise self._failure from None
        self._is_dirty = True

    def _write_error(self, error: OSError) -> RunError:
        return RunError(
            f"cannot write the journal in {self.folder}: {error.strerror}. What it holds is intact, and "
            "nothing else was acknowledged. Make room or keep less, with "
            f"{set_option('journal.retain_mb', 'MB')}, and start again"
        )

    def _store(self, checkpoint: files.Checkpoint, states: list[bytes]) -> None:
        files.write_checkpoint(self.folder, checkpoint, states)
        prune(self.folder, self._config.journal)


def prune(folder: Path, settings: JournalSettings) -> None:
    """Delete spare checkpoints, and old segments up to one that starts with a checkpoint."""
    checkpoints = files.list_checkpoints(folder)
    for start in checkpoints[:-_SPARE_CHECKPOINTS]:
        if start[1]:
            files.checkpoint_path(folder, start).unlink()
    checkpoints, segments = files.list_checkpoints(folder), files.list_segments(folder)
    paths = {number: [files.segment_path(folder, number)] for number in segments}
    for start in checkpoints:
        paths.setdefault(start[0], []).append(files.checkpoint_path(folder, start))
    size = sum(path.stat().st_size for group in paths.values() for path in group)
    oldest = time.time() - settings.retain_days * 86_400
    for anchor in [number for number, offset in checkpoints if not offset]:
        older = [path for number in sorted(paths) if number < anchor for path in paths.pop(number)]
        is_old = settings.retain_days and all(path.stat().st_mtime < oldest for path in older)
        if not (is_old or 0 < settings.retain_mb * 1e6 < size or not older):
            return
        for path in older:
            size -= path.stat().st_size
            path.unlink()
