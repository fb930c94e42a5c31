"""Start each library in an environment and a process of its own, and send it runs."""

import functools
import json
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple, Self

import click
import numpy as np

from sim.scenarios import Scenario
from tracker.config import Config, config_tables
from tracker.errors import RunError
from tracker.filters.model import Array
from tracker.messages import encode

log = logging.getLogger(__name__)

US = "tracker"
PEERS = {"smcx": "2.1.0", "particles": "0.4", "stonesoup": "1.9.1"}
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


class Contender(NamedTuple):
    """One filter of one library, with its name in the tables."""

    label: str
    library: str
    method: str


BANK, SMC, SQMC, SMCX, PARTICLES_SMC, PARTICLES_SQMC, STONE_SOUP = CONTENDERS = (
    Contender("bank", US, "simcmc"),
    Contender("SMC", US, "smc"),
    Contender("SQMC", US, "sqmc"),
    Contender("smcx", "smcx", "smc"),
    Contender("particles SMC", "particles", "smc"),
    Contender("particles SQMC", "particles", "sqmc"),
    Contender("Stone Soup", "stonesoup", "smc"),
)


class Answer(NamedTuple):
    """`results` has a row for each time, and `peak_mb` is the most that the process has ever held."""

    wall_s: float
    cpu_s: float
    peak_mb: float | None
    results: Array


class Worker:
    """One library's process. Where the system allows, it is confined to `cores` cores."""

    def __init__(self, library: str, python: Path, cores: int = 1) -> None:
        self.library, self.cores = library, cores
        self._errors = tempfile.TemporaryFile("w+", errors="replace")  # noqa: SIM115
        script = Path(__file__).parent / "contenders" / f"with_{library}.py"
        confine = None
        if sys.platform == "linux":
            confine = functools.partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[-cores:])
        environment = os.environ | dict.fromkeys(_THREAD_LIMITS, "1" if library == US else str(cores))
        if library != US:
            environment.pop("PYTHONPATH", None)
        self._process = subprocess.Popen(
            [python, script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._errors,
            text=True, env=environment, preexec_fn=confine,
        )  # fmt: skip
        self.version: str = self._read()["version"]

    def run(self, **request: Any) -> Answer:
        print(json.dumps({"seed": 0, "threads": self.cores} | request), file=self._process.stdin, flush=True)
        answer = self._read()
        return Answer(answer["wall_s"], answer["cpu_s"], answer["peak_mb"], np.array(answer["results"]))

    def _read(self) -> dict[str, Any]:
        assert self._process.stdout is not None
        if line := self._process.stdout.readline():
            return json.loads(line)
        status = self._process.wait()
        self._errors.seek(0)
        cause = _last_lines(self._errors.read())
        self.__exit__()
        raise RunError(f"the benchmark process for {self.library} ended with status {status}:\n{cause}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._process, closing(self._errors):  # A process that failed has been through here already.
            self._process.kill()


def stream_of(scenario: Scenario, config: Config | None = None) -> dict[str, Any]:
    """The part of a request that states the model and the bearings."""
    bearings = [encode(bearing).decode() for bearing in scenario.bearings]
    return {"config": config_tables(config or scenario.config), "bearings": bearings}


def peer_options(*peers: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Add --python and --without. The command receives `pythons`, an interpreter for each library."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @click.option(
            "--python",
            "given",
            type=(
                click.Choice(peers),
                click.Path(exists=True, dir_okay=False, executable=True, path_type=Path),
            ),
            multiple=True,
            metavar="PEER PATH",
            help="An interpreter that already has this peer. Others are installed once, in ~/.cache.",
        )
        @click.option(
            "--without", type=click.Choice([*peers, "all"]), multiple=True, help="Leave a peer out."
        )
        @functools.wraps(command)
        def with_pythons(given: Sequence[tuple[str, Path]], without: Sequence[str], **others: Any) -> Any:
            wanted = [peer for peer in peers if peer not in without and "all" not in without]
            pythons = {peer: dict(given).get(peer) or installed(peer) for peer in wanted}
            return command(pythons={US: Path(sys.executable)} | pythons, **others)

        return with_pythons

    return decorate


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "anytime-tracker"


def environment_of(peer: str) -> Path:
    return cache_folder() / f"{peer}-{PEERS[peer]}"


def installed(peer: str) -> Path:
    """The interpreter of this peer's cached environment, which is made on first use."""
    folder = environment_of(peer)
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not (python.exists() and (folder / "ready").exists()):
        log.info("Installing %s %s in %s, once.", peer, PEERS[peer], folder)
        for step in (
            [sys.executable, "-m", "venv", "--clear", str(folder)],
            [str(python), "-m", "pip", "install", "--quiet", f"{peer}=={PEERS[peer]}"],
        ):
            done = subprocess.run(step, capture_output=True, text=True, errors="replace", check=False)
            if done.returncode:
                raise RunError(
                    f"could not install {peer}; use `--python {peer} PATH` or `--without {peer}`:\n"
                    + _last_lines(done.stdout + done.stderr)
                )
        (folder / "ready").touch()
    return python


def _last_lines(text: str) -> str:
    return "\n".join(text.strip().splitlines()[-6:])
