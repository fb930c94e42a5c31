import tomllib
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from sim.scenarios import bearings_of
from sim.targets import DriftingTarget
from tests.models.plain import squared_distance
from tracker import config_from_tables, track_bearings
from tracker.cli.main import main
from tracker.config.tables import stated_tables
from tracker.fitting.biases import Biases, Residual, find_biases
from tracker.fitting.candidate import Candidate
from tracker.formats.read.truth import TruthPoint, truth_tracks
from tracker.messages import encode


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """A target at 200 m/s among ten sensors that report together, one of them 10 degrees off."""
    target, points = DriftingTarget(np.random.default_rng(0), (-5000, -2000, 180, 90), 200.0), []
    for time in range(50):
        points.append(TruthPoint(float(time), *target.state.tolist()))
        target.advance(1.0)
    angles = np.arange(10) * np.pi / 5
    sensors = list(zip(9000 * np.sin(angles), 9000 * np.cos(angles), strict=True))
    bearings = bearings_of(truth_tracks(points)["default"], sensors, sigma_deg=0.3)
    bearings[3::10] = [replace(each, bearing_deg=each.bearing_deg + 10) for each in bearings[3::10]]
    path = tmp_path_factory.mktemp("fit") / "fast.jsonl"
    path.write_bytes(b"\n".join(map(encode, bearings)))
    result = CliRunner().invoke(
        main, ["fit", str(path), "--threads", "2", "--particles", "1024", "--pmmh", "120"]
    )
    assert result.exit_code == 0, result.output
    return result.stdout


def test_it_recovers_the_noise_the_motion_and_the_bias(fitted):
    config = config_from_tables(tomllib.loads(fitted))
    # Standard errors: 3.5% for sigma from 400 free residuals, 0.05 degrees for a bias, a factor of 1.5 for q.
    assert config.sensor("station1").sigma_deg == pytest.approx(0.3, rel=0.14)
    assert config.sensor("station4").bias_deg == pytest.approx(10, abs=0.2)
    assert all(abs(config.sensor(f"station{index}").bias_deg) < 0.3 for index in (1, 2, 3, 5, 6, 7, 8, 9, 10))
    assert 200 / 3.4 < config.motion.q < 200 * 3.4
    assert config.motion.model == "constant_velocity" or config.motion.decay_s > 50


def test_pmmh_gives_an_interval_around_the_fit(fitted):
    [line] = [line for line in fitted.splitlines() if line.startswith("#   sigma_deg:")]
    low, high = map(float, line.split(":")[1].split(" to "))
    assert 0.24 < low < high < 0.36


def test_the_printed_config_keeps_the_layout_and_the_places():
    given = {
        "input": {"columns": {"bearing_deg": "Azimuth"}},
        "sensors": {"default": {"sigma_deg": 9, "bias_deg": 1}, "a.b": {"x": 1, "y": 2, "sigma_deg": 4}},
        "filter": {"window": 3},
    }
    candidate = Candidate("still", "gaussian", {"sigma_deg": 2.0}, 1.0, {"range_m": 50.0}, {"a.b": 5.0})
    config = config_from_tables(candidate.tables(stated_tables(config_from_tables(given))))
    assert config.input.columns.bearing_deg == "Azimuth" and config.filter.window == 3
    assert (config.sensor("a.b").x, config.sensor("a.b").sigma_deg, config.sensor("a.b").bias_deg) == (
        1,
        2,
        6,
    )


def test_too_few_bearings_exit_2():
    result = CliRunner().invoke(main, ["fit", "-"], input="time,bearing_deg,sensor_x,sensor_y\n1,2,0,0\n")
    assert result.exit_code == 2 and "too few" in result.stderr


def test_it_keeps_the_doubt_when_the_geometry_cannot_tell_which_sensor_is_biased(caplog):
    path = str(Path(__file__).parents[1] / "cases" / "bias_east.csv")
    result = CliRunner().invoke(main, ["fit", path, "--threads", "1", "--particles", "512"])
    config = config_from_tables(tomllib.loads(result.stdout))
    assert "cannot tell which is biased" in result.stdout and "cannot tell which" in caplog.text
    assert not any(each.bias_deg for each in config.sensors.values())
    *_, last = track_bearings(path, config)
    assert squared_distance(last, 1000, 1000) < 5.991


def residuals_of(biases_deg, path, seed=0):
    """Of a track that is 30 m off, seen from a ring of sensors with half a degree of white error."""
    random, found = np.random.default_rng(seed), []
    places = 1000 * np.exp(2j * np.pi * np.arange(len(biases_deg)) / len(biases_deg))
    for target in path:
        for index, (place, bias) in enumerate(zip(places, biases_deg, strict=True)):
            seen = target + 30 - place
            degrees = np.degrees(np.angle(seen / (target - place))) + bias + 0.5 * random.normal()
            found.append(
                Residual(str(index), degrees, seen.imag / abs(seen) ** 2, -seen.real / abs(seen) ** 2)
            )
    return [found]


STILL, ROAMING = np.full(200, 100 + 200j), 700 * np.exp(1j * np.linspace(0, 2 * np.pi, 200))


@pytest.mark.parametrize(
    ("biases", "path"), [([0, 8, 0], ROAMING), ([-5, 8, 0], ROAMING), ([0, 8, 0, 0, 0, 0], STILL)]
)
def test_biases_are_found_where_the_geometry_shows_them(biases, path):
    found = find_biases(residuals_of(biases, path), independent=40)
    assert (
        set(found.clear) == {str(index) for index, bias in enumerate(biases) if bias} and not found.suspects
    )
    assert all(abs(bias - biases[int(name)]) < 4 * error for name, (bias, error) in found.known.items())


def test_three_sensors_and_a_still_target_blame_nobody():
    found = find_biases(residuals_of([0, 8, 0], STILL), independent=40)
    assert not found.known and found.suspects == ("0", "1", "2")
    assert find_biases(residuals_of([0, 0, 0], STILL), independent=40) == Biases({})
