import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sim.benchmarks import rivals
from sim.benchmarks.contenders.serving import problem_of
from sim.benchmarks.rivals import CONTENDERS, US, Worker, environment_of, installed, stream_of
from sim.scenarios import stations
from tracker.errors import RunError
from tracker.tracking.replay import track_bearings

SCENARIO = stations(length=6)


@pytest.fixture(scope="module")
def ours():
    with Worker(US, Path(sys.executable)) as worker:
        yield worker


def test_our_process_gives_what_a_replay_gives(ours):
    answer = ours.run(method="simcmc", particles=2048, skip=2, **stream_of(SCENARIO))
    estimates = track_bearings(SCENARIO.bearings, SCENARIO.config, particles=2048)
    expected = [(each.state.x, each.cov[0][0], each.mc_interval.x[1] - each.state.x) for each in estimates]
    np.testing.assert_array_equal(answer.results[:, ::4], expected)
    assert answer.wall_s > 0 and answer.cpu_s > 0


@pytest.mark.parametrize("contender", CONTENDERS[3:], ids=lambda contender: contender.label)
def test_each_peer_solves_the_same_problem(ours, contender):
    if not (environment_of(contender.library) / "ready").exists():
        pytest.skip(f"{contender.library} is not installed; `tracker bench` installs it")
    exact = ours.run(method="sqmc", particles=2**17, **stream_of(SCENARIO)).results
    with Worker(contender.library, installed(contender.library)) as worker:
        means = worker.run(method=contender.method, particles=2**15, **stream_of(SCENARIO)).results
    # Five standard errors, were the effective size only a thirtieth of the particles.
    np.testing.assert_array_less(abs(means - exact[:, :4]), 5 * np.sqrt(exact[:, 4:8] * 30 / 2**15))


def test_peers_get_the_textbook_process_noise():
    problem = problem_of(stream_of(SCENARIO))
    gap, gain = problem.times[3] - problem.times[2], problem.noise_gains[3]
    exact = 5.0 * np.kron([[gap**3 / 3, gap**2 / 2], [gap**2 / 2, gap]], np.eye(2))
    np.testing.assert_allclose(gain @ gain.T, exact)
    np.testing.assert_allclose(problem.dynamics[3] @ [0, 0, 1, 2], [gap, 2 * gap, 1, 2])
    assert problem.angles[3, 1] == np.radians(SCENARIO.bearings[7].bearing_deg)


def test_an_interpreter_without_the_peer_is_named_with_the_cause():
    with pytest.raises(RunError, match=r"(?s)process for smcx ended with status 1.*No module named"):
        Worker("smcx", Path(sys.executable))


def test_a_failed_install_says_what_to_do_and_is_tried_again(tmp_path, monkeypatch):
    statuses, commands = iter([0, 1, 0, 0]), []

    def run(command, **_):
        commands.append(command)
        for python in "bin/python", "Scripts/python.exe":
            (environment_of("smcx") / python).parent.mkdir(parents=True, exist_ok=True)
            (environment_of("smcx") / python).touch()
        return subprocess.CompletedProcess(command, next(statuses), "", "no matching distribution")

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(rivals.subprocess, "run", run)
    with pytest.raises(RunError, match=r"(?s)--without smcx.*no matching distribution"):
        installed("smcx")
    assert installed("smcx") == installed("smcx") and installed("smcx").is_relative_to(tmp_path)
    assert len(commands) == 4 and commands[-1][-1] == "smcx==2.1.0"
