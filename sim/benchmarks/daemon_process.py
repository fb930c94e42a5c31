"""A real `tracker run` or `tracker worker` in a process of its own, seen only from outside."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
import urllib.request
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, Self, TypeVar

from tracker.errors import RunError

Found = TypeVar("Found")

_PATIENCE_S = 240.0  # Enough for a first compile on a busy machine.
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_for(find: Callable[[], Found | None], what: str, timeout_s: float = _PATIENCE_S) -> Found:
    """Poll until `find` returns something true."""
    deadline = time.monotonic() + timeout_s
    while not (found := find()):
        if time.monotonic() > deadline:
            raise RunError(f"waited {timeout_s:g} s for {what}")
        time.sleep(0.02)
    return found


class TrackerProcess:
    """Starts the command with a JSON log, which it collects in `events`."""

    def __init__(
        self,
        *arguments: object,
        http: bool = True,
        stdout: IO[bytes] | int = subprocess.DEVNULL,
        env: Mapping[str, str] | None = None,
        program: Sequence[str] = (sys.executable, "-m", "tracker"),
    ) -> None:
        command = [*program, *map(str, arguments), "--log-format", "json"]
        command += ["--http", "127.0.0.1:0"] if http else []
        self.events: list[dict[str, Any]] = []
        self.process = subprocess.Popen(command, stdout=stdout, stderr=subprocess.PIPE, env=env)
        self._reader = threading.Thread(target=self._read_log, daemon=True)
        self._reader.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(signal.SIGKILL)

    @property
    def log(self) -> str:
        return "\n".join(event["message"] for event in self.events)

    def event(self, name: str, index: int = 0, timeout_s: float = _PATIENCE_S) -> dict[str, Any]:
        """Wait for an event of the log."""

        def find() -> list[dict[str, Any]]:
            has_ended = not self._reader.is_alive()
            found = [event for event in self.events if event["event"] == name][index:]
            if has_ended and not found:
                raise RunError(f"the process ended before {name!r}:\n{self.log}")
            return found

        return wait_for(find, f"the event {name!r}", timeout_s)[0]

    def get(self, path: str) -> tuple[int, str]:
        try:
            with _DIRECT.open(self.event("http")["url"] + path, timeout=30) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()

    def wait_until_ready(self) -> Self:
        wait_for(lambda: self.get("/healthz")[0] == 200, "/healthz")
        return self

    def metrics(self) -> dict[str, float]:
        """Each series by its name and labels, as /metrics writes them."""
        lines = (line for line in self.get("/metrics")[1].splitlines() if not line.startswith("#"))
        return {name: float(value) for name, _, value in (line.rpartition(" ") for line in lines)}

    def cpu_s(self) -> float:
        """The processor time of all its threads so far, on Linux."""
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def stop(self, number: int = signal.SIGTERM) -> int:
        self.process.send_signal(number)
        status = self.process.wait(60)
        self._reader.join()
        return status

    def _read_log(self) -> None:
        assert self.process.stderr is not None
        with self.process.stderr:
            for line in self.process.stderr:
                try:
                    self.events.append(json.loads(line))
                except ValueError:
                    self.events.append({"event": "text", "message": line.decode(errors="replace").rstrip()})
