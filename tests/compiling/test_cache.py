"""The kernel cache, on a copy of the package's lowest layer, in processes of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tracker.compiling import cache

STEP = "from tracker.compiling.decorators import inlined\n@inlined\ndef step():\n    return {}\n"
LOOP = """
from tracker.compiling.decorators import kernel
from tracker.kernels.step import step
@kernel(nogil=True)
def inner():
    return step()
@kernel(nogil=True)
def loop():
    return inner()
"""
RUN = (
    "from tracker.kernels.loop import loop; print(loop(), 'cached' if loop.stats.cache_hits else 'compiled')"
)


def checkout(folder, answer):
    kernels = folder / "tracker" / "kernels"
    kernels.mkdir(parents=True, exist_ok=True)
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(
        Path(cache.__file__).parent, kernels.with_name("compiling"), ignore=ignored, dirs_exist_ok=True
    )
    (folder / "tracker" / "__init__.py").touch()
    (kernels / "step.py").write_text(STEP.format(answer))
    (kernels / "loop.py").write_text(LOOP)
    return folder


def run(folder, **variables):
    plain = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")}
    environment = plain | {name: str(value) for name, value in variables.items()}
    done = subprocess.run(
        [sys.executable, "-Bc", RUN], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return (done.stdout + done.stderr).strip()


def test_the_key_is_the_content_of_every_source_and_the_kind_of_build(tmp_path):
    shared = {"NUMBA_CACHE_DIR": tmp_path / "cache"}
    assert run(checkout(tmp_path / "a", 1), **shared) == "1 compiled"
    assert run(checkout(tmp_path / "b", 1), **shared) == "1 cached"
    assert run(tmp_path / "b", NUMBA_BOUNDSCHECK=1, **shared) == "1 compiled"
    assert run(checkout(tmp_path / "a", 2), **shared) == "2 compiled"
    for entry in (tmp_path / "cache").rglob("tracker.kernels.loop.inner*"):
        entry.unlink()  # The kernel that calls it must find it again, under whatever symbol it then has.
    assert run(tmp_path / "a", **shared) == "2 cached"
    for entry in (tmp_path / "cache").rglob("tracker.kernels.loop*"):
        entry.write_bytes(entry.read_bytes()[:-9])
    assert run(tmp_path / "a", **shared) == "2 compiled"


def test_with_no_folder_to_write_it_compiles_and_says_so(tmp_path):
    blocked = checkout(tmp_path, 1) / "tracker" / "__pycache__"
    blocked.touch()  # A file in the way stops root too.
    said = run(tmp_path, NUMBA_CACHE_DIR=blocked, XDG_CACHE_HOME=blocked)
    assert said.startswith("1 compiled") and "Set NUMBA_CACHE_DIR" in said


@pytest.mark.parametrize("count", [3, 70])
def test_only_the_most_recently_used_versions_are_kept(tmp_path, count):
    for age in range(count):
        (tmp_path / str(age)).mkdir()
        os.utime(tmp_path / str(age), (0, 1000 - age))
    cache._prune(tmp_path)
    assert sorted(int(each.name) for each in tmp_path.iterdir()) == list(range(min(count, 60)))
