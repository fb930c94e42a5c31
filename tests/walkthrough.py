"""Runs the commands of one page of docs/guides in a shell, as a reader would.

The folder starts as a copy of docs/examples. A fenced block that follows "`NAME.EXT`:" is saved under that
name. Each line of an `sh` block is a command. Each line of a `text` block must be in the output of the
command before it, if that command is run to its end.
"""

import contextlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
GUIDES = {page.stem: page.read_text(encoding="utf-8") for page in (ROOT / "docs/guides").glob("*.md")}
_BLOCK = re.compile(r"(?:`([\w-]+\.\w+)`:\n\n)?^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_PATIENCE_S = 600  # A first run compiles, perhaps on a busy machine.


class Walkthrough(contextlib.AbstractContextManager):
    """`replace` swaps texts, such as ports, throughout the guide. Leaving checks that every command ran."""

    def __init__(self, guide, folder, replace=None):
        text, self.folder, self._steps, self._started = GUIDES[guide], Path(folder), [], []
        for old, new in (replace or {}).items():
            assert old in text, f"{guide} does not mention {old}"
            text = text.replace(old, str(new))
        shutil.copytree(ROOT / "docs" / "examples", folder, dirs_exist_ok=True)
        for name, kind, body in _BLOCK.findall(text):
            if name:
                (self.folder / name).write_text(body, encoding="utf-8")
            elif kind == "sh":
                self._steps += [(line, []) for line in body.replace("\\\n", "").splitlines() if line.strip()]
            elif kind == "text":
                self._steps[-1][1].extend(body.splitlines())
        launcher = self.folder / "bin" / "tracker"
        launcher.parent.mkdir()
        launcher.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m tracker "$@"\n')
        launcher.chmod(0o755)
        paths = {"PATH": f"{launcher.parent}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": str(ROOT)}
        self._options = {"shell": True, "cwd": folder, "env": os.environ | paths, "stderr": subprocess.STDOUT}

    def run(self):
        """Run the next command to its end, and return all that it printed."""
        command, expected = self._steps.pop(0)
        done = subprocess.run(
            command, stdout=subprocess.PIPE, text=True, timeout=_PATIENCE_S, **self._options
        )
        assert done.returncode == 0, f"{command}\n{done.stdout}"
        for line in expected:
            assert line in done.stdout, f"{command}\n{done.stdout}"
        return done.stdout

    def run_rest(self):
        return [self.run() for _ in range(len(self._steps))]

    def start(self):
        """Leave the next command running, as in another terminal. Returns the file that gets its output."""
        (command, _), log = self._steps.pop(0), self.folder / f"terminal-{len(self._started)}.log"
        with log.open("wb") as output:
            self._started.append((subprocess.Popen(f"exec {command}", stdout=output, **self._options), log))
        return log

    def stop(self):
        """End the latest command that was started, which must then exit cleanly."""
        process, log = self._started[-1]
        process.send_signal(signal.SIGTERM)
        assert process.wait(_PATIENCE_S) == 0, log.read_text()
        self._started.pop()

    def __exit__(self, kind, *_):
        try:
            while self._started and kind is None:
                self.stop()
        finally:
            for process, _log in self._started:
                process.kill()
                process.wait()
        assert kind or not self._steps, f"not run: {self._steps}"
