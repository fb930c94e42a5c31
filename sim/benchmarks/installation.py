"""An installation of the tracker, run as its own `tracker` command."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import tracker
from sim.benchmarks.daemon_process import TrackerProcess
from tracker.errors import InputError, RunError

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Spent(NamedTuple):
    """What a command took from its start to its end."""

    wall_s: float
    cpu_s: float


@dataclass(frozen=True)
class Installation:
    """An interpreter, and the folder that holds its `tracker` package unless that is installed in it."""

    python: Path = Path(sys.executable)
    checkout: Path | None = Path(tracker.__file__).resolve().parents[1]
    kernel_cache: Path | None = None

    @classmethod
    def at(cls, path: Path) -> "Installation":
        if (path / "tracker" / "__main__.py").is_file():
            return cls(checkout=path.resolve())
        if path.is_file() and os.access(path, os.X_OK):
            return cls(path.absolute(), None)
        raise InputError(f"{path} is neither a checkout of anytime-tracker nor a Python interpreter")

    def run(self, *arguments: object) -> Spent:
        before, started = os.times(), time.monotonic()
        done = subprocess.run(
            [*self._program, *map(str, arguments)], env=self._environment, capture_output=True, check=False
        )
        wall_s, after = time.monotonic() - started, os.times()
        if done.returncode:
            cause = done.stderr.decode(errors="replace").strip()[-1000:]
            raise RunError(f"`tracker {arguments[0]}` ended with {done.returncode}:\n{cause}")
        user_s = after.children_user - before.children_user
        return Spent(wall_s, user_s + after.children_system - before.children_system)

    def serve(self, *arguments: object, http: bool = False) -> TrackerProcess:
        return TrackerProcess("run", *arguments, http=http, env=self._environment, program=self._program)

    @property
    def _program(self) -> list[str]:
        # Without -P, a checkout in the working folder would run instead.
        return [str(self.python), "-P", "-m", "tracker"]

    @property
    def _environment(self) -> dict[str, str]:
        own = {"PYTHONPATH": self.checkout or "", "NUMBA_CACHE_DIR": self.kernel_cache}
        # An installed program starts from bytecode.
        usual = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
        return usual | _ONE_THREAD | {key: str(path) for key, path in own.items() if path is not None}
