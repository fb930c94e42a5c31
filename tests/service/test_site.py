"""The site and the sensors' health in a running daemon."""

import asyncio
import json
import re
import shutil
import threading
import tomllib

import aiohttp
import pytest

from tests.network import network, network_config
from tests.service.rig import Heard, changed, journal_lines, monitored, send, track_live, until
from tracker import config_from_tables, track_bearings
from tracker.config.http import TOKEN_VARIABLE
from tracker.errors import InputError
from tracker.messages import Pose, encode
from tracker.service.daemon import Daemon
from tracker.service.journal.replay import replay_journal
from tracker.service.monitoring.metrics import MOST_NAMED_SENSORS
from tracker.site.problem import Problem
from tracker.site.snapshot import Correction, SensorReport, Snapshot
from tracker.views.dashboard import dashboard

ODD = 'a"b\\c]\n[http]<i>'


def bias(daemon, name="ne"):
    return daemon.scheduler.site.sensors.get(name, SensorReport()).correction.bias_deg


async def feed_until_corrected(daemon):
    """Feeds a turned sensor's bearings, ten seconds at a time. Returns the second that is next."""
    for second in range(0, 600, 10):
        for bearing in network(10, turned={"ne": 12}, seed=second, start=second):
            await daemon.feed(bearing)
        await daemon.drain()
        await until(lambda: not daemon.site.is_behind)
        if bias(daemon):
            return second + 10
    pytest.fail("it was never corrected")


def events_in(path):
    return [
        (each["event"], each.get("sensor") or each.get("track"))
        for each in map(json.loads, path.read_text().splitlines())
    ]


@pytest.mark.parametrize("crashes", [False, True])
def test_a_correction_outlasts_a_restart_and_is_not_applied_twice_once_stated(tmp_path, crashes):
    folder, events = tmp_path / "journal", tmp_path / "events"

    async def learn():
        async with Daemon(network_config(), journal=folder, events=str(events)) as daemon:
            second = await feed_until_corrected(daemon)
            await daemon.feed(network(1, turned={"ne": 12}, start=second)[0])
            await daemon.drain()
            found = bias(daemon)
        if crashes:
            for path in folder.glob("checkpoint-*"):
                path.unlink()
        return found, second + 1

    async def resume(config, folder, second):
        daemon = Daemon(config, journal=folder, events=str(events))
        async with daemon:
            heard, at_start = Heard(daemon), bias(daemon)
            for bearing in network(2, turned={"ne": 12}, start=second):
                await daemon.feed(bearing)
        assert list(map(encode, replay_journal(folder)))[-3:] == list(map(encode, heard.finals))[-3:]
        return at_start, heard.finals[-1].learned.sensors["ne"].bias_deg

    found, second = asyncio.run(learn())
    assert found == pytest.approx(12, abs=2)
    shutil.copytree(folder, tmp_path / "copy")
    before = events_in(events)
    assert asyncio.run(resume(network_config(), folder, second)) == pytest.approx((found, found), abs=1)
    assert events_in(events) == before and ("sensor_corrected", "ne") in before
    stated = network_config({"ne": {"bias_deg": found}})
    assert asyncio.run(resume(stated, tmp_path / "copy", second)) == (0, None)


@pytest.mark.parametrize("fails", [False, True])
def test_estimates_go_on_while_a_solution_is_stuck_or_fails(monkeypatch, caplog, fails):
    began, may_end = threading.Event(), threading.Event()

    def solve(_):
        began.set()
        may_end.wait(0 if fails else 120)
        raise ArithmeticError("singular")

    async def run():
        async with Daemon(network_config(), threads=1) as daemon:
            heard = Heard(daemon)
            for start in (0, 30):
                for bearing in network(30, start=start):
                    await daemon.feed(bearing)
                await until(began.is_set)
            await until(lambda: heard[-1].time == 59.75)
            may_end.set()
            await until(lambda: "The site cannot be solved" in caplog.text)

    monkeypatch.setattr(Problem, "solve", solve)
    asyncio.run(run())


def test_with_learning_off_nothing_is_solved_or_journalled(tmp_path):
    daemon, _ = track_live(
        network(40, turned={"ne": 12}), network_config(site={"learn": False}), journal=tmp_path
    )
    assert daemon.site.solutions == 0 and not journal_lines(tmp_path, "site")
    assert {each.status for each in daemon.sensors.standings()} == {"unchecked"}


def test_the_routes_obey_the_token_and_names_stay_text(monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, token := "a-token-that-is-long-enough")
    config = network_config(
        {ODD: {"x": 1.0, "y": 2.0, "bias_deg": 1.0}, "sw": {"enabled": False}}, mqtt={"username": "me"}
    )
    found = Correction(bias_deg=-3.0, shift_x=5.0)
    sensors = {f"s{number}": SensorReport("ok", 1.0, 0.1) for number in range(100)} | {
        ODD: SensorReport(
            "corrected", 1.0, 0.1, found, Correction(bias_deg=0.2), revision=1, place=(1.0, 2.0)
        ),
        "se": SensorReport("suspect", doubt_deg=4.0),
    }

    async def run():
        async with Daemon(config, http="127.0.0.1:0", extend_app=dashboard(config, "127.0.0.1:0")) as daemon:
            daemon.use_site(Snapshot(1, 5.0, sensors))
            key = {"Authorization": f"Bearer {token}"}
            async with aiohttp.ClientSession(daemon.http_url) as session:
                for path in ("/sensors", "/site.toml"):
                    assert (await session.get(path)).status == 401
                    assert (await session.post(path, headers=key)).status == 405
                assert await (await session.get("/healthz")).json() == {"status": "degraded"}
                listed = await (await session.get("/sensors", headers=key)).json()
                toml = await (await session.get("/site.toml", headers=key)).text()
            return listed["sensors"], tomllib.loads(toml), await monitored(daemon, key)

    listed, tables, (code, health, metrics) = asyncio.run(run())
    assert (listed[ODD]["corrections"], listed[ODD]["std"]) == (
        {"bias_deg": -3, "shift_x": 5},
        {"bias_deg": 0.2},
    )
    assert (listed["se"]["doubt_deg"], listed["ne"]["status"], listed["s7"]["white_deg"]) == (
        4,
        "learning",
        1,
    )
    loaded = config_from_tables(tables)
    assert list(tables) == ["sensors"] and loaded.sensor("ne") == config.sensor("ne")
    assert (loaded.sensor(ODD).bias_deg, loaded.sensor(ODD).x, loaded.sensor(ODD).y) == (-2, 6, 2)
    assert (code, health["sensors"]) == (503, {"se": "suspect", ODD: "corrected", "sw": "disabled"})
    assert len(re.findall(r"^tracker_sensor_status\{", metrics, re.MULTILINE)) == MOST_NAMED_SENSORS
    assert 'tracker_sensor_status{sensor="se",status="suspect"} 1.0' in metrics
    assert r'tracker_sensor_bias_degrees{sensor="a\"b\\c]\n[http]<i>"} -3.0' in metrics
    assert 'tracker_sensors_by_status{status="ok"} 100.0' in metrics


@pytest.mark.parametrize("offset_s", [-30.0, -4.0, 4.0, 60.0])
def test_a_wrong_clock_gets_advice_that_mends_it(caplog, tmp_path, offset_s):
    true = network(30)
    stream = [
        changed(b, time=b.time + offset_s * (b.sensor == "ne"))
        for b in true
        if b.sensor != "ne" or b.time > 3
    ]
    daemon, _ = track_live(
        stream, network_config(site={"learn": False}, filter={"max_particles": 1024, "window": 2})
    )
    assert [(each.sensor, each.status) for each in daemon.health().standing] == [("ne", "suspect")]
    (advised,) = set(re.findall(r"--set sensors\.(\S+)\.clock_offset_s=(\S+)", caplog.text))
    assert advised[0] == "ne" and float(advised[1]) == pytest.approx(offset_s, abs=0.6)

    config = network_config({"ne": {"clock_offset_s": offset_s}})
    daemon, heard = track_live(stream, config, journal=tmp_path)
    times = {b.time for b in true if b.sensor != "ne" or b.time > 3}
    assert not daemon.health().refused and {final.time for final in heard.finals} == times
    assert list(map(encode, replay_journal(tmp_path))) == list(map(encode, heard.finals))
    assert {final.time for final in track_bearings(tmp_path)} == times


def test_live_poses_share_their_sensors_clock_and_a_disabled_sensor_is_counted(caplog):
    config = network_config({"van": {"clock_offset_s": 1000.0}, "ne": {"enabled": False}})
    messages = [encode(Pose(1001.0, "van", 5.0, 6.0)), b'{"time":1001.5,"sensor":"van","bearing_deg":3}']
    messages += [b for b in network(20) if b.sensor == "ne"]

    async def run():
        async with Daemon(config, listen=["tcp://127.0.0.1:0"]) as daemon:
            heard = Heard(daemon)
            await asyncio.to_thread(send, daemon.addresses[0], messages)
            await until(lambda: heard.finals and daemon.health().refused == {"disabled": 20})
        return heard.finals

    (final,) = asyncio.run(run())
    assert (final.time, final.bearings[0].x) == (1.5, 5)
    assert caplog.text.count("disabled") == 1


def test_events_are_not_added_to_a_file_of_something_else(tmp_path):
    (path := tmp_path / "old.jsonl").write_text(text := '{"v":1,"track":"a"}\n')
    with pytest.raises(InputError, match="does not hold events"):
        track_live([], events=str(path))
    assert path.read_text() == text
