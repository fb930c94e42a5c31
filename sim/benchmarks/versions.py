"""This version and an earlier release, each run as its own `tracker` command."""

import io
import logging
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import tracker
from sim.benchmarks.daemon_process import TrackerProcess
from sim.benchmarks.rivals import cache_folder
from tracker.errors import InputError, RunError

log = logging.getLogger(__name__)

RELEASE = "7a65333"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Spent(NamedTuple):
    """What a command took from its start to its end."""

    wall_s: float
    cpu_s: float


@dataclass(frozen=True)
class Version:
    """An interpreter, and the folder that holds its `tracker` package unless that is installed in it."""

    name: str
    python: Path
    checkout: Path | None
    kernel_cache: Path | None = None

    def with_cache(self, folder: Path) -> "Version":
        return replace(self, kernel_cache=folder)

    def run(self, *arguments: object) -> Spent:
        before, started = os.times(), time.monotonic()
        done = subprocess.run(
            [*self._program, *map(str, arguments)], env=self._environment, capture_output=True, check=False
        )
        wall_s, after = time.monotonic() - started, os.times()
        if done.returncode:
            cause = done.stderr.decode(errors="replace").strip()[-1000:]
            raise RunError(f"`tracker {arguments[0]}` of {self.name} ended with {done.returncode}:\n{cause}")
        user_s = after.children_user - before.children_user
        return Spent(wall_s, user_s + after.children_system - before.children_system)

    def serve(self, *arguments: object, http: bool = False) -> TrackerProcess:
        return TrackerProcess("run", *arguments, http=http, env=self._environment, program=self._program)

    @property
    def _program(self) -> list[str]:
        # Without -P, a checkout in the working folder would stand in for both versions.
        return [str(self.python), "-P", "-m", "tracker"]

    @property
    def _environment(self) -> dict[str, str]:
        own = {"PYTHONPATH": self.checkout or "", "NUMBA_CACHE_DIR": self.kernel_cache}
        # An installed program starts from bytecode.
        usual = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
        return usual | _ONE_THREAD | {key: str(path) for key, path in own.items() if path is not None}


def this_version() -> Version:
    return Version("this version", Path(sys.executable), Path(tracker.__file__).resolve().parents[1])


def earlier_version(given: Path | None) -> Version:
    """From a checkout, from an interpreter that has it installed, or else from this clone's history."""
    if given is None:
        return Version(RELEASE, Path(sys.executable), exported(RELEASE, this_version().checkout or Path()))
    if (given / "tracker" / "__main__.py").is_file():
        return Version("the release", Path(sys.executable), given.resolve())
    if given.is_file() and os.access(given, os.X_OK):
        return Version("the release", given.absolute(), None)
    raise InputError(f"{given} is neither a checkout of anytime-tracker nor a Python interpreter")


def exported(commit: str, clone: Path) -> Path:
    """The files of a commit, which are copied to the cache folder on first use."""
    folder = cache_folder() / f"release-{commit}"
    if folder.is_dir():
        return folder
    try:
        done = subprocess.run(["git", "-C", clone, "archive", commit], capture_output=True, check=False)
        cause = done.stderr.decode(errors="replace").strip() if done.returncode else None
    except OSError as error:
        cause = f"git: {error.strerror}"
    if cause is not None:
        raise InputError(
            f"cannot export commit {commit} from {clone} ({cause}). Run this from a full git clone, or "
            "give a checkout of that release, or a Python that has it, with --release PATH"
        )
    log.info("Exporting commit %s to %s, once.", commit, folder)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(dir=folder.parent) as scratch,
        tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive,
    ):
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Python 3.11.4 brought it.
        archive.extractall(draft := Path(scratch, "draft"))
        draft.rename(folder)
    return folder
