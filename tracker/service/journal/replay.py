"""Do again what a journal records: to resume after a restart, or to reproduce a run."""

import os
from collections import deque
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

from tracker.config import Config, config_tables
from tracker.config.loading import stored_config
from tracker.errors import InputError, RunError
from tracker.events.reporter import Reporter
from tracker.formats.read.live_poses import RecentPoses
from tracker.messages import Bearing, Estimate, encode
from tracker.service.journal import folder as files
from tracker.service.journal.folder import BEGINNING
from tracker.service.journal.lines import LineReader
from tracker.service.journal.records import Delivered, Header, Line, Posed, Sited
from tracker.service.logs import warn
from tracker.service.scheduling.guarded_track import Effects, GuardedTrack
from tracker.service.scheduling.operations import (
    Close,
    Open,
    Operation,
    Position,
    Refused,
    Save,
    Take,
    seq_key,
)
from tracker.service.transports.queued_output import MAX_BACKLOG
from tracker.site.problem import Solution
from tracker.site.site import Site
from tracker.site.snapshot import EMPTY_SITE, changes


def is_journal(path: str | os.PathLike[str]) -> bool:
    return Path(path).is_dir() and bool(files.list_segments(Path(path)))


def replay_journal(
    path: str | os.PathLike[str], threads: int | None = 1, reporter: Reporter | None = None
) -> Iterator[Estimate]:
    """The finals that the daemon published, revisions included, from the oldest retained segment on."""
    folder = _require_journal(path)
    replayer = Replayer.from_first_usable(folder, _starts(folder))
    for _, line in LineReader(folder, replayer.start):
        finals = replayer.apply(line)
        if reporter:
            _report(reporter, line, finals)
        yield from finals
    if replayer.failed:
        raise RunError(f"{folder}: the replay is incomplete, as track {replayer.failed[0]!r} failed")


def _report(reporter: Reporter, line: Line, finals: list[Estimate]) -> None:
    if isinstance(line, Take):
        reporter.heard(line.bearing)
    elif isinstance(line, Sited) and changes(
        reporter.snapshot, line.snapshot
    ):  # A slow turn brings an old one.
        reporter.take_site(line.snapshot)
    for final in finals:
        reporter.published(final)
    if isinstance(line, Close):
        reporter.closed(line.track)


def journal_bearings(path: str | os.PathLike[str]) -> Iterator[Bearing]:
    """Every journalled bearing in order of arrival, but those refused for a clock that was ahead."""
    folder = _require_journal(path)
    start = (files.list_segments(folder)[0], 0)
    lines = (line for _, line in LineReader(folder, start, quiet=True))
    ahead = {line.bearing for line in lines if isinstance(line, Refused) and line.cause == "clock_ahead"}
    for _, line in LineReader(folder, start):
        if isinstance(line, Take) and line.bearing not in ahead:
            yield line.bearing


def journal_config(path: str | os.PathLike[str]) -> Config:
    """The newest settings in a journal."""
    folder = _require_journal(path)
    for number in reversed(files.list_segments(folder)):
        for _, line in LineReader(folder, (number, 0), quiet=True):
            if isinstance(line, Header):
                return stored_config(line.settings)
    return Config()


def journalled_settings(config: Config) -> dict[str, Any]:
    """The settings that decide results. The rest, which hold addresses and user names, stay out."""
    tables = config_tables(config)
    kept = {name: tables[name] for name in ("version", "motion", "sensors", "prior", "start", "filter")}
    if config.association.enabled:
        kept["association"] = tables["association"]
    if not config.site.learn:
        kept["site"] = tables["site"]
    if config.input.crs is not None:
        kept["input"] = {"crs": config.input.crs, "north": config.input.north}
    return kept | {"limits": {"clock_tolerance_s": config.limits.clock_tolerance_s}}


def program_version() -> str:
    return metadata.version("anytime-tracker")


class Replayer:
    """The tracks as they stood at some line of a journal."""

    def __init__(self) -> None:
        self.start = self.end = BEGINNING
        self.reached = BEGINNING  # Where the last whole line ends, after `recover`.
        self.failed: list[str] = []
        self.config = Config()
        self.tracks: dict[str, GuardedTrack] = {}
        self.owed: deque[tuple[Position, bytes]] = deque(maxlen=MAX_BACKLOG)
        self.last_seqs: dict[str, tuple[float, int]] = {}
        self.poses = RecentPoses()
        self.site: Site | None = None  # Only `recover` keeps it up to date.
        self._snapshot = EMPTY_SITE
        self._saved_site = b""
        self._saved: dict[str, GuardedTrack] = {}  # Each waits for its `save` line.
        self._programs = {program_version()}

    @classmethod
    def recover(cls, folder: Path) -> "Replayer":
        """The state at the journal's end, with the finals that may not have reached every output."""
        replayer = cls.from_first_usable(folder, _starts(folder)[::-1])
        replayer.site = replayer._restored_site(replayer._saved_site)
        reader = LineReader(folder, replayer.start)
        for position, line in reader:
            finals = replayer.apply(line)
            if position >= replayer.end:
                replayer.owed.extend((position, encode(final)) for final in finals)
                replayer._follow_site(line, finals)
            if isinstance(line, Delivered):
                while replayer.owed and replayer.owed[0][0] < line.before:
                    replayer.owed.popleft()
            elif isinstance(line, Posed):
                replayer.poses.add(line.pose)
            elif isinstance(line, Take) and line.bearing.seq is not None:
                key = seq_key(line.bearing.sensor, line.bearing.track)
                last = line.bearing.time, line.bearing.seq
                known = replayer.last_seqs.get(key, last)
                if last >= known or last[1] > known[1]:
                    replayer.last_seqs[key] = last
        replayer.reached = reader.end
        return replayer

    @classmethod
    def from_first_usable(cls, folder: Path, starts: list[Position]) -> "Replayer":
        for start in starts:
            replayer = cls()
            try:
                if start != BEGINNING:
                    replayer._load(folder, start)
                return replayer
            except InputError as error:
                path = files.checkpoint_path(folder, start)
                message = f"{path} is damaged ({error}); it is left as it is, and the journal is used instead"
                warn("damaged_checkpoint", message, file=str(path))
        raise InputError(f"{folder}: no checkpoint is usable, and the first segments are no longer kept")

    def apply(self, line: Line) -> list[Estimate]:
        """Follow one line, and return the finals that it brought."""
        if isinstance(line, Header):
            return self._follow_header(line)
        if isinstance(line, Sited):
            self._snapshot = line.snapshot
        elif isinstance(line, Open):
            self.tracks[line.track] = GuardedTrack(line.track, self.config)
        elif isinstance(line, Close):
            self.tracks.pop(line.track, None)
        elif isinstance(line, Save) and line.checkpoint == self.start and line.track in self._saved:
            self.tracks[line.track] = self._saved.pop(line.track)
        elif isinstance(line, Operation) and line.track in self.tracks:
            return self._follow_operation(self.tracks[line.track], line)
        return []

    def _load(self, folder: Path, start: Position) -> None:
        checkpoint, states = files.read_checkpoint(folder, start)
        self.start, self.end = checkpoint.start, checkpoint.end
        self.config = stored_config(checkpoint.settings)
        self.owed.extend(checkpoint.owed)
        self.last_seqs = checkpoint.last_seqs
        self.poses, self._saved_site = RecentPoses(checkpoint.poses), checkpoint.site
        self._saved = {name: GuardedTrack.restore(state, self.config) for name, state in states.items()}

    def _restored_site(self, saved: bytes) -> Site:
        try:
            return Site.restore(saved, self.config) if saved else Site(self.config)
        except InputError as error:
            warn("damaged_site", f"The site is learned afresh, as its saved state cannot be used: {error}")
            return Site(self.config)

    def _follow_site(self, line: Line, finals: list[Estimate]) -> None:
        """Nothing is solved again. Of the snapshots since the checkpoint, it takes those that were news."""
        assert self.site is not None
        for final in finals:
            if not isinstance(line, Header):  # Those were made under the settings before.
                self.site.note(final)
        if isinstance(line, Sited) and changes(self.site.snapshot, line.snapshot):
            self.site.take(Solution(line.snapshot))

    def _follow_operation(self, guarded: GuardedTrack, operation: Operation) -> list[Estimate]:
        effects, guarded.site = Effects(), self._snapshot
        try:
            if operation.work:
                guarded.track.work(operation.work)
            guarded.apply(operation, effects)
        except Exception as error:
            del self.tracks[operation.track]
            self.failed.append(operation.track)
            message = f"Track {operation.track!r} cannot follow the journal, and is dropped: {error!r}"
            warn("track_failed", message, trace=error, track=operation.track)
        return effects.finals

    def _follow_header(self, header: Header) -> list[Estimate]:
        if header.program not in self._programs:
            self._programs.add(header.program)
            warn("other_version", f"Version {header.program} wrote part of the journal; results may differ")
        config, self._snapshot = stored_config(header.settings), EMPTY_SITE
        if config == self.config:
            return []
        self.config, finals = config, []
        if self.site:
            self.site = self._restored_site(self.site.checkpoint())
        for name, guarded in list(self.tracks.items()):
            finals += guarded.track.finish()
            try:
                self.tracks[name] = GuardedTrack.restore(guarded.save(), config)
            except InputError as error:
                del self.tracks[name]
                message = f"Track {name!r} starts again, as the settings have changed: {error}"
                warn("settings_changed", message, track=name)
        return finals


def _starts(folder: Path) -> list[Position]:
    """The places from which the journal can be followed, oldest first."""
    oldest = min(files.list_segments(folder), default=1)
    return [BEGINNING] * (oldest == 1) + [
        each for each in files.list_checkpoints(folder) if each[0] >= oldest
    ]


def _require_journal(path: str | os.PathLike[str]) -> Path:
    if not is_journal(path):
        raise InputError(f"{path}: not a journal; it holds no journal-NNNNNNNN.jsonl")
    return Path(path)
