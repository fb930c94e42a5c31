"""Do again what a journal records: to resume after a restart, or to reproduce a run."""

import logging
import os
from collections import deque
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

from tracker.config import Config, config_from_tables, config_tables
from tracker.errors import InputError, RunError
from tracker.messages import Bearing, Estimate, encode
from tracker.service.journal_files import (
    BEGINNING,
    checkpoint_path,
    list_checkpoints,
    list_segments,
    read_checkpoint,
)
from tracker.service.journal_lines import LineReader
from tracker.service.keeper import Effects, Keeper
from tracker.service.logs import event
from tracker.service.outputs import MAX_BACKLOG
from tracker.service.records import Close, Delivered, Header, Line, Open, Position, Refused, Save, Step, Take


def is_journal(path: str | os.PathLike[str]) -> bool:
    return Path(path).is_dir() and bool(list_segments(Path(path)))


def replay_journal(path: str | os.PathLike[str], threads: int | None = 1) -> Iterator[Estimate]:
    """The finals that the daemon published, revisions included, from the oldest retained segment on."""
    folder = _require_journal(path)
    oldest = list_segments(folder)[0]
    starts = [BEGINNING] if oldest == 1 else [each for each in list_checkpoints(folder) if each[0] >= oldest]
    replayer = Replayer.from_first_usable(folder, starts)
    for _, line in LineReader(folder, replayer.start):
        yield from replayer.apply(line)
    if replayer.failed:
        raise RunError(
            f"{folder}: the replay is incomplete, as track {replayer.failed[0]!r} could not follow it"
        )


def journal_bearings(path: str | os.PathLike[str]) -> Iterator[Bearing]:
    """Every journalled bearing in order of arrival, but those refused for a clock that was ahead."""
    folder = _require_journal(path)
    start = (list_segments(folder)[0], 0)
    lines = (line for _, line in LineReader(folder, start, quiet=True))
    wild = {line.bearing for line in lines if isinstance(line, Refused) and line.cause == "clock_ahead"}
    for _, line in LineReader(folder, start):
        if isinstance(line, Take) and line.bearing not in wild:
            yield line.bearing


def journal_config(path: str | os.PathLike[str]) -> Config:
    """The newest settings in a journal."""
    folder = _require_journal(path)
    for number in reversed(list_segments(folder)):
        for _, line in LineReader(folder, (number, 0), quiet=True):
            if isinstance(line, Header):
                return config_from_tables(line.settings)
    return Config()


def journalled_settings(config: Config) -> dict[str, Any]:
    """The settings that decide results. The rest, which hold addresses and user names, stay out."""
    tables = config_tables(config)
    kept = {name: tables[name] for name in ("version", "motion", "sensors", "prior", "start", "filter")}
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
        self.keepers: dict[str, Keeper] = {}
        self.owed: deque[tuple[Position, bytes]] = deque(maxlen=MAX_BACKLOG)
        self.counters: dict[str, tuple[float, int]] = {}
        self._saved: dict[str, Keeper] = {}  # Each waits for its `save` line.
        self._program = program_version()

    @classmethod
    def recover(cls, folder: Path) -> "Replayer":
        """The state at the journal's end, with the finals that may not have reached every output."""
        segments = list_segments(folder)
        starts = [start for start in reversed(list_checkpoints(folder)) if start[0] in segments]
        replayer = cls.from_first_usable(folder, starts + [BEGINNING] * (not segments or segments[0] == 1))
        reader = LineReader(folder, replayer.start)
        for position, line in reader:
            finals = replayer.apply(line)
            if position >= replayer.end:
                replayer.owed.extend((position, encode(final)) for final in finals)
            if isinstance(line, Delivered):
                while replayer.owed and replayer.owed[0][0] < line.before:
                    replayer.owed.popleft()
            elif isinstance(line, Take) and line.bearing.seq is not None:
                last = (line.bearing.time, line.bearing.seq)
                known = replayer.counters.get(line.bearing.sensor, last)
                if last[0] >= known[0] or last[1] > known[1]:
                    replayer.counters[line.bearing.sensor] = max(last, known) if last[0] == known[0] else last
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
                path = checkpoint_path(folder, start)
                message = f"{path} is damaged ({error}); it is left as it is, and the journal is used instead"
                event(logging.WARNING, "damaged_checkpoint", message, file=str(path))
        raise InputError(f"{folder}: no checkpoint is usable, and the first segments are no longer kept")

    def apply(self, line: Line) -> list[Estimate]:
        """Follow one line, and return the finals that it brought."""
        if isinstance(line, Header):
            return self._follow_header(line)
        if isinstance(line, Open):
            self.keepers[line.track] = Keeper(line.track, self.config)
        elif isinstance(line, Close):
            self.keepers.pop(line.track, None)
        elif isinstance(line, Save) and line.checkpoint == self.start and line.track in self._saved:
            self.keepers[line.track] = self._saved.pop(line.track)
        elif isinstance(line, Step) and line.track in self.keepers:
            return self._follow_step(self.keepers[line.track], line)
        return []

    def _load(self, folder: Path, start: Position) -> None:
        checkpoint, states = read_checkpoint(folder, start)
        self.start, self.end = checkpoint.start, checkpoint.end
        self.config = config_from_tables(checkpoint.settings)
        self.owed.extend(checkpoint.owed)
        self.counters = checkpoint.counters
        self._saved = {name: Keeper.restore(state, self.config) for name, state in states.items()}

    def _follow_step(self, keeper: Keeper, step: Step) -> list[Estimate]:
        effects = Effects()
        try:
            if step.work:
                keeper.track.work(step.work)
            keeper.apply(step, effects)
        except Exception as error:
            del self.keepers[step.track]
            self.failed.append(step.track)
            message = f"Track {step.track!r} cannot follow the journal, and is dropped: {error!r}"
            event(logging.WARNING, "track_failed", message, trace=error, track=step.track)
        return effects.finals

    def _follow_header(self, header: Header) -> list[Estimate]:
        if header.program != self._program:
            self._program = header.program
            if header.program != program_version():
                message = f"Version {header.program} wrote this part of the journal, so results may differ"
                event(logging.WARNING, "other_version", message)
        config = config_from_tables(header.settings)
        if config == self.config:
            return []
        self.config, finals = config, []
        for name, keeper in list(self.keepers.items()):
            finals += keeper.track.finish()
            try:
                self.keepers[name] = Keeper.restore(keeper.save(), config)
            except InputError as error:
                del self.keepers[name]
                message = f"Track {name!r} starts again, as the settings have changed: {error}"
                event(logging.WARNING, "settings_changed", message, track=name)
        return finals


def _require_journal(path: str | os.PathLike[str]) -> Path:
    if not is_journal(path):
        raise InputError(f"{path}: not a journal; it holds no journal-NNNNNNNN.jsonl")
    return Path(path)
