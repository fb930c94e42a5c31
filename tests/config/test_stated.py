"""A value that equals the default is stated all the same."""

import copy
import json
import pickle
import tomllib

import pytest
from click.testing import CliRunner
from msgspec.structs import asdict, replace

from tests.service.rig import bearings, track_live
from tracker import Config, Targets, Track, config_from_tables, load_config, track_bearings
from tracker.cli.main import main
from tracker.config import config_tables
from tracker.config.section import Section
from tracker.config.sources import as_config
from tracker.config.tables import as_toml, stated_tables
from tracker.config.tracking import Motion, Sensor
from tracker.messages import encode
from tracker.service.daemon import Daemon
from tracker.service.journal.replay import journal_config, replay_journal

TABLES = {"motion": {"agility": 0.7}, "sensors": {"default": {"sigma_deg": 3.0}}}
STATED = Config(motion=Motion(agility=0.7), sensors={"default": Sensor(sigma_deg=3.0)})
UNSET = Config(sensors={"default": Sensor()})


def meaning(config):
    return config.motion.kind, config.sensor("any").learns


def test_every_way_in_states_it(tmp_path):
    (tmp_path / "new.toml").write_text(as_toml(TABLES))
    (tmp_path / "old.toml").write_text(as_toml({"version": 1} | TABLES))
    for config in (
        STATED,
        Config(motion=replace(Motion(), agility=0.7), sensors={"default": replace(Sensor(), sigma_deg=3)}),
        config_from_tables(TABLES),
        load_config(tmp_path / "new.toml"),
        load_config(tmp_path / "old.toml"),
        load_config(settings=["motion.agility=0.7", "sensors.default.sigma_deg=3"]),
    ):
        assert meaning(config) == ("manoeuvring", False)
        assert config == STATED != UNSET


def test_an_unset_key_still_reads_as_its_default():
    assert meaning(UNSET) == ("learned", True)
    assert (UNSET.motion.agility, UNSET.sensor("any").sigma_deg) == (0.7, 3.0)


def printed(config):
    settings = [word for text in assignments(stated_tables(config)) for word in ("--set", text)]
    result = CliRunner().invoke(main, ["config", "show", "--defaults", *settings])
    return config_from_tables(tomllib.loads(result.stdout))


def assignments(tables, prefix=""):
    for key, value in tables.items():
        if isinstance(value, dict) and value:
            yield from assignments(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}={json.dumps(value)}"


@pytest.mark.parametrize("config", [STATED, UNSET], ids=["stated", "unset"])
def test_every_copy_keeps_the_meaning(config):
    for twin in (
        copy.copy(config),
        copy.deepcopy(config),
        pickle.loads(pickle.dumps(config)),
        config_from_tables(json.loads(json.dumps(config_tables(config)))),
        as_config([{}, config]),
        printed(config),
    ):
        assert meaning(twin) == meaning(config)
        assert twin == config and hash(twin.motion) == hash(config.motion)


def test_a_sensor_that_states_nothing_does_not_take_the_error_of_another():
    config = Config(sensors={"default": Sensor(sigma_deg=5.0), "own": Sensor()})
    assert as_config(config, "filter.seed=1").sensor("own").learns


def test_a_later_default_reaches_the_sensors_that_inherited():
    config = config_from_tables(
        {"sensors": {"default": {"dof": 5.0}, "a": {"x": 1, "y": 2}, "b": {"dof": 5.0}}}
    )
    changed = as_config(config, "sensors.default.dof=9")
    assert [changed.sensor(name).dof for name in "ab"] == [9, 5]


def test_a_later_config_overrides_with_any_default():
    for name, table in asdict(Config()).items():
        for key, value in table.values().items() if isinstance(table, Section) else ():
            if value is not None and not isinstance(value, Section):
                made = Config(**{name: type(table)(**{key: value})})
                loaded = config_from_tables({name: {key: value}})
                for config in (made, loaded, pickle.loads(pickle.dumps(loaded))):
                    assert {own: list(keys) for own, keys in stated_tables(config).items()} == {name: [key]}
    lower = {"association": {"enabled": True}, "filter": {"seed": 5, "window": 3}}
    upper = load_config(settings=["association.enabled=false", "filter.seed=0"])
    assert as_config([lower, upper]) == config_from_tables({"filter": {"window": 3}})


def test_the_default_value_tracks_like_its_neighbour():
    def last(agility, sigma_deg):
        config = Config(motion=Motion(agility=agility), sensors={"default": Sensor(sigma_deg=sigma_deg)})
        return list(track_bearings(bearings(6), config, particles=512))[-1].learned

    for learned in (last(0.7, 3.0), last(0.71, 3.01)):
        assert learned.motion is None and not learned.sensors


def test_a_journal_notices_when_the_default_comes_to_be_stated(tmp_path):
    stream, finals = bearings(12), []
    for config, part in ((UNSET, stream[:4]), (STATED, stream[4:8]), (UNSET, stream[8:])):
        config = replace(config, filter=replace(config.filter, max_particles=512))
        finals += track_live(part, config, gap_s=0.003, journal=tmp_path)[1].finals
        assert meaning(journal_config(tmp_path)) == meaning(config)
    assert [final.learned.motion is None for final in (finals[3], finals[7])] == [False, True]
    assert list(map(encode, replay_journal(tmp_path))) == list(map(encode, finals))


@pytest.mark.parametrize("kind", [Track, Targets])
def test_a_track_takes_a_config_as_the_functions_do(kind):
    track = kind("a", "paper")
    assert track.config == load_config("paper") == Daemon("paper").config
    assert kind.restore(track.checkpoint(), ["paper", {}]).config == track.config
    with pytest.raises(TypeError, match="config must be a Config"):
        kind("a", 5)
