import re
from pathlib import Path

import msgspec
import pytest
from click.testing import CliRunner

from tracker.cli.main import main
from tracker.config import Config, config_from_tables, config_tables, load_config, shipped_configs, tracking
from tracker.errors import ConfigError


@pytest.mark.parametrize("name", ["paper", "robots", "sonobuoys", "telemetry", "kraken", "daemon"])
def test_each_shipped_config_loads_and_survives_storage(name):
    config = load_config(name)
    assert name in shipped_configs() and config_from_tables(config_tables(config)) == config


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[filter]\nwindw = 3", "unknown key filter.windw; did you mean 'window'?"),
        ("[sensors.a]\nsigma_deg = -1", "sensors.a.sigma_deg: expected a number >= "),
        ("[motion]\nq = nan", "motion.q: expected a number"),
        ("[motion]\nmodel = 'cv'", "motion.model: 'cv' is not one of"),
        ("[sensors.a]\nx = 1", "sensors.a: a position needs both"),
        ("[prior]\nmean = { z = 1 }", "unknown key prior.mean.z"),
        ("version = 3", "version"),
        ("[filter", "not valid TOML"),
        pytest.param("[filter]\nseed = " + "9" * 5000, "limit of 100 digits", id="decimal"),
        pytest.param("[filter]\nseed = 0x" + "f" * 5000, "filter.seed: the number is beyond", id="hex"),
    ],
)
def test_a_bad_config_exits_2_and_names_the_key(tmp_path, text, message):
    path = tmp_path / "bad.toml"
    path.write_text(text)
    result = CliRunner().invoke(main, ["replay", "-", "--config", str(path)], input="")
    assert result.exit_code == 2 and message in result.stderr and "bad.toml" in result.stderr


def test_an_endless_config_is_refused():
    with pytest.raises(ConfigError, match="limit for a config, 8,388,608 bytes"):
        load_config("/dev/zero")


def test_a_missing_config_lists_the_shipped_ones():
    with pytest.raises(ConfigError, match=r"robot: no such config.*robots"):
        load_config("robot")


def test_sensors_inherit_everything_but_a_place_from_default():
    config = config_from_tables({"sensors": {"default": {"sigma_deg": 7, "x": 1, "y": 2}, "a": {"dof": 3}}})
    assert (config.sensor("a").sigma_deg, config.sensor("a").x, config.sensor("b").x) == (7, None, 1)
    assert Config().sensor("a").noise == "robust"


@pytest.mark.parametrize("section", [tracking.Motion, tracking.Sensor, tracking.Start, tracking.Filter])
def test_the_manual_has_every_key(section):
    documented = set(
        re.findall(r"`(\w+)`", (Path(__file__).parents[2] / "docs/reference/configuration.md").read_text())
    )
    assert {field.name for field in msgspec.structs.fields(section)} <= documented
