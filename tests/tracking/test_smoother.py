import math

import numpy as np
import pytest
from geographiclib.geodesic import Geodesic

from tests.filters.replicates import assert_centred_on
from tests.models.plain import bearing_to, path_covariance, states, textbook
from tracker import Bearing, config_from_tables
from tracker.tracking.smoothing import smoother
from tracker.tracking.smoothing.smoother import smooth_bearings

FAR = 1e6
TIMES = np.array([0, 1, 1.1, 3, 7, 8, 8.5, 12, 13, 15])


def linear_problem(q):
    """Sensors so far south and west that they measure x and y, with a sigma of 10 m, and the exact answer."""
    random = np.random.default_rng(0)
    cov = path_covariance(TIMES, (30, 30, 3, 3), q)
    seen = np.flatnonzero(np.arange(len(cov)) % 4 < 2)
    measured = random.multivariate_normal(
        np.zeros(len(seen)), cov[np.ix_(seen, seen)] + 100 * np.eye(len(seen))
    )
    gain = np.linalg.solve(cov[np.ix_(seen, seen)] + 100 * np.eye(len(seen)), cov[seen]).T
    bearings = []
    for time, (x, y) in zip(TIMES.tolist(), measured.reshape(-1, 2), strict=True):
        bearings += [
            Bearing(time, bearing_to(x, 0, 0, -FAR), "s", 0, -FAR),
            Bearing(time, bearing_to(0, y, -FAR, 0), "w", -FAR, 0),
        ]
    tables = textbook((0, 0, 0, 0), q=q, sigma_deg=1.0)
    return (
        bearings,
        tables,
        (gain @ measured).reshape(-1, 4),
        np.diagonal(cov - gain @ cov[seen]).reshape(-1, 4),
    )


@pytest.mark.parametrize("q", [5.0, 1e-4])
def test_it_matches_the_exact_smoother(q):
    bearings, tables, means, variances = linear_problem(q)
    tables["sensors"]["default"]["sigma_deg"] = math.degrees(10 / FAR)
    runs = [
        list(smooth_bearings(bearings, config_from_tables(tables | {"filter": {"seed": seed}})))
        for seed in range(96)
    ]
    errors = np.array([states(run) - means for run in runs]) / np.sqrt(variances)
    assert_centred_on(0, errors, resolution=0.04)
    assert_centred_on(
        1, [[np.diagonal(each.cov) for each in run] / variances for run in runs], resolution=0.04
    )
    stated = np.mean([[each.mc_var.x / each.cov[0][0] for each in run] for run in runs])
    assert 0.4 < (errors[..., 0] ** 2).mean() / stated < 2.5


def test_a_long_geographic_track_is_smoothed_in_stretches(monkeypatch):
    monkeypatch.setattr(smoother, "STRETCH", 15)
    monkeypatch.setattr(smoother, "LOOK_AHEAD", 10)
    earth, bearings, places = Geodesic.WGS84, [], []
    for time in range(0, 600, 10):
        point = earth.Direct(70, 179.5, 70, 100 * time)
        places.append((point["lat2"], point["lon2"]))
        for name, sensor in enumerate([(69.8, 179.6), (70.3, -179.5), (69.9, -179)]):
            bearings.append(
                Bearing(
                    time, earth.Inverse(*sensor, *places[-1])["azi1"], str(name), lat=sensor[0], lon=sensor[1]
                )
            )
    tables = {
        "motion": {"q": 0.5, "speed": 100, "model": "constant_velocity"},
        "sensors": {"default": {"sigma_deg": 0.1}},
    }
    estimates = list(smooth_bearings(bearings, config_from_tables(tables)))
    assert (
        max(
            earth.Inverse(each.lat, each.lon, *place)["s12"]
            for each, place in zip(estimates, places, strict=True)
        )
        < 25
    )
    assert estimates[0].speed == pytest.approx(100, abs=2)
