import tomllib
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from sim.scenarios import bearings_of
from sim.sites import Network, with_faults
from sim.targets import DriftingTarget
from tests.models.plain import squared_distance
from tracker import config_from_tables, track_bearings
from tracker.cli.main import main
from tracker.config.tables import stated_tables
from tracker.fitting.candidate import Candidate
from tracker.formats.read.truth import TruthPoint, truth_tracks
from tracker.messages import encode
from tracker.site.snapshot import Correction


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
    candidate = Candidate("still", "gaussian", {"sigma_deg": 2.0}, 1.0, {"range_m": 50.0})
    config = config_from_tables(candidate.tables(stated_tables(config_from_tables(given))))
    assert config.input.columns.bearing_deg == "Azimuth" and config.filter.window == 3
    assert (config.sensor("a.b").x, config.sensor("a.b").sigma_deg, config.sensor("a.b").bias_deg) == (
        1,
        2,
        1,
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


def fitted_to(tmp_path, bearings, *options):
    (path := tmp_path / "bearings.jsonl").write_bytes(b"\n".join(map(encode, bearings)))
    cheap = ["--threads", "1", "--particles", "256", "--max-bearings", "60"]
    result = CliRunner().invoke(main, ["fit", str(path), *cheap, *options])
    assert result.exit_code == 0, result.output
    return config_from_tables(tomllib.loads(result.stdout)), result.stdout


def test_it_finds_a_clock_and_a_place_and_adds_to_what_the_config_states(tmp_path):
    clean, _ = Network(sensors=6, white_deg=0.1, seconds=200).simulate(0)
    faults = {"s1": Correction(clock_offset_s=2.0), "s4": Correction(shift_x=60.0, shift_y=-40.0)}
    config, text = fitted_to(tmp_path, with_faults(clean, faults), "--set", "sensors.s1.clock_offset_s=-1")
    assert config.sensor("s1").clock_offset_s == pytest.approx(2.0, abs=0.1)
    moved = config.sensor("s4")
    assert (moved.x, moved.y) == pytest.approx((clean[4].sensor_x, clean[4].sensor_y), abs=5)
    assert text.count("is corrected by") == 2 and "only for messages that give none" in text


def test_a_truth_calibrates_two_sensors_that_cannot_check_each_other(tmp_path):
    clean, truths = Network(sensors=2, white_deg=0.5, seconds=200, elevations=True).simulate(0)
    truth = truths["target1"]
    rows = np.column_stack([truth.times, truth.positions, truth.heights])
    np.savetxt(tmp_path / "truth.csv", rows, delimiter=",", header="time,x,y,z", comments="")
    faulty = with_faults(
        clean, {"s0": Correction(1.0), "s1": Correction(clock_offset_s=2, bias_elevation_deg=-2)}
    )
    config, _ = fitted_to(tmp_path, faulty, "--truth", str(tmp_path / "truth.csv"))
    first, second = config.sensor("s0"), config.sensor("s1")
    assert (first.bias_deg, first.clock_offset_s, second.bias_deg) == pytest.approx((1, 0, 0), abs=0.15)
    assert (second.clock_offset_s, second.bias_elevation_deg) == pytest.approx((2, -2), abs=0.25)


def test_a_truth_of_another_time_is_refused(tmp_path):
    (truth := tmp_path / "truth.csv").write_text("time,x,y\n1000,0,0\n1001,1,1\n")
    path = str(Path(__file__).parents[1] / "cases" / "bias_east.csv")
    result = CliRunner().invoke(main, ["fit", path, "--truth", str(truth)])
    assert result.exit_code == 2 and "the truth covers fewer" in result.stderr
