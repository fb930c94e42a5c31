import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import t as student

from tests.models.plain import as_rows, bearing_to, bootstrap, textbook, tracked
from tracker import Bearing
from tracker.config.tracking import Motion
from tracker.models.motion.model import motion_of


def crossing_north(east, north, times):
    """A target that passes due north of one sensor, so its bearings run 359, 1, 358 and so on."""
    random, bearings = np.random.default_rng(4), []
    for time in times:
        x, y = east - 10 + 3 * time, north + 1000
        for name, place in (("a", (east, north)), ("b", (east + 900, north + 500))):
            angle = (bearing_to(x, y, *place) + 0.573 * random.normal()) % 360
            bearings.append(Bearing(1.7e9 + time, angle, name, *place))
    return bearings


CASES = {
    "across north": (0, 0, [0, 1, 1.5, 4, 5, 7], (30, 20, 3, 2)),
    "UTM": (500_000, 9_400_000, [0, 1, 1.5, 4, 5, 7], (30, 20, 3, 2)),
    "guided, after long gaps and from a wide prior": (0, 0, [0, 9, 10, 22], (60, 80, 3, 3)),
}


@pytest.mark.parametrize("case", CASES)
def test_every_engine_matches_a_plain_float64_filter(case):
    east, north, times, std = CASES[case]
    bearings, tables = crossing_north(east, north, times), textbook((east - 10, north + 1000, 3, 0), std)
    plain = np.array([bootstrap(bearings, tables, 60_000, seed) for seed in range(16)])
    spreads = np.sqrt(plain.mean(axis=0)[:, 4:8])
    for engine, work in (
        ("smc", {"particles": 16_384}),
        ("simcmc", {"rate": 16_384}),
        ("sqmc", {"particles": 8192}),
    ):
        ours = np.array([as_rows(tracked(bearings, tables, seed, engine, **work)) for seed in range(16)])
        error = np.sqrt((plain.var(axis=0, ddof=1) + ours.var(axis=0, ddof=1)) / 16)
        assert (
            abs(ours.mean(axis=0) - plain.mean(axis=0)) < student.isf(1e-4 / error.size, 20) * error
        ).all()
        assert (error[:, :4] < 0.02 * spreads).all()


@pytest.mark.parametrize("gap", [1e-3, 0.099, 0.101, 3.0, 50.0])
def test_decaying_velocity_is_discretised_exactly(gap):
    """Van Loan's matrix exponential gives the same transition and noise."""
    model = motion_of(Motion(speed=2.0, decay_s=10.0))
    rates, density = np.array([[0, 1], [0, -0.1]]), np.diag([0, 2 * 2.0**2 / 10])
    blocks = expm(gap * np.block([[-rates, density], [np.zeros((2, 2)), rates.T]]))
    motion = blocks[2:, 2:].T
    noise = motion @ blocks[:2, 2:]
    exact = motion[0, 1], motion[1, 1], noise[0, 0], noise[0, 1], noise[1, 1]
    np.testing.assert_allclose(model.transition(gap), exact, rtol=1e-7)


def test_bands_and_ellipse_match_a_gaussian_posterior():
    """A bearing with a huge sigma leaves the prior as it was."""
    tables = textbook((0, 1e6, 30, 0), (30, 10, 3, 2), sigma_deg=30)
    [estimate] = tracked([Bearing(0, 0, "a", 0, 0)], tables, particles=65_536)
    # A 2.5% quantile of 2,048 draws has a standard error of 0.06 deviations.
    for band, mean, std in (("x", 0, 30), ("y", 1e6, 10), ("vx", 30, 3), ("vy", 0, 2), ("speed", 30, 3)):
        np.testing.assert_allclose(
            getattr(estimate.bands, band), [mean - 1.96 * std, mean + 1.96 * std], atol=0.24 * std
        )
    np.testing.assert_allclose(estimate.bands.course_deg, [90 - 7.6, 90 + 7.6], atol=1)
    assert estimate.course_deg == pytest.approx(90, abs=0.1) and estimate.ellipse.angle_deg == pytest.approx(
        90, abs=1
    )
    np.testing.assert_allclose([estimate.ellipse.major_m, estimate.ellipse.minor_m], [73.4, 24.5], rtol=0.015)
