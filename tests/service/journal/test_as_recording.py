"""A journal as the input of the other jobs, under the settings that it was written with."""

import asyncio
import functools
import json

import pytest
from click.testing import CliRunner

import tracker
from tracker.cli.main import main
from tracker.service.daemon import Daemon

SENSORS = {"west": {"x": 0, "y": 0}, "east": {"x": 1000, "y": 0, "heading_deg": 270}}
TABLES = {"sensors": SENSORS, "filter": {"max_particles": 1024}}


@pytest.fixture(scope="module")
def journal(tmp_path_factory):
    folder = tmp_path_factory.mktemp("journal")
    config = tracker.config_from_tables(TABLES)

    async def run():
        async with Daemon(config, journal=folder, threads=1) as daemon:
            for time in range(8):
                await daemon.feed(tracker.Bearing(float(time), 45.0, ("west", "east")[time % 2]))

    asyncio.run(run())
    return folder


@pytest.mark.parametrize("command", ["smooth", "replay"])
def test_a_command_places_the_sensors_as_the_journal_does(journal, command):
    options = ["--particles", "1024", "--set", "motion.model=still", "--strict"]
    result = CliRunner().invoke(main, [command, str(journal), *options])
    assert result.exit_code == 0, result.stderr
    last = json.loads(result.stdout.splitlines()[-1])
    assert (last["state"]["x"], last["state"]["y"], last["speed"]) == pytest.approx((500, 500, 0), abs=50)


@pytest.mark.parametrize("job", ["smooth", "track_bearings", "locate"])
def test_a_function_places_the_sensors_as_the_journal_does(journal, job):
    run = functools.partial(getattr(tracker, job), journal, settings="motion.model=still", particles=1024)
    found = list(run())
    assert found and found == list(run(TABLES))
