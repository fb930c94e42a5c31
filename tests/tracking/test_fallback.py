import itertools

import numpy as np
import pytest
from msgspec.structs import replace

from sim.scenarios import bearings_of, stations
from tests.filters.replicates import assert_centred_on
from tests.models.plain import exact_states, states, textbook, tracked
from tracker import Load
from tracker.tracking.fallback import Fallback

TABLES = textbook((1000, 1000, 0, 0))
TRUTH = stations(5, arrivals="regular", length=120).truth["default"]
SENSORS = [(0, 0), (2000, 0)]


def stretches(estimates):
    return [key for key, _ in itertools.groupby((each.engine, each.reason) for each in estimates)]


def standard_errors_off(estimates, bearings):
    exact = states(tracked(bearings, TABLES, 99, "sqmc", particles=65_536))
    return (states(estimates) - exact)[:, :2] / np.sqrt(
        [(each.mc_var.x, each.mc_var.y) for each in estimates]
    )


@pytest.mark.parametrize("fallback", ["smc", "sqmc"])
def test_a_burst_goes_to_the_fallback_and_back_with_honest_error(fallback):
    times = np.concatenate([np.arange(20), 20 + np.arange(60) / 100, 21 + np.arange(40)])
    bearings = bearings_of(TRUTH, SENSORS, times=times, sigma_deg=0.573)
    estimates = tracked(bearings, TABLES | {"filter": {"fallback": fallback}}, rate=30_000)
    assert stretches(estimates) == [("simcmc", "configured"), (fallback, "backlog"), ("simcmc", "configured")]
    assert sum(len(each.bearings) for each in estimates) == len(bearings)
    assert estimates[70].particles == 512
    off = standard_errors_off(estimates, bearings)
    assert abs(off).max() < 5 and 0.5 < off.std() < 1.6


def test_a_collapse_goes_to_the_fallback_and_back():
    bearings = bearings_of(TRUTH, SENSORS, times=np.arange(30), sigma_deg=0.573)
    bearings[20:22] = [
        replace(each, sigma_deg=0.007, time=9.001)
        for each in bearings_of(TRUTH, SENSORS, times=[9], sigma_deg=0)
    ]
    exact, errors = exact_states(bearings, TABLES), []
    for seed in range(24):
        estimates = tracked(bearings, TABLES, seed, rate=60_000)
        assert [reason for _, reason in stretches(estimates)] == ["configured", "collapse", "configured"]
        assert "collapsed" in estimates[10].flags and estimates[11].engine == "smc"
        errors.append((states(estimates) - exact)[:, 0] / np.sqrt([each.cov[0][0] for each in estimates]))
    # In posterior deviations. A collapse leaves one run far off, but in no set direction, and not for long.
    assert_centred_on(0, np.array(errors)[:, 10:], resolution=0.2)
    sizes = np.sqrt(np.mean(np.square(errors), axis=0))
    assert sizes[20:].max() < sizes[10:].max() / 5


def test_ordinary_poisson_arrivals_stay_with_the_bank():
    streams = [tracked(stations(seed, length=400).bearings, TABLES, rate=10_000) for seed in range(10)]
    # Chance alone makes a real burst now and then.
    assert np.mean([each.reason == "backlog" for estimates in streams for each in estimates]) < 0.01


def test_a_load_on_the_edge_does_not_flap():
    state, reasons = Fallback(), []
    for backlog in ([3, 3] + [0] * 6) * 50:
        state = state.after(Load(5000, backlog), collapse=False)
        reasons.append(state.reason)
    assert len(list(itertools.groupby(reasons))) <= 4
    for _ in range(80):
        state = state.after(Load(5000), collapse=False)
    assert state.reason is None
