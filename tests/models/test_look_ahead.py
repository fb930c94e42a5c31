"""The bank's look-ahead changes its error, and never what it converges to."""

import numpy as np
import pytest

from tracker import Bearing, Load, Track, config_from_tables

NOISES = {
    "gaussian": {"noise": "gaussian"},
    "outliers": {"noise": "gaussian", "outlier_rate": 0.01},
    "student with a bias": {"noise": "student", "dof": 8, "bias_std_deg": 0.1},
}
# Two sensors agree with the prior, and then see the target two of its deviations from where it was.
BEARINGS = [
    Bearing(time, angle, name, x, y, sigma_deg=sigma_deg)
    for time, turn, sigma_deg in [(0.0, 0.0, 5.0), (1.0, 2.0, 0.3), (2.0, 2.2, 0.3)]
    for name, x, y, angle in [("south", 0.0, -1000.0, turn), ("west", -1000.0, 0.0, 90.0 - turn / 2)]
]
RUNS, PARTICLES = 60, 4096


def ends(noise, engine, particles, budget, runs=RUNS, motion="constant_velocity"):
    """The last x, y and log likelihood of each run, and whether any of its steps looked ahead."""
    tables = {
        "motion": {"model": motion} | ({"q": 1.0} if motion == "constant_velocity" else {}),
        "sensors": {"default": NOISES[noise] | {"sigma_deg": 0.3}},
        "prior": {"mean": {"x": 0, "y": 0}, "std": {"x": 20, "y": 20, "vx": 2, "vy": 2}},
    }
    rows = []
    for seed in range(runs):
        settings = {"engine": engine, "seed": seed, "max_particles": particles, "fallback": "none"}
        track = Track(config=config_from_tables(tables | {"filter": settings | {"precision": 0}}))
        for bearing in BEARINGS:
            track.observe(bearing, Load(budget))
            track.work(np.inf)
        last = track.estimate()
        rows.append((last.state.x, last.state.y, last.log_likelihood))
    return np.array(rows), any(scan.step.ahead.active for scan in track.window.scans)


@pytest.mark.parametrize("noise", NOISES)
def test_the_mean_and_the_likelihood_are_those_of_a_plain_filter(noise):
    plain, looked = ends(noise, "smc", 2**17, 2**17, runs=20)
    assert not looked
    for budget in (2**40, 2**14):  # In one block, and from a pool.
        own, looked = ends(noise, "simcmc", 2**14, budget)
        error = np.sqrt(own.var(axis=0) / len(own) + plain.var(axis=0) / len(plain))
        assert looked and (abs(own.mean(axis=0) - plain.mean(axis=0)) < 4 * error).all()


def test_it_errs_less_than_a_plain_filter_after_a_sharp_bearing():
    own, plain = (ends("gaussian", engine, PARTICLES, 2**40, runs=200)[0] for engine in ("simcmc", "smc"))
    log_ratio = np.log(own.var(axis=0) / plain.var(axis=0))[:2].mean()
    assert log_ratio < -2 * np.sqrt(4 / 200)


def test_particles_with_their_own_motion_do_not_look_ahead():
    assert not ends("gaussian", "simcmc", PARTICLES, 2**40, runs=1, motion="manoeuvring")[1]
