"""A daemon's journal folder as the input of a job. The service loads only if a folder is given."""

import os
from collections.abc import Iterator
from types import ModuleType
from typing import TypeGuard

from tracker.config import Config
from tracker.config.sources import ConfigLike, Settings, as_config
from tracker.errors import InputError
from tracker.events.reporter import Reporter
from tracker.messages import Bearing, Estimate

Folder = str | os.PathLike[str]


def is_folder(source: object) -> TypeGuard[Folder]:
    return isinstance(source, str | os.PathLike) and os.path.isdir(source)


def config_for(source: object, config: ConfigLike, settings: Settings) -> Config:
    """A journal is read under the settings that it was written under, unless a config is given."""
    if not config and is_folder(source):
        config = _reader(source).journal_config(source)
    return as_config(config, settings)


def bearings_of(folder: Folder) -> Iterator[Bearing]:
    return _reader(folder).journal_bearings(folder)


def published_finals(folder: Folder, reporter: Reporter | None = None) -> Iterator[Estimate]:
    """What the daemon published, computed again."""
    return _reader(folder).replay_journal(folder, reporter=reporter)


def _reader(folder: Folder) -> ModuleType:
    from tracker.service.journal import replay

    if not replay.is_journal(folder):
        raise InputError(f"{folder} is a folder that holds no journal; name a recording inside it")
    return replay
