"""The compiled step is only a shortcut: Python's path, batches and threads all give its bytes."""

import sys

import pytest
from msgspec.structs import replace

from sim.scenarios import stations
from tracker import Bearing, Config, Load, Track, config_from_tables, track_bearings
from tracker.messages import encode
from tracker.tracking import calibrating, stepping, window
from tracker.tracking.batch import Batch

SCENARIO = stations(3, together=False, length=70)
CONFIGS = {"textbook": SCENARIO.config, "no config": Config()}


def with_filter(config, **settings):
    return replace(config, filter=replace(config.filter, **settings))


def driven(config, before_estimate=lambda track: None):
    track, estimates = Track(config=config), []
    for bearing in SCENARIO.bearings:
        estimates += track.observe(bearing, Load(3000))
        before_estimate(track)
        estimates.append(track.estimate())
        track.work(2500)
    return encode(estimates)


def plan_in_python(state, proposals, job):
    """`advance` as if no plan and no estimate were usual."""
    if not state.is_answering and state.history.count < state.count:
        state.worked = 0
        return stepping.NEEDS_PLAN
    need, state.is_described = stepping.advance(state, proposals, job), False
    return need


def answer_in_python(state, proposals, job):
    """Likewise for a first answer."""
    if state.is_answering:
        state.worked = 0
        return stepping.NEEDS_ANSWER
    return plan_in_python(state, proposals, job)


@pytest.mark.parametrize("engine", ["simcmc", "smc"])
@pytest.mark.parametrize("name", CONFIGS)
def test_the_planner_and_a_batch_give_the_bytes_of_the_compiled_step(name, engine, monkeypatch):
    config = with_filter(CONFIGS[name], engine=engine)
    compiled = driven(config)
    assert driven(config, lambda track: Batch([track]).run()) == compiled
    monkeypatch.setattr(window, "advance", plan_in_python)
    assert driven(config) == compiled


@pytest.mark.parametrize(("name", "engine"), [("textbook", "smc"), ("no config", "simcmc")])
def test_the_engines_draw_a_tile_as_the_compiled_step_does(name, engine, monkeypatch):
    config = with_filter(CONFIGS[name], engine=engine, max_particles=1024)
    compiled = driven(config)
    monkeypatch.setattr(window, "advance", answer_in_python)
    assert driven(config) == compiled


def test_learning_in_python_gives_the_bytes_of_its_kernel(monkeypatch):
    compiled, windows, add = driven(Config()), [], window.Window.add

    def learn(state):
        last = windows[-1]
        return calibrating.learn_and_review(last.model, state, last.scans, len(last.scans) - 1)

    monkeypatch.setattr(window.Window, "add", lambda own, *given: (windows.append(own), add(own, *given)))
    monkeypatch.setattr(calibrating, "learn_newest", learn)
    assert driven(Config()) == compiled and windows


@pytest.mark.parametrize("name", CONFIGS)
def test_a_usual_time_is_one_compiled_call_and_no_python_filter(name, monkeypatch):
    finals, calls, files = track_bearings(SCENARIO.bearings, CONFIGS[name], particles=1024), [], set()
    for _ in range(62):
        next(finals)
    monkeypatch.setattr(window, "advance", lambda *given: calls.append(given) or stepping.advance(*given))
    sys.setprofile(lambda frame, event, _: files.add(frame.f_code.co_filename))
    try:
        for _ in range(5):
            next(finals)
    finally:
        sys.setprofile(None)
    assert len(calls) == 5 and not any(
        file.endswith(("planning.py", "block.py", "bank.py")) for file in files
    )


@pytest.mark.parametrize("work", [{"particles": 50_000}, {"rate": 1e6}], ids=str)
def test_threads_change_no_byte(work):
    runs = [
        list(track_bearings(SCENARIO.bearings[:24], SCENARIO.config, threads=count, **work))
        for count in (1, 2, 4)
    ]
    assert max(each.particles for each in runs[0]) >= 50_000
    assert encode(runs[0]) == encode(runs[1]) == encode(runs[2])


def test_a_cloud_too_wide_for_float32_starts_again_even_with_restarts_off():
    start = {"restart": False, "range_m": 1e12, "range_factor": 100.0}
    config = config_from_tables({"motion": {"model": "still"}, "start": start})
    first, second = track_bearings([Bearing(time, 45.0, "a", 0.0, 0.0) for time in (0.0, 1.0)], config)
    assert first.ellipse.major_m > 1e10 and "reacquired" in second.flags
