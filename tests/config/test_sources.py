import numpy as np
import pytest

from tracker import InputError, load_config
from tracker.config import shipped_configs
from tracker.config.sources import as_config


@pytest.mark.parametrize("name", shipped_configs())
def test_every_way_to_give_a_config_agrees(name):
    path, expected = shipped_configs()[name], load_config(name, settings=["filter.seed=3"])
    for config in (name, path, str(path), load_config(name), [name], (load_config(name), {})):
        assert as_config(config, "filter.seed=3") == expected
    assert as_config([{"filter": {"seed": 1}}, name, {"filter": {"seed": np.int64(3)}}]) == expected


def test_sensors_may_come_from_a_frame():
    sensor = as_config({"sensors": {np.int64(7): {"x": np.float64(1.5), "y": np.int32(2)}}}).sensor("7")
    assert (sensor.x, sensor.y) == (1.5, 2)


def test_pasted_options_keep_their_quoting():
    config = as_config(
        None, ["--set 'input.columns.lat=GPS lat' --set filter.seed=2", "input.columns.lon=GPS lon"]
    )
    assert config == load_config(
        settings=["input.columns.lat=GPS lat", "filter.seed=2", "input.columns.lon=GPS lon"]
    )


@pytest.mark.parametrize(
    ("config", "settings", "error", "words"),
    [
        (5, (), TypeError, "config must be a Config, .* not int"),
        (None, {"filter": {}}, TypeError, "a dictionary of tables goes in config"),
        ("papr", (), InputError, "the shipped ones are"),
        ({"filter": {"sede": 1}}, (), InputError, "did you mean 'seed'"),
        (None, "--set 'a.b=1", InputError, "No closing quotation"),
    ],
)
def test_says_what_is_wrong(config, settings, error, words):
    with pytest.raises(error, match=words):
        as_config(config, settings)
