import numpy as np
import pytest
from scipy import stats

from tests.filters.replicates import assert_centred_on
from tests.models.plain import bearing_to, residuals, states, textbook, tracked
from tracker import Bearing


def known_place(**sensor):
    """With the target's place known exactly, the log likelihood is that of the noise alone."""
    tables = textbook((0, 1000, 0, 0), (0, 0, 0, 0), q=0.0)
    return tables | {"sensors": {"default": sensor}, "start": {"restart": False}}


def log_density(tables, degrees):
    return tracked([Bearing(0, degrees, "a", 0, 0)], tables, particles=16)[0].log_likelihood


@pytest.mark.parametrize(
    "sensor",
    [
        {"noise": "gaussian", "sigma_deg": 5},
        {"noise": "student", "sigma_deg": 30, "dof": 3},
        {"sigma_deg": 5},
        {"noise": "gaussian", "sigma_deg": 5, "front_back": 0.3, "outlier_rate": 0.2},
    ],
)
def test_each_density_sums_to_one_over_the_circle(sensor):
    densities = np.exp([log_density(known_place(**sensor), degrees) for degrees in range(0, 360, 2)])
    assert densities.mean() * 2 * np.pi == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("degrees", [0, 1.5, -8, 90, 179])
def test_student_noise_with_outliers_and_a_mirror_is_the_stated_mixture(degrees):
    tables = known_place(noise="student", sigma_deg=1, dof=4, outlier_rate=0.1, front_back=0.25)
    core = stats.t(4, scale=np.radians(1))
    near = 0.75 * core.pdf(np.radians(degrees)) + 0.25 * core.pdf(np.radians(180 - degrees))
    assert log_density(tables, degrees) == pytest.approx(np.log(0.9 * near + 0.1 / (2 * np.pi)), abs=1e-4)


def test_correlated_errors_and_a_learned_bias_give_the_exact_joint_density():
    tables = known_place(noise="gaussian", sigma_deg=2, correlated_share=0.7, correlation_s=5, bias_std_deg=3)
    times, errors = np.array([0, 0.5, 1, 4, 9, 9.1, 30]), np.array([3, 4, -1, 2.5, 6, 5, 1])
    names = np.array(list("aababaa"))
    bearings = [
        Bearing(time, error, name, 0, 0)
        for time, error, name in zip(times.tolist(), errors.tolist(), names.tolist(), strict=True)
    ]
    cov = (9 + 4 * 0.7 * np.exp(-abs(times[:, None] - times) / 5)) * (
        names[:, None] == names
    ) + 4 * 0.3 * np.eye(7)
    exact = stats.multivariate_normal(cov=cov * np.radians(1) ** 2).logpdf(np.radians(errors))
    for engine in ("simcmc", "smc", "sqmc"):
        assert tracked(bearings, tables, engine=engine, particles=64)[-1].log_likelihood == pytest.approx(
            exact, abs=1e-3
        )


def test_more_sensors_than_are_remembered_count_as_independent():
    bearings = [Bearing(index, 1.0, f"s{index % 40}", 0, 0) for index in range(80)]
    tables = known_place(noise="gaussian", sigma_deg=3, bias_std_deg=4)
    exact = 80 * stats.norm(scale=np.radians(5)).logpdf(np.radians(1))
    assert tracked(bearings, tables, particles=16)[-1].log_likelihood == pytest.approx(exact, abs=1e-3)


def test_a_fixed_bias_a_heading_and_a_declination_turn_the_bearing():
    tables = known_place(noise="gaussian", sigma_deg=1, bias_deg=10, declination_deg=-4)
    [estimate] = tracked([Bearing(0, 284, "a", 0, 0, heading_deg=90)], tables, particles=16)
    assert estimate.bearings[0].residual_deg == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize("extra", [{}, {"front_back": 0.4, "max_range_m": 900}])
def test_a_start_from_bearings_matches_a_grid(together, extra):
    """A still target under the stated start: uniform in direction, log-normal in range."""
    places = [(0, 0), (500, 0), (400, 700)]
    bearings = [
        Bearing(0 if together else index, bearing_to(200, 400, *place) + error, str(index), *place)
        for index, (place, error) in enumerate(zip(places, (4, -7, 12), strict=True))
    ]
    sensor = {"noise": "student", "sigma_deg": 6, "outlier_rate": 0.05} | extra
    tables = {
        "motion": {"model": "still", "regularise": False},
        "sensors": {"default": sensor},
        "start": {"range_m": 300},
    }
    ranges, angles = np.meshgrid(
        300 * 2 ** np.linspace(-6, 6, 900), np.linspace(-np.pi, np.pi, 900, endpoint=False)
    )
    x, y, weights = ranges * np.sin(angles), ranges * np.cos(angles), stats.norm.pdf(np.log2(ranges / 300))
    weights /= weights.sum()
    for bearing in bearings:
        miss, core, back = (
            residuals(bearing, x, y),
            stats.t(4, scale=np.radians(6)),
            extra.get("front_back", 0),
        )
        near = np.where(
            back and abs(miss) > np.pi / 2, back * core.pdf(np.pi - abs(miss)), (1 - back) * core.pdf(miss)
        )
        in_range = np.hypot(x - bearing.sensor_x, y - bearing.sensor_y) < extra.get("max_range_m", np.inf)
        weights *= 0.95 * near * in_range + 0.05 / (2 * np.pi)
    exact = [(weights * x).sum() / weights.sum(), (weights * y).sum() / weights.sum(), np.log(weights.sum())]
    finals = [tracked(bearings, tables, seed, "smc", particles=20_000)[-1] for seed in range(20)]
    found = np.column_stack([states(finals)[:, :2], [final.log_likelihood for final in finals]])
    assert_centred_on(exact, found, resolution=1.5)
