import contextlib
import math
import shutil
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from sim.benchmarks import release
from sim.benchmarks.traffic import Heard, latencies_s
from sim.benchmarks.versions import earlier_version, exported, this_version
from tracker.cli.main import main
from tracker.errors import InputError


@pytest.mark.parametrize("limit", [50, 300, 2500, 21_000])
def test_the_search_finds_a_limit_to_within_a_tenth(limit):
    search, tried = release.highest_rate(), []
    with contextlib.suppress(StopIteration):
        tried.append(next(search))
        while True:
            tried.append(search.send(tried[-1] <= limit))
    found = max((rate for rate in tried if rate <= limit), default=None)
    assert found is None if limit < 100 else limit / 1.1 <= found <= limit
    assert len(tried) <= 8


def test_latency_runs_to_the_first_estimate_and_is_infinite_without_one():
    heard = [
        (5.0, Heard("a", 1.0, False, 1)),
        (6.0, Heard("b", 1.0, True, 1)),
        (9.0, Heard("a", 1.0, True, 1)),
    ]
    waits = latencies_s([("a", 1.0), ("b", 1.0), ("a", 2.0)], np.array([4.0, 4.0, 4.5]), heard)
    assert waits.tolist() == [1.0, 2.0, math.inf]


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_commit_is_exported_and_runs_in_place_of_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (package := tmp_path / "clone/tracker").mkdir(parents=True)
    (package / "__init__.py").touch()
    (package / "__main__.py").write_text("import sys; open(sys.argv[1], 'w').write('committed')")
    git = ["git", "-C", package.parent, "-c", "user.name=a", "-c", "user.email=a@example.org"]
    for step in (["init", "-q"], ["add", "."], ["commit", "-q", "--no-gpg-sign", "-m", "First"]):
        subprocess.run([*git, *step], check=True)
    (package / "__main__.py").write_text("raise SystemExit('the working folder ran')")
    monkeypatch.chdir(package.parent)
    earlier_version(exported("HEAD", package.parent)).run(tmp_path / "said")
    assert (tmp_path / "said").read_text() == "committed"
    with pytest.raises(InputError, match=r"cannot export commit 0123abc .* --release PATH"):
        exported("0123abc", package.parent)
    with pytest.raises(InputError, match="neither a checkout"):
        earlier_version(tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_rate_is_tried_on_a_real_daemon_of_each_version(monkeypatch):
    def one_rate():
        yield 100.0

    monkeypatch.setattr(release, "highest_rate", one_rate)
    monkeypatch.setattr(release, "_RAMP_S", 0.1)
    monkeypatch.setattr(release, "LATENCY_S", 60.0)
    options = ["rate", "--duration", "0.2", "--release", str(this_version().checkout)]
    result = CliRunner().invoke(main, ["bench", "release", *options])
    assert result.exit_code == 0, result.output
    assert "Ratio: 1.00." in result.output
