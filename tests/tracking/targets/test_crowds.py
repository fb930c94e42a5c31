"""Dense scenes with no config: what is found, and whether the advice of a saturated source works."""

import re

import pytest

from sim.benchmarks.targets import grown
from sim.benchmarks.unlabelled import simulated_case
from tracker import track_bearings
from tracker.config import load_config


@pytest.fixture
def replay(caplog):
    def missed_and_warnings(case, *settings):
        caplog.clear()
        config = load_config(None, settings=["association.enabled=true", *settings])
        estimates = list(track_bearings(case.bearings, config, particles=256, threads=1))
        warnings = " ".join(message for message in caplog.messages if message.startswith("Warning"))
        return case.score(estimates).missed if estimates else 1.0, warnings

    return missed_and_warnings


def advised(warnings):
    return [each.strip("'\".") for each in re.findall(r"--set (\S+)", warnings)]


def test_most_of_a_crowd_of_50_is_found_without_a_warning(replay):
    missed, warnings = zip(*(replay(grown(seed, 5, 60, 10)) for seed in range(3)), strict=True)
    assert sum(missed) / 3 < 0.4 and not any(warnings)


def test_more_sensors_or_elevations_relieve_saturated_frames(replay):
    missed, warnings = replay(simulated_case(0, tracks=30, length=60))
    assert "is saturated" in warnings and "add sensors or give elevations" in warnings
    assert not advised(warnings)
    for change in ({"sensors": 8}, {"elevation": True}):
        fewer, warnings = replay(simulated_case(0, tracks=30, length=60, **change))
        assert fewer < missed / 2 and not warnings


def test_frames_or_the_advised_settings_relieve_saturated_lone_bearings(replay):
    case = simulated_case(0, tracks=20, length=60, together=False)
    missed, warnings = replay(case)
    assert "is saturated" in warnings and "give the same time" in warnings
    settings = [each.replace("DEGREES", "0.5").replace("SPEED", "15") for each in advised(warnings)]
    assert replay(case, *settings)[0] < 0.75 * missed
    assert replay(simulated_case(0, tracks=20, length=60))[0] < missed / 2


def test_the_advised_cap_finds_what_a_small_one_misses(replay):
    case = grown(0, 5, 60, 4)
    missed, warnings = replay(case, "association.max_tentative=8")
    fewer, warnings = replay(case, *advised(warnings))
    assert fewer < missed / 2 and not warnings
