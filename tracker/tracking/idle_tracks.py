"""Where a replay keeps the tracks that have given all their finals, but may yet get another bearing."""

import itertools
import tempfile
from pathlib import Path

from tracker.config import Config
from tracker.errors import RunError
from tracker.tracking.protocol import Tracking
from tracker.tracking.targets import kind_of

MEMORY_BYTES = 256 * 2**20  # About 140 tracks at the default settings.


class IdleTracks:
    """Beyond `MEMORY_BYTES`, the longest idle go to temporary files as exact checkpoints."""

    def __init__(self, config: Config, threads: int) -> None:
        self._config, self._threads = config, threads
        self._held: dict[str, tuple[Tracking, int]] = {}
        self._filed: dict[str, Path] = {}
        self._bytes, self._numbers = 0, itertools.count()
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    def put(self, track: Tracking) -> None:
        size = track.memory_bytes
        self._held[track.name], self._bytes = (track, size), self._bytes + size
        while self._bytes > MEMORY_BYTES:
            self._file(self.take(next(iter(self._held))))

    def take(self, name: str) -> Tracking:
        """The track of this name as it was put away, or else a new one."""
        if name in self._held:
            track, size = self._held.pop(name)
            self._bytes -= size
            return track
        if (path := self._filed.pop(name, None)) is None:
            return kind_of(self._config)(name, self._config, threads=self._threads)
        data = path.read_bytes()
        path.unlink()
        return kind_of(self._config).restore(data, self._config, threads=self._threads)

    def close(self) -> None:
        if self._folder is not None:
            self._folder.cleanup()

    def _file(self, track: Tracking) -> None:
        try:
            self._folder = self._folder or tempfile.TemporaryDirectory(prefix="tracker-")
            path = self._filed[track.name] = Path(self._folder.name, str(next(self._numbers)))
            path.write_bytes(track.checkpoint())
        except OSError as error:
            raise RunError(f"cannot set idle tracks aside in a temporary folder (TMPDIR): {error}") from None
