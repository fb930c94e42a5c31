"""A vendor's messages and poses on each transport, through the journal and a restart."""

import asyncio
import json
import math
import shutil

import pytest

from sim.benchmarks.daemon_process import TrackerProcess, wait_for
from tests.service.rig import Heard, MqttPeer, journal_lines, send, small_config, until
from tracker.messages import Bearing, encode
from tracker.service.daemon import Daemon
from tracker.service.journal.replay import journal_bearings, replay_journal

VENDOR = {"columns": {"bearing_deg": "df.angle", "heading_deg": "yaw"}, "direction": "counterclockwise"}
ANCHORS = """
[daemon]
listen = ["{url}/site/#"]
publish = ["{url}/estimates"]

[input]
topic = "site/{{track}}/from/{{sensor}}"
arrival_time = true

[sensors]
west = {{ x = 0, y = 0, heading_deg = 90 }}
east = {{ x = 10, y = 0, heading_deg = 0 }}

[filter]
max_particles = 2048
"""


def message(**fields):
    return json.dumps({"station": "car"} | fields).encode()


def test_an_azimuth_on_a_topic_that_names_anchor_and_tag_gives_a_track_from_a_config_alone(broker, tmp_path):
    (tmp_path / "anchors.toml").write_text(ANCHORS.format(url=broker.url))
    options = "--config", tmp_path / "anchors.toml", "--journal", tmp_path / "journal"
    with TrackerProcess("run", *options) as daemon, MqttPeer(broker.port, "estimates/+") as peer:
        daemon.wait_until_ready()
        for anchor in ["west", "east"] * 10:
            peer.client.publish(f"site/tag 7/from/{anchor}", '{"azimuth": -40.0}', qos=1).wait_for_publish()
        peer.client.publish("site/tag 7/battery", '{"azimuth": 0}', qos=1)
        wait_for(lambda: len(peer.finals) == 20 and "wrong_topic" in daemon.log, "the finals")
        assert daemon.stop() == 0
    last = json.loads(peer.finals[-1].payload)
    # The lines at 50 and -40 degrees cross at right angles.
    crossing = [10 * math.sin(math.radians(50)) * turn(math.radians(50)) for turn in (math.sin, math.cos)]
    assert last["track"] == "tag 7"
    assert math.dist((last["state"]["x"], last["state"]["y"]), crossing) < 0.5
    assert [each.payload for each in peer.finals] == list(map(encode, replay_journal(tmp_path / "journal")))


@pytest.mark.parametrize("scheme", ["tcp", "udp", "lines+tcp", "mqtt"])
def test_mapped_fields_and_poses_on_every_transport(scheme, request, tmp_path):
    url = f"{request.getfixturevalue('broker').url}/in" if scheme == "mqtt" else f"{scheme}://127.0.0.1:0"
    config = small_config(input=VENDOR | {"at_least": {"snr": 3}})
    messages = [
        message(t=0, df={"angle": 10}, snr=5),
        message(t=1, x=100, y=0),
        message(t=1.5, yaw=90),
        message(t=2, df={"angle": 20}, snr=5),
        message(t=3, df={"angle": 30}, snr=2),
        message(t=11.2, df={"angle": 40}, snr=5),
    ]

    async def run():
        async with Daemon(config, listen=[url], journal=tmp_path / "journal") as daemon:
            heard = Heard(daemon)
            await until(lambda: daemon.health().ready)
            await asyncio.to_thread(send, daemon.addresses[0], messages[:1])
            await until(lambda: daemon.health().refused)
            await asyncio.to_thread(send, daemon.addresses[0], messages[1:])
            await until(lambda: daemon.counters.received == len(messages))
        assert daemon.health().refused == {"no_position": 1, "below_threshold": 1, "stale_pose": 1}
        assert daemon.counters.poses == 2
        return heard.finals

    (final,) = asyncio.run(run())
    assert (final.bearings[0].x, final.bearings[0].bearing_deg) == (100, pytest.approx(250))
    assert list(map(encode, replay_journal(tmp_path / "journal"))) == [encode(final)]


@pytest.mark.parametrize("is_crash", [False, True])
def test_poses_outlast_a_restart(is_crash, tmp_path):
    async def run(folder, messages):
        async with Daemon(small_config(), listen=["lines+tcp://127.0.0.1:0"], journal=folder) as daemon:
            await asyncio.to_thread(send, daemon.addresses[0], messages)
            if len(messages) > 1:
                shutil.copytree(folder, tmp_path / "crashed")

    asyncio.run(run(tmp_path / "stopped", [message(t=0, x=1, y=2), message(t=1, heading_deg=90)]))
    folder = tmp_path / ("crashed" if is_crash else "stopped")
    assert len(journal_lines(folder, "pose")) == 2
    assert bool(list(folder.glob("checkpoint-*"))) != is_crash
    asyncio.run(run(folder, [message(t=2, az=5)]))
    assert list(journal_bearings(folder)) == [Bearing(2, 5, "car", 1, 2, heading_deg=90)]


def test_a_sender_and_a_daemon_with_one_config_convert_once(tmp_path):
    config, bearing = small_config(input={"zero": "east"}), Bearing(0, 10, sensor_x=0, sensor_y=0)

    async def run():
        async with Daemon(config, listen=["lines+tcp://127.0.0.1:0"], journal=tmp_path) as daemon:
            await asyncio.to_thread(send, daemon.addresses[0], [bearing], config)
            await asyncio.to_thread(send, daemon.addresses[0], [bearing])

    asyncio.run(run())
    assert [each.bearing_deg for each in journal_bearings(tmp_path)] == [10, 100]


@pytest.mark.parametrize("version", ["3.1.1", "5"])
def test_what_came_while_the_daemon_was_away_is_not_stamped_as_new(broker, tmp_path, version):
    config, url = small_config(input={"arrival_time": True}, mqtt={"version": version}), f"{broker.url}/in"

    async def run(azimuth):
        async with Daemon(config, listen=[url], journal=tmp_path / "journal") as daemon:
            await until(lambda: daemon.health().ready)
            await asyncio.to_thread(send, url, [message(az=azimuth, x=0, y=0)])
            await until(lambda: daemon.counters.received)

    with MqttPeer(broker.port, "in"):
        asyncio.run(run(1))
        send(url, [message(az=2, x=0, y=0)])
        asyncio.run(run(3))
    assert [each.bearing_deg for each in journal_bearings(tmp_path / "journal")] == [1, 3]
