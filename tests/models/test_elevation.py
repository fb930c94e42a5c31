"""Elevations against exact answers: a plain filter, a matrix exponential, and the ellipsoid itself."""

import math

import numpy as np
import pytest
from geographiclib.geodesic import Geodesic
from numba import njit
from pyproj import Transformer
from scipy.linalg import expm
from scipy.stats import t as student

from tests.models.plain import (
    as_rows_in_space,
    bearing_to,
    bootstrap_in_space,
    elevation_to,
    textbook,
    tracked,
)
from tracker import Bearing
from tracker.models.motion.height import HeightStep, mean_spring

LOW, HIGH = (0.0, 0.0, 10.0), (900.0, 500.0, 700.0)
# The sensors, which of them give elevations from which time on, and what is known of the height.
CASES = {
    "a free height": ([LOW, HIGH], {LOW: 0, HIGH: 0}, {}),
    "one sensor of two, from mid-track": ([LOW, HIGH], {HIGH: 1.5}, {}),
    "a known height and one sensor": ([HIGH], {HIGH: 0}, {"height_m": 300.0, "height_std_m": 8.0}),
}


@pytest.mark.parametrize("case", CASES)
def test_every_engine_matches_a_plain_float64_filter(case):
    (places, raised_from, known), random, bearings = CASES[case], np.random.default_rng(4), []
    for time in [0, 1, 1.5, 4, 7]:
        target = -10 + 3 * time, 1000, 300 + 2 * time
        for place in places:
            angle, up = np.array([bearing_to(*target[:2], *place[:2]), elevation_to(*target, *place)])
            up = up + 0.4 * random.normal() if time >= raised_from.get(place, math.inf) else None
            own = {"elevation_deg": up, "sensor_z": place[2]}
            bearings.append(
                Bearing(100 + time, angle + 0.573 * random.normal(), str(place), *place[:2], **own)
            )
    tables = textbook((-10, 1000, 3, 0), (30, 20, 3, 2))
    tables["motion"] |= {"speed": 4.0} | known
    tables["sensors"]["default"]["sigma_elevation_deg"] = 0.4
    plain = np.array([bootstrap_in_space(bearings, tables, 30_000, seed) for seed in range(12)])
    spreads = np.sqrt(plain.mean(axis=0)[:, [4, 7, 9]])
    for engine, work in (
        ("smc", {"particles": 8192}),
        ("simcmc", {"rate": 8192}),
        ("sqmc", {"particles": 4096}),
    ):
        ours = np.array(
            [as_rows_in_space(tracked(bearings, tables, seed, engine, **work)) for seed in range(12)]
        )
        error = np.sqrt((plain.var(axis=0, ddof=1) + ours.var(axis=0, ddof=1)) / 12)
        assert (
            abs(ours.mean(axis=0) - plain.mean(axis=0)) < student.isf(1e-4 / error.size, 14) * error
        ).all()
        assert (error[:, :3] < 0.03 * spreads).all()


@pytest.mark.parametrize("gap", [0.02, 2.4, 2.6, 40.0])
def test_a_known_height_is_discretised_exactly(gap):
    """Van Loan's matrix exponential gives the same transition and noise."""
    std, rate = 2.0, 4 * 1.0 / (84 + 8 * 2.0)
    terms = HeightStep(row=4, known=True, std=std, gap_s=gap, speed=1.0, sensor_x=84.0)
    motion, noise = njit(lambda a, b: mean_spring(a, b))(np.zeros((10, 8), np.float32), terms).matrices()
    rates, density = np.array([[0, 1], [-(rate**2), -2 * rate]]), np.diag([0, 4 * rate**3 * std**2])
    blocks = expm(gap * np.block([[-rates, density], [np.zeros((2, 2)), rates.T]]))
    np.testing.assert_allclose(motion, blocks[2:, 2:].T, rtol=1e-5)
    np.testing.assert_allclose(noise, blocks[2:, 2:].T @ blocks[:2, 2:], rtol=2e-3)


def sighted(sensor, target, time=0.0):
    """The exact bearing between two (lat, lon, height), through Earth-centred coordinates."""
    to_centred = Transformer.from_crs("EPSG:4979", "EPSG:4978").transform
    ray, (lat, lon) = np.subtract(to_centred(*target), to_centred(*sensor)), np.radians(sensor[:2])
    up = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    azimuth = Geodesic.WGS84.Inverse(*sensor[:2], *target[:2])["azi1"]
    raised = {"elevation_deg": math.degrees(math.asin(ray @ up / np.linalg.norm(ray))), "sensor_z": sensor[2]}
    return Bearing(time, azimuth, str(sensor), lat=sensor[0], lon=sensor[1], **raised)


SHARP = {"sensors": {"default": {"noise": "gaussian", "sigma_deg": 0.002}}, "motion": {"model": "still"}}


@pytest.mark.parametrize("settings", [{}, {"input": {"crs": "EPSG:32632"}}], ids=["degrees", "a grid"])
def test_the_earth_curves_away_under_a_distant_aircraft(settings):
    """A flat Earth would put it 2 km and 3 km too low."""
    target, sensors = (51.5, 9.0, 9000.0), [(50.0, 9.3, 300.0), (51.2, 12.0, 40.0)]
    bearings = [sighted(sensor, target, time) for time in range(3) for sensor in sensors]
    last = tracked(bearings, SHARP | settings, particles=4096)[-1]
    assert abs(last.state.z - 9000) < 3 * last.cov_xyz[2][2] ** 0.5 < 15
    assert all(abs(each.elevation_residual_deg) < 0.004 and not each.outlier for each in last.bearings)


def test_a_clifftop_ranges_a_ship_near_the_horizon():
    """A flat Earth would put it 4 km too near."""
    ship = (60.18, 5.0, 0.0)
    tables = SHARP | {"motion": {"model": "still", "height_m": 0.0}}
    [first] = tracked([sighted((60.0, 5.0, 120.0), ship)], tables, particles=4096)
    assert Geodesic.WGS84.Inverse(first.lat, first.lon, *ship[:2])["s12"] < 20
    assert 200 < first.ellipse.major_m < 600 and first.state.z == 0
