import contextlib
import math
import re
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from sim.benchmarks import throughput
from sim.benchmarks.installation import Installation
from sim.benchmarks.traffic import Heard, latencies_s
from tracker.cli.main import main
from tracker.errors import InputError


@pytest.mark.parametrize("limit", [50, 300, 2500, 21_000])
def test_the_search_finds_a_limit_to_within_a_tenth(limit):
    search, tried = throughput.highest_rate(), []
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


def test_the_checkout_that_is_named_runs_in_place_of_the_working_folder(tmp_path, monkeypatch):
    for name in ("named", "working"):
        (package := tmp_path / name / "tracker").mkdir(parents=True)
        (package / "__init__.py").touch()
        (package / "__main__.py").write_text(f"import sys; open(sys.argv[1], 'w').write({name!r})")
    monkeypatch.chdir(tmp_path / "working")
    Installation.at(tmp_path / "named").run(tmp_path / "said")
    assert (tmp_path / "said").read_text() == "named"
    with pytest.raises(InputError, match="neither a checkout"):
        Installation.at(tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_rate_is_tried_on_a_real_daemon(monkeypatch):
    def one_rate():
        yield 100.0

    monkeypatch.setattr(throughput, "highest_rate", one_rate)
    monkeypatch.setattr(throughput, "_RAMP_S", 0.1)
    monkeypatch.setattr(throughput, "LATENCY_S", 60.0)
    options = ["rate", "--duration", "0.2", "--release", str(Installation().checkout)]
    result = CliRunner().invoke(main, ["bench", "release", *options])
    assert result.exit_code == 0, result.output
    assert re.search(r"^\| *100\b", result.stdout, re.MULTILINE), result.stdout
