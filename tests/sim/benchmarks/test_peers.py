from click.testing import CliRunner

from sim.benchmarks import peers
from sim.benchmarks.peers import DEFAULT, Case, ratios
from sim.benchmarks.rivals import PARTICLES_SMC, SMC, SMCX, Answer
from tracker.cli.main import main
from tracker.config import Config, config_from_tables


def timed(case, *step_s):
    return {case: [Answer(each * case.timed * case.tracks, 0, 0, None) for each in step_s]}


def test_ratios_pair_the_rounds_and_take_the_fastest_peer_at_each_size():
    timings = timed(Case(SMCX, 2**14), 11, 22, 36) | timed(Case(PARTICLES_SMC, 2**14), 30, 30, 30)
    timings |= timed(Case(SMCX, 2**10), 3) | timed(Case(PARTICLES_SMC, 2**10), 2)
    timings |= timed(Case(DEFAULT, 2**10), 4) | timed(Case(SMC, 2**14), 1, 2, 3)
    timings |= timed(peers._BASE, 1) | timed(peers._TENFOLD["tracks"], 1.3)
    assert list(ratios(timings)) == [
        ["particles SMC / bank, no config, 2^10", "0.500 (0.500 to 0.500)"],
        ["smcx / SMC, 2^14", "11.0 (11.0 to 12.0)"],
        ["Ten times the tracks, whole run", "13.0 (13.0 to 13.0)"],
    ]


def test_the_headline_is_timed_with_no_config():
    assert config_from_tables(Case(DEFAULT, 2**14).request()["config"]) == Config()


def test_bench_alone_runs_the_comparison(monkeypatch):
    monkeypatch.setattr(peers, "SIZES", (2**10, 2**11, 2**12, 2**13))
    monkeypatch.setattr(peers, "_WORK", {"tracker": 2**12})
    monkeypatch.setattr(peers, "_TENFOLD", {})
    monkeypatch.setattr(peers, "usable_cores", lambda: 1)
    result = CliRunner().invoke(main, ["bench", "--quick", "--rounds", "1", "--without", "all"])
    assert result.exit_code == 0, result.output
    assert result.output.count("| SQMC ") == 2 and "no config / textbook model, 2^12" in result.output
    assert "smcx" not in result.output
