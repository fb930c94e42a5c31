import math

import pytest
from click.testing import CliRunner

from sim.benchmarks import error
from sim.benchmarks.error import Point, at_equal_cpu, squared_error_at
from sim.benchmarks.rivals import SMC, SMCX, SQMC
from tracker.cli.main import main


def curve(error_at_1_ms):
    return [Point(2**12, 0.001, error_at_1_ms, None), Point(2**14, 0.004, error_at_1_ms / 4, None)]


@pytest.mark.parametrize(("cpu_s", "expected"), [(0.0005, math.inf), (0.002, 0.5), (0.008, 0.125)])
def test_error_is_read_off_a_curve(cpu_s, expected):
    assert squared_error_at(curve(1.0), cpu_s) == pytest.approx(expected)


def test_our_best_is_set_against_the_best_peer():
    curves = {SMC: curve(0.16), SQMC: curve(0.04), SMCX: curve(4.0)}
    assert list(at_equal_cpu(curves)) == [["4.00", "SQMC", "0.100", "smcx", "1.00", "100"]]


def test_error_falls_with_particles_and_is_plotted(tmp_path, monkeypatch):
    monkeypatch.setattr(error, "OUR_SIZES", (2**8, 2**13))
    monkeypatch.setattr(error, "REFERENCE_SIZE", 2**16)
    monkeypatch.setattr(error, "TIMES", 15)
    out = tmp_path / "error.svg"
    result = CliRunner().invoke(main, ["bench", "error", "--quick", "--without", "all", "--out", str(out)])
    assert result.exit_code == 0, result.output
    for label in "bank", "SMC", "SQMC":
        rows = [line.split("|") for line in result.output.splitlines() if line.startswith(f"| {label} ")]
        assert float(rows[0][4]) > 2 * float(rows[1][4])
        assert f"anytime-tracker {label}" in out.read_text()


def test_a_plot_that_could_not_be_saved_is_refused_before_the_work(tmp_path):
    result = CliRunner().invoke(
        main, ["bench", "error", "--without", "all", "--out", str(tmp_path / "a.txt")]
    )
    assert result.exit_code == 2 and "a.txt: the plot needs a name" in result.output
