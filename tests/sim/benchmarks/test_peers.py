from click.testing import CliRunner

from sim.benchmarks import peers
from sim.benchmarks.peers import Case, ratios
from sim.benchmarks.rivals import BANK, SMC, SMCX, Answer
from tracker.cli.main import main


def timed(case, *step_s):
    return {case: [Answer(each * case.timed * case.tracks, 0, 0, None) for each in step_s]}


def test_ratios_pair_the_rounds_and_say_which_goals_are_met():
    timings = timed(Case(SMCX, 2**14), 11, 22, 36) | timed(Case(SMC, 2**14), 1, 2, 3)
    timings |= (
        timed(Case(BANK, 2**14), 1, 2, 3) | timed(peers._BASE, 1) | timed(peers._TENFOLD["tracks"], 1.3)
    )
    assert list(ratios(timings)) == [
        ["smcx / SMC, 2^14", "11.0 (11.0 to 12.0)", "at least 12", "no"],
        ["smcx / bank, 2^14", "11.0 (11.0 to 12.0)", "at least 10", "yes"],
        ["Ten times the tracks, whole run", "13.0 (13.0 to 13.0)", "at most 12", "no"],
    ]


def test_bench_alone_runs_the_comparison(monkeypatch):
    monkeypatch.setattr(peers, "SIZES", (2**10, 2**11, 2**12, 2**13))
    monkeypatch.setattr(peers, "_WORK", {"tracker": 2**12})
    monkeypatch.setattr(peers, "_TENFOLD", {})
    monkeypatch.setattr(peers, "usable_cores", lambda: 1)
    result = CliRunner().invoke(main, ["bench", "--quick", "--rounds", "1", "--without", "all"])
    assert result.exit_code == 0, result.output
    assert result.output.count("| SQMC ") == 2 and "Robust / Gaussian noise, 2^12" in result.output
    assert "smcx" not in result.output
