import shlex
import tomllib

import click
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from tracker.cli.main import main
from tracker.config import Config, config_from_tables, load_config, shipped_configs
from tracker.errors import ConfigError, set_option


def tracker(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_a_later_layer_overrides_an_earlier_one_key_by_key(tmp_path):
    (site := tmp_path / "site.toml").write_text("[sensors.default]\nsigma_deg = 9\n[sensors.a]\nx = 1")
    config = load_config("telemetry", site, settings=["sensors.a.y=2", "start.range_m = 50"])
    own = config.sensor("a")
    assert (own.noise, own.sigma_deg, own.x, own.y) == ("student", 9, 1, 2)
    assert (config.motion.model, config.start.range_m, config.start.range_factor) == ("still", 50, 2.5)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("Northing", "Northing"),
        ("3", 3),
        ('"3"', "3"),
        ("", ""),
        ("a=b", "a=b"),
        ("7 # of 9", "7 # of 9"),
        ("2024-01-01", "2024-01-01"),
        ('["Date", 2]', ["Date", 2]),
        ("[Date,Time]", ["Date", "Time"]),
    ],
)
def test_a_value_is_toml_or_else_text(text, value):
    assert load_config(settings=[f"input.columns.time={text}"]).input.columns.time == value


@given(st.text(st.characters(exclude_categories=["Cs"]), max_size=8) | st.sampled_from(["7", "true", "a.b"]))
def test_the_option_in_a_message_can_be_pasted(name):
    pasted = shlex.split(f"{set_option(('sensors', name, 'dof'), 9)} {set_option('input.columns.lat', name)}")
    config = load_config(settings=pasted[1::2])
    assert (pasted[::2], config.sensors[name].dof, config.input.columns.lat) == (["--set"] * 2, 9, name)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("filter.seed", "expected TABLE.KEY=VALUE"),
        ("filter.sed=1", "did you mean 'seed'"),
        ("filter.seed=-1", "filter.seed: expected a whole number >= 0"),
        ("filter.seed=" + "9" * 5000, "filter.seed: expected a whole number"),
        ("filter.seed.x=1", "filter.seed: expected"),
        ("a." * 5000 + "b=1", "unknown key a"),
    ],
    ids=range(6),
)
def test_a_bad_setting_is_blamed(setting, message):
    with pytest.raises(ConfigError, match=f"^--set {setting[:10]}.*{message}"):
        load_config("paper", settings=[setting, "filter.window=3"])


def test_every_command_with_config_repeats_it_and_takes_set():
    context = click.Context(main)
    for name in main.list_commands(context):
        options = {flag: each for each in main.get_command(context, name).params for flag in each.opts}
        if "--config" in options:
            assert options["--config"].multiple and options["--set"].multiple, name


def test_config_lists_and_shows():
    assert [line.split()[0] for line in tracker("config", "list").stdout.splitlines()] == [*shipped_configs()]
    expected = load_config("kraken", "telemetry", settings=["filter.seed=4"])
    for flags in ([], ["--defaults"]):
        shown = tracker("config", "show", "kraken", "telemetry", "--set", "filter.seed=4", *flags).stdout
        assert config_from_tables(tomllib.loads(shown)) == expected
    assert config_from_tables(tomllib.loads(tracker("config", "show").stdout)) == Config()
    assert tracker("config", "show", "--set", "filter.seed=x").exit_code == 2
